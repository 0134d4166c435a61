"""Studies of y = a·x, whose posterior is a sum over a grid."""

import numpy as np
import pandas as pd
from scipy import special, stats

import osscal
from osscal._inference.integration.nodes import MARGIN

GRID = np.linspace(0, 4, 801)[1:-1]
X = np.linspace(0.2, 2, 24)


def uniform(low, high):
    return {"range": [low, high], "prior": "uniform"}


def line(field, **settings):
    """y = a·x, with runs enough that the surrogates' error is nothing."""
    runs = pd.merge(
        pd.DataFrame({"x": np.unique(field["x"])}),
        pd.DataFrame({"a": np.linspace(0, 4, 15)}),
        "cross",
    )
    names = {
        "inputs": ["x"],
        "outputs": ["y"],
        "parameters": {"a": uniform(0, 4)},
        "discrepancy": "none",
    }
    names["runs"] = runs.assign(y=runs.a * runs.x)
    return osscal.Study(field=field, **names | settings)


def assert_is_near(result, log_weights, grid=GRID, name="a"):
    """Within the Monte Carlo errors of the draws and of the nodes."""
    weights, found = special.softmax(log_weights), result.summary().loc[name]
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    error = 4.5 * np.hypot(found.ess**-0.5, result.integration_error.get(name, 0) / MARGIN)
    assert error < 0.3
    assert abs(found["mean"] - mean) < error * sd
    assert abs(found.sd / sd - 1) < error


def sd_prior(result, sd):
    """Half-Cauchy on the scale of test minus run, as a density in log sd."""
    return stats.halfcauchy(scale=result._sampled.fitted.bases[0].scale[0]).logpdf(sd) + np.log(sd)
