"""The surrogates of one output's curves. A site's shapes are its *cells*, and to the Gaussian
processes each cell is a site of its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from ..._study.data import Sites
from ..._support import Floats, Ints, Mask
from ..._support.resources import Progress
from ..basis import PLAIN, Basis, Component
from ..onsite import SiteFits
from ..protocol import Moments, Response
from .points import Points
from .shapes import Shapes

_CAP = 10.0  # times the variance that is usual among the runs


@dataclass(frozen=True, eq=False)
class CurveShapes:
    component: Component
    sites: Ints  # (S,) ascending
    shapes: tuple[Shapes, ...]  # of each
    is_close: bool  # what the shapes leave out is far below the noise

    @property
    def site_of_cell(self) -> Ints:
        """Positions in `sites`."""
        return np.repeat(np.arange(len(self.sites)), [s.scores.shape[1] for s in self.shapes])

    def reaches(self, points: Points) -> Mask:
        found = np.zeros(len(points.site), dtype=bool)
        for site, shapes in zip(self.sites, self.shapes, strict=True):
            own = slice(*np.searchsorted(points.site, [site, site + 1]))
            found[own] = np.isin(points.position[own], shapes.positions)
        return found


@dataclass(frozen=True, eq=False)
class CurveFits(CurveShapes):
    cells: SiteFits
    kind: Literal["curves"] = "curves"

    @property
    def digest(self) -> bytes:
        return self.cells.digest

    @property
    def unconverged(self) -> Ints:
        """The later shapes are mostly roughness, in which a search has little to find."""
        is_first = np.diff(self.site_of_cell, prepend=-1) > 0
        return self.sites[~self.cells.nearest.converged[is_first]]

    def at(self, sites: Sites, basis: Basis, which: Ints) -> Response:
        """It serves all of its sites, and its moments are those of their cells."""
        return CurveEmulator(self, sites)

    def recoded(self, stretch: Floats, shift: Floats) -> Self:
        return replace(self, cells=self.cells.recoded(stretch, shift))

    def in_group(self, group: int) -> Self:
        return replace(self, component=replace(self.component, group=group))


def cells_as_sites(u: Floats, shapes: Sequence[Shapes]) -> Sites:
    cells = [(u[each.runs], scores) for each in shapes for scores in each.scores.T]
    offsets = np.cumsum([0, *(len(scores) for _, scores in cells)])
    points, scores = np.vstack([u[:0], *(c[0] for c in cells)]), [u[:0, 0], *(c[1] for c in cells)]
    none = np.empty((len(cells), 0))
    return Sites(("",) * len(cells), none, none, offsets, points, np.concatenate(scores)[:, None])


class CurveEmulator:
    def __init__(self, fits: CurveFits, sites: Sites) -> None:
        self._site, runs = fits.site_of_cell, cells_as_sites(sites.u, fits.shapes)
        order = np.arange(len(self._site)) - np.searchsorted(self._site, self._site)
        self._cells = fits.cells.at(runs, PLAIN, fits.cells.sites)
        self._is_capped = (order >= sites.u.shape[1] + 2) & bool(fits.cells.local)
        self.cost, self.prepare = self._cells.cost, self._cells.prepare
        self.usual_variance = self._cells.usual_variance

    def _of_cells(self, u: Floats) -> Floats:
        return u[:, self._site] if u.ndim == 3 else u

    def means(self, u: Floats, threads: int, slopes: bool = False) -> Moments:
        return self._cells.means(self._of_cells(u), threads, slopes)

    def moments(
        self,
        u: Floats,
        threads: int,
        slopes: bool = False,
        cache: int = 0,
        progress: Progress = None,
    ) -> Moments:
        """A curve's error lies near a surface of p dimensions. Given a large one in every shape, a
        place with few runs would seem able to fit the tests better than any curve does, and would
        draw the posterior to it. So where runs crowd, that of the later shapes is capped."""
        found = self._cells.moments(self._of_cells(u), threads, slopes, cache)
        if self._is_capped.any() and (usual := self.usual_variance(threads)) is not None:
            shrunk = 1 / (1 + self._is_capped * found.variance / (_CAP * usual + 1e-300))
            found.variance[:] *= shrunk
            if slopes:
                found.variance_slope[:] *= shrunk[..., None] ** 2
        return found

    def check(self, names: list[str], threads: int, progress: Progress) -> dict[str, NDArray[Any]]:
        """A site's errors are those of a typical point, and the rest is of its leading shape."""
        found = self._cells.check(names, threads, None)
        first = np.flatnonzero(np.diff(self._site, prepend=-1))
        sizes = {
            n: np.sqrt(np.bincount(self._site, found[n] ** 2)) for n in ("noise_sd", "loo_rmse")
        }
        return {name: values[first] for name, values in found.items()} | sizes
