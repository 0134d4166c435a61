"""Runs made anywhere: the joint emulator, against one dense normal of all runs and tests."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from sklearn.gaussian_process.kernels import RBF, Matern

import osscal
from osscal._emulators import joint
from osscal._inference.mode import log_density_and_gradient
from osscal._inference.posterior import Posterior
from osscal._model.influence import emulator_errors
from untidy import UNIT, X, calibrated, codes, noisy, plane, runs_of, settings_for

KERNELS = {
    "gaussian": lambda theta: RBF(np.sqrt(theta / 2)),
    "matern52": lambda theta: Matern(np.sqrt(theta), nu=2.5),
    "matern32": lambda theta: Matern(np.sqrt(theta), nu=1.5),
}
SITES, NEW = np.repeat(X, 2)[1:], np.array([0.93, 0.31, 0.33])
FIXED = {"hyperparameters": "fixed"}


def wavy(x, a, b):
    return plane(x, a, b) + 0.3 * np.sin(7 * x + 5 * a * b)


def scattered(simulator, count, seed=0):
    x, a, b = stats.qmc.LatinHypercube(3, seed=seed).random(count).T
    return pd.DataFrame({"x": 1.1 * x, "a": a, "b": b, "y": simulator(1.1 * x, a, b)})


Y = noisy(wavy(SITES, 0.6, 0.3) + 0.2 * SITES**2, 0.05)
SETTINGS, RUNS = settings_for(Y, x=SITES, discrepancy="gp"), scattered(wavy, 25)


@pytest.fixture(
    scope="module", params=[("gaussian", "gp"), ("matern52", "none"), ("matern32", "gp")]
)
def result(request):
    kernel, discrepancy = request.param
    changes = {"kernel": kernel, "discrepancy_kernel": kernel, "discrepancy": discrepancy}
    return calibrated(SETTINGS | changes, RUNS, 60, **FIXED)


def dense_normal(result, u, wanted):
    """Scores of the runs and the tests, and their covariance with the true values at `wanted`."""
    whole = result._calibration
    basis, (fits,) = whole.fitted.bases[0], whole.fitted.fits
    values = (np.r_[RUNS.y, Y] - basis.centre) / basis.scale
    x, n = np.r_[RUNS.x, SITES, wanted], len(RUNS)
    z = np.c_[np.r_[RUNS[["a", "b"]], np.tile(u, (len(x) - n, 1))], x / np.ptp(RUNS.x)]
    *theta, nugget = fits.hyperparameters
    covariance = KERNELS[fits.kernel](np.array(theta))(z) + nugget * (z[:, None] == z).all(axis=2)
    covariance *= values[:n] @ linalg.solve(covariance[:n, :n], values[:n]) / n
    *theta, bias, noise = whole.optima.hyperparameters[0, 0]
    if bias:
        covariance[n:, n:] += bias * KERNELS[fits.kernel](theta[0])(x[n:, None] / np.ptp(X))
    covariance[range(n, len(values)), range(n, len(values))] += noise
    return values, covariance


def dense_prediction(result, wanted, left_out=()):
    """The mean and the covariance over the draws, in the output's units."""
    means, covariances, basis = [], [], result._sampled.fitted.bases[0]
    for u in result._calibration.predictive.points:
        values, covariance = dense_normal(result, u, wanted)
        kept, new = np.setdiff1d(range(len(values)), left_out), slice(len(values), None)
        gain = linalg.solve(covariance[np.ix_(kept, kept)], covariance[kept, new]).T
        means.append(gain @ values[kept])
        covariances.append(covariance[new, new] - gain @ covariance[kept, new])
    covariance = np.mean(covariances, axis=0) + np.cov(np.transpose(means), ddof=0)
    return basis.centre + basis.scale * np.mean(means, axis=0), basis.scale**2 * covariance


