"""Decisions that need several calibrations, or nested Monte Carlo to check them."""

import numpy as np
import pytest
from scipy import special, stats

import osscal
from populations import WIDE, line, settings_of, table_of, with_runs
from synthetic import assert_agree
from untidy import X, calibrated, noisy, runs_of, settings_for


def test_a_population_passes_on_its_centre_or_else_a_new_specimen():
    table = table_of(16, 0.4, 0.1)
    early, late = (table[(table["specimen"] < 8) == own] for own in (True, False))
    options = {"draws": 2000, "starts": 2}
    earlier = osscal.calibrate(with_runs(settings_of(early, 0.1)), **options)
    second = osscal.calibrate(with_runs(settings_of(late, 0.1, prior_from=earlier)), **options)
    assert_agree(second, osscal.calibrate(with_runs(settings_of(table, 0.1)), **options), ["b"])
    one = settings_of(late[:1], 100.0, parameters={"a": WIDE, "b": WIDE}, prior_from=earlier)
    new = np.sqrt(earlier.draws["a"].var() + (earlier.draws["a.spread"] ** 2).mean())
    assert osscal.calibrate(with_runs(one, line), **options).draws["a"].std() == pytest.approx(
        new, rel=0.12
    )


def test_specimens_that_differ_are_favoured():
    table = table_of(8, 0.5, 0.1)
    alike = {"parameters": dict.fromkeys("ab", (-10, 10))}
    results = {
        label: osscal.calibrate(with_runs(settings_of(table, **more), line), draws=1000, starts=2)
        for label, more in (("alike", alike), ("varying", {}))
    }
    scores = osscal.Comparison(results).scores()
    assert scores.loc["alike", "log_bayes_factor"] < -5 and np.isfinite(scores).all(axis=None)


@pytest.mark.parametrize(("x", "lost"), [(4.0, 0.08), (9.0, 0.08), (20.0, 0.2)])
def test_a_nonlinear_gain_is_that_of_nested_monte_carlo(x, lost):
    """The last swings three times across the posterior, and part of its gain is then missed."""

    def wave(x, a, b):
        return np.sin(a * x) + b

    settings = settings_for(noisy(wave(X, 0.6, 0.3), 0.15), 0.15)
    result, rng = calibrated(settings, runs_of(wave, settings), 4000), np.random.default_rng(0)
    means, noise = wave(x, *result.draws[["a", "b"]].to_numpy().T), rng.standard_normal(4000)
    inner = stats.norm.logpdf((means[:, None] + 0.15 * noise[:, None] - means[::4]) / 0.15)
    due = np.mean(stats.norm.logpdf(noise) - special.logsumexp(inner, axis=1)) + np.log(1000)
    found = result.next_tests({"x": [x]}, simulator=wave, vectorized=True)
    assert due - lost < found["gain"].item() < due + 0.08


def test_a_new_specimen_says_less_of_a_slope_than_a_known_one():
    result = osscal.calibrate(
        with_runs(settings_of(table_of(6, 1.0, 0.1), 0.1)), draws=1000, starts=2
    )
    table = result.next_tests({"x": [1.0, 1.0], "specimen": ["", "3"]}, count=2)
    assert list(table) == ["x", "specimen", "gain", "sd[a]", "sd[b]"]
    far = result.next_tests({"x": [9.0, 9.0], "specimen": ["", "3"]}, simulator=line, count=2)
    assert (
        far["specimen"].tolist() == ["3", ""]
        and far["gain"].iloc[0] > 1 > 0.2 > far["gain"].iloc[1]
    )


def test_each_row_that_names_no_specimen_is_another():
    result = osscal.calibrate(
        with_runs(settings_of(table_of(6, 1.0, 0.1), 0.1)), draws=1000, starts=2
    )
    how = {"simulator": line, "vectorized": True, "count": 2}
    blank = result.next_tests({"x": [0, 9]}, **how)
    one = result.next_tests({"x": [0, 9], "specimen": ["N", "N"]}, **how)
    assert blank["gain"].iloc[1] < 0.15 and one["gain"].iloc[1] > 0.9  # one specimen shows a slope
