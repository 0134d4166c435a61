"""The posterior against the dense joint normal, and its gradients against finite differences."""

import numpy as np
import pytest
from scipy import special, stats

import dense
import osscal
import synthetic
from osscal._emulators.protocol import Moments
from osscal._inference.mode import log_density_and_gradient, tangents_at
from osscal._inference.multistart import JointObjective
from osscal._inference.posterior import Posterior
from osscal._inference.search import descend
from osscal._model.modular import Modular
from osscal._support.native import core
from osscal._support.resources import Resources

CASES = {
    "plain": {},
    "two components": {"components": 2},
    "known noise": {"noise": {"y1": 0.05, "y2": "y2_sd", "w": 0.2}},
    "no discrepancy": {"discrepancy": "none"},
    "no discrepancy, known noise": {"discrepancy": "none", "noise": {"w": "y2_sd"}},
}


@pytest.fixture(scope="module", params=CASES)
def result(request):
    """Unequal designs and repeats, failed runs, and a gap in the field table."""
    field, runs = synthetic.tables(6, [7, 9, 12, 8, 26, 10], [1, 3, 1, 2, 1, 1], seed=1)
    rng = np.random.default_rng(2)
    runs[["y1", "y2", "w"]] += 0.02 * rng.standard_normal((len(runs), 3))
    runs.loc[[3, 20], "y2"] = runs.loc[30, "w"] = field.loc[4, "y1"] = np.nan
    field["y2_sd"] = rng.uniform(0.03, 0.1, len(field))
    study = synthetic.study(field, runs, **CASES[request.param])
    return osscal.calibrate(study, draws=200, starts=4)


def dense_log_posterior(result, point):
    calibration = result._calibration
    emulated, data = calibration.fitted, calibration.data
    low, high = np.array(list(synthetic.RANGES.values())).T
    total = stats.beta(2, 2, loc=low, scale=high - low).logpdf(point).sum()
    for fits, nodes in zip(emulated.fits, calibration.inference.nodes, strict=True):
        basis, u = emulated.bases[fits.component.group], (point - low) / (high - low)
        values = [
            dense.Joint(data, basis, [(data.sites, fits)], row, u).log_likelihood()
            for row in nodes.hyperparameters
        ]
        total += special.logsumexp(values + nodes.log_weights)
    return total


def central_differences(function, at, step=1e-5):
    return np.array(
        [(function(at + step * e) - function(at - step * e)) / (2 * step) for e in np.eye(len(at))]
    )


def test_schur_likelihood_equals_the_dense_density(result):
    points = np.array([[1.6, -0.2], [1.1, 0.8], [2.9, -0.9]])
    expected = [dense_log_posterior(result, point) for point in points]
    np.testing.assert_allclose(result.log_posterior(points), expected, rtol=1e-7, atol=1e-6)


def test_lp_is_the_log_posterior_and_map_is_its_peak(result):
    draws = result.draws
    np.testing.assert_allclose(result.log_posterior(draws), draws.lp, rtol=1e-8, atol=1e-6)
    summary = result.summary()
    around = np.random.default_rng(0).normal(summary["map"], 0.05 * summary["sd"], (50, 2))
    peak = result.log_posterior(summary["map"])[0]
    assert peak >= max(draws.lp.max(), result.log_posterior(around).max()) - 1e-5


def test_log_posterior_outside_the_prior_and_of_bad_points(result):
    assert list(np.isfinite(result.log_posterior([[0.9, 0], [2, 0], [2, np.inf]]))) == [0, 1, 0]
    with pytest.raises(osscal.InputError, match="2 values a point"):
        result.log_posterior([1, 2, 3])
    with pytest.raises(osscal.InputError, match="NaN in row 1"):
        result.log_posterior([[2, 0], [np.nan, 0]])


def test_modular_gradient(result):
    objective = JointObjective(result.study._data.prior, result.surrogates._cache.models)
    at = np.random.default_rng(3).uniform(-1.5, 0.5, len(objective.bounds))
    at[:2] = objective.join(np.array([0.35, 0.45]), [])
    expected = central_differences(lambda v: objective(v, 1)[0], at)
    np.testing.assert_allclose(objective(at, 1)[1], expected, rtol=1e-4, atol=1e-5)


def test_modular_objective_is_the_density_of_the_tests(result):
    data, optima = result.study._data, result._calibration.optima
    u, total = optima.points[0], stats.beta(2, 2).logpdf(optima.points[0]).sum()
    for model, row in zip(result.surrogates._cache.models, optima.hyperparameters[0], strict=True):
        at = model.site_of_test
        residual = model.scores - model.response.means(u[None], 1).mean[0, at]
        x = model.x[:, : len(row) - 2]
        bias = dense.correlation(x, x, row[:-2]) + core.JITTER * np.eye(len(x))
        covariance = row[-2] * bias[np.ix_(at, at)] + np.diag(row[-1] * model.test_noise)
        total += dense.log_normal(residual, covariance)
        total += stats.gamma(1.5, scale=1 / 0.78).logpdf(row[:-2]).sum()
    assert len(row) == (4 if data.discrepancy == "gp" else 2)
    assert optima.objective[0] == pytest.approx(total, abs=1e-5)
    volume = np.ptp(list(synthetic.RANGES.values()), axis=1).prod()
    assert result.optimum.starts.lp.iloc[0] == pytest.approx(total - np.log(volume), abs=1e-5)


