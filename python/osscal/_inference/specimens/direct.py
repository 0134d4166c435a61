"""The simulator itself at every unit, to judge the chains' moves."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._emulators.emulated import EmulatedStudy
from ..._emulators.protocol import Moments
from ..._emulators.units import by_unit
from ..._study.data import Sites, StudyData
from ..._support import Floats, Ints, Mask
from ..._support.resources import Resources
from ..direct import ABSURD, Remembered, refuse_chance
from ..misfit import Misfit
from ..multistart import Optima
from .stretches import Simulator

_RUNS_TO_GUIDE = 20  # of a site, which show how far its curves go, and how a short one goes on


def _with_own_runs(data: StudyData) -> StudyData:
    """By unit, each with a copy of its site's runs that lie nearest to the middle of them all."""
    found, sites, nearest = by_unit(data), data.sites, []
    for first, last in zip(sites.offsets, sites.offsets[1:], strict=False):
        gaps = np.abs(sites.u[first:last] - np.median(sites.u, axis=0)).sum(axis=1)
        nearest.append(first + np.sort(gaps.argsort(kind="stable")[:_RUNS_TO_GUIDE]))
    runs = np.concatenate(own := [nearest[i] for i in data.hierarchy.units.site])
    curves, offsets = sites.curves and sites.curves.take(runs), np.cumsum([0, *map(len, own)])
    copies = replace(found.sites, offsets=offsets, u=sites.u[runs], y=sites.y[runs], curves=curves)
    return replace(found, sites=copies, is_direct=True)


def simulator_at_units(
    emulated: EmulatedStudy,
    optima: Optima,
    at: Callable[[Floats, Ints], tuple[Sites, Ints]],
    remembered: Remembered,
    room: float,
    resources: Resources,
) -> Simulator:
    """`at` runs points (B, U, p), each unit's at its site. `room` counts the points."""
    units = emulated.data.hierarchy.units
    misfit = Misfit(_with_own_runs(emulated.data), emulated.bases, resources)

    def evaluate(points: Floats) -> tuple[list[Moments], Mask]:
        values = misfit.values(*at(points[:, units.columns], units.site))
        works = np.asarray((np.abs(values - misfit.tests) < ABSURD).all(axis=1))
        values[~works] = misfit.tests  # it only fills their places
        found = (each for _, each in misfit.moments(values))
        return [each.frozen(each.variance.repeat(len(values), axis=0)) for each in found], works

    def repeated() -> Floats:
        moments, works = evaluate(optima.points[[0] * 4])
        parts = zip(misfit.blocks, optima.hyperparameters[0], moments, strict=True)
        heights = [block.log_density(row[None], own, resources) for block, row, own in parts]
        return np.where(works, np.sum(heights, axis=0), -np.inf)

    refuse_chance(remembered(b"again" + optima.points[0].tobytes(), repeated))
    return Simulator(misfit.blocks, evaluate, remembered, room - 4)
