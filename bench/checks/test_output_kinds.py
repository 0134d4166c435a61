"""Uneven noise, logarithms, offsets, curves and random simulators, against the simulator itself."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import osscal
from untidy import (
    UNIT,
    X,
    assert_is_the_posterior,
    at_every_site,
    calibrated,
    codes,
    noisy,
    normal_likelihood,
    plane,
    runs_of,
    settings_for,
)

NAMES, SD = ["p", "q", "r"], np.array([0.01, 0.02, 0.5])


def three(x, a, b):
    return np.stack([a * np.cos(x), a * (1 + x), b * (1 + x) + 0.3 * a], axis=-1)


def group_settings(y, sd, x=X, names=NAMES, **changes):
    noise = pd.DataFrame(np.broadcast_to(sd, y.shape), columns=names).add_suffix("_sd")
    field = pd.concat([pd.DataFrame(y, columns=names), noise], axis=1).assign(x=x)
    group = {"outputs": {"all": names}, "noise": {name: f"{name}_sd" for name in names}}
    return settings_for(x, x=x) | group | {"field": field} | changes


def test_known_noise_that_differs_within_a_group():
    sd = SD * np.linspace(0.5, 2, len(X))[:, None]  # it varies between tests, in fixed ratios
    y = noisy(three(X, 0.5, 0.5), sd)
    settings = group_settings(y, sd, components=3)
    result = calibrated(settings, runs_of(three, settings))
    assert_is_the_posterior(
        result, lambda u: -(((y - three(X, *u.T[..., None])) / sd) ** 2).sum(axis=(1, 2)) / 2
    )
    assert "noise_ratios_vary" not in codes(result)


def test_prediction_with_such_noise_matches_the_full_covariance_of_the_outputs():
    """Only the bias is built from the components; the noise is diagonal in the outputs."""
    truth = three(X, 0.5, 0.5) + 0.2 * np.sin(5 * X[:, None] + np.arange(3))
    y = noisy(truth, SD)
    settings = group_settings(y, SD, components=3, discrepancy="gp")
    result = calibrated(settings, runs_of(three, settings), 100, hyperparameters="fixed")
    table, whole = result.predict(), result._calibration
    loadings, x = whole.fitted.bases[0].loadings, whole.data.sites.x[:, 0]
    bias = sum(
        np.kron(variance * np.exp(-(np.subtract.outer(x, x) ** 2) / theta), np.outer(own, own))
        for own, ((theta, variance, _),) in zip(
            loadings.T, whole.predictive.hyperparameters, strict=True
        )
    )
    covariance = bias + np.diag(np.tile(SD**2, len(X)))
    points = whole.predictive.points
    simulated = three(X, *points.T[..., None]).reshape(len(points), -1)
    gain = linalg.solve(covariance, bias).T
    means = simulated + (y.ravel() - simulated) @ gain.T
    sd = np.sqrt(np.diag(bias - gain @ bias) + means.var(axis=0))
    assert (abs(table["mean"] - means.mean(axis=0)) < 0.02 * sd).all()
    np.testing.assert_allclose(table["sd"], sd, rtol=0.02)
    dense = stats.multivariate_normal(y.ravel(), covariance).logpdf(simulated)
    assert np.ptp(result.log_posterior(points) - dense) < 0.05
    assert abs(table["mean"] - truth.ravel())[table.output == "p"].max() < 3 * SD[0]


def test_noise_whose_ratios_vary_draws_a_warning():
    sd = SD * np.c_[np.ones((len(X), 2)), np.linspace(0.2, 2, len(X))]
    settings = group_settings(three(X, 0.5, 0.5), sd)
    surrogates = osscal.fit(osscal.Study(**settings, runs=runs_of(three, settings, 10)))
    assert "varies 10-fold" in codes(surrogates)["noise_ratios_vary"]


WIDE = np.geomspace(1, 1e6, 8)


def power(x, a, b):
    return (0.5 + a) * x ** (0.9 + 0.2 * b)


def test_an_output_that_spans_decades():
    y = np.exp(noisy(np.log(power(WIDE, 0.5, 0.5)), 0.4))
    settings = settings_for(y, 0.4 * y, WIDE, log_outputs=["y"])
    runs = runs_of(power, settings)
    result = calibrated(settings, runs)
    logged = normal_likelihood(lambda *given: np.log(power(*given)), np.log(y), 0.4, WIDE)
    assert_is_the_posterior(result, logged)

    loo, points = result.loo(), result._calibration.predictive.points
    true = power(WIDE, *points.T[..., None])
    measured = (
        true[:, None] * np.exp(0.4 * stats.norm.ppf((np.arange(400) + 0.5) / 400))[:, None]
    ).reshape(-1, 8)
    for table, values in [(result.predict(), true), (result.predict(noise=True), measured)]:
        np.testing.assert_allclose(table["mean"], values.mean(axis=0), rtol=5e-3)
        np.testing.assert_allclose(table["sd"], values.std(axis=0), rtol=2e-2)
        np.testing.assert_allclose(
            table[["lower", "upper"]].T, np.quantile(values, [0.025, 0.975], axis=0), rtol=2e-2
        )
    np.testing.assert_allclose(loo[["mean", "sd"]], table[["mean", "sd"]], rtol=1e-3)
    draws = result.predict_draws(noise=True, draws=4000)["y"].unstack()
    assert (abs(draws.mean().to_numpy() - table["mean"]) < 4.5 * table["sd"] / np.sqrt(4000)).all()

    plain = settings | {"log_outputs": [], "noise": None}
    assert "log_outputs" in codes(osscal.Study(**plain, runs=runs))["uneven_sites"]
    assert codes(osscal.Study(**plain | {"log_outputs": "y"}, runs=runs, log_inputs="x")) == {}
    runs = runs.drop(columns="failure")  # as a table that the user made
    with pytest.raises(osscal.InputError, match=r"row 1, column 'y'.*failed_values"):
        osscal.Study(**settings, runs=runs.assign(y=runs.y * (runs.index > 0)))


def test_a_logged_test_is_judged_on_the_log_scale():
    x = np.geomspace(1, 1e6, 20)
    y = np.exp(noisy(np.log(power(x, 0.5, 0.5)), 0.3))
    y[10] /= 1000
    settings = settings_for(y, 0.3 * y, x, log_outputs=["y"])
    result = calibrated(settings, runs_of(power, settings), 400)
    assert result.assess().suspect_sites == [11]
    assert result.loo()["z"][10] < -15


def test_a_logged_output_keeps_finite_moments_when_its_noise_is_hardly_known():
    y = np.exp(noisy(np.log(power(WIDE, 0.5, 0.5)), 0.2))
    settings = settings_for(y, None, WIDE, log_outputs=["y"], discrepancy="gp")
    loo = calibrated(settings, runs_of(power, settings), 400).loo()
    assert (loo["sd"] < 5 * loo["observed"]).all()


def test_an_error_code_is_named_among_logged_outputs_and_a_random_one_has_a_geometric_mean():
    settings = settings_for(power(WIDE, 0.5, 0.5), None, WIDE, log_outputs=["y"], log_inputs=["x"])
    runs = runs_of(power, settings)
    assert set(codes(osscal.Study(**settings, runs=runs, stochastic=True))) == {"geometric_mean"}
    runs.loc[300, "y"] = 1e20
    assert "row 301" in codes(osscal.Study(**settings, runs=runs))["runs_set_aside"]
    runs = runs.drop(columns="failure")  # as a table that the user made
    assert "row 301" in codes(osscal.Study(**settings, runs=runs))["wild_runs"]
    runs.loc[300, "y"] = 1e-3  # on the plain scale, no farther from the rest than zero is
    assert "row 301" in codes(osscal.Study(**settings, runs=runs))["wild_runs"]


def test_a_sites_offset_changes_nothing():
    def shifted(x, a, b):
        return 1e7 * np.sin(40 * x) + plane(x, a, b)

    y = noisy(shifted(X, 0.6, 0.3), 0.02)
    settings = settings_for(y, 0.02)
    runs = runs_of(shifted, settings)
    result = calibrated(settings, runs)
    assert_is_the_posterior(result, normal_likelihood(shifted, y, 0.02))
    assert abs(result.predict()["mean"] - shifted(X, 0.6, 0.3)).max() < 0.04
    assert result.surrogates.check(runs)["test_rmse"].max() < 0.01
    assert codes(result) == {}


TIMES, SPEEDS = np.linspace(0, 4, 150), np.array([1.0, 1.5, 2.0])
POINTS = [f"t{i}" for i in range(len(TIMES))]


def ringing(x, a, b):
    x, a, b = (np.asarray(each)[..., None] for each in (x, a, b))
    return 5 * np.cos(7 * x * TIMES) + x * np.exp(-(0.3 + a / 2) * TIMES) * np.sin((2 + b) * TIMES)


@pytest.fixture(scope="module")
def curve():
    y = noisy(ringing(SPEEDS, 0.4, 0.6), 0.1)
    settings = group_settings(y, 0.1, SPEEDS, POINTS)
    return y, settings, runs_of(ringing, settings, 50)


def test_a_curve_takes_as_many_components_as_inform_the_parameters(curve):
    y, settings, runs = curve
    result = calibrated(settings | {"components": "auto"}, runs)

    def log_density(u):
        squares = [
            ((y - ringing(SPEEDS, *own.T[..., None])) ** 2).sum(axis=(1, 2))
            for own in np.array_split(u, 20)
        ]
        return -np.concatenate(squares) / 0.1**2 / 2

    assert_is_the_posterior(result, log_density, [(0.2, 0.6), (0.5, 0.7)])
    assert "components_dropped" not in codes(result)
    assert len(result.predict(basis=True)) <= 3 * 20

    # Most of each curve does not depend on the parameters, and so lies outside the components.
    there = pd.DataFrame({"x": [1.25]})
    new = osscal.simulate(
        result.study, osscal.design(result.study, sites=there, runs=50), ringing, vectorized=True
    )
    for table, x in [(result.predict(), SPEEDS), (result.predict(new), there.x)]:
        error = table["mean"] - ringing(x, 0.4, 0.6).ravel()
        assert abs(error).max() < 0.05
        assert (abs(error) <= 3.5 * table["sd"] + 1e-9).all()
    assert 0.92 < result.loo_summary()["coverage"].mean() < 0.98


def test_a_curve_on_one_component_is_told_what_it_drops(curve):
    assert '"auto"' in codes(calibrated(*curve[1:], 800))["components_dropped"]


def test_components_that_say_little_are_not_missed():
    def alike(x, a, b):
        return plane(x, a, b)[..., None] * [1, 1.1, 0.9] + 0.01 * (a * x)[..., None] * [1, -1, 0]

    settings = group_settings(noisy(alike(X, np.array(0.5), 0.5), 0.1), 0.1, noise=None)
    runs = runs_of(alike, settings)
    assert "components_dropped" not in codes(calibrated(settings, runs, 800))
    surrogates = osscal.fit(osscal.Study(**settings, components="auto", runs=runs))
    assert set(surrogates.check()["component"]) == {"all.1"}


def test_what_a_truncated_basis_leaves_out_stays_in_the_intervals():
    def front(x, a, b):
        return np.tanh(200 * (TIMES / 4 - 0.1 - 0.8 * a[..., None])) + (b * x)[..., None]

    y = noisy(front(SPEEDS, np.array(0.5), np.array(0.5)), 0.1)
    settings = group_settings(y, 0.1, SPEEDS, POINTS)
    runs = runs_of(front, settings, 80)
    result = calibrated(settings, runs, 100)
    basis, values = result._sampled.fitted.bases[0], runs[POINTS].to_numpy().reshape(3, 80, -1)
    spread = (values - values.mean(axis=1, keepdims=True)).reshape(240, -1)
    held = basis.loadings @ np.linalg.lstsq(basis.loadings, spread.T)[0]
    missed = ((spread - held.T) ** 2).mean(axis=0)
    scores, outputs = (result.predict_draws(draws=3000, basis=each) for each in (True, False))
    expected = (scores @ basis.loadings.T).groupby("site").var() + missed
    assert missed.max() > 0.01
    np.testing.assert_allclose(outputs.groupby("site").var(), expected, rtol=0.2)
    np.testing.assert_allclose(result.predict()["sd"] ** 2, expected.to_numpy().ravel(), rtol=0.2)


def test_a_random_simulator():
    def line(x, a, b=0):
        return a * (1 + x) + a**2

    x = np.repeat(X[:4], 30)
    y = noisy(line(x, 0.4), 0.3)
    settings = settings_for(y, 0.3, x, parameters={"a": UNIT})
    runs = at_every_site(
        line, np.repeat(np.c_[np.linspace(0, 1, 8), np.zeros(8)], 40, axis=0), X[:4]
    )
    # Each point's scatter sums to zero, so that the runs' mean is the simulator's own.
    scatter = noisy(np.zeros((32, 40)), 0.3, 1)
    runs["y"] += (scatter - scatter.mean(axis=1, keepdims=True)).ravel()
    result = calibrated(settings, runs)
    # The 30 tests at a site share the error of the surrogate's mean, which rests on some 100 runs.
    error = result._cache.models[0].moments(np.array([[0.4]]), result._resources).variance.mean()
    sd = np.sqrt(0.3**2 + 30 * error * result._sampled.fitted.bases[0].scale[0] ** 2)
    assert 0.3 < sd < 0.36
    assert_is_the_posterior(result, normal_likelihood(line, y, sd, x), [(0, 1)])
    assert "taken as random" in codes(result)["runs_repeated"]
    assert codes(osscal.Study(**settings, runs=runs, stochastic=True)) == {}
    as_exact = calibrated(settings | {"stochastic": False}, runs, 400)
    assert as_exact.summary().sd.a > 3 * result.summary().sd.a


def test_runs_that_are_merely_listed_twice_are_not_random():
    settings = settings_for(plane(X, 0.5, 0.5), 0.1)
    runs = runs_of(plane, settings, 10)
    study = osscal.Study(**settings, runs=[runs, runs.assign(y=runs.y.round(7))])
    assert "random" not in codes(study)["runs_repeated"]
    assert not study._data.stochastic
