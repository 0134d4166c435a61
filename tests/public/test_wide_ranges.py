"""`osscal.run` where the posterior is a sliver of the ranges, and its alarms there."""

import numpy as np
import pytest

import osscal
from osscal._analysis.rounds import distance
from osscal._emulators.emulated import fit_bases
from osscal._inference.exploring import Explored, Search, explore
from osscal._inference.misfit import Misfit
from osscal._inference.sketch import _moments
from osscal._support.resources import Resources
from slivers import X, quantiles_near, run, study_of
from untidy import codes, noisy, plane, runs_of, settings_for


def test_a_descent_that_ends_on_a_plateau_is_led_off_it():
    """Where both rates are high, only their ratio shows."""

    def approach(x, a, b):
        return a / (a + b) * (1 - np.exp(-(a + b) * x))

    settings = study_of(approach, (0.3, 0.6), 1e-3)
    data = osscal.Study(**settings, runs=runs_of(approach, settings, 6))._data
    misfit, none = Misfit(data, fit_bases(data, True)[0], Resources.resolve()), np.empty((0, 2))
    basis = misfit.blocks[0].basis

    def evaluate(u):
        return (approach(X, *10 ** (7 * u.T[..., None] - 4)) - basis.centre) / basis.scale

    search = Search(np.array([[0.9, 0.95]]), Explored(none, none, effort=1.0))
    found = explore(data, misfit, search, evaluate, 300, np.random.default_rng(0))
    assert 10 ** (7 * found.peaks[0] - 4) == pytest.approx([0.3, 0.6], rel=0.02)


def test_a_study_that_rounds_serve_well_pays_for_no_descent():
    result = run(settings_for(noisy(plane(np.linspace(0.1, 1, 8), 0.6, 0.3), 0.05), 0.05), plane)
    assert result.settled
    assert result.rounds["runs"].tolist() == [20, 30]


def test_monte_carlo_noise_in_twenty_parameters_is_no_movement():
    rng = np.random.default_rng(0)

    def sketched(shift):
        u = shift + np.sqrt(2) * rng.standard_normal((2000, 20))
        return _moments(u, np.exp(-((u - shift) ** 2).sum(axis=1) / 4))

    still = [distance(sketched(0)[0], *sketched(0)) for _ in range(20)]
    assert np.mean(np.array(still) < 0.25) >= 0.9
    assert distance(sketched(0)[0], *sketched(np.eye(20)[0])) > 0.25


def test_a_posterior_past_an_edge_of_failure_is_not_usable_and_needs_no_higher_budget():
    def decay(x, a, b):
        return a * np.exp(-b * x)

    wide = {"range": [0.2, 3], "prior": "uniform"}
    settings = study_of(decay, (2, 1), 0.03, parameters={"a": wide, "b": wide})
    edge = np.exp(quantiles_near(decay, settings, (2, 1))[1, 1])
    result = run(settings, lambda x, a, b: np.where(b > edge, np.nan, decay(x, a, b)), budget=110)
    assert "the runs failed" in codes(result)["posterior_beyond_runs"]
    assert "budget_spent" not in codes(result)
    assert not result.settled
    assert result.assess(loo=False).verdict.startswith("Do not rely")


def test_a_steep_peak_is_no_error_code():
    def peak(x, a, b):
        return b * np.exp(-(((x - a) / 0.03) ** 2))

    x = np.linspace(0, 1, 25)
    settings = settings_for(noisy(peak(x, 0.48, 0.8), 0.05), 0.05, x)
    plan = osscal.Study(**settings)
    runs = osscal.simulate(plan, osscal.design(plan, runs=20), peak, vectorized=True)
    assert "wild_runs" not in codes(osscal.Study(**settings, runs=runs))
    runs.loc[7, "y"] = 9999
    assert "wild_runs" in codes(osscal.Study(**settings, runs=runs.drop(columns="failure")))