def test_the_likelihood_is_the_density_of_all_runs_and_tests(result):
    points = np.random.default_rng(0).random((6, 2))
    pairs = (dense_normal(result, u, []) for u in points)
    dense = [stats.multivariate_normal(cov=c, allow_singular=False).logpdf(y) for y, c in pairs]
    assert np.ptp(dense) > 1
    assert np.ptp(result.log_posterior(points) - dense) < 1e-5
    assert result.log_posterior(result.summary()["map"])[0] >= result.draws.lp.max() - 1e-5


def test_predictions_condition_on_all_runs_and_tests(result):
    for wanted, sites in [(X, None), (NEW, {"x": NEW}), (X[2:4], {"x": X[2:4]})]:
        table, draws = result.predict(sites=sites), result.predict_draws(sites=sites, draws=6000)
        mean, covariance = dense_prediction(result, wanted)
        sd = np.sqrt(covariance.diagonal())
        np.testing.assert_allclose(table[["x", "mean", "sd"]], np.c_[wanted, mean, sd], rtol=1e-4)
        drawn = draws["y"].to_numpy().reshape(6000, -1)
        assert (abs(drawn.mean(axis=0) - mean) < 4.5 * sd / 6000**0.5).all()
        assert (abs(np.cov(drawn.T) - covariance) < 0.1 * np.outer(sd, sd)).all()


def test_leaving_out_a_site_leaves_out_its_tests_alone(result):
    loo = result.loo()
    mean = dense_prediction(result, X[[3]], len(RUNS) + np.flatnonzero(X[3] == SITES))[0]
    np.testing.assert_allclose(loo["mean"][X[3] == SITES], mean[0], rtol=1e-4)


def test_slopes_match_differences(result):
    model, u = result._cache.models[0], np.array([[0.4, 0.7]])
    slopes = model.response.means(u, 1, slopes=True).mean_slope[0]
    ahead, behind = (model.response.means(u + h * np.eye(2), 1).mean for h in (1e-5, -1e-5))
    np.testing.assert_allclose(slopes.T, (ahead - behind) / 2e-5, rtol=1e-4, atol=1e-6)
    whole = result._sampled
    posterior = Posterior(whole.data.prior, [model], whole.inference.nodes, result._resources)
    ahead, behind = (result.log_posterior(u + h * np.eye(2)) for h in (1e-3, -1e-3))
    found = log_density_and_gradient(posterior, u[0], ())[1]
    np.testing.assert_allclose(found, (ahead - behind) / 2e-3, rtol=1e-3)


def test_the_error_of_the_log_likelihood_allows_for_correlation(result):
    """Against the log-likelihood under emulators that are drawn from its own uncertainty."""
    model, nodes = result._cache.models[0], result._sampled.inference.nodes[0]
    moments = model.moments(result._sampled.inference.mode[None], result._resources)
    v, r = moments.variance[0], model.mean - moments.mean[0]
    own, batch = model.normal(nodes.hyperparameters, moments, 1)
    ((_, _, precision),) = own.inverse(batch, 1)
    errors = np.random.default_rng(0).multivariate_normal(0 * r, v, 200_000)
    drawn = np.einsum("bi,ij,bj->b", r - errors, precision, r - errors) / 2
    found = emulator_errors(model, nodes, moments, result._resources)[1]
    assert found == pytest.approx(drawn.var(), rel=0.03)


def test_it_is_saved_whole_and_compared(result, tmp_path):
    table = result.predict(sites={"x": NEW})
    result.save(tmp_path / "saved.npz")
    with np.load(tmp_path / "saved.npz") as saved:
        assert json.loads(saved["osscal"].tobytes())["format"] == 2
    for again in (osscal.load(tmp_path / "saved.npz"), pickle.loads(pickle.dumps(result))):
        pd.testing.assert_frame_equal(again.predict(sites={"x": NEW}), table)
    wider = result.surrogates.variant(priors={"a": [-1, 2]})
    old, new = (each._cache.models[0].response for each in (result.surrogates, wider))
    found = new.moments(np.array([[0.5, 0.3]]), 1), old.moments(np.array([[0.5, 0.3]]), 1)
    np.testing.assert_allclose(found[0].variance, found[1].variance, rtol=1e-5, atol=1e-9)
    checks = result.surrogates.check(other := scattered(wavy, 40, seed=1))
    assert set(checks["test_runs"]) == {40}
    assert 0 < checks["test_rmse"][0] < other.y.std() / result._sampled.fitted.bases[0].scale[0]


