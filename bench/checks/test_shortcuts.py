"""What large studies do in place of a factor at every point, against the exact likelihood."""

import numpy as np
import pytest

import osscal
import synthetic
from osscal._emulators.protocol import Moments
from osscal._inference.posterior import Posterior
from osscal._inference.sampling import guided
from osscal._model import influence


@pytest.fixture(scope="module", params=[("fixed", 12), ("integrated", 60)])
def result(request):
    """With 12 runs a site their variances matter."""
    field, runs = synthetic.tables(90, request.param[1], shared=True)
    study = synthetic.study(field, runs)
    return osscal.calibrate(study, draws=1500, starts=3, hyperparameters=request.param[0])


@pytest.fixture
def sharing(monkeypatch):
    monkeypatch.setattr(influence, "WORTH_SHARING", 0)


def error_of_sharing_factors(result):
    whole, resources = result._sampled, result._resources
    model, nodes = result._cache.models[0], whole.inference.nodes[0]
    far = np.random.default_rng(0).random((20, 2))
    at = model.moments(np.vstack([whole.inference.pooled[:600], far]), resources)
    found = influence.over_nodes_closely(model, nodes, at, resources)
    return np.abs(found - model.over_nodes(nodes, at, resources)).max()


def test_shared_factors_keep_their_tolerance_at_every_point(result, sharing):
    assert 0 < error_of_sharing_factors(result) < 2 * influence.TOLERANCE


def test_a_sum_that_is_off_is_caught_by_the_check(result, sharing, monkeypatch):
    real = influence.site_by_site
    monkeypatch.setattr(influence, "site_by_site", lambda *a: (real(*a)[0] + 1, real(*a)[1]))
    assert error_of_sharing_factors(result) < 1e-9


def test_a_change_at_one_site_needs_no_factor_of_its_own(result):
    model, rows = result._cache.models[0], result._sampled.inference.nodes[0].hyperparameters[:1]
    at = model.moments(result._sampled.inference.pooled[:5], result._resources)
    variance = at.variance[:1].repeat(5, axis=0)
    variance[range(5), range(5)] += model.spread * np.geomspace(1e-3, 10, 5)
    moments = Moments(at.mean, variance)
    added = influence.site_by_site(model, rows, moments, at.variance[:1], result._resources)[0]
    np.testing.assert_allclose(added[0], model.log_density(rows, moments, result._resources))


@pytest.mark.parametrize("close_enough", [guided.CLOSE_ENOUGH, 0.0])
def test_frozen_variances_stand_only_if_they_pass_the_exact_check(
    result, monkeypatch, close_enough
):
    monkeypatch.setattr(guided, "WORTH_A_GUIDE", (0, 0))
    monkeypatch.setattr(guided, "WORTH_SKIPPING", 0)
    monkeypatch.setattr(guided, "CLOSE_ENOUGH", close_enough)
    treatment = result._sampled.inference.plan.hyperparameters
    again = osscal.sample(result.surrogates, result.optimum, draws=1500, hyperparameters=treatment)
    assert np.std(again.log_posterior(again.draws) - again.draws.lp) < max(1.3 * close_enough, 0.01)
    if treatment == "integrated":
        assert (again._sampled.inference.exact_evaluations < 400) == bool(close_enough)
    ours, exact = again.summary(), result.summary()
    assert (abs(ours["mean"] - exact["mean"]) < 0.15 * exact["sd"]).all()
    assert abs(np.ptp(again.log_posterior([ours["map"], exact["map"]]))) < 0.05


def test_the_usual_variance_stands_in_only_where_it_is_negligible(result, monkeypatch):
    monkeypatch.setattr(Posterior, "refactors_slowly", True)
    whole, models, resources = result._sampled, result._cache.models, result._resources
    u, is_dense = whole.optima.points[:1], len(whole.data.sites.u) > 90 * 12
    frozen = Posterior(whole.data.prior, models, whole.inference.nodes, resources).frozen_at(u[0])
    held, own = (
        [m.moments(u, resources).variance for m in each] for each in (frozen.models, models)
    )
    assert any(map(np.array_equal, held, own)) != is_dense
