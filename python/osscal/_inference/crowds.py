"""The regions that runs have filled about the posterior's peaks."""

import numpy as np
from scipy.spatial import KDTree

from .._emulators.emulated import fit_bases
from .._emulators.kinds import kind_of
from .._emulators.regions import Region, regions_about
from .._study.data import StudyData
from .._support import Floats
from .._support.resources import Resources
from .misfit import Misfit, shared_points

_CROWDED = 2.5  # the ratio of the wider gaps between runs to the narrower; a design has under 2
_FEWEST, _MANY = 6, 8  # runs for each parameter and one more: in all, and in the posterior
# Two runs are twins if the tests can hardly tell them apart, in sds, and they are not far apart.
_TWINS, _NEAR = 0.3, 0.03


def _without_twins(u: Floats, values: Floats, pulls: Floats) -> Floats:
    """The ends of descents, and the runs that gave their slopes, lie all but on each other, and say
    nothing of a region's shape. Each such bunch keeps its first."""
    is_twin, ranks = np.zeros(len(u), dtype=bool), range(1, min(2 * u.shape[1] + 4, len(u)) + 1)
    for gaps, other in zip(*(np.asarray(e).T for e in KDTree(u).query(u, ranks)), strict=True):
        squares = ((values - values[other]) * (pulls[other] - pulls)).sum(axis=1)
        is_twin |= (other < np.arange(len(u))) & (gaps < _NEAR) & (squares < _TWINS**2)
    return u[~is_twin]


def regions_of(data: StudyData, resources: Resources) -> tuple[Region, ...]:
    """They depend on the runs and the tests alone, and not on how the runs were chosen."""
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
    good = _without_twins(good[order], values[order], misfit.pulls(rows, values[order]))
    cells = [each.integer / (each.width + 1) for each in data.parameters]
    return regions_about(good, u, np.array(cells) / 10)