def assert_agree(first, second, within):
    first, second = first.summary(), second.summary()
    assert (abs(first["mean"] - second["mean"]) < within * second["sd"]).all()
    assert (abs(first["sd"] / second["sd"] - 1) < within).all()


KNOWN = settings_for(noisy(wavy(X, 0.6, 0.3), 0.05), 0.05)


def test_joint_and_on_site_agree_where_runs_are_dense():
    runs = runs_of(wavy, KNOWN, 40)
    on_site, as_joint = (calibrated(KNOWN | {"emulator": e}, runs) for e in ("auto", "joint"))
    assert not on_site._sampled.data.sites.is_joint
    assert codes(as_joint) == {}
    assert_agree(as_joint, on_site, 0.15)
    assert_agree(calibrated(KNOWN, scattered(wavy, 250)), on_site, 0.15)


def test_patches_agree_with_the_exact_process(monkeypatch):
    x = np.r_[X, X + 0.004]
    settings = settings_for(noisy(wavy(x, 0.6, 0.3), 0.05), 0.05, x)
    exact = calibrated(settings, runs := scattered(wavy, 500))
    for name, value in [("MOST_EXACT", 200), ("_PATCH_RUNS", (120, 120)), ("_SPREAD_RUNS", 150)]:
        monkeypatch.setattr(joint, name, value)
    monkeypatch.setattr(joint, "_CLUSTER_RUNS", 20)
    local = calibrated(settings, runs)
    assert set(local.surrogates.check()["runs"]) == {120}
    assert_agree(local, exact, 0.15)
    variance = local._cache.models[0].moments(np.array([[0.6, 0.3]]), local._resources).variance[0]
    assert variance[0, 1] != 0 == variance[0, -1]
    ours, theirs = (each.predict(sites={"x": NEW}) for each in (local, exact))
    assert (abs(ours["mean"] - theirs["mean"]) < 0.2 * theirs["sd"]).all()


def test_follow_ups_rounds_and_runs_at_a_new_site_add_to_the_runs():
    settings = KNOWN | {"emulator": "joint"}
    before = calibrated(settings, RUNS, 400)
    assert "more_runs_needed" in codes(before)
    more = osscal.simulate(before.study, before.follow_up(), wavy, vectorized=True)
    after = calibrated(settings, [RUNS, more])
    assert "more_runs_needed" not in codes(after)
    rounds = osscal.run(osscal.Study(**KNOWN, runs=RUNS), wavy, vectorized=True, starts=3)
    assert rounds.settled
    assert_agree(rounds, after, 0.2)
    design = osscal.design(before.study, sites={"x": [0.04]}, runs=15)
    there = osscal.simulate(before.study, design, wavy, vectorized=True)
    tables = before.predict(there, bias=False), before.predict(sites={"x": 0.04}, bias=False)
    true = wavy(0.04, *before._calibration.predictive.points.T).mean()
    assert abs(tables[0]["mean"][0] - true) < 0.2 * abs(tables[1]["mean"][0] - true)


def test_new_runs_that_lack_inputs_take_those_of_the_new_sites(recwarn):
    result = calibrated(KEYED, RUNS.assign(y=noisy(RUNS.y, 0.1)), 200, **FIXED)
    there = scattered(wavy, 15, seed=2).assign(x=0.5, id=1)
    there["y"] = wavy(there.x, there.a, there.b)
    whole, apart = result.predict(there), result.predict(there.drop(columns="x"), sites=there[:1])
    pd.testing.assert_frame_equal(apart, whole)
    result.predict(there.assign(y=1000 * there.y), sites={"x": 0.6})
    assert any("new_runs_outside_runs" in str(each.message) for each in recwarn)
    recwarn.clear()
    # The emulator is poor, but at a tested site the tests have made up for it.
    at_sites = result.predict(sites={"x": X})
    np.testing.assert_allclose(at_sites["sd"], result.predict()["sd"], rtol=1e-5)


