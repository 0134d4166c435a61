"""The paper's sampler: Metropolis-within-Gibbs, one coordinate a step."""

import numpy as np

from .particles import Density, Particles, as_chains, concatenate, metropolis_accepts, off_the_faces
from .target import Chains, Report, Target

STEP = 0.1  # sd of a proposal, as a share of the parameter's range


def sample_gibbs(
    target: Target, *, chains: int, draws_per_chain: int, rng: np.random.Generator, report: Report
) -> Chains:
    """Chains that start at the best optimum and advance as one batch, a draw for each sweep."""
    posterior = Density(target.log_prior, target.log_likelihood, target.cost)
    state = posterior(off_the_faces(target.optima[:1]))[np.zeros(chains, dtype=np.intp)]
    burn_in = min(max(draws_per_chain // 10, 10), 200)
    sweeps = burn_in + draws_per_chain
    history = []
    for sweep in range(sweeps):
        for coordinate in range(state.points.shape[1]):
            state = coordinate_step(rng, state, posterior, coordinate)
        history.append(state)
        report("Sampling", sweep + 1, sweeps)
    by_chain = np.arange(chains * draws_per_chain).reshape(-1, chains).T.ravel()
    return as_chains(concatenate(history[burn_in:])[by_chain], chains, posterior.evaluations)


def coordinate_step(
    rng: np.random.Generator, state: Particles, posterior: Density, coordinate: int
) -> Particles:
    points = state.points.copy()
    points[:, coordinate] += STEP * rng.standard_normal(len(state))
    proposed = posterior(points)
    accept = metropolis_accepts(rng, state.log_posterior, proposed.log_posterior)
    return state.updated(accept, proposed)
