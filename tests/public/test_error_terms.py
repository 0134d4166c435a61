"""Posteriors and predictions under the error terms, against quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import osscal
from slopes import GRID, X, assert_is_near, line, sd_prior, uniform


def test_offsets_of_an_unknown_sd_are_integrated_over_and_reported():
    rng, lab = np.random.default_rng(0), np.arange(24) // 4
    offsets = 0.4 * rng.standard_normal(6)
    y = 2 * X + offsets[lab] + 0.1 * rng.standard_normal(24)
    study = line(
        {"x": X, "lab": lab, "y": y}, noise={"y": 0.1}, errors={"lab": {"shared_by": "lab"}}
    )
    result, sds = osscal.calibrate(study, starts=3), np.geomspace(0.02, 20, 120)
    normals = [
        stats.multivariate_normal(cov=0.01 * np.eye(24) + s**2 * (lab[:, None] == lab)) for s in sds
    ]
    joint = (
        np.array([each.logpdf(y - GRID[:, None] * X) for each in normals])
        + sd_prior(result, sds)[:, None]
    )
    assert_is_near(result, special.logsumexp(joint, axis=0))
    assessment, shares = result.assess(), special.softmax(special.logsumexp(joint, axis=1))
    median = np.interp(0.5, shares.cumsum() - shares / 2, sds)
    assert assessment.terms.query("quantity == 'sd'")["median"].item() == pytest.approx(
        median, rel=0.15
    )
    assert (abs(assessment.offsets["mean"] - offsets) < 3 * assessment.offsets["sd"]).all()
    assert assessment.offsets["level"].tolist() == list("012345")
    new, true = result.predict(noise=True)["sd"] ** 2, result.predict()["sd"] ** 2
    np.testing.assert_allclose(new - true, 0.01 + shares @ sds**2, rtol=0.3)


def test_a_new_test_has_the_error_of_a_column_of_both_signs():
    sign = np.resize([1.0, -1.0], 24)
    errors = {"e": {"sd": 0.5, "scale": "sign"}}
    result = osscal.calibrate(
        line({"x": X, "y": 2 * X, "sign": sign}, noise={"y": 0}, errors=errors)
    )
    new, true = (
        result.predict(sites={"x": [1]}, noise=each)["sd"].item() for each in (True, False)
    )
    assert new**2 - true**2 == pytest.approx(0.25, rel=1e-3)


def test_a_stated_offset_of_a_logged_output_is_in_the_output_s_units():
    field = {"x": X, "lab": np.resize([0, 1], 24), "y": 100 + 2 * X + np.resize([3, -3], 24)}
    runs = pd.merge(pd.DataFrame({"x": X}), pd.DataFrame({"a": np.linspace(0, 4, 15)}), "cross")
    settings = {"noise": {"y": 0.1}, "errors": {"lab": {"shared_by": "lab", "sd": 5}}}
    study = line(field, runs=runs.assign(y=100 + runs.a * runs.x), log_outputs="y", **settings)
    np.testing.assert_allclose(osscal.calibrate(study).assess().offsets["mean"], [3, -3], rtol=0.05)


def test_the_scatter_of_runs_follows_the_inputs_to_new_sites_and_must_exist():
    x, rng = np.linspace(0.2, 2, 8), np.random.default_rng(8)
    runs = pd.merge(pd.DataFrame({"x": x}), pd.DataFrame({"a": np.linspace(0, 4, 150)}), "cross")
    settings = {"noise": {"y": 0}, "errors": {"chance": {"from_runs": True}}}
    random = runs.assign(y=runs.x * (runs.a + 0.2 * rng.standard_normal(len(runs))))
    result = osscal.calibrate(
        line({"x": x, "y": 2 * x}, runs=random, **settings), draws=400, starts=2
    )
    new, true = (
        result.predict(sites={"x": [0.3, 1.9]}, noise=each)["sd"] for each in (True, False)
    )
    np.testing.assert_allclose(np.sqrt(new**2 - true**2), [0.06, 0.38], rtol=0.2)
    assert result.warnings == ()
    assert "runs_do_not_scatter" in [
        w.code for w in osscal.fit(line({"x": x, "y": 2 * x}, **settings)).warnings
    ]


def test_a_logged_input_is_interpolated_as_it_is_where_the_simulator_is_smoother_so():
    x = np.geomspace(0.01, 10, 9)
    result = osscal.calibrate(line({"x": x, "y": 2 * x}, noise={"y": 0.01}), draws=400, starts=2)
    assert result.study._data.inputs[0].log
    np.testing.assert_allclose(result.predict(sites={"x": [0, 7]})["mean"], [0, 14], atol=0.02)


def test_noise_in_proportion_to_the_model_follows_the_parameter():
    y = 2 * X * (1 + 0.4 * np.random.default_rng(3).standard_normal(24))
    study = line({"x": X, "y": y}, noise={"y": 0}, errors={"share": {"sd": 0.4, "scale": "model"}})
    result, model = osscal.calibrate(study, starts=3), GRID[:, None] * X
    assert_is_near(result, heights := stats.norm.logpdf(y, model, 0.4 * model).sum(axis=1))
    assert result.summary().loc["a", "map"] == pytest.approx(GRID[heights.argmax()], abs=0.006)
    sd = result.predict(sites={"x": [1.5]}, noise=True)["sd"].item()
    assert sd == pytest.approx(
        1.5 * np.sqrt((0.16 * result.draws.a**2).mean() + result.draws.a.var()), rel=0.03
    )


def test_a_scaled_bias_is_exactly_nothing_where_its_scale_is():
    y = 2 * X / (1 + X / 8) + 0.01 * np.random.default_rng(4).standard_normal(24)
    result = osscal.calibrate(
        line({"x": X, "y": y}, discrepancy="gp", discrepancy_scale="x"), starts=3
    )
    assert result.summary().loc["a", "q05"] < 2 < result.summary().loc["a", "q95"]
    at_zero = {"x": [0.0] * 15, "a": np.linspace(0, 4, 15), "y": [0.0] * 15}
    assert result.predict(at_zero)["sd"].item() < 1e-3
    slope = X @ y / (X @ X)
    assert f"With no bias the best fit would be a = {slope:.4g} (" in " ".join(repr(result).split())


def test_a_logged_input_is_the_same_as_a_table_of_its_logarithms():
    x = np.geomspace(1, 1e4, 12)
    y = 2 * np.log(x) + np.sin(np.log(x)) + 0.05 * np.random.default_rng(5).standard_normal(12)
    plain = line({"x": np.log(x), "y": y}, discrepancy="gp")
    runs = pd.merge(pd.DataFrame({"x": x}), pd.DataFrame({"a": np.linspace(0, 4, 15)}), "cross")
    names = {"inputs": ["x"], "outputs": ["y"], "parameters": {"a": uniform(0, 4)}}
    logged = osscal.Study(
        field={"x": x, "y": y}, runs=runs.assign(y=runs.a * np.log(runs.x)), **names
    )
    first, second = (
        osscal.calibrate(s, starts=3, hyperparameters="fixed") for s in (plain, logged)
    )
    np.testing.assert_allclose(
        first.log_posterior(GRID[::50]), second.log_posterior(GRID[::50]), atol=0.02
    )
    expected = first.predict(sites={"x": [np.log(30)]})["mean"].item()
    assert second.predict(sites={"x": [30]})["mean"].item() == pytest.approx(expected, abs=0.01)
    assert np.isfinite(second.predict(sites={"x": [0]})["sd"]).all()
