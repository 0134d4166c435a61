"""Studies of specimens, linear in their parameters, and their posteriors by dense algebra."""

import itertools

import numpy as np
import pandas as pd
from scipy import special, stats

import osscal

QUICK = {"draws": 400, "starts": 2}
WIDE = {"range": [-10, 10], "prior": "uniform"}


def line(x, a, b):
    return a + b * x


def table_of(specimens, spread, noise, seed=0, x=(0.0, 0.5, 1.0), slopes=0.0):
    """Each specimen is tested at every x. Its intercept is its own, and its slope its batch's."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(itertools.product(range(specimens), x), columns=["specimen", "x"])
    table["batch"] = (table["specimen"] + np.resize(np.arange(len(x)), len(table))) % 4
    a, b = 1 + spread * rng.normal(size=specimens), 2 + slopes * rng.normal(size=4)
    y = line(table["x"], a[table["specimen"]], b[table["batch"]])
    return table.assign(y=y + noise * rng.normal(size=len(table)))


def settings_of(table, noise=None, **more):
    return {
        "field": table,
        "inputs": ["x"],
        "outputs": ["y"],
        "parameters": {"a": WIDE | {"varies_by": "specimen", "spread": 1.0}, "b": WIDE},
        "noise": noise and {"y": noise},
        "discrepancy": "none",
    } | more


def with_runs(settings, simulator=line, runs=30):
    plan = osscal.Study(**settings)
    made = osscal.simulate(plan, osscal.design(plan, runs=runs), simulator, vectorized=True)
    return osscal.Study(**settings, runs=made)


def members(column):
    return pd.get_dummies(column).to_numpy(float)


def by_dense_algebra(y, fixed, random, covariances):
    """Means and sds of the coefficients of `fixed` (T, ·), which have flat priors; of the sd in
    each of `random`, with a half-normal prior of scale 1; and of the first specimen's intercept.
    `covariances` has (log weight, C) for the errors."""
    grid, weights, moments = np.geomspace(2e-4, 5, 70 if len(random) == 1 else 36), [], []
    for (weight, errors), *sds in itertools.product(covariances, *[grid] * len(random)):
        design = np.hstack([fixed, *random])
        prior = np.concatenate(
            [np.zeros(fixed.shape[1])]
            + [np.full(z.shape[1], s**-2) for z, s in zip(random, sds, strict=True)]
        )
        solved = np.linalg.solve(errors, np.column_stack([design, y]))
        precision, pull = design.T @ solved[:, :-1] + np.diag(prior), design.T @ solved[:, -1]
        covariance = np.linalg.inv(precision)
        weight += (
            pull @ covariance @ pull - y @ solved[:, -1] + np.log(prior[prior > 0]).sum()
        ) / 2
        weight -= (np.linalg.slogdet(precision)[1] + np.linalg.slogdet(errors)[1]) / 2
        weights.append(weight + (stats.halfnorm.logpdf(sds) + np.log(sds)).sum())
        own = np.eye(fixed.shape[1] + 1, len(prior))
        own[-1, 0] = 1.0
        mean, variance = own @ covariance @ pull, np.diag(own @ covariance @ own.T)
        mean, variance = np.insert(mean, -1, sds), np.insert(variance, -1, np.zeros(len(sds)))
        moments.append([mean, variance + mean**2])
    mean, square = np.einsum("n,nij->ij", special.softmax(weights), np.array(moments))
    return mean, np.sqrt(square - mean**2)


def assert_matches(result, names, mean, sd):
    """To four Monte Carlo errors. That of an sd allows for tails as heavy as a spread's."""
    found = result.summary().loc[names]
    assert found["ess"].min() > 0.2 * len(result.draws)
    assert (np.abs(found["mean"] - mean) < 4 * sd / np.sqrt(found["ess"])).all(), (found, mean)
    assert (np.abs(found["sd"] / sd - 1) < 4 * 1.5 / np.sqrt(found["ess"])).all(), (found, sd)


def codes(result):
    return {each.code for each in result.warnings}


def pooled(table, noise=None):
    return osscal.calibrate(
        with_runs(settings_of(table, noise, parameters={"a": WIDE, "b": WIDE})), **QUICK
    )
