"""Calibrating curves, against quadrature and the truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import osscal
from decays import (
    GRID,
    K,
    X,
    assert_matches,
    calibrated,
    codes,
    decay,
    measured,
    own_grid,
    residuals,
    settings,
    unknown_noise,
)

pytestmark = pytest.mark.filterwarnings("ignore::osscal.CalibrationWarning")


def test_one_curve_with_no_inputs_runs_and_settles():
    field, calls = measured([1.0], 40), []

    def simulator(t, k):
        calls.append(k)
        return decay(1.0, t, k)

    result = osscal.run(osscal.Study(**settings(field, inputs=[])), simulator, draws=1200)
    assert result.settled
    assert len(calls) == result.rounds["runs"].iloc[-1] < 60
    assert_matches(result, unknown_noise(field))
    assert len(result.follow_up(runs=4)) == 4


def test_a_drift_widens_the_answer_and_its_lack_is_told():
    def drift(rng, _, t):
        return np.linalg.cholesky(0.05**2 * np.exp(-np.abs(t[:, None] - t))) @ rng.normal(
            size=len(t)
        )

    field = measured(error=drift)
    (notice,) = (n for n in calibrated(field).warnings if n.code == "residuals_correlated")
    assert '`[errors.drift]` with `along = "t"`' in notice.message
    errors = {"drift": {"along": "t", "sd": 0.05, "length": 1}}
    result = calibrated(field, errors=errors, noise={"y": 0.02})
    x, t = field["x"].values, field["t"].values
    whole = 0.05**2 * np.exp(-np.abs(t[:, None] - t)) * (x[:, None] == x) + 0.02**2 * np.eye(len(t))
    assert_matches(result, stats.multivariate_normal.logpdf(residuals(field), cov=whole))
    assert "residuals_correlated" not in codes(result)


def test_the_fit_without_a_large_drift_is_told():
    field = measured(error=lambda rng, x, t: 0.15 * np.sin(t + 4 * x))
    result = calibrated(field, errors={"drift": {"along": "t"}}, noise={"y": 0.02})
    told = " ".join(repr(result).split()).partition("With no drift the best fit would be k = ")[2]
    best = K[(residuals(field) ** 2).sum(axis=1).argmin()]
    assert K[0] < best < K[-1] and float(told.split()[0]) == pytest.approx(best, abs=0.002)


def test_limits_on_a_curve_match_quadrature():
    field = measured(X[:2])
    low = field["y"] < 0.25
    cut = field.assign(y=field["y"].astype(object).mask(low, "<0.25"))
    z = residuals(field.assign(y=field["y"].mask(low, 0.25))) / 0.02
    result = calibrated(cut, noise={"y": 0.02})
    assert_matches(result, np.where(low, stats.norm.logcdf(z), -(z**2) / 2).sum(axis=1))
    assert (result.loo()["censored"] == -1).sum() == low.sum()


@pytest.mark.parametrize(("cut_off", "told"), [(0.02, set()), (0.08, {"runs_end_early"})])
def test_a_run_that_ends_early_lacks_only_its_later_points(cut_off, told):
    def simulator(x, k):
        y = decay(x, GRID, k)
        return {"t": GRID[y > cut_off], "y": y[y > cut_off]}

    result = calibrated(measured(), simulator)
    assert_matches(result, unknown_noise(measured()), 0.2)
    assert codes(result) == told


def test_points_that_no_run_reaches_are_counted():
    field = measured()
    result = calibrated(field, lambda x, k: {"t": GRID[:61], "y": decay(x, GRID[:61], k)})
    (notice,) = result.warnings
    assert (notice.code, f" {(field.t > 3).sum()} points" in notice.message) == (
        "points_unreached",
        True,
    )
    assert_matches(result, unknown_noise(field[field.t <= 3]))


def test_a_random_simulators_curves_give_the_tests_their_error():
    rng = np.random.default_rng(3)

    def random(x, t, k):
        return decay(x, t, k) + 0.02 * rng.normal(size=len(t))

    field = measured(X[:3])
    plan = settings(field, errors={"chance": {"from_runs": True}}, noise={"y": 0})
    runs = osscal.simulate(
        osscal.Study(**plan), osscal.design(osscal.Study(**plan), runs=80), random
    )
    result = osscal.calibrate(osscal.Study(**plan, runs=runs), draws=1200)
    assert_matches(result, -((residuals(field) / 0.02) ** 2).sum(axis=1) / 2, 1.0, 0.3)
    assert result.loo_summary()["coverage"].item() > 0.85


def test_curves_mix_with_an_output_that_has_one_value_a_site():
    def simulator(x, t, k):
        return {"y": decay(x, t, k), "area": x / k}

    field, area = measured(), np.array(X) / 0.7 + [0.01, -0.01, 0.02, 0, -0.01]
    both = pd.concat([field, pd.DataFrame({"x": X, "area": area})])
    result = calibrated(
        both, simulator, runs=40, outputs=["y", "area"], noise={"y": 0.02, "area": 0.01}
    )
    squares = (residuals(field) / 0.02) ** 2, ((area - np.array(X) / K[:, None]) / 0.01) ** 2
    assert_matches(result, -np.hstack(squares).sum(axis=1) / 2)
    for table in (result.predict(), result.loo()):
        assert table.groupby("output")["t"].count().to_dict() == {"area": 0, "y": len(field)}
        assert table.query("output == 'area'")["mean"].values == pytest.approx(area, abs=0.03)
    assert result.predict_draws(draws=3).count().to_dict() == {"y": 3 * len(field), "area": 15}


def test_dates_come_back_as_dates():
    days = pd.date_range("2024-01-01", periods=30)
    field = pd.DataFrame({"t": days, "y": measured([1.0], 30)["y"]})

    def simulator(t, k):
        return decay(1, (t - t[0]) / np.timedelta64(7, "D"), k)

    result = calibrated(field, simulator, inputs=[])
    assert result.predict()["t"].tolist() == result.loo()["t"].tolist() == days.tolist()
    assert result.predict(sites={"t": ["2024-01-05 12:00"]})["t"].item().hour == 12


def test_positions_that_differ_by_rounding_are_one_to_the_bias():
    steps, y = np.arange(14), measured([1.0, 1.0], 14)["y"][:28]
    heights = [
        calibrated(
            pd.DataFrame({"x": 1.0, "t": np.append(steps / 10, other), "y": y}),
            options={"hyperparameters": "fixed"},
            discrepancy="gp",
        )
        .optimum.starts["lp"]
        .iloc[0]
        for other in (steps / 10, steps * 0.1)
    ]
    assert heights[0] == pytest.approx(heights[1], abs=0.01)


def test_a_downward_sweep_that_stops_short_is_told():
    def simulator(x, k):
        t = GRID[::-1][: None if k < 0.6 else 80]
        return {"t": t, "y": decay(x, t, k)}

    assert "runs_end_early" in codes(calibrated(measured(), simulator))


def test_sites_that_differ_only_in_their_keys_are_not_taken_for_each_other():
    def simulator(rig, k):
        return own_grid({"a": 1.0, "b": 2.0}[rig], k)

    field = measured([1.0, 2.0]).assign(rig=lambda own: np.where(own["x"] == 1, "a", "b"))
    result = calibrated(field, simulator, inputs=[], site="rig")
    table = result.predict(sites={"rig": ["a", "b"], "t": [0, 0]})
    assert table["mean"].values == pytest.approx([1, 2], abs=1e-3)
    with pytest.raises(osscal.InputError, match="too few runs reach"):
        result.predict(sites={"rig": ["c"], "t": [0]})


@pytest.mark.parametrize("factor", [60, 1 / 5])
def test_positions_in_other_units_spoil_the_verdict(factor):
    result = calibrated(measured(), lambda x, k: {"t": factor * GRID, "y": decay(x, GRID, k)})
    (notice,) = (each for each in result.warnings if each.code == "positions_mismatch")
    assert f"runs from 0 to {5 * factor:g}" in notice.message
    assert "do not seem to match" in result.assess(loo=False).verdict


def test_an_input_that_changes_along_a_labelled_curve_is_refused():
    field = measured(X[:2]).assign(specimen="a")
    assert len(osscal.Study(**settings(field, curve="specimen")).sites) == 2
    field.loc[10:24, "x"] = 1.1
    with pytest.raises(osscal.InputError, match="row 11, column 'x': the input changes along"):
        osscal.Study(**settings(field, curve="specimen"))


def test_threads_change_nothing():
    field = measured(X[:2], 8)
    options = ({"threads": n, "hyperparameters": "fixed"} for n in (1, 2))
    first, second = (calibrated(field, decay, own, discrepancy="gp") for own in options)
    assert first.draws.equals(second.draws)


@pytest.mark.parametrize(("curves", "gaps", "sd"), [(1, 0, None), (4, 0.3, 0.02), (4, 0.3, None)])
def test_a_wide_curve_has_the_answer_of_its_points(curves, gaps, sd):
    rng, t = np.random.default_rng(0), np.linspace(0, 4, 41)
    y = decay(1.0, t, 0.7) + 0.02 * rng.normal(size=(curves, 41))
    y[rng.random(y.shape) < gaps] = np.nan
    names = [f"y_{each:.1f}" for each in t]
    wide = {"inputs": [], "along": None, "outputs": {"y": names[::-1]}, "components": "auto"}
    result = calibrated(
        pd.DataFrame(y, columns=names),
        lambda k: decay(1.0, t[::-1], k),
        noise=sd and dict.fromkeys(names, sd),
        **wide,
    )
    points = pd.DataFrame({"x": 1.0, "t": np.tile(t, curves), "y": y.ravel()}).dropna()
    known = -((residuals(points) / 0.02) ** 2).sum(axis=1) / 2
    assert_matches(result, known if sd else unknown_noise(points))
    table, loo = result.predict(), result.loo()
    assert table["output"].tolist() == names[::-1]
    assert table["mean"].values == pytest.approx(decay(1.0, t[::-1], 0.7), abs=0.01)
    assert len(loo) == len(points)
    assert np.abs(loo["observed"] - loo["mean"]).max() < 0.08
    assert result.predict(basis=True)["output"].tolist() == ["y.1"]
    assert len(result.loo(basis=True)) == curves
    assert result.predict_draws(draws=4).shape == (4, 41)
