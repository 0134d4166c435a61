"""The exact likelihood and the default sampler against a NumPy version of the paper's sampler."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import osscal
from fitting import fit_count
from measuring import show, timed
from osscal._emulators.onsite import successful_runs
from osscal._inference.posterior import Posterior
from osscal._inference.sampling.diagnostics import diagnose
from osscal._inference.sampling.gibbs import sample_gibbs
from osscal._support.resources import Resources, silent

STORED = 100  # inverses: far more than any cache holds
BATCH, CACHED_BATCH = 480, 192
CHAINS, SWEEPS = 4, 1500


@dataclass(frozen=True)
class StoredSurrogate:
    scaled_runs: np.ndarray
    root_theta: np.ndarray
    inverse: np.ndarray
    alpha: np.ndarray
    scale: float
    nugget: float

    @classmethod
    def of(cls, u: np.ndarray, y: np.ndarray, hyperparameters: np.ndarray) -> "StoredSurrogate":
        root, nugget = np.sqrt(hyperparameters[:-1]), hyperparameters[-1]
        covariance = np.exp(-cdist(u / root, u / root, "sqeuclidean")) + nugget * np.eye(len(y))
        inverse = linalg.cho_solve(linalg.cho_factor(covariance), np.eye(len(y)))
        return cls(u / root, root, inverse, inverse @ y, y @ inverse @ y / len(y), nugget)

    def moments(self, point: np.ndarray) -> tuple[float, float]:
        k = np.exp(-cdist([point / self.root_theta], self.scaled_runs, "sqeuclidean")[0])
        return k @ self.alpha, self.scale * (1 + self.nugget - k @ (self.inverse @ k))


def seconds_a_paper_step(result: osscal.Result) -> float:
    """Timed on a sample of the surrogates and scaled up, plus every component's F × F algebra."""
    emulated, point = result.surrogates._emulated, result._calibration.inference.mode
    sites, fits, basis = emulated.data.sites, emulated.fits[0], emulated.bases[0]
    rows = successful_runs(sites, basis)
    stored = [
        StoredSurrogate.of(sites.u[rows[i]], basis.scores(sites.y[rows[i]], 0), own)
        for i, own in zip(fits.sites[:STORED], fits.hyperparameters, strict=False)
    ]
    bias = np.exp(-cdist(sites.x, sites.x, "sqeuclidean"))

    def schur() -> float:
        factor = linalg.cholesky(bias + np.diag(np.full(len(bias), 0.1)), check_finite=False)
        z = linalg.solve_triangular(factor, np.ones(len(bias)), trans="T", check_finite=False)
        return z @ z + np.log(np.diag(factor)).sum()

    surrogates = np.median(
        [timed(lambda: [s.moments(point) for s in stored])[1] for _ in range(21)]
    )
    algebra = np.median([timed(schur)[1] for _ in range(21)])
    return surrogates * fit_count(result.surrogates) / len(stored) + algebra * len(emulated.fits)


def paper_draws_a_step(result: osscal.Result, threads: int) -> float:
    """Its effective draws a step, from chains on the posterior with v frozen at the optimum.

    How well a chain mixes depends on the posterior's shape, and exact steps would take hours.
    """
    whole = result._calibration
    posterior = Posterior(
        whole.data.prior,
        result.surrogates._cache.models,
        whole.inference.nodes,
        Resources.resolve(threads),
    )
    target = posterior.target(whole.optima.points, posterior.frozen_at(whole.optima.points[0]))
    target = replace(target, log_likelihood=target.cheap_log_likelihood)
    rng = np.random.default_rng(0)
    chains = sample_gibbs(target, chains=CHAINS, draws_per_chain=SWEEPS, rng=rng, report=silent)
    return diagnose(chains.points)[1].min() / chains.points.size


def compare_sampling(result: osscal.Result, threads: int) -> None:
    with threadpool_limits(threads):
        step = seconds_a_paper_step(result)
    show(f"the paper's step, from {STORED} stored inverses", f"{step:.3f} s")
    per_step = paper_draws_a_step(result, threads)
    show("the paper's effective draws a step", f"{per_step:.4f}")

    points = result.draws[:BATCH]
    uncached = timed(lambda: result.log_posterior(points))[1] / len(points)
    result.log_posterior(points[:1])  # fills the cache, as the paper's inverses are stored
    cached = timed(lambda: result.log_posterior(points[:CACHED_BATCH]))[1] / CACHED_BATCH
    held = sum(model.response.bank.cached_bytes() for model in result.surrogates._cache.models)
    for label, each in [
        (f"batch of {CACHED_BATCH}, {held / 1e9:.1f} GB of factors cached", cached),
        (f"batch of {len(points)}, factoring included", uncached),
    ]:
        figures = f"{1e3 * each:.1f} ms, {step / each:.1f}x the paper's step (target 20)"
        show(f"exact likelihood a point, {label}", figures)
    rate = result.summary()["ess"].min() / result.seconds["sample"]
    show("effective draws a second, worst parameter", f"{rate:.1f}")
    show(
        "effective draws a second, over the paper's sampler's",
        f"{round(rate * step / per_step, -3):,.0f}",
        "honeycomb speed",
    )
