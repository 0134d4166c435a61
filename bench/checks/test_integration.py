"""The steps of integrating over the hyperparameters, each against quadrature or a closed form."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats

import dense
import osscal
import synthetic
from osscal._analysis.prediction.components import _choose_nodes
from osscal._densities.chart import Chart
from osscal._densities.mixture import Mixture
from osscal._emulators.protocol import Moments
from osscal._inference.integration.hyperparameters import HyperparameterChains, redrawn
from osscal._inference.integration.joint import GROUPS, JointChains, favour_the_slow
from osscal._inference.integration.nodes import condensed
from osscal._inference.posterior import Posterior
from osscal._model.variables import Nodes
from osscal._support.resources import Resources
from quadrature import LARGEST_ERROR, assert_matches_quadrature

CHAINS = 2000
RESIDUAL, VARIANCE = np.array([0.5, -0.2, 0.9, 0.3]), np.array([0.01, 0.03, 0.02, 0.05])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def four_sites(**changes):
    """A component with one input, and moments that leave it the same residuals in every chain."""
    study = synthetic.study(*synthetic.tables(4, 6), inputs=["x"], **changes)
    model = osscal.fit(study)._cache.models[0]
    return model, Moments(*(np.tile(v, (CHAINS, 1)) for v in (model.mean - RESIDUAL, VARIANCE)))


def log_likelihood(model, theta, bias, noise):
    """Up to a constant, for hyperparameters (n,)."""
    theta, bias, noise = (np.reshape(each, (-1, 1, 1)) for each in (theta, bias, noise))
    correlation = dense.correlation(model.x, model.x, 1.0) ** (1 / theta)
    covariance = bias * correlation + noise * np.diag(model.test_noise) + np.diag(VARIANCE)
    return -(np.linalg.inv(covariance) @ RESIDUAL @ RESIDUAL + np.linalg.slogdet(covariance)[1]) / 2


def log_variance_prior(model, log_variance):
    """Its root is half-Cauchy."""
    sd = np.exp(log_variance / 2)
    return stats.halfcauchy(scale=np.sqrt(model.spread)).logpdf(sd) + np.log(sd / 2)


@pytest.mark.parametrize("afresh", [False, True])
def test_the_discrepancy_is_drawn_from_its_posterior(rng, afresh):
    model, moments = four_sites(noise={"y1": 0.1, "y2": 0.1})
    starts = np.ones((CHAINS, 3))
    own = HyperparameterChains(model, starts, moments, Resources.resolve(), afresh=afresh)
    for sweep in range(60):
        own.sweep(rng, adapt=sweep < 40)
    rows = own.rows
    assert (rows[:, 2] == 1).all()
    assert (own._taken > 0.2) == afresh

    def log_density(logs):
        theta, bias = np.exp(logs.T)
        prior = stats.gamma(1.5, scale=1 / 0.78).logpdf(theta) + np.log(theta)
        return log_likelihood(model, theta, bias, 1) + prior + log_variance_prior(model, logs[:, 1])

    chains = np.log(rows[:, :2]).reshape(4, -1, 2)
    assert_matches_quadrature(chains, log_density, np.log([(1e-4, 5), (1e-12, 1e5)]).tolist())


def test_the_noise_is_drawn_from_its_posterior(rng):
    model, moments = four_sites(discrepancy="none")
    rows = redrawn(model, np.array([[0.0, 1.0]]), moments, 60, rng, Resources.resolve())
    assert (rows[:, 0] == 0).all()

    def log_density(logs):
        return log_likelihood(model, 1, 0, np.exp(logs)) + log_variance_prior(model, logs[:, 0])

    chains = np.log(rows[:, 1]).reshape(4, -1, 1)
    assert_matches_quadrature(chains, log_density, np.log([(1e-12, 1e5)]).tolist())


def test_nodes_turn_normals_with_a_gamma_precision_into_students_t(rng):
    """The prior of u lies off the likelihood's centre, so the rows differ in their evidence."""
    grid, marginal = np.linspace(-3, 8, 4000), stats.t(4)
    u = rng.choice(grid, 512, p=special.softmax(marginal.logpdf(grid) - (grid - 2.5) ** 2 / 2))
    sd = rng.gamma(2.5, 1 / (2 + u**2 / 2))[:, None] ** -0.5
    nodes = condensed(sd, stats.norm.logpdf(u, scale=sd))
    by_node = stats.norm.logpdf(u, scale=nodes.hyperparameters) + nodes.log_weights[:, None]
    assert np.std(special.logsumexp(by_node, axis=0) - marginal.logpdf(u)) < 0.12


def test_prediction_picks_a_node_by_its_weight_times_its_likelihood(rng):
    model, moments = four_sites()
    rows = np.array([[0.1, 0.3, 0.1], [1.0, 0.2, 0.3], [3.0, 2.0, 1.0]])
    log_weights = np.log([0.05, 0.15, 0.8])
    chosen = _choose_nodes(model, Nodes(rows, log_weights), moments, rng, Resources.resolve())
    shares = special.softmax(log_likelihood(model, *rows.T) + log_weights)
    errors = (chosen[:, None] == rows).all(axis=2).mean(axis=0) - shares
    assert (abs(errors) < LARGEST_ERROR * np.sqrt(shares * (1 - shares) / CHAINS)).all()


