"""The evidence against closed forms and quadrature, with the simulator itself."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import osscal
from evidences import GRID, SHARES, WEIGHTS, Y, assert_evidence, mean_of, residuals
from populations import line
from untidy import X, calibrated, noisy, plane, runs_of, settings_for


def test_a_line_with_normal_priors_has_its_closed_form():
    normal = {"range": [-8, 8], "prior": "normal", "mean": 0, "sd": 1}
    y, design = 1000 * Y, 1000 * np.column_stack([X**0, X])
    settings = settings_for(y, 50.0, parameters={"a": normal, "b": normal})
    due = stats.multivariate_normal(cov=design @ design.T + 2500 * np.eye(8)).logpdf(y)
    found = assert_evidence(settings, lambda x, a, b: 1000 * line(x, a, b), due)
    mean = (after := np.linalg.inv(np.eye(2) + design.T @ design / 2500)) @ design.T @ y / 2500
    divergence = (np.trace(after) + mean @ mean - 2 - np.linalg.slogdet(after)[1]) / 2
    assert found.information == pytest.approx(divergence, abs=0.15)


@pytest.mark.parametrize("hyperparameters", ["integrated", "fixed"])
def test_an_unknown_noise_has_a_prior_on_the_scale_of_the_tests(hyperparameters):
    sds = stats.halfcauchy.ppf(SHARES, scale=Y.std())[:, None]
    each = -(residuals() ** 2).sum(axis=1) / sds**2 / 2 - 8 * np.log(sds * np.sqrt(2 * np.pi))
    due = special.logsumexp(mean_of(each, 1) + WEIGHTS)
    assert_evidence(settings_for(Y), plane, due, hyperparameters=hyperparameters)


def test_a_bias_is_integrated_over_its_size_and_length():
    y, x, prior = (
        Y + 0.2 * np.sin(6 * X),
        (X - X.min()) / np.ptp(X),
        stats.gamma(1.5, scale=1 / 0.78),
    )
    r, found = residuals(y=y)[::7], []
    for theta, weight in zip(prior.ppf(SHARES * prior.cdf(5)), WEIGHTS, strict=True):
        values, axes = np.linalg.eigh(np.exp(-((x[:, None] - x) ** 2) / theta))
        v = np.outer(stats.halfcauchy.ppf(SHARES, scale=y.std()) ** 2, values.clip(0)) + 0.05**2
        each = -((1 / v) @ ((r @ axes) ** 2).T + np.log(2 * np.pi * v).sum(axis=1)[:, None]) / 2
        found.append(special.logsumexp(mean_of(each, 1) + WEIGHTS) + weight)
    assert_evidence(settings_for(y, 0.05, discrepancy="gp"), plane, special.logsumexp(found))


def test_a_log_output_has_a_density_in_its_own_units():
    y = 300 * np.exp(Y)
    due = mean_of(stats.lognorm.logpdf(y, 0.05, scale=y * np.exp(-residuals())).sum(axis=1))
    settings = settings_for(y, 0.05 * y, log_outputs=["y"])
    assert_evidence(settings, lambda x, a, b: 300 * np.exp(plane(x, a, b)), due)


def test_a_constraint_leaves_a_prior_that_sums_to_one():
    each = stats.norm.logpdf(residuals(), 0, 0.05).sum(axis=1)
    due = mean_of(each[GRID[:, 0] > 2 * GRID[:, 1]])
    assert_evidence(settings_for(Y, 0.05, constraints=["a > 2 * b"]), plane, due)


def test_two_peaks_both_count():
    def folded(x, a, b):
        return plane(x, 4 * (a - 0.48) ** 2, b)

    due = mean_of(stats.norm.logpdf(residuals(folded), 0, 0.05).sum(axis=1))
    assert_evidence(settings_for(Y, 0.05), folded, due)


def test_repeats_and_limits():
    x = np.append(X, X[:3])
    y = noisy(plane(x, 0.6, 0.3), 0.05)
    each = stats.norm.logpdf(y, means := plane(x, *GRID.T[..., None]), 0.05)
    assert_evidence(settings_for(y, 0.05, x), plane, mean_of(each.sum(axis=1)))
    each[:, 0] = stats.norm.logsf(0.9, means[:, 0], 0.05)
    assert_evidence(settings_for([">0.9", *y[1:]], 0.05, x), plane, mean_of(each.sum(axis=1)))


def test_a_curve_with_a_drift():
    t = np.linspace(0, 1, 30)
    y = 40 * noisy(plane(t, 0.6, 0.3), 0.05)
    drift = {"drift": {"along": "x", "sd": 2.0, "length": 0.3}}
    settings = settings_for(y, 2.0, t, inputs=[], along="x", errors=drift)
    errors = stats.multivariate_normal(cov=4 * np.eye(30) + 4 * np.exp(-abs(t[:, None] - t) / 0.3))
    due = mean_of(errors.logpdf(y - 40 * plane(t, *GRID.T[..., None])))
    assert_evidence(settings, lambda x, a, b: 40 * plane(x, a, b), due)


def two_outputs(**changes):
    field = pd.DataFrame({"x": X, "y": Y, "z": noisy(10 * line(X, 0.6, 0.3), 1.0, 1)})
    settings = settings_for(Y) | {"field": field, "outputs": {"both": ["y", "z"]}} | changes
    return settings, lambda x, a, b: (plane(x, a, b), 10 * line(x, a, b))


def test_a_group_whose_basis_changes_nothing():
    settings, simulator = two_outputs(components=2, noise={"y": 0.05, "z": 1.0})
    gaps = settings["field"]["z"].to_numpy() - simulator(X, *GRID.T[..., None])[1]
    each = stats.norm.logpdf(residuals(), 0, 0.05) + stats.norm.logpdf(gaps)
    assert_evidence(settings, simulator, mean_of(each.sum(axis=1)))


@pytest.mark.parametrize(
    ("components", "message"), [(1, "on 1 of its 2 components"), (2, "fitted to these very tests")]
)
def test_dropped_or_fitted_components_are_refused(components, message):
    settings, simulator = two_outputs(components=components)
    with pytest.raises(osscal.InputError, match=f"{message}.*singly"):
        calibrated(settings, runs_of(simulator, settings), 200).evidence()


def test_a_test_that_sits_out_is_refused():
    runs = runs_of(plane, settings := settings_for(Y, 0.05))
    with pytest.raises(osscal.InputError, match="leaves out 1 measurement of 'y'"):
        calibrated(settings, runs[runs["x"] > X[0]], 200).evidence()


def test_the_error_holds_that_of_the_surrogates():
    def wavy(x, a, b):
        return plane(x, a, b) + 0.1 * np.sin(9 * a + 7 * b * x)

    settings, due = (
        settings_for(Y, 0.05),
        mean_of(stats.norm.logpdf(residuals(wavy), 0, 0.05).sum(1)),
    )
    found = calibrated(settings, runs_of(wavy, settings, 9)).evidence()
    assert found.error > 0.3 and abs(found.log - due) < 3 * found.error
