"""The regions that runs have filled about the posterior's peaks."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from .._emulators.emulated import fit_bases, fit_study
from .._emulators.kinds import kind_of
from .._emulators.nested import subset
from .._emulators.regions import HOLDS_TO, Region, regions_about
from .._model.component import build_models
from .._study.data import StudyData
from .._support import Floats, InputError, Notice, NumericalError
from .._support.resources import Resources
from .._support.workers import Workers
from .misfit import Misfit, Rows, shared_points
from .specimens.region import population_regions

_CROWDED = 2.5  # the ratio of the wider gaps between runs to the narrower; a design has under 2
_FEWEST, _MANY = 6, 8  # runs for each parameter and one more: in all, and in the posterior
# Two runs are twins if the tests can hardly tell them apart, in sds, and they are not far apart.
_TWINS, _NEAR = 0.3, 0.03
_FORESEEN = 5.0  # sds of the tests: an error that the crowd's own runs then remove
_FORESEEN_RUNS, _FEW = 20, 30  # good ones that are tried; and the others, for each parameter


def _without_twins(u: Floats, values: Floats, pulls: Floats) -> Floats:
    """The ends of descents, and the runs that gave their slopes, lie all but on each other, and say
    nothing of a region's shape. Each such bunch keeps its first."""
    is_twin, ranks = np.zeros(len(u), dtype=bool), range(1, min(2 * u.shape[1] + 4, len(u)) + 1)
    for gaps, other in zip(*(np.asarray(e).T for e in KDTree(u).query(u, ranks)), strict=True):
        squares = ((values - values[other]) * (pulls[other] - pulls)).sum(axis=1)
        is_twin |= (other < np.arange(len(u))) & (gaps < _NEAR) & (squares < _TWINS**2)
    return u[~is_twin]


def _are_foreseen(
    data: StudyData,
    regions: Sequence[Region],
    misfit: Misfit,
    rows: Rows,
    u: Floats,
    values: Floats,
    resources: Resources,
) -> bool:
    """Whether the few runs outside the regions predict these good ones. The simulator is then
    smooth on the scale of the ranges, and one surrogate is precise enough near the peak."""
    is_outside = np.all([each.radii(data.sites.u) > HOLDS_TO for each in regions], axis=0)
    sites, p = subset(data.sites, is_outside), len(data.parameters)
    if not p + 2 <= np.median(np.diff(sites.offsets)) <= _FEW * p:
        return False
    sites = replace(sites, curves=sites.curves and sites.curves.take(np.flatnonzero(is_outside)))
    bases = tuple(misfit.bases), list[Notice]()
    with suppress(InputError, NumericalError):
        emulated = fit_study(
            replace(data, sites=sites), Workers.checked(resources, None, None), (), bases
        )
        means = [(model, model.means(u, resources).mean) for model in build_models(emulated)]
        found = np.hstack([m.at_rows(own) if m.basis.group.is_curve else own for m, own in means])
        if found.shape == values.shape:
            squares = (
                (found - values) * (misfit.pulls(rows, values) - misfit.pulls(rows, found))
            ).sum(axis=1)
            return bool(squares.mean() < _FORESEEN**2 + data.stochastic * values.shape[1])
    return False


def regions_of(data: StudyData, resources: Resources) -> tuple[Region, ...]:
    """They depend on the runs and the tests alone, and not on how the runs were chosen."""
    if data.has_specimens and kind_of(data.sites).is_local:
        return population_regions(data, resources)
    p = len(data.parameters)
    u = shared_points(data.sites)[0] if kind_of(data.sites).is_local else data.sites.u[:0]
    if len(u) < _FEWEST * (p + 1):
        return ()
    narrow, wide = np.quantile(np.asarray(KDTree(u).query(u, [p + 3])[0]), [0.05, 0.9])
    if wide < _CROWDED * narrow:
        return ()
    misfit = Misfit(data, fit_bases(data, is_local=True)[0], resources)
    good, values = misfit.known(data.sites)
    if not len(good):
        return ()
    order, drops, rows = misfit.ranked(good, values)
    if rows is None:
        return ()
    # With few runs in the posterior, those of one that is √2 times as wide
    depth = misfit.depth
    order = order[drops < depth * (1 if (drops < depth).sum() >= _MANY * (p + 1) else 2)]
    best = good[order[:_FORESEEN_RUNS]], values[order[:_FORESEEN_RUNS]]
    good = _without_twins(good[order], values[order], misfit.pulls(rows, values[order]))
    cells = [each.integer / (each.width + 1) for each in data.parameters]
    regions = regions_about(good, u, np.array(cells) / 10)
    return (
        () if regions and _are_foreseen(data, regions, misfit, rows, *best, resources) else regions
    )