def test_hyperparameters_that_are_fixed_unasked_draw_a_warning(monkeypatch):
    monkeypatch.setattr("osscal._inference.chains.MOST_SITES_TO_INTEGRATE", 5)
    monkeypatch.setattr("osscal._inference.chains.AFFORDABLE_FLOPS", 0)
    study, options = synthetic.study(*synthetic.tables(6, 8)), {"draws": 8, "starts": 1}
    for asked, is_warned in [("auto", True), ("fixed", False)]:
        result = osscal.calibrate(study, hyperparameters=asked, **options)
        assert result.integration_error == {}
        assert ("hyperparameters_fixed" in [each.code for each in result.warnings]) == is_warned


PEAKS = np.log([[0.02, 0.1, 0.1], [0.5, 2, 2]])


def with_peaks(monkeypatch, shares):
    """A component whose likelihood is a narrow normal about each of the first PEAKS."""
    model, moments = four_sites()

    def slopes(rows, *_):
        gaps = (np.log(rows)[:, None] - PEAKS[: len(shares)]) / 0.15
        terms = np.log(shares) - (gaps**2).sum(axis=2) / 2
        pull = np.einsum("bk,bkv->bv", special.softmax(terms, axis=1), -gaps / 0.15)
        return SimpleNamespace(value=special.logsumexp(terms, axis=1), rows=pull)

    monkeypatch.setattr(model, "gradient", slopes)
    monkeypatch.setattr(model, "log_density", lambda rows, *_, **__: slopes(rows).value)
    return model, np.exp(PEAKS[np.arange(CHAINS) % len(shares)]), moments


@pytest.mark.parametrize("hops", [5, 0])
def test_peaks_that_differ_in_several_variables_get_their_weights(rng, monkeypatch, hops):
    """Half the chains start on a peak that holds a tenth. Without hops they stay there."""
    monkeypatch.setattr("osscal._inference.integration.hyperparameters._HOPS", hops)
    model, rows, moments = with_peaks(monkeypatch, shares := [0.9, 0.1])
    rows = redrawn(model, rows, moments, 40, rng, Resources.resolve())
    prior = stats.gamma(1.5, scale=1 / 0.78).logpdf(np.exp(PEAKS[:, 0])) + PEAKS[:, 0]
    prior += log_variance_prior(model, PEAKS[:, 1:]).sum(axis=1)
    expected = special.softmax(np.log(shares) + prior)[0]
    assert (abs((rows[:, 0] < 0.1).mean() - expected) < 0.03) == bool(hops)


def test_only_a_component_that_is_slow_to_cross_between_peaks_gets_more_turns(rng, monkeypatch):
    components = [
        HyperparameterChains(*with_peaks(monkeypatch, shares), Resources.resolve())
        for shares in ([1], [0.9, 0.1], [1])
    ]
    for own in components * 20:
        own.sweep(rng, adapt=True)
    slow = components[1]

    def share_that_stays():
        before = slow.rows.copy()
        slow.sweep(rng, adapt=False)
        return (before == slow.rows).all(axis=1).mean()

    at_one_turn = share_that_stays()
    favour_the_slow(components, 10)
    assert [own.turns > 1 for own in components] == [False, True, False]
    assert share_that_stays() < at_one_turn / 2


def test_every_node_at_once_is_each_node_alone(rng):
    model, _ = four_sites()
    rows, log_weights = rng.uniform(0.1, 2, (5, 3)), rng.standard_normal(5)
    for variance in (VARIANCE[None], np.tile(VARIANCE, (3, 1))):
        moments = Moments(np.tile(model.mean - RESIDUAL, (3, 1)), variance)
        found = model.by_node(Nodes(rows, log_weights), moments, Resources.resolve())
        assert np.ptp(found.T - log_weights - log_likelihood(model, *rows.T)) < 1e-9


def test_pools_alone_draw_the_parameters_from_their_posterior(rng, monkeypatch):
    """The proposal is set off to one side, which the weights must undo."""
    monkeypatch.setattr("osscal._inference.integration.joint._CHAINS", 64)
    study = synthetic.study(*synthetic.tables(6, 15, noise=0.3), outputs=["y1"])
    optimum = osscal.optimize(surrogates := osscal.fit(study), starts=2)
    optima, models = optimum._optima, surrogates._cache.models
    nodes = [Nodes(optima.hyperparameters[0], np.zeros(1))]
    guide = Posterior(study._data.prior, models, nodes, Resources.resolve())
    guide = guide.frozen_at(optima.points[0])
    joint, path = JointChains(guide, guide, optima, rng), []
    (own,), means = joint.chains, np.array([[0.6, -0.5]])
    own.rows[:] = nodes[0].hyperparameters
    own.values = own.log_density(own.rows, own.moments)
    chart = Chart(np.ones(2, dtype=bool))
    joint._mixture = Mixture(chart, np.ones(1), means, np.eye(2)[None], np.full(1, 5.0))
    for _ in range(1100):
        joint._choose_from_pools(rng)
        path.append(joint.u[:GROUPS])
    chains = np.swapaxes(path[100:], 0, 1)
    assert_matches_quadrature(chains, lambda u: guide.density()(u).log_posterior)
