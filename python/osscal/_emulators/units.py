"""The sites' surrogates at units, each of which has its own parameters.

Every unit at a site is served by that site's surrogate, so its dimension stays p. On-site errors
are taken as independent between those units.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .._study.data import Sites, StudyData
from .._study.hierarchy import Units
from .._support import Floats, Ints
from .._support.resources import Progress
from .basis import Basis, Component
from .curves.fits import CurveFits
from .kinds import kind_of
from .protocol import Fits, Moments, Response


class AtUnits:
    """Its points are (B, P), and its slopes are in each unit's own p parameters."""

    def __init__(self, inner: Response, place: Ints, index: Ints, cells: Ints) -> None:
        """`place` is each unit's among the sites of `inner`, ascending, each of which has so many
        `cells`. A point becomes as many of the inner ones as the fullest site has units."""
        rank = np.arange(len(place)) - np.searchsorted(place, place)
        self._inner, self._depth = inner, int(rank.max()) + 1
        self._index = np.tile(index[np.searchsorted(place, range(len(cells)))], (self._depth, 1, 1))
        self._index[rank, place] = index
        unit = np.repeat(np.arange(len(place)), cells[place])
        order = np.arange(len(unit)) - np.searchsorted(unit, unit)
        self._cell = (cells.cumsum() - cells)[place[unit]] + order
        self._picked = rank[unit] * cells.sum() + self._cell
        self.prepare, own = inner.prepare, inner.cost
        self.cost = replace(own, mean=self._depth * own.mean, variance=self._depth * own.variance)

    def _spread(self, points: Floats) -> Floats:
        return points[:, self._index].reshape(-1, *self._index.shape[1:])

    def _gathered(self, found: Moments) -> Moments:
        def of(values: Floats) -> Floats:
            shape = len(values) // self._depth, -1, *values.shape[2:]
            return values.reshape(shape)[:, self._picked] if values.size else values

        is_plain = self._depth == 1  # as it is wherever variances are dense
        return found if is_plain else Moments(*map(of, vars(found).values()))

    def usual_variance(self, threads: int) -> Floats | None:
        found = self._inner.usual_variance(threads)
        return None if found is None else found[:, self._cell]

    def means(self, u: Floats, threads: int, slopes: bool = False) -> Moments:
        return self._gathered(self._inner.means(self._spread(u), threads, slopes))

    def moments(
        self,
        u: Floats,
        threads: int,
        slopes: bool = False,
        cache: int = 0,
        progress: Progress = None,
    ) -> Moments:
        return self._gathered(self._inner.moments(self._spread(u), threads, slopes, cache))

    def check(self, names: list[str], threads: int, progress: Progress) -> dict[str, NDArray[Any]]:
        return self._inner.check(names, threads, progress)


@dataclass(frozen=True, eq=False)
class UnitFits:
    """Fits whose sites are units. They are never saved."""

    inner: Fits
    runs: Sites  # to which those were fitted
    units: Units

    @property
    def component(self) -> Component:
        return self.inner.component

    @property
    def sites(self) -> Ints:
        return np.flatnonzero(np.isin(self.units.site, self.inner.sites))

    @property
    def digest(self) -> bytes:
        return self.inner.digest + self.units.columns.tobytes()

    @property
    def unconverged(self) -> Ints:
        return np.flatnonzero(np.isin(self.units.site, self.inner.unconverged))

    def at(self, sites: Sites, basis: Basis, which: Ints) -> AtUnits:
        site, index = self.units.take(which)
        served, place = np.unique(site, return_inverse=True)
        if kind_of(self.runs).is_correlated:
            served, place = site, np.arange(len(site))
        cells = np.ones(len(served), dtype=np.int64)
        if isinstance(self.inner, CurveFits):
            cells = np.bincount(self.inner.site_of_cell)
        return AtUnits(self.inner.at(self.runs, basis, served), place, index, cells)

    def recoded(self, stretch: Floats, shift: Floats) -> Self:
        return replace(self, inner=self.inner.recoded(stretch, shift))


@dataclass(frozen=True, eq=False)
class UnitCurveFits(CurveFits):
    """Each unit has its site's shapes."""

    plain: UnitFits = field(kw_only=True)

    def at(self, sites: Sites, basis: Basis, which: Ints) -> Response:
        return self.plain.at(sites, basis, self.sites)


def at_units(fits: Fits, runs: Sites, units: Units) -> UnitFits | UnitCurveFits:
    plain = UnitFits(fits, runs, units)
    if not isinstance(fits, CurveFits):
        return plain
    shapes = [fits.shapes[s] for s in np.searchsorted(fits.sites, units.site[plain.sites])]
    own = fits.component, plain.sites, tuple(shapes), fits.is_close, fits.cells
    return UnitCurveFits(*own, plain=plain)


def units_as_sites(sites: Sites, site: Ints) -> Sites:
    """A site for each entry of `site`. The runs are kept, but belong to none of them."""
    keys, offsets = tuple(sites.keys[i] for i in site), np.zeros(len(site) + 1, dtype=np.int64)
    return replace(sites, keys=keys, inputs=sites.inputs[site], x=sites.x[site], offsets=offsets)


def by_unit(data: StudyData) -> StudyData:
    """The study whose sites are its units."""
    if not data.has_specimens:
        return data
    tests = replace(data.tests, site=data.hierarchy.unit_of_test)
    return replace(data, sites=units_as_sites(data.sites, data.hierarchy.units.site), tests=tests)