def test_runs_are_advised_only_where_they_would_help(recwarn):
    result = calibrated(SETTINGS, RUNS[:12], 200, **FIXED)
    for x, is_advised in [(X[3], False), (1.6, True)]:
        recwarn.clear()
        result.predict(sites={"x": x})
        assert any("runs_would_help" in str(each.message) for each in recwarn) == is_advised


def test_an_input_that_no_run_varies_cannot_be_changed():
    settings = KNOWN | {"field": KNOWN["field"].assign(z=1, gas="air"), "inputs": ["x", "z", "gas"]}
    runs = RUNS.assign(z=1, gas=["Air"] + ["air"] * 24)
    result = calibrated(settings, runs, 100)
    assert "doubtful_categories" in codes(result)
    for given in ({"sites": {"x": 0.5, "z": 2, "gas": "air"}}, {"runs": runs.assign(z=2)}):
        with pytest.raises(osscal.InputError, match="'z' at anything but 1"):
            result.predict(**given)


def test_patches_follow_the_inputs_that_matter(monkeypatch):
    for name, value in [("MOST_EXACT", 100), ("_PATCH_RUNS", (50, 50)), ("_CLUSTER_RUNS", 10)]:
        monkeypatch.setattr(joint, name, value)
    runs = scattered(lambda x, a, b: np.sin(12 * x) + a + b, 300).assign(z=np.linspace(0, 1, 300))
    settings = KNOWN | {"field": KNOWN["field"].assign(z=X), "inputs": ["x", "z"]}
    emulator = osscal.fit(osscal.Study(**settings, runs=runs))._cache.models[0].response
    x, z = np.ptp(emulator._runs[1][0][:, 2:], axis=0)
    assert x < 0.25 < 0.8 < z


def test_text_inputs_a_curve_and_failed_runs_from_a_scattered_design():
    times = np.linspace(0, 3, 50)
    names, factor = [f"t{i}" for i in range(50)], {"air": 1.0, "argon": 1.5, "neon": 0.7}

    def curve(x, gas, a, b):
        size = np.vectorize(factor.get)(gas) * (1 + x)
        y = size[:, None] * np.exp(-np.multiply.outer(a, times)) + np.multiply.outer(b, times)
        return np.where((np.asarray(a) > 0.95)[..., None], np.nan, y)

    sites = pd.DataFrame({"id": range(8), "x": X, "gas": [*factor] * 2 + ["air"] * 2})
    y = noisy(curve(sites.x.to_numpy(), sites.gas, 0.4, 0.6), 0.05)
    settings = {
        "field": pd.concat([sites, pd.DataFrame(y, columns=names)], axis=1),
        "site": "id",
        "inputs": ["x", "gas"],
        "parameters": {"a": UNIT, "b": UNIT},
        "outputs": {"curve": names},
        "components": "auto",
        "discrepancy": "none",
    }
    plan = osscal.Study(**settings)
    design = osscal.design(
        plan, scattered=True, extend=osscal.design(plan, scattered=True, runs=45)
    )
    assert design.gas.value_counts().tolist() == [30] * 3
    assert design.x.nunique() == design.run.nunique() == 90
    runs = osscal.simulate(plan, design, curve, vectorized=True)
    result = calibrated(settings, runs, 400, **FIXED)
    assert {"runs_failed", "joint_emulator"} <= set(codes(result))
    summary = result.summary()
    assert (abs(summary["mean"] - [0.4, 0.6]) < np.minimum(3.5 * summary["sd"], 0.02)).all()
    table = result.predict(sites={"x": 0.5, "gas": "neon"})
    assert abs(table["mean"] - curve(np.array([0.5]), ["neon"], 0.4, 0.6)[0]).max() < 0.04
    assert 0.9 < result.loo_summary()["coverage"].mean() < 0.99


