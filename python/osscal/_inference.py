"""Full Bayes: from fitted surrogates and their optimum to checked Markov chains."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ._arguments import one_of, whole_number
from ._arrays import Floats
from ._errors import InputError, Notice
from ._mode import find_mode
from ._model import ComponentModel
from ._optimum import Optima
from ._posterior import Nodes, Posterior, fixed_nodes
from ._priors import Parameter
from ._resources import Resources
from ._sampling import convergence_notices, diagnose, sample_gibbs, sample_mixture

SAMPLERS = {"mixture": sample_mixture, "gibbs": sample_gibbs}


@dataclass(frozen=True)
class SamplingPlan:
    draws: int  # over all chains
    chains: int
    sampler: str
    seed: int

    @classmethod
    def checked(cls, *, draws: int, chains: int | None, sampler: str, seed: int) -> "SamplingPlan":
        draws = whole_number("draws", draws, 2)
        if chains is None:
            chains = next((n for n in (4, 5, 6, 3, 2, 7) if draws % n == 0), 4)
        chains = whole_number("chains", chains, 1)
        if draws % chains:
            raise InputError(f"draws ({draws}) must be a multiple of the {chains} chains")
        sampler = one_of("sampler", sampler, list(SAMPLERS))
        return cls(draws, chains, sampler, whole_number("seed", seed, 0))


@dataclass(frozen=True, eq=False)
class Inference:
    plan: SamplingPlan
    nodes: tuple[Nodes, ...]
    points: Floats  # (chains, draws, p) coded
    log_posterior: Floats  # (chains, draws), a density on the unit cube
    mode: Floats  # (p,) coded
    rhat: Floats  # (p,)
    ess: Floats  # (p,)
    exact_evaluations: int
    notices: tuple[Notice, ...]

    @property
    def pooled(self) -> Floats:
        """(chains · draws, p)"""
        return self.points.reshape(-1, self.points.shape[2])


def infer(
    parameters: Sequence[Parameter],
    models: Sequence[ComponentModel],
    optima: Optima,
    plan: SamplingPlan,
    resources: Resources,
) -> Inference:
    rng = np.random.default_rng([plan.seed, 1])
    nodes = fixed_nodes(optima.hyperparameters[0])
    posterior = Posterior(parameters, models, nodes, resources)
    frozen = posterior.variances_at(optima.points[0])
    chains = SAMPLERS[plan.sampler](
        posterior.target(optima.points, frozen),
        chains=plan.chains,
        draws_per_chain=plan.draws // plan.chains,
        rng=rng,
        report=resources.report,
    )
    highest = chains.points.reshape(plan.draws, -1)[chains.log_posterior.argmax()]
    starts = np.array([highest, optima.points[0]])
    mode = find_mode(posterior, starts, float(chains.log_posterior.max()), frozen)
    rhat, ess = diagnose(chains.points)
    notices = convergence_notices([parameter.name for parameter in parameters], rhat, ess)
    return Inference(
        plan=plan,
        nodes=nodes,
        points=chains.points,
        log_posterior=chains.log_posterior,
        mode=mode,
        rhat=rhat,
        ess=ess,
        exact_evaluations=chains.exact_evaluations,
        notices=notices,
    )
