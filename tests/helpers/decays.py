"""Studies of decay curves, and their posterior by quadrature."""

import numpy as np
import pandas as pd
import pytest

import osscal

X, GRID = (1.0, 1.25, 1.5, 1.75, 2.0), np.linspace(0, 5, 101)
K = np.linspace(0.55, 0.85, 601)


def decay(x, t, k):
    return x * np.exp(-k * t)


def measured(sites=X, count=25, seed=0, error=lambda rng, x, t: 0.0):
    rng, tables = np.random.default_rng(seed), []
    for i, x in enumerate(sites):
        t = np.sort(rng.uniform(0, 4, count + 3 * i))
        y = decay(x, t, 0.7) + 0.02 * rng.normal(size=len(t)) + error(rng, x, t)
        tables.append(pd.DataFrame({"x": x, "t": t, "y": y}))
    return pd.concat(tables, ignore_index=True)


def settings(field, **changes):
    usual = {"field": field, "inputs": ["x"], "along": "t", "outputs": ["y"], "discrepancy": "none"}
    return usual | {"parameters": {"k": {"range": [0.2, 1.5], "prior": "uniform"}}} | changes


def calibrated(field, simulator=decay, options=None, runs=14, **changes):
    plan = osscal.Study(**settings(field, **changes))
    runs = osscal.simulate(plan, osscal.design(plan, runs=runs), simulator)
    study = osscal.Study(**settings(field, **changes), runs=runs)
    return osscal.calibrate(study, draws=1200, starts=3, **options or {})


def residuals(field):
    return field["y"].to_numpy(float) - decay(field["x"].values, field["t"].values, K[:, None])


def assert_matches(result, log_density, shift=0.12, width=0.08):
    weights = np.exp(log_density - log_density.max())
    mean = np.average(K, weights=weights)
    sd, found = np.average((K - mean) ** 2, weights=weights) ** 0.5, result.summary().loc["k"]
    assert found["mean"] == pytest.approx(mean, abs=shift * sd)
    assert found["sd"] == pytest.approx(sd, rel=width)


def codes(result):
    return {notice.code for notice in result.warnings}


def own_grid(x, k):
    return {"t": GRID, "y": decay(x, GRID, k)}


def unknown_noise(field):
    """With a prior that is flat in the sd."""
    return -(len(field) - 1) / 2 * np.log((residuals(field) ** 2).sum(axis=1))
