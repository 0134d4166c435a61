"""Whether each group wants the same parameters as the others: a likelihood-ratio test.

    D_g = 2·[max ℓ_g + max ℓ_others − max (ℓ_g + ℓ_others)]

is about χ² when one value of the parameters serves all. The joint fit's discrepancy grows to
absorb a conflict, so every group is fitted again alone, hyperparameters and all, and ℓ takes the
better of the two sets. The maxima are over a shared set of points: the optimum of all the groups,
of each alone, and of the others once a doubtful group is left out.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.stats import qmc

from ..._emulators.protocol import Moments
from ..._inference.multistart import JointObjective
from ..._model.component import ComponentModel
from ..._model.influence import bias_freedom
from ..._model.modular import Modular
from ..._model.variables import Nodes
from ..._study.priors import Prior
from ..._support import Floats, Ints, Mask, NumericalError
from ..._support.resources import Resources

LEVEL = 0.005  # the chance that groups which agree are said not to
_MOST_DOUBTFUL = 4  # groups without which the others are searched, at each turn
_MOST_FLOPS_TO_RESTART = 3e8  # of one likelihood


@dataclass(frozen=True, eq=False)
class Agreement:
    optima: Floats  # (groups, p) coded: each group's own
    statistic: Floats  # (groups,) D; NaN where there is too little to compare
    p_value: Floats  # (groups,) multiplied by the number of comparisons
    conflicts: Mask  # (groups,)


def fit_alone(
    prior: Prior,
    models: Sequence[ComponentModel],
    joint: Floats,
    rows: Floats,
    resources: Resources,
) -> tuple[Floats, Floats]:
    """A group's own optimum and hyperparameters, from the joint ones and from its least misfit."""
    objective = JointObjective(prior, models)
    starts = [objective.at(joint, rows)]
    flops = sum(model.cost.mean + model.flops for model in models)
    if flops < _MOST_FLOPS_TO_RESTART:
        trials = prior.draws(qmc.Sobol(len(joint), seed=0).random, 64)
        misfit = sum((model.residuals(trials, resources) ** 2).sum(axis=1) for model in models)
        starts.append(objective.at(trials[np.argmin(misfit)], np.ones_like(rows)))
    threads = resources.threads_for(flops)
    ends = []
    for start in starts:
        # A group alone may fit so closely that a covariance is singular; the other start serves.
        with suppress(NumericalError):
            ends.append(objective.climb(start, threads))
    best = min(ends, key=lambda end: end.value).variables if ends else starts[0]
    found, rows = objective.rows(best, threads), rows.copy()
    rows[:, : found.shape[1]] = found
    return objective.split(best)[0], rows


def fit_together(
    prior: Prior,
    models: Sequence[ComponentModel],
    start: Floats,
    rows: Floats,
    resources: Resources,
) -> Floats:
    """The best parameters for several groups, each with the hyperparameters `rows` of its own."""
    objective = JointObjective(prior, models)
    variables = objective.at(start, rows)
    objective.bounds[len(start) :] = variables[len(start) :, None]
    threads = resources.threads_for(sum(model.cost.mean + model.flops for model in models))
    with suppress(NumericalError):
        variables = objective.climb(variables, threads).variables
    return objective.split(variables)[0]


def small_sample_factor(
    model: ComponentModel, p: int, row: Floats, moments: Moments, resources: Resources
) -> float:
    """The share of the degrees of freedom that fitting leaves, as in Bartlett's correction.

    The noise is estimated from all the sites, but the size of a smooth bias only from its
    tr(Σ_bias·C⁻¹) effective values: a handful, however many sites there are. A bias with fewer
    still is near zero, and then about doubles the statistic.
    """
    unknown = len(model.variables.smooth)
    if not model.has_bias:
        fitted = (min(p, len(model.mean)) + unknown) * bool(unknown)
        return max(1 - fitted / len(model.tests), 0.0)
    effective = bias_freedom(model, row, moments[:1], resources)
    of_sites = 1 - (p + (unknown + model.known_noise) / 2) / len(model.mean)
    return max(min(of_sites, 1 - (p + 1) / max(effective, 2 * (p + 1))), 0.0)


def profile(model: ComponentModel, rows: Floats, moments: Moments, resources: Resources) -> Floats:
    """ℓ at each point of `moments`, under the best of the hyperparameters `rows`."""
    priors = np.array([Modular(model).log_prior(row)[0] for row in rows])
    return np.asarray(model.by_node(Nodes(rows, priors), moments, resources).max(axis=0))


def _tests(profiles: Floats, freedom: Ints) -> tuple[Floats, Floats]:
    whole = profiles.sum(axis=0)
    gain = profiles.max(axis=1) + (whole - profiles).max(axis=1) - whole.max()
    statistic = 2 * np.maximum(gain, 0.0)
    comparisons = len(profiles) if len(profiles) > 2 else 1
    tail = stats.chi2.sf(statistic, np.minimum(freedom, freedom.sum() - freedom))
    return statistic, np.minimum(comparisons * tail, 1.0)


def agreement_of(
    optima: Floats, profiles: Floats, measured: Ints, search: Callable[[list[Ints]], Floats]
) -> Agreement:
    """`profiles` is (groups, points). `measured` counts each group's site means that were used.

    `search` gives more columns of `profiles`: one at the joint optimum of each set of groups.
    """
    statistic, p_value = np.full((2, len(profiles)), np.nan)
    conflicts = np.zeros(len(profiles), dtype=bool)
    freedom = np.minimum(measured, optima.shape[1])
    left = np.flatnonzero(measured)
    # One stray group sets every other against "the rest", so the worst is set aside each time.
    while len(left) > 1:
        if len(left) > 2:
            doubtful = np.argsort(-_tests(profiles[left], freedom[left])[0])[:_MOST_DOUBTFUL]
            profiles = np.hstack([profiles, search([np.delete(left, i) for i in doubtful])])
        gains, tails = _tests(profiles[left], freedom[left])
        if not conflicts.any():
            statistic[left], p_value[left] = gains, tails
        failing = (tails < LEVEL) & (p_value[left] < LEVEL)
        if not failing.any():
            break
        worst = left if len(left) == 2 else left[[np.where(failing, gains, -1.0).argmax()]]
        conflicts[worst] = True
        left = np.setdiff1d(left, worst)
    return Agreement(optima, statistic, p_value, conflicts)
