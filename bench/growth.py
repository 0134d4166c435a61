"""One synthetic calibration of a given size: python bench/growth.py SITES RUNS

It has four parameters, four inputs and one output, so that the threads must share one component.
"""

import json
import sys
import warnings

import numpy as np
import pandas as pd
from scipy.stats import qmc

import osscal
from measuring import timed
from osscal._support.resources import Resources

INPUTS, PARAMETERS = ["x1", "x2", "x3", "x4"], ["a", "b", "c", "d"]


def simulator(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return np.sin(3 * u + 5 * x).sum(axis=1) + u[:, 0] * u[:, 1]


def make_study(sites: int, runs: int) -> osscal.Study:
    rng = np.random.default_rng(0)
    x, design = rng.random((sites, 4)), qmc.LatinHypercube(4, seed=rng).random(runs)
    y = simulator(x, np.full_like(x, 0.4)) + 0.2 * np.sin(2 * x.sum(axis=1))
    field = pd.DataFrame(x, columns=INPUTS).assign(site=range(sites), y=rng.normal(y, 0.1))
    site, u = np.repeat(np.arange(sites), runs), np.tile(design, (sites, 1))
    table = pd.DataFrame(u, columns=PARAMETERS)
    table = table.assign(site=site, y=rng.normal(simulator(x[site], u), 1e-3))
    ranges = {name: [0, 1] for name in PARAMETERS}
    return osscal.Study(
        field=field, runs=table, site="site", inputs=INPUTS, parameters=ranges, outputs=["y"]
    )


def main(sites: int, runs: int) -> None:
    warnings.simplefilter("ignore", osscal.CalibrationWarning)
    result = osscal.calibrate(make_study(sites, runs), draws=400, starts=4, hyperparameters="fixed")
    whole, model, resources = (
        result._calibration,
        result.surrogates._cache.models[0],
        Resources.resolve(),
    )
    points, row = whole.inference.pooled[:24], whole.inference.nodes[0].hyperparameters
    found, moments = timed(lambda: model.moments(points, resources))
    schur = timed(lambda: model.log_density(row, found, resources))[1]
    print(json.dumps(result.seconds | {"moments of 24": moments, "Schur of 24": schur}))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
