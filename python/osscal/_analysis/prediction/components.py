"""Every component's surrogates and hyperparameters at D draws of the parameters.

This is the costly part of prediction, and all later questions are answered from it. Each site is
factored once, used for all the draws, and dropped.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy import special

from ..._emulators.emulated import EmulatedStudy
from ..._emulators.kinds import kind_of
from ..._emulators.protocol import ComponentDraws, Fits, Moments
from ..._inference.chains import Inference
from ..._inference.integration.hyperparameters import LEAPS, redrawn
from ..._inference.multistart import fit_hyperparameters
from ..._model.block import Block
from ..._model.component import block_of
from ..._model.variables import Nodes
from ..._study.data import Sites, StudyData
from ..._study.priors import snapped
from ..._support import Floats
from ..._support.resources import NOMINAL_FLOPS, Resources, require_memory

AnyFits = TypeVar("AnyFits", bound=Fits)
FEWEST_DRAWS = 239  # with the optimum, whole panels of every instruction set
_SECONDS_FOR_MORE = 1.0  # nominal
_NEW_SPECIMENS = 1000  # draws, each of which has only one: they put a 5% point within about 0.5%
_SWEEPS, _FEWEST_CHAINS, _FLOPS_TO_REDRAW = 4, 8, 1e9  # where chains are dear, draws share them
_HEAVY = 5.0  # a kurtosis that calls for twice the fewest draws
_MOST_ENTRIES = 1_000_000  # of draws × sites × outputs, past the fewest draws


@dataclass(frozen=True, eq=False)
class Predictive:
    """Components are ordered by group, and within a group from the leading one."""

    points: Floats  # (D, p) coded
    draws: tuple[ComponentDraws, ...]
    hyperparameters: tuple[Floats, ...]  # for each component, (D, H) or one shared row


def prediction_bytes(data: StudyData, draws: int = FEWEST_DRAWS) -> int:
    """Two moments of every component are kept, and one group at a time needs some scratch."""
    widest = max(len(group.columns) for group in data.groups)
    dense = 3 * len(data.sites.keys) * kind_of(data.sites).is_correlated
    return 8 * draws * len(data.sites.keys) * (2 * len(data.outputs) + 8 * widest + dense)


def in_order(fits: Sequence[AnyFits]) -> list[AnyFits]:
    return sorted(fits, key=lambda each: (each.component.group, each.component.order))


def emulator_moments(
    sites: Sites,
    emulated: EmulatedStudy,
    fits: Sequence[Fits],
    points: Floats,
    resources: Resources,
) -> Iterator[tuple[ComponentDraws, Moments]]:
    """What is kept of each component, and the whole of it."""
    done, total = 0, sum(len(each.sites) for each in fits)
    for each in in_order(fits):
        emulator = each.at(sites, emulated.bases[each.component.group], each.sites)
        counter = resources.counter("Evaluating surrogates", done, total)
        found = emulator.moments(points, resources.threads, progress=counter)
        moments = found.mean, found.diagonal.copy(), found.scatter if found.scatter.size else None
        yield ComponentDraws(each.component, each.sites, *moments), found
        done += len(each.sites)
        counter(len(each.sites))


def _spread_draws(emulated: EmulatedStudy, inference: Inference) -> Floats:
    """As many draws as are cheap or as heavy tails need, evenly spaced along the chains."""
    data = emulated.data
    runs, outputs = np.diff(data.sites.pools)[data.sites.pool_of] * 1.0, len(data.outputs)
    if data.has_specimens:  # the sites are units, and own no runs
        runs += len(data.sites.u) / len(set(data.sites.keys))
    components = sum(len(basis.shares) for basis in emulated.bases)
    seconds = components * ((runs**2).sum() + len(runs) ** 3 + 1e5) / NOMINAL_FLOPS
    if inference.plan.hyperparameters == "integrated":
        seconds *= 8 * _SWEEPS * (3 * LEAPS + 4)
    room = _MOST_ENTRIES / (len(runs) * outputs)
    affordable = min(_SECONDS_FOR_MORE / seconds, room)
    if data.has_specimens:
        affordable = max(affordable, min(_NEW_SPECIMENS, room / 8))
    # The error of an sd from n draws is √((kurtosis − 1)/4n), and a normal's kurtosis is 3.
    squares = (inference.pooled - inference.pooled.mean(axis=0)) ** 2
    kurtosis = ((squares**2).mean(axis=0) / squares.mean(axis=0).clip(1e-150) ** 2).max()
    if kurtosis > _HEAVY:
        affordable = max(affordable, min(FEWEST_DRAWS * (kurtosis - 1) / 2, room))
    count = min(max(int(affordable), FEWEST_DRAWS), len(inference.pooled))
    return snapped(
        data.parameters, inference.pooled[np.arange(count) * len(inference.pooled) // count]
    )


def _choose_nodes(
    tests: Block,
    nodes: Nodes,
    moments: Moments,
    rng: np.random.Generator,
    resources: Resources,
) -> Floats:
    """For each draw of u, a row of hyperparameters from its conditional posterior."""
    if len(nodes.log_weights) == 1:
        return nodes.hyperparameters
    shares = special.softmax(tests.by_node(nodes, moments, resources), axis=0)
    chosen = (shares.cumsum(axis=0)[:-1] < rng.random(shares.shape[1])).sum(axis=0)
    return np.asarray(nodes.hyperparameters[chosen])


def hyperparameter_draws(
    block: Block, nodes: Nodes, moments: Moments, rng: np.random.Generator, resources: Resources
) -> Floats:
    """A row for each point, or one if nothing is unknown. Nodes are chosen to give the right
    likelihood, and are not themselves a fair sample; a lone one is an optimum."""
    if not block.has_hyperparameters:
        return nodes.hyperparameters
    sweeps, total = _SWEEPS * (1 if len(nodes.log_weights) > 1 else 3), len(moments.mean)
    flops = sweeps * (3 * LEAPS + 4) * block.flops
    count = int(np.clip(_FLOPS_TO_REDRAW / flops, _FEWEST_CHAINS, total))
    chosen = moments[np.arange(count) * total // count]
    rows = _choose_nodes(block, nodes, chosen, rng, resources)
    return redrawn(block, rows, chosen, sweeps, rng, resources)[np.arange(total) * count // total]


def prepare(
    emulated: EmulatedStudy,
    trailing: Sequence[Fits],
    optimum: Floats,
    inference: Inference,
    resources: Resources,
) -> Predictive:
    """A trailing component's discrepancy is fitted given the parameters, and never moves them."""
    data, points = emulated.data, _spread_draws(emulated, inference)
    fits = [*emulated.fits, *trailing]
    require_memory(prediction_bytes(data, len(points)), "prediction", "stop at the posterior")
    found = emulator_moments(data.sites, emulated, fits, np.vstack([optimum, points]), resources)
    nodes = {each.component: own for each, own in zip(emulated.fits, inference.nodes, strict=True)}
    rng = np.random.default_rng([inference.plan.seed, 2])
    draws, hyperparameters = [], []
    for own, (each, moments) in zip(in_order(fits), found, strict=True):
        scatter = None if each.scatter is None else each.scatter[1:]
        draws.append(replace(each, mean=each.mean[1:], variance=each.variance[1:], scatter=scatter))
        if not emulated.bases[each.component.group].calibrated:
            hyperparameters.append(np.empty((1, 0)))
            continue
        if len((tests := block_of(emulated, own)).sites) < len(each.sites):
            moments = moments.of_sites(np.searchsorted(each.sites, tests.sites))
        if (given := nodes.get(each.component)) is None:
            row = fit_hyperparameters(tests, moments[:1].frozen(np.empty(0)), rng, resources).row
            given = Nodes(row[None], np.zeros(1))
        rows = given.hyperparameters
        tests = tests.about(rows[given.log_weights.argmax()])
        if inference.plan.hyperparameters == "integrated":
            rows = hyperparameter_draws(tests, given, moments[1:], rng, resources)
        hyperparameters.append(rows)
    return Predictive(points, tuple(draws), tuple(hyperparameters))
