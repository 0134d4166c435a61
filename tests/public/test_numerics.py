"""Degenerate studies, real small studies, and changes of units that must change nothing."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import osscal
import synthetic
from quadrature import assert_matches_quadrature
from synthetic import QUICK, assert_finds_the_truth, assert_sound


def test_a_group_of_two_hundred_outputs():
    def curve(x, z, a, b):
        return {f"t{i}": a * np.sin(2 * x + i / 200) + b * (z + i / 200) for i in range(200)}

    rng = np.random.default_rng(0)
    places = pd.DataFrame({"site": range(6), "x": rng.random(6), "z": rng.random(6)})
    values = pd.DataFrame(curve(places.x, places.z, **synthetic.TRUTH))
    field = pd.concat([places, values + 0.05 * rng.standard_normal(values.shape)], axis=1)
    runs = synthetic.run_table(places, 12, rng, model=curve)
    study = synthetic.study(field, runs, outputs={"curve": list(values)}, discrepancy="none")
    result = osscal.calibrate(study, draws=400, starts=3)
    assert_finds_the_truth(result)
    assert len(result.loo()) == 1200
    assert 0.85 < result.loo_summary()["coverage"].mean() <= 1


def one_site(**changes):
    design = np.linspace(0, 5, 15)
    return osscal.Study(
        field=pd.DataFrame({"y": [4.1, 3.7, 4.4, 3.9, 4.6]}),
        runs=pd.DataFrame({"k": design, "y": 2 * design}),
        parameters={"k": {"range": [0, 5], "prior": "uniform"}},
        outputs=["y"],
        **changes,
    )


def test_integrating_over_unknown_noise_agrees_with_quadrature():
    study = one_site(discrepancy="none")
    y, unit = study._data.tests.y[:, 0], osscal.fit(study)._emulated.bases[0].scale[0]
    sd = np.geomspace(1e-3, 1e3, 1500)

    def log_density(k):
        squares = ((y - 2 * k) ** 2).sum(axis=1, keepdims=True)
        likelihood = sd ** -len(y) * np.exp(-squares / (2 * sd**2))
        return np.log(likelihood @ (sd * stats.halfcauchy(scale=unit).pdf(sd)))

    chains = synthetic.chains_of(osscal.calibrate(study, draws=1000))
    assert_matches_quadrature(chains, log_density, [(0, 5)])
    fixed = synthetic.chains_of(osscal.calibrate(study, draws=1000, hyperparameters="fixed"))
    with pytest.raises(AssertionError, match="away from quadrature"):
        assert_matches_quadrature(fixed, log_density, [(0, 5)])


def test_one_site_cannot_tell_bias_from_the_parameter():
    result = osscal.calibrate(one_site(), draws=1000)
    assert_sound(result)
    assert "few_sites" in {notice.code for notice in result.warnings}
    assert result.summary().loc["k", "sd"] > 0.5

    # The mean of the five tests has variance τ² + σ²/5, and their scatter tells of σ alone.
    y, unit = result.study._data.tests.y[:, 0], result._calibration.fitted.bases[0].scale[0]
    sd = np.geomspace(1e-4, 1e4, 120)
    prior = sd * stats.halfcauchy(scale=unit).pdf(sd)
    noise = prior * sd**-4 * np.exp(-5 * y.var() / (2 * sd**2))
    spread = np.sqrt(sd[:, None] ** 2 + sd**2 / 5)

    def log_density(k):
        return np.log(stats.norm.pdf(y.mean(), 2 * k[:, :, None], spread) @ noise @ prior)

    assert_matches_quadrature(synthetic.chains_of(result), log_density, [(0, 5)], cells=200)


def test_ball_drops(shared):
    field = pd.read_csv(shared / "ball/ball.csv", names=["height", "time"])
    runs = (
        field[["height"]]
        .drop_duplicates()
        .merge(pd.DataFrame({"g": np.linspace(4, 14, 25)}), how="cross")
    )
    study = osscal.Study(
        field=field,
        runs=runs.assign(time=np.sqrt(2 * runs.height / runs.g)),
        inputs=["height"],
        parameters={"g": {"range": [4, 14], "prior": "uniform"}},
        outputs=["time"],
        discrepancy="none",
        noise={"time": 0.1},
    )
    g = osscal.calibrate(study).summary().loc["g"]
    assert abs(g["mean"] - 8.173) < 4 * 0.280 / np.sqrt(g["ess"])
    assert abs(g["sd"] - 0.280) < 4 * 0.280 / np.sqrt(2 * g["ess"])


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(1, 40), st.integers(1, 3), st.integers(-12, 12), st.integers(0, 1000))
def test_any_layout_of_the_arrays_gives_the_same_gp(n, p, power, seed):
    rng = np.random.default_rng(seed)
    u, y = rng.integers(0, 9, (n, p)), rng.standard_normal(n).astype(np.float32) * 10.0**power
    awkward = np.asfortranarray(np.repeat(u, 2, axis=1).astype(np.float32))[::-1, ::2]
    awkward.setflags(write=False)
    plain, other = osscal.GP.fit(u, y.astype(float)), osscal.GP.fit(awkward, y[::-1])
    assert (plain.theta == other.theta).all()
    assert (other.predict(rng.uniform(-2, 11, (30, p)))[1] >= 0).all()


@cache
def many_sites():
    field, runs = synthetic.tables(30, 25, shared=True, ranges={"a": [0, 3], "b": [-1, 1]})
    return osscal.fit(
        synthetic.study(field, runs, outputs=["w"], parameters={"a": [0, 3], "b": [-1, 1]})
    )


def optimum_under(prior):
    return osscal.optimize(many_sites().variant(priors={"a": prior}), starts=6).parameters


@pytest.mark.parametrize(
    "prior", [{"range": [1e-9, 3], "prior": "loguniform"}, {"prior": "beta", "a": 0.3, "b": 0.5}]
)
def test_a_spike_in_the_prior_does_not_capture_the_optimum(prior):
    assert optimum_under(prior)["a"] == pytest.approx(
        optimum_under({"prior": "uniform"})["a"], abs=0.1
    )


def test_a_prior_narrower_than_its_range_acts_as_that_range():
    narrow = optimum_under({"range": [0, 3], "prior": stats.uniform(1.8, 0.5)})
    np.testing.assert_allclose(
        narrow, optimum_under({"range": [1.8, 2.3], "prior": "uniform"}), atol=2e-3
    )
    pinned, tight = (
        optimum_under({"prior": "normal", "mean": 2, "sd": sd}) for sd in (1e-10, 1e-4)
    )
    np.testing.assert_allclose(pinned, tight, atol=2e-3)


def test_repeats_that_contradict_tiny_noise_are_named_and_do_no_harm():
    tables, summaries = synthetic.tables(8, 15, 2), []
    for sd in (1e-5, 1e-12):
        result = osscal.calibrate(synthetic.study(*tables, outputs=["w"], noise={"w": sd}), **QUICK)
        assert "noise_understated" in {notice.code for notice in result.warnings}
        assert_finds_the_truth(result)
        summaries.append(result.summary())
    error = summaries[0]["sd"] * np.sqrt(2 / summaries[0]["ess"])
    assert (abs(summaries[0]["mean"] - summaries[1]["mean"]) < 4.5 * error).all()


def test_a_test_with_huge_known_noise_is_predicted_from_the_others():
    field, runs = synthetic.tables(10, 15)
    spreads = []
    for huge in (1e2, 1e9):
        table = field.assign(sd=np.where(field.site == 3, huge, 0.05))
        study = synthetic.study(table, runs, outputs=["w"], noise={"w": "sd"})
        result = osscal.calibrate(study, **QUICK)
        assert_finds_the_truth(result)
        spreads.append(result.predict()["sd"][2])
    assert spreads[1] == pytest.approx(spreads[0], rel=0.1)
