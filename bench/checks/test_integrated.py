"""Integrated hyperparameters: their stated error, and a bias of low rank against a dense one."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import osscal
import synthetic


def test_the_reported_error_bounds_the_scatter_of_the_integral_between_seeds():
    """Each seed's posterior is taken by quadrature, so the sampler adds no error of its own."""
    study = synthetic.study(*synthetic.tables(10, 15, bias=0.4), outputs=["y1"])
    surrogates = osscal.fit(study)
    optimum, moments, errors = osscal.optimize(surrogates, starts=3), [], []
    ranges = [np.linspace(p.low, p.high, 42)[1:-1] for p in study._data.parameters]
    grid = np.stack(np.meshgrid(*ranges), axis=-1).reshape(-1, 2)
    for seed in range(10):
        result = osscal.sample(surrogates, optimum, draws=8, seed=seed)
        weights = special.softmax(result.log_posterior(grid))
        moments.append([mean := weights @ grid, np.sqrt(weights @ (grid - mean) ** 2)])
        errors.append(list(result.integration_error.values()))
    scatter = np.std(moments, axis=0, ddof=1).max(axis=0) / np.mean(moments, axis=0)[1]
    assert (scatter < 0.06).all()
    assert 0.3 < scatter.mean() / np.mean(errors) < 1


def study_of(sites, **more):
    rng = np.random.default_rng(5)
    x = rng.random(sites)
    y = 0.4 * np.sin(20 * x) + 0.3 * x**2 + 0.1 * rng.normal(size=sites)
    field = pd.DataFrame({"site": range(sites), "x": x, "y": y})
    runs = field[["site", "x"]].merge(pd.DataFrame({"a": np.linspace(0, 1, 6)}), "cross")
    runs["y"] = runs["a"] * np.sin(20 * runs["x"])
    settings = {"site": "site", "inputs": ["x"], "parameters": {"a": [0, 1]}, "outputs": ["y"]}
    return osscal.Study(field=field, runs=runs, **settings, **more)


@pytest.mark.parametrize("discrepancy", ["gp", "scaled"])
def test_a_whole_calibration_is_the_same_either_way(discrepancy, monkeypatch):
    def calibrated():
        study = study_of(240, discrepancy=discrepancy)
        result = osscal.calibrate(study, starts=2, draws=4000, hyperparameters="fixed")
        tables = [each[["mean", "sd"]] for each in (result.loo(), result.predict())]
        return result._cache.models[0].rank, result.log_posterior([[0.37], [0.4]]), tables

    rank, heights, found = calibrated()
    monkeypatch.setattr("osscal._model.algebra._FEWEST_FOR_LOW_RANK", 10**6)
    none, exact, dense = calibrated()
    assert none == -1 < rank
    np.testing.assert_allclose(heights, exact, atol=0.01)
    for ours, theirs in zip(found, dense, strict=True):
        assert ((ours - theirs).abs().max(axis=1) < 0.1 * theirs["sd"]).all()  # other draws


def test_thousands_of_sites_are_integrated_by_default():
    result = osscal.calibrate(study_of(1500), starts=2, draws=400)
    assert 0 < result.integration_error["a"] < 0.1
    assert abs(result.summary().loc["a", "mean"] - 0.4) < 3 * result.summary().loc["a", "sd"] < 0.02
