"""What a result of curves offers: predictions, leaving out, and checks of its surrogates."""

import pickle

import numpy as np
import pandas as pd
import pytest

import osscal
from decays import (
    X,
    assert_matches,
    calibrated,
    codes,
    decay,
    measured,
    own_grid,
    unknown_noise,
)

pytestmark = pytest.mark.filterwarnings("ignore::osscal.CalibrationWarning")


@pytest.fixture(scope="module")
def result():
    return calibrated(measured(), own_grid)


@pytest.fixture(scope="module")
def biased():
    field = measured(count=10, error=lambda _, x, t: 0.2 * np.sin(t) * x)
    return calibrated(field, own_grid, {"hyperparameters": "fixed"}, discrepancy="gp")


def test_every_point_counts(result):
    assert_matches(result, unknown_noise(measured()))
    assert codes(result) == set()


def test_the_tested_points_are_predicted_with_the_posteriors_spread(result):
    table, field, k = result.predict(), measured(), result.draws["k"].values[:, None]
    assert np.array_equal(table[["x", "t"]], field[["x", "t"]])
    values = decay(field["x"].values, field["t"].values, k)
    assert table["mean"].values == pytest.approx(values.mean(axis=0), abs=2e-4)
    assert table["sd"].values == pytest.approx(values.std(axis=0), rel=0.1, abs=1e-4)
    assert result.predict(noise=True)["sd"].values == pytest.approx(0.02, rel=0.15)


@pytest.mark.parametrize("with_runs", [False, True])
def test_new_inputs_and_positions_are_predicted(result, with_runs):
    wanted = pd.DataFrame({"x": [1.6, 1.6, 1.0, 1.0], "t": [0.33, 4.9, 4.5, 2.2]})
    runs = None
    if with_runs:
        runs = osscal.simulate(result.study, osscal.design(result.study, sites=wanted), decay)
    table, k = result.predict(runs, sites=wanted), result.summary().loc["k", "mean"]
    assert table[["x", "t"]].values.tolist() == [[1.6, 0.33], [1.6, 4.9], [1, 2.2], [1, 4.5]]
    assert table["mean"].values == pytest.approx(decay(table["x"], table["t"], k).values, abs=5e-4)
    assert (table["sd"] < 3e-3).all()


def test_positions_beyond_all_runs_are_not_made_up(result):
    with pytest.warns(osscal.CalibrationWarning, match="too few runs reach"):
        table = result.predict(sites={"x": [1.0, 1.0], "t": [1, 6]})
    assert table["t"].tolist() == [1]


def test_interpolating_between_sparse_positions_is_in_the_interval():
    field = pd.DataFrame({"x": 1.0, "t": [0, 2, 4, 6], "y": decay(1, np.arange(0, 8, 2), 0.7)})
    table = calibrated(field, noise={"y": 1e-3}).predict(sites={"t": [0.7, 1, 3]})
    assert (np.abs(table["mean"] - decay(1, table["t"], 0.7)) < 2 * table["sd"]).all()


def test_the_bias_is_learned_along_the_curve_and_between_sites(biased):
    wanted = pd.DataFrame({"x": 1.6, "t": np.linspace(0.5, 3.5, 30)})
    table, truth = (
        biased.predict(sites=wanted),
        decay(1.6, wanted["t"], 0.7) + 0.32 * np.sin(wanted["t"]),
    )
    assert np.abs(table["mean"] - truth).max() < 0.025
    assert (np.abs(table["mean"] - truth) < 3 * table["sd"]).all()
    own, alone = (biased.loo_summary(bias=bias)["rmse"].item() for bias in (True, False))
    assert own < 0.03 < 0.1 < alone


@pytest.mark.parametrize("options", [{}, {"noise": True}, {"bias": False}])
def test_joint_draws_have_the_predictions_moments(biased, options):
    wanted = {"x": [1.6, 1.6, 1.0], "t": [1.0, 1.1, 2.0]}
    table = biased.predict(sites=wanted, **options)
    draws = biased.predict_draws(sites=wanted, draws=1500, **options)["y"].unstack("draw")
    assert (np.abs(draws.mean(axis=1).values - table["mean"]) < 0.15 * table["sd"]).all()
    assert draws.std(axis=1).values == pytest.approx(table["sd"].values, rel=0.1)
    assert (np.corrcoef(draws.values)[0, 1] > 0.9) == ("noise" not in options)


@pytest.mark.parametrize("sites", [[1.0], [1.0] * 4, X])
def test_leaving_out_hides_a_whole_curve_or_a_stretch(sites):
    """A drift would let a point's neighbours give it away."""
    field = measured(sites, 50, error=lambda rng, x, t: 0.1 * np.sin(6 * t + 6 * rng.random()))
    errors = {"drift": {"along": "t", "sd": 0.07, "length": 0.3}}
    scores = calibrated(field, errors=errors, noise={"y": 0.02}).loo_summary().loc["y"]
    assert scores["tests"] == len(field)
    assert 0.055 < scores["rmse"] < 0.09
    assert scores["coverage"] > 0.9


def test_a_result_is_saved_whole(biased, tmp_path):
    table = biased.predict()
    biased.save(tmp_path / "saved.npz")
    for other in (osscal.load(tmp_path / "saved.npz"), pickle.loads(pickle.dumps(biased))):
        pd.testing.assert_frame_equal(other.predict(), table)
        assert other.log_posterior(other.draws[:5]) == pytest.approx(
            other.draws["lp"][:5], abs=0.02
        )


def test_a_coarse_grid_widens_the_answer_and_is_told(result):
    grid = np.linspace(0, 4, 4)
    coarse = calibrated(measured(), lambda x, k: {"t": grid, "y": decay(x, grid, k)})
    assert coarse.summary().loc["k", "sd"] > 1.3 * result.summary().loc["k", "sd"]
    assert codes(coarse) == {"grid_coarse"}


def test_new_runs_that_lack_the_wanted_positions_are_told(result):
    plan = osscal.design(result.study, sites={"x": 1.6, "t": [0, 2, 4]})
    runs = osscal.simulate(result.study, plan, decay)
    with pytest.warns(osscal.CalibrationWarning, match="runs there would remove"):
        result.predict(runs, sites={"x": 1.6, "t": [1, 3]})


def test_surrogates_are_checked_on_other_runs(result):
    runs = osscal.simulate(result.study, osscal.design(result.study, runs=9, seed=5), own_grid)
    shifted = runs.assign(y=runs["y"] + 0.1 * measured()["y"].std(ddof=0))
    own, other = (result.surrogates.check(each) for each in (runs, shifted))
    assert own["test_runs"].tolist() == [9] * 5
    assert own["test_rmse"].max() < 1e-3
    assert other["test_rmse"].values == pytest.approx(0.1, rel=0.01)
    assert other["test_coverage"].max() == 0