def test_a_random_simulators_scatter_is_not_the_emulators_error():
    runs = scattered(plane, 300)
    runs["y"] = noisy(runs.y, 0.2, seed=3)
    study = osscal.Study(**KNOWN, runs=runs, stochastic=True)
    surrogates = osscal.fit(study)
    moments = surrogates._cache.models[0].response.moments(np.array([[0.5, 0.5]]), 1)
    sds = np.sqrt(moments.diagonal) * surrogates._emulated.bases[0].scale
    assert ((sds > 0.01) & (sds < 0.05)).all()


ON_SITE = runs_of(wavy, KNOWN, 6)
KEYED = KNOWN | {"field": KNOWN["field"].assign(id=range(8)), "site": "id"}


@pytest.mark.parametrize(
    ("settings", "runs", "code", "text"),
    [
        (KNOWN, RUNS, "joint_emulator", "all 25 runs"),
        (KEYED, RUNS, "joint_emulator", "no column 'id'"),
        (KEYED, ON_SITE.assign(id="T" + ON_SITE.x.astype(str)), "joint_emulator", "not match by"),
        (KNOWN, ON_SITE.assign(x=1.03 * ON_SITE.x), "inputs_not_covered", "'x' is 0.1 to 1"),
        (KNOWN, RUNS.assign(x=1000 * RUNS.x - 30), "inputs_not_covered", "units"),
        (KNOWN, [RUNS, ON_SITE], "runs_unmatched", 'emulator = "joint"'),
        (KNOWN, ON_SITE[6:], "sites_without_runs", 'emulator = "joint"'),
    ],
)
def test_the_choice_of_emulator_is_explained(settings, runs, code, text):
    assert text in codes(osscal.Study(**settings, runs=runs))[code]


def test_a_slip_of_units_is_refused_unless_the_joint_emulator_is_asked_for():
    runs = RUNS.assign(x=RUNS.x + 273.15)
    with pytest.raises(osscal.InputError, match=r"'x' is 0\.1 to 1 in the tests.*units"):
        osscal.Study(**KNOWN, runs=runs)
    assert "inputs_not_covered" in codes(osscal.Study(**KNOWN, runs=runs, emulator="joint"))
    keyed = ON_SITE.assign(id=np.repeat(range(8), 6)).drop(columns="x")
    study = osscal.Study(**KEYED, runs=[keyed, keyed.assign(id=99)[:2]], emulator="joint")
    assert "left out 2 runs" in codes(study)["runs_unmatched"]
    np.testing.assert_array_equal(study._data.sites.run_inputs[:, 0], ON_SITE.x)


def test_many_runs_of_a_random_simulator_lose_nothing_to_being_many():
    """The process is then sparse. Patches that shared runs would count their scatter twice."""
    runs = scattered(wavy, 600)
    runs["y"] = noisy(runs["y"], 0.3)
    settings = KNOWN | {"stochastic": True}
    fitted = osscal.fit(osscal.Study(**settings, runs=runs))._emulated
    (fits,), (basis,), sites = fitted.fits, fitted.bases, fitted.data.sites
    u, every = np.array([[0.6, 0.3], [0.1, 0.9]]), np.arange(len(sites.keys))
    exact, sparse = (each.at(sites, basis, every) for each in (fits, replace(fits, patch_runs=100)))
    assert sparse._sparse.points < 300
    ours, theirs = sparse.moments(u, 1), exact.moments(u, 1)
    assert (np.abs(ours.mean - theirs.mean) < 0.2 * np.sqrt(theirs.diagonal)).all()
    np.testing.assert_allclose(ours.variance, theirs.variance, atol=0.1 * theirs.variance.max())
    for name in ("runs", "noise_sd", "loo_rmse"):
        found, due = (each.check(["a", "b"], 1, None)[name] for each in (sparse, exact))
        np.testing.assert_allclose(found, due, rtol=0.02)
