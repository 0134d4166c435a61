"""Both samplers, through the whole pipeline, against a grid of the exact posterior."""

from functools import cache

import numpy as np
import pytest

import osscal
import synthetic
from osscal._inference.posterior import Posterior
from osscal._inference.sampling.target import Cost
from quadrature import assert_matches_quadrature

BOUNDS = list(synthetic.RANGES.values())


def ridge(x, z, a, b):
    return {"y": (a - 1.2 * b**2) * (1 + x)}


def two_modes(x, z, a, b):
    return {"y": (1 + x) * 6 * (b - 0.05) ** 2 + z * a}


def wiggly(x, z, a, b):
    return {"y": np.sin(2 * a + x) + (1 + z) * np.sin(2 * b)}


CASES = {
    "curved ridge": {"model": ridge, "runs": 25, "noise": 0.4},
    "two modes": {"model": two_modes, "runs": 25, "noise": 0.3},
    "few runs": {"model": wiggly, "runs": 6, "noise": 0.05},
}


@cache
def prepared(case):
    field, runs = synthetic.tables(5, bias=0, seed=3, **CASES[case])
    noise = {"y": CASES[case]["noise"]}
    study = synthetic.study(field, runs, outputs=["y"], discrepancy="none", noise=noise)
    surrogates = osscal.fit(study)
    return surrogates, osscal.optimize(surrogates, starts=8)


def check(result, log_density=None):
    density = log_density or result.log_posterior
    assert_matches_quadrature(synthetic.chains_of(result), density, BOUNDS, least_ess=100)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "options", [{}, {"sampler": "gibbs", "chains": 32, "draws": 64000}], ids=["mixture", "gibbs"]
)
def test_sampler_agrees_with_quadrature(case, options):
    check(osscal.sample(*prepared(case), **options))


def test_the_modes_are_separated_and_both_are_drawn():
    b = osscal.sample(*prepared("two modes")).draws.b
    assert min((b < 0.05).mean(), (b > 0.05).mean()) > 0.3
    assert (abs(b - 0.05) < 0.03).mean() < 0.02


def test_a_poor_cheap_likelihood_is_corrected(monkeypatch):
    costs = Cost(10.0, 0.02), Cost(1e-3, 1e-4)
    monkeypatch.setattr(Posterior, "cost", property(lambda self: costs[self.is_frozen]))
    check(osscal.sample(*prepared("few runs")))


def test_negative_control_that_freezes_the_surrogate_variance(monkeypatch):
    surrogates, optimum = prepared("few runs")

    def frozen(self, optima, guide, real=Posterior.target):
        return real(guide, optima, guide)

    with monkeypatch.context() as patch:
        patch.setattr(Posterior, "target", frozen)
        wrong = osscal.sample(surrogates, optimum)
    with pytest.raises(AssertionError, match="away from quadrature"):
        check(wrong)


def test_poor_chains_draw_a_warning():
    with pytest.warns(osscal.CalibrationWarning, match="effective"):
        result = osscal.sample(*prepared("curved ridge"), sampler="gibbs", draws=200)
    assert "few_effective_draws" in {notice.code for notice in result.warnings}
