"""Does a follow-up on the posterior beat a space-filling one of the same size?

The case has the building study's size: 12 sites, 10 runs at each, 3 inputs and 3 parameters. The
noise is known and there is no bias, so quadrature gives the posterior under the true simulator.

    python bench/followup.py [--seeds 12]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist
from scipy.stats import qmc

import osscal

INPUTS, PARAMETERS = ["x1", "x2", "x3"], ["a", "b", "c"]
SITES, RUNS, NOISE = 12, 10, 0.05


def simulator(x1, x2, x3, a, b, c):
    smooth = 2 * x1 * np.exp(1.5 * a * (1 - x2)) + 3 * np.sqrt(0.1 + b) * x2 + 4 * x3 * c**2
    return smooth + 0.5 * np.sin(3 * (a * x3 + b * x1) + 2 * c)


def simulated(design):
    return design.assign(y=simulator(*(design[name] for name in INPUTS + PARAMETERS)))


def at_every_site(field, points):
    return field[["site", *INPUTS]].merge(pd.DataFrame(points, columns=PARAMETERS), how="cross")


def space_filling(rng, earlier):
    """The best of 300 Latin hypercubes by their least distance, the earlier runs included."""
    trials = [qmc.LatinHypercube(3, seed=rng).random(RUNS) for _ in range(300)]
    return max(trials, key=lambda trial: tuple(np.sort(pdist(np.vstack([earlier, trial])))))


def true_posterior(field):
    """Its mean and covariance under the Beta(2, 2) priors, by the midpoint rule."""
    axis = (np.arange(80) + 0.5) / 80
    grid = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    log_density = np.log(grid * (1 - grid)).sum(axis=1)
    for *x, y in field[[*INPUTS, "y"]].to_numpy():
        log_density -= ((y - simulator(*x, *grid.T)) / NOISE) ** 2 / 2
    weights = np.exp(log_density - log_density.max())
    return np.average(grid, 0, weights), np.cov(grid.T, aweights=weights, ddof=0)


def distance(draws, mean, covariance):
    """The 2-Wasserstein distance between normal approximations, in sds of the true posterior."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    sds = np.sqrt(np.linalg.eigvalsh(np.cov(white)))
    return np.sqrt((white.mean(axis=1) ** 2).sum() + ((sds - 1) ** 2).sum())


def trial(seed, draws=2000):
    """A row for the first runs alone, and one for each follow-up."""
    rng = np.random.default_rng(seed)
    field = pd.DataFrame(qmc.LatinHypercube(3, seed=rng).random(SITES), columns=INPUTS)
    exact = simulator(*field.to_numpy().T, *rng.beta(2, 2, 3))
    field = field.assign(site=np.arange(1, SITES + 1), y=rng.normal(exact, NOISE))
    first = space_filling(rng, np.empty((0, 3)))

    def calibrated(*more):
        study = osscal.Study(
            field=field,
            runs=simulated(pd.concat([at_every_site(field, first), *more], ignore_index=True)),
            site="site",
            inputs=INPUTS,
            parameters={name: [0, 1] for name in PARAMETERS},
            outputs=["y"],
            discrepancy="none",
            noise={"y": NOISE},
        )
        return osscal.calibrate(study, draws=draws, starts=4, seed=seed)

    before = calibrated()
    results = {
        "none": before,
        "space-filling": calibrated(at_every_site(field, space_filling(rng, first))),
        "posterior": calibrated(before.follow_up(runs=RUNS, seed=seed)),
    }
    truth = true_posterior(field)
    rows = {
        label: {
            "distance": distance(result.draws[PARAMETERS].to_numpy(), *truth),
            "share": result.assess(loo=False).surrogate_share,
        }
        for label, result in results.items()
    }
    return pd.DataFrame(rows).T


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=12)
    seeds = parser.parse_args().seeds
    warnings.simplefilter("ignore", osscal.CalibrationWarning)
    table = pd.concat({seed: trial(seed) for seed in range(seeds)}, names=["seed", "follow-up"])
    print(table.groupby("follow-up", sort=False).agg(["median", "min", "max"]).round(3))
    ours, rival = (table.xs(label, level="follow-up") for label in ("posterior", "space-filling"))
    for measure, wins in (ours < rival).sum().items():
        print(f"The follow-up on the posterior has the smaller {measure} in {wins} of {seeds}.")


if __name__ == "__main__":
    main()