def test_exact_posterior_gradient(result):
    calibration, models = result._calibration, result.surrogates._cache.models
    nodes = calibration.inference.nodes
    posterior = Posterior(calibration.data.prior, models, nodes, Resources.resolve())
    u = np.array([0.33, 0.42])
    gradient = log_density_and_gradient(posterior, u, tangents_at(posterior, u[None])[0])[1]
    expected = central_differences(lambda v: result.log_posterior([1, -1] + 2 * v)[0], u)
    np.testing.assert_allclose(gradient, expected, rtol=1e-4)


def test_mode_by_tangents_reaches_the_same_height(monkeypatch):
    study = synthetic.study(*synthetic.tables(8, 12, seed=4))
    direct = osscal.calibrate(study, draws=400, starts=3, hyperparameters="fixed")
    monkeypatch.setattr("osscal._inference.posterior._QUICK_SECONDS", 0.0)
    by_tangents = osscal.calibrate(study, draws=400, starts=3, hyperparameters="fixed")
    heights = direct.log_posterior([each.summary()["map"] for each in (direct, by_tangents)])
    assert heights[1] == pytest.approx(heights[0], abs=2e-3)


def test_surrogate_gradients():
    rng = np.random.default_rng(5)
    u = rng.random((70, 3))
    y = np.sin(4 * u[:, 0]) * u[:, 1] + 0.01 * rng.standard_normal(70)
    phi = np.log([0.3, 0.8, 2.0, 1e-3])
    expected = central_differences(lambda at: core.profile_likelihood(u, y, at, 1)[0], phi)
    np.testing.assert_allclose(core.profile_likelihood(u, y, phi, 1)[1], expected, rtol=1e-5)

    bank = core.SurrogateBank([(u, y), (u[:30], -y[:30])], np.exp([phi, phi + 0.5]))
    points = rng.random((4, 3))
    gradients = bank.moments(points, True, 0, 1, None)[2:]
    for which, gradient in enumerate(gradients):
        for point, own in zip(points, gradient, strict=True):

            def moment(at, which=which):
                return bank.moments(at[None], False, 0, 1, None)[which][0]

            expected = central_differences(moment, point).T.ravel()
            np.testing.assert_allclose(own, expected, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize(
    "prior",
    [
        {"prior": "uniform"},
        {"prior": "loguniform"},
        {"prior": "beta", "a": 1.5, "b": 4},
        {"prior": "normal", "mean": -2, "sd": 0.5},
        {"prior": stats.gamma(3, scale=0.5)},
    ],
)
def test_priors_are_normalised_on_their_range(prior):
    parameter = osscal._study.parse_parameter("a", {"range": [1, 3], **prior})
    u = (np.arange(20000) + 0.5) / 20000
    density = np.exp(parameter.log_density(u))
    assert density.mean() == pytest.approx(1, abs=1e-5)
    median = parameter.quantile(np.array([0.5]))[0]
    assert density[u < median].sum() / len(u) == pytest.approx(0.5, abs=1e-3)
    slope = central_differences(lambda at: parameter.log_density(at)[0], np.array([0.3]))[0]
    assert parameter.log_density_slope(0.3) == pytest.approx(slope, rel=1e-5, abs=1e-8)


@pytest.mark.parametrize("noise", [None, {"y1": 0.05}])
@pytest.mark.parametrize("discrepancy", ["gp", "none"])
def test_the_modular_objective_is_the_dense_density_at_its_best_scale(noise, discrepancy):
    tables = synthetic.tables(9, 6, [3, 2] + [1] * 7)
    study = synthetic.study(*tables, outputs=["y1"], noise=noise, discrepancy=discrepancy)
    model, rng = osscal.fit(study)._cache.models[0], np.random.default_rng(0)
    modular, site = Modular(model), model.site_of_test
    phi, mean = modular.random(rng), rng.normal(size=9)

    def at(phi, mean):
        return modular(phi, Moments(mean[None], np.empty(0)), 1)

    term = at(phi, mean)

    def dense(scale):
        *theta, bias, variance = term.row
        x = model.x[site, : len(theta)]
        squares = ((x[:, None] - x) ** 2 / theta).sum(axis=2)
        covariance = bias * np.exp(-squares) + variance * np.diag(model.test_noise)
        prior = stats.gamma(1.5, scale=1 / 0.78).logpdf(theta).sum()
        return prior + stats.multivariate_normal(mean[site], scale * covariance).logpdf(
            model.scores
        )

    assert term.value == pytest.approx(dense(1), abs=1e-5)
    assert noise or dense(0.99) < dense(1) > dense(1.01)
    slopes = [*term.phi_gradient, *term.gradient.residuals[0]]
    for step, slope in zip(1e-5 * np.eye(len(slopes)), slopes, strict=True):
        ahead, behind = (at(phi + h[: len(phi)], mean - h[len(phi) :]).value for h in (step, -step))
        assert slope == pytest.approx((ahead - behind) / 2e-5, rel=1e-5, abs=1e-5)


def test_a_search_steps_back_from_a_singular_corner():
    tried = []

    def walled(at):
        tried.append(at[0])
        if at[0] > 3:
            raise osscal.NumericalError("singular")
        return np.sqrt(1 + (at[0] - 2.5) ** 2), (at - 2.5) / np.sqrt(1 + (at[0] - 2.5) ** 2)

    found = descend(walled, np.array([-20.0]), np.array([[-50.0, 50.0]]), 1e-8)
    assert max(tried) > 3
    assert found.variables[0] == pytest.approx(2.5, abs=1e-3)
