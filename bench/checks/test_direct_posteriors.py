"""Chains that call the simulator itself, against quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import osscal
from direct import QUICK, SETTINGS, Y, run_directly
from osscal._inference.exploring import Explored
from simulators import stepped
from slivers import assert_is_right, growth, quantiles_near, rates, study_of
from untidy import UNIT, X, assert_is_the_posterior, codes, noisy, normal_likelihood, settings_for


def test_wide_ranges_with_unknown_noise():
    settings = study_of(growth, (0.9, 2), 1e-3, known=False)
    assert_is_right(
        run_directly(settings, growth).draws, quantiles_near(growth, settings, (0.9, 2))
    )


@pytest.mark.parametrize(("found", "known"), [((0.3, 2), True), ((1e-3, 30), False)])
def test_tempering_finds_the_peaks_that_descents_miss(monkeypatch, found, known):
    """They are made to find one of two, or only a plateau."""
    peak = (np.log10([found]) + 4) / 7
    monkeypatch.setattr("osscal._running.job.explore", lambda *_: Explored(peak, peak, 1.0))
    settings = study_of(rates, (0.3, 2), 2e-3, known=known)
    draws = run_directly(settings, rates).draws
    assert (draws.a < draws.b).mean() == pytest.approx(0.5, abs=0.06)
    assert_is_right(draws[draws.a > draws.b], quantiles_near(rates, settings, (2, 0.3)))


def test_a_bias_and_an_error_term_give_what_exact_surrogates_give():
    def line(x, a, b):
        return a * x + b * x**2

    y = noisy(line(X, 0.6, 0.3) + 0.1 * np.sin(5 * X), 0.02)
    settings = settings_for(y, discrepancy="gp", errors={"gain": {"sd": 0.02, "scale": "model"}})
    ours = run_directly(settings, line).summary()
    theirs = osscal.run(osscal.Study(**settings), line, **QUICK).summary()
    assert np.abs((ours["mean"] - theirs["mean"]) / theirs["sd"]).max() < 0.2
    assert ours["sd"].values == pytest.approx(theirs["sd"].values, rel=0.15)


@pytest.mark.parametrize("tails", [None, 4])
def test_curves_with_a_gap(tails):
    def decay(x, t, a):
        return x * np.exp(-a * t)

    field = pd.DataFrame({"x": [1.0, 2.0]}).merge(pd.DataFrame({"t": np.arange(12) / 3}), "cross")
    field = field.assign(y=noisy(decay(field.x, field.t, 0.6), 0.05)).drop(index=5)
    settings = SETTINGS | {"field": field, "along": "t", "noise": {"y": 0.05}, "noise_tails": tails}
    found = run_directly(settings | {"parameters": {"a": UNIT}}, decay, draws=800)
    noise = stats.t(tails, scale=0.05) if tails else stats.norm(scale=0.05)
    x, t, y = field.values.T
    assert_is_the_posterior(found, lambda u: noise.logpdf(y - decay(x, t, u)).sum(axis=1), [(0, 1)])
    assert len(found.loo()) == len(field)


@pytest.mark.parametrize("end", [0.1, 3.0])
def test_a_run_gains_nothing_by_ending_early(end):
    def cut(x, t, a):
        return np.where((a > 0.4) & (t > end), np.nan, x * np.exp(-a * t))

    field = pd.DataFrame({"x": [1.0, 2.0]}).merge(pd.DataFrame({"t": np.arange(12) / 3}), "cross")
    field["y"] = noisy(field.x * np.exp(-0.4 * field.t), 0.05, seed=1)
    settings = SETTINGS | {"field": field, "along": "t", "noise": {"y": 0.05}}
    found, (x, t, y) = run_directly(settings | {"parameters": {"a": UNIT}}, cut), field.values.T
    grid = np.linspace(0.3, 0.4 if end < 1 else 0.5, 500)
    weights = np.exp(-((y - x * np.exp(-grid[:, None] * t)) ** 2).sum(axis=1) / 0.005)
    assert abs(found.draws.a.mean() - np.average(grid, weights=weights)) < 0.3 * found.draws.a.std()


def test_failures_by_chance_cost_only_their_points():
    rng = np.random.default_rng(0)
    found = run_directly(
        SETTINGS, lambda x, a, b: np.where(rng.random(len(x)) < 0.03, np.nan, stepped(x, a, b))
    )
    assert_is_the_posterior(found, normal_likelihood(stepped, Y, 0.05))


def test_values_at_which_it_fails_are_ruled_out_and_named():
    def brittle(x, a, b):
        return np.where((b > 0.3) & (x > 0.9), np.nan, stepped(x, a, b))

    found = run_directly(SETTINGS, brittle)
    assert_is_the_posterior(found, normal_likelihood(stepped, Y, 0.05), [(0, 1), (0, 0.3)])
    assert "cut off" in codes(found)["posterior_meets_failures"]
    assert "posterior_meets_failures" not in codes(
        run_directly(SETTINGS | {"constraints": ["b <= 0.3"]}, brittle)
    )


@pytest.mark.parametrize(("budget", "why"), [(300, "is too small"), (13_000, "ran out")])
def test_a_budget_caps_the_calls_and_leaves_the_answer_to_surrogates(budget, why):
    settings, calls = study_of(growth, (0.9, 2), 1e-3), []

    def counted(x, a, b):
        calls.append(len(x))
        return growth(x, a, b)

    found = run_directly(settings, counted, budget=budget)
    assert sum(calls) <= 12 * budget + 10  # but for controls after failures
    assert why in codes(found)["surrogates_used"]
    assert_is_right(found.draws, quantiles_near(growth, settings, (0.9, 2)))
