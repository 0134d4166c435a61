"""Posteriors that are a sliver of their ranges, and their quantiles by a grid of their own."""

import numpy as np
from scipy import optimize

import osscal

X = np.linspace(0.1, 3, 12)
QUICK = {"vectorized": True, "draws": 1600}
LEVELS = (0.16, 0.5, 0.84)


def growth(x, a, b):
    with np.errstate(over="ignore"):
        return b * np.exp(a * x)


def rates(x, a, b):
    return np.exp(-a * x) + np.exp(-b * x)


def folded(x, a, b):
    """The same at a and 49/a."""
    return b / (1 + x * (a / 7 + 7 / a) / 4)


def study_of(model, truth, sd, ranges=(1e-4, 1e3), known=True, **more):
    y = model(X, *truth) + sd * np.random.default_rng(0).standard_normal(len(X))
    wide = {"range": list(ranges), "prior": "loguniform"}
    return {
        "field": {"x": X, "y": y},
        "inputs": ["x"],
        "log_inputs": [],
        "outputs": ["y"],
        "parameters": {"a": wide, "b": wide},
        "discrepancy": "none",
        "noise": {"y": sd} if known else None,
    } | more


def quantiles_near(model, settings, start):
    """(3, 2) of the logarithms, on the peak by `start`. An unknown sd has a flat prior."""
    y, sd = np.asarray(settings["field"]["y"]), (settings["noise"] or {}).get("y")
    fit = optimize.least_squares(lambda z: model(X, *np.exp(z)) - y, np.log(start), xtol=1e-14)
    root = np.linalg.cholesky(np.linalg.inv(fit.jac.T @ fit.jac)) * (sd or fit.fun.std())
    logs = fit.x + (np.indices((301, 301)).reshape(2, -1).T / 15 - 10) @ root.T
    squares = ((model(X, *np.exp(logs.T[..., None])) - y) ** 2).sum(axis=1)
    values = -squares / sd**2 / 2 if sd else -(len(X) - 1) / 2 * np.log(squares)
    weights, order = np.exp(values - values.max()), logs.argsort(axis=0)
    shares = weights[order].cumsum(axis=0) / weights.sum()
    return np.array([np.interp(LEVELS, shares[:, k], logs[order[:, k], k]) for k in range(2)]).T


def assert_is_right(draws, expected):
    """Medians within 0.2 sd, and widths within 25%."""
    found, sd = np.quantile(np.log(draws[["a", "b"]]), LEVELS, axis=0), np.ptp(expected, 0) / 2
    assert np.abs((found[1] - expected[1]) / sd).max() < 0.2
    assert np.abs(np.ptp(found, 0) / (2 * sd) - 1).max() < 0.25


def run(settings, model, **options):
    return osscal.run(osscal.Study(**settings), model, **QUICK | options)
