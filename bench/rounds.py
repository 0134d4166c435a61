"""How far surrogates shift the honeycomb posterior, against the runs at a site.

    python bench/rounds.py --work FOLDER [--seeds 3] [--points 2000]

Runs chosen in rounds are set against space-filling designs, and against PyVBMC on the simulator
itself. The simulator's own posterior comes from importance weights on one pool of points, at each
result's own hyperparameters; a surrogate stands in for a run that fails. FOLDER keeps all that is
finished, so the benchmark can be stopped and started again.
"""

import argparse
import importlib.util
import json
import tomllib
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats
from sklearn.mixture import GaussianMixture

import osscal
from measuring import publish, span
from osscal._analysis.rounds import both_log_likelihoods
from osscal._study.priors import to_units
from osscal.examples import seal

DATA = Path(__file__).resolve().parents[2] / "shared" / "data" / "honeycomb"
BUDGETS, FILLING, PAPER = (100, 200), (40, 100, 200), 1000
TUNING_SEEDS = 3  # on which the placing of runs was chosen, and which rounds therefore skip
FIXED = {"hyperparameters": "fixed", "progress": False}


def study(runs=None):
    settings = tomllib.loads((DATA / "study.toml").read_text())
    return osscal.Study(**settings | {"field": DATA / "field.csv", "runs": runs})


def kept(path, work):
    if not path.exists():
        work().save(path)
    return osscal.load(path)


def in_rounds(folder, seed):
    seed += TUNING_SEEDS
    options = FIXED | {"vectorized": True, "seed": seed}
    for budget in BUDGETS:
        yield kept(
            folder / f"rounds-{seed}-{budget}.npz",
            lambda budget=budget: osscal.run(study(), seal.coefficients, budget=budget, **options),
        )


def space_filling(folder, runs, seed):
    def work():
        made = DATA / "runs.csv.gz"
        if runs != PAPER:
            design = osscal.design(study(), runs=runs, seed=seed)
            made = osscal.simulate(study(), design, seal.coefficients, vectorized=True)
        return osscal.calibrate(study(made), seed=seed, **FIXED)

    return kept(folder / f"filling-{seed}-{runs}.npz", work)


def simulated(data, u):
    """(B, F, K) at coded points."""
    inputs = dict(zip((each.name for each in data.inputs), data.sites.inputs.T, strict=True))
    del inputs["gamma"]
    values = to_units(data.parameters, u).T[..., None]
    found = seal.coefficients(**inputs, **dict(zip(seal.TRUTH, values, strict=True)))
    return np.stack([found[name] for name in data.outputs], axis=-1)


def own_log_posterior(result, u, y):
    whole, models = result._sampled, result._cache.models
    sites, values = y.shape[1], y.transpose(1, 0, 2).reshape(-1, y.shape[2])
    offsets = len(u) * np.arange(sites + 1)
    runs = replace(whole.data.sites, offsets=offsets, u=np.tile(u, (sites, 1)), y=values)
    both = both_log_likelihoods(models, whole.optima, u, runs, result._resources)
    return both[1] + whole.data.prior.log_density(u)


def pool_of(folder, results, count):
    """Points, their log density and the simulator's outputs. The density is a mixture fitted to
    the results' draws, on the logit scale, and widened."""
    if not (path := folder / f"pool-{count}.npz").exists():
        draws = special.logit(np.vstack([each._sampled.inference.pooled for each in results]))
        fit, rng = GaussianMixture(8, random_state=0).fit(draws), np.random.default_rng(0)
        shapes = zip(fit.means_, fit.covariances_, strict=True)
        parts = [
            stats.multivariate_t(mean, 1.1 * spread, df=8, seed=rng) for mean, spread in shapes
        ]
        z = np.array([parts[i].rvs() for i in rng.choice(len(parts), count, p=fit.weights_)])
        u = special.expit(z)
        density = np.log(fit.weights_ @ [part.pdf(z) for part in parts])
        blocks = np.array_split(u, count // 8)
        y = np.concatenate([simulated(results[0]._sampled.data, block) for block in blocks])
        np.savez(path, u=u, density=density - np.log(u * (1 - u)).sum(axis=1), y=y)
    return dict(np.load(path))


def judged(draws, result, pool):
    """The worst parameter's shift and error of its sd, by the simulator's own posterior."""
    weights = special.softmax(own_log_posterior(result, pool["u"], pool["y"]) - pool["density"])
    mean = weights @ pool["u"]
    sd = np.sqrt(weights @ (pool["u"] - mean) ** 2)
    return {
        "shift": np.max(np.abs(draws.mean(axis=0) - mean) / sd),
        "sd error": np.max(np.abs(draws.std(axis=0) / sd - 1)),
        "pool ESS": 1 / (weights**2).sum(),
    }


def by_pyvbmc(folder, result, seed):
    """Draws and the number of runs at a site. It is given the result's hyperparameters."""
    from pyvbmc import VBMC

    def log_density(point):
        u = np.atleast_2d(point)
        return float(own_log_posterior(result, u, simulated(result._sampled.data, u))[0])

    if not (path := folder / f"pyvbmc-{seed}.npz").exists():
        np.random.seed(seed)  # noqa: NPY002 (PyVBMC draws from the global generator)
        start, *bounds = (np.full((1, 4), value) for value in (0.5, 0.0, 1.0, 0.15, 0.85))
        options = {"max_fun_evals": BUDGETS[-1], "display": "off"}
        posterior, report = VBMC(log_density, start, *bounds, options=options).optimize()
        np.savez(path, draws=posterior.sample(20_000)[0], runs=report["func_count"])
    with np.load(path) as saved:
        return saved["draws"], int(saved["runs"])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--points", type=int, default=2000, help="in the pool")
    parser.add_argument("--rounds-only", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", osscal.CalibrationWarning)
    folder, seeds, rows = arguments.work, range(arguments.seeds), []
    folder.mkdir(exist_ok=True)
    rounds = [list(in_rounds(folder, seed)) for seed in seeds]
    pool = pool_of(folder, [each for own in rounds for each in own], arguments.points)

    def add(method, seed, result, draws=None, runs=None):
        whole = result._sampled
        draws = whole.inference.pooled if draws is None else draws
        runs = runs or int(np.diff(whole.data.sites.offsets).max())
        if not (path := folder / f"judged-{method}-{seed}-{runs}.json").exists():
            path.write_text(json.dumps(judged(draws, result, pool)))
        rows.append({"method": method, "seed": seed, "runs": runs, **json.loads(path.read_text())})

    for seed in seeds:
        for result in rounds[seed]:
            add("rounds", seed, result)
    filling = [*((runs, seed) for runs in FILLING for seed in seeds), (PAPER, 0)]
    for runs, seed in filling * (not arguments.rounds_only):
        add("space-filling", seed, space_filling(folder, runs, seed))
    for seed in seeds if importlib.util.find_spec("pyvbmc") and not arguments.rounds_only else ():
        add("PyVBMC", seed, rounds[seed][-1], *by_pyvbmc(folder, rounds[seed][-1], seed))
    table = pd.DataFrame(rows)
    print(table.round(2).to_string(index=False))
    rows = [
        [f"{method}, up to {most:,}", span(own["shift"], ".2f"), span(own["sd error"], ".0%")]
        for (method, most), own in table.groupby(["method", -(-table["runs"] // 100) * 100])
    ]
    publish("honeycomb rounds", ["runs a site", "shift", "error of an sd"], rows)


if __name__ == "__main__":
    main()
