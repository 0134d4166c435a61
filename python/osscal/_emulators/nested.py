"""Local surrogates within regions, nested in one for the whole of the ranges.

When the posterior is a sliver of the prior, one stationary process cannot be precise there and sane
elsewhere: it takes its lengthscales and its mean from the crowd of runs. So each region has
processes of its own, in its own axes and about a plane. Another serves outside, with only a few of
those runs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .._study.data import Sites
from .._support import Floats, Ints, Mask
from .._support.resources import Progress
from .protocol import Flops, Moments, Response
from .regions import HOLDS_TO, Region

_KEPT = 2  # runs for each parameter, of those in a region, that also serve outside it
# The share of the plane that is left to the process. Were the simulator linear, it would otherwise
# have only rounding errors to fit.
_LEFT = 1e-3
_TWINS = 0.015  # of a region's radius: about a tenth of the posterior's sd


def _spread(u: Floats, count: int) -> Ints:
    """The most central of the points, and then each that is farthest from those before it."""
    chosen = [int(np.linalg.norm(u - u.mean(axis=0), axis=1).argmin())]
    gaps = np.linalg.norm(u - u[chosen[0]], axis=1)
    for _ in range(count - 1):
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(u - u[chosen[-1]], axis=1))
    return np.array(chosen)


def subset(sites: Sites, kept: Mask) -> Sites:
    offsets = np.append(0, kept.cumsum())[sites.offsets]
    return replace(sites, offsets=offsets, u=sites.u[kept], y=sites.y[kept])


def outer_runs(u: Floats, rows: Sequence[Ints], regions: Sequence[Region]) -> Mask:
    """(N,), among each site's `rows`. A site that has few runs elsewhere keeps them all."""
    points, point = np.unique(u, axis=0, return_inverse=True)
    is_held, is_kept = np.zeros((2, len(points)), dtype=bool)
    for region in regions:
        if len(own := np.flatnonzero(region.radii(points) <= HOLDS_TO)):
            is_held[own] = True
            is_kept[own[_spread(region.whitened(points[own]), _KEPT * u.shape[1])]] = True
    kept = (is_kept | ~is_held)[point.ravel()]
    for own in rows:
        kept[own] |= kept[own].sum() < _KEPT * (u.shape[1] + 1)
    return kept


def _are_twins(z: Floats) -> Mask:
    """The runs that lie all but on another. A descent leaves many. They would deny a process its
    nugget, which it needs for whatever is rough between the others."""
    points, point = np.unique(z, axis=0, return_inverse=True)
    is_twin = np.zeros(len(points), dtype=bool)
    for first, second in sorted(KDTree(points).query_pairs(_TWINS)):
        is_twin[second] |= not is_twin[first]
    return np.asarray(is_twin[point.ravel()])


def inner_runs(u: Floats, rows: Sequence[Ints], region: Region, is_random: bool) -> Mask | None:
    """(N,), unless most sites have too few in the region. The others take their nearest."""
    radii, fewest = region.radii(u), _KEPT * (u.shape[1] + 1)
    if not is_random:
        radii[radii <= 1] += np.where(_are_twins(region.whitened(u[radii <= 1])), np.inf, 0)
    if np.mean([(radii[own] <= 1).sum() >= fewest for own in rows]) < 0.5:
        return None
    taken = np.zeros(len(u), dtype=bool)
    for own in rows:
        taken[own] = radii[own] <= max(np.sort(radii[own])[:fewest][-1], 1)
    return taken


def _terms(region: Region, u: Floats) -> Floats:
    return np.column_stack([np.ones(len(u)), region.whitened(u)])


def planes_through(u: Floats, y: Floats, rows: Sequence[Ints], region: Region) -> Floats:
    """(S, 1 + p), by least squares."""
    terms, planes = _terms(region, u), []
    for own in rows:
        gram = np.einsum("ni,nj->ij", terms[own], terms[own]) + 1e-9 * np.eye(terms.shape[1])
        gaps = y[own] - (mean := y[own].mean())
        planes.append((1 - _LEFT) * np.linalg.solve(gram, np.einsum("ni,n->i", terms[own], gaps)))
        planes[-1][0] += mean
    return np.array(planes)


def about_planes(
    sites: Sites, y: Floats, rows: Sequence[Ints], region: Region, planes: Floats
) -> Sites:
    """A site for each of the `rows`: those runs in the region's axes, less its plane."""
    every, counts = np.concatenate(rows), list(map(len, rows))
    terms, none = _terms(region, sites.u[every]), np.empty((len(rows), 0))
    left = y[every] - np.einsum("ni,ni->n", terms, planes.repeat(counts, axis=0))
    offsets = np.cumsum([0, *counts])
    return Sites(("",) * len(rows), none, none, offsets, terms[:, 1:].copy(), left[:, None])


@dataclass(frozen=True, eq=False)
class Level:
    region: Region
    frame: Region
    planes: Floats  # (S, 1 + p)
    response: Response  # of what they leave, over the frame's axes

    def at(self, u: Floats, of: Callable[[Response, Floats], Moments]) -> Moments:
        terms = _terms(self.frame, u.reshape(-1, p := u.shape[-1])).reshape(len(u), -1, 1 + p)
        found = of(self.response, terms[..., 1:].reshape(u.shape).copy())
        mean = found.mean + np.einsum("bsi,si->bs", terms, self.planes)
        slopes = [found.mean_slope + self.planes[:, 1:]] if found.mean_slope.size else []
        slopes += [found.variance_slope] * bool(found.variance_slope.size)
        rotated = (np.einsum("bsq,pq->bsp", each, self.frame.axes) for each in slopes)
        return Moments(mean, found.variance, np.empty(0), *rotated)


class Nested:
    def __init__(self, outer: Response, levels: Sequence[Level]) -> None:
        """Where regions overlap, the earlier one serves."""
        self._outer, self._levels = outer, levels
        costs = [outer.cost, *(each.response.cost for each in levels)]
        dearest = max(costs[1:], key=lambda each: each.variance)
        factor, runs = sum(each.factor for each in costs), sum(each.runs for each in costs)
        self.cost = Flops(dearest.mean, dearest.variance, factor, runs)
        self._main = levels[costs.index(dearest, 1) - 1].response
        self.usual_variance = self._main.usual_variance

    def prepare(self, threads: int) -> None:
        for each in (self._outer, *(level.response for level in self._levels)):
            each.prepare(threads)

    def _blend(self, u: Floats, slopes: bool, of: Callable[[Response, Floats], Moments]) -> Moments:
        shape, p = (len(u), len(self._levels[0].planes)), u.shape[-1] * slopes
        values, gradients = np.zeros((2, *shape)), np.zeros((2, *shape, p))
        points = u.reshape(-1, u.shape[-1])
        left, left_slope = np.ones(len(points)), 0 * points
        for level in (*self._levels, None):
            weight, slope = level.region.weights(points) if level else (1 + 0 * left, 0 * points)
            share, slope = left * weight, left[:, None] * slope + weight[:, None] * left_slope
            left, left_slope = left - share, left_slope - slope
            if not share.any():
                continue
            share, slope = share.reshape(len(u), -1), slope.reshape(len(u), -1, u.shape[-1])
            own = np.flatnonzero(share.any(axis=1))
            found = level.at(u[own], of) if level else of(self._outer, u[own])
            pairs = (found.mean, found.mean_slope), (found.variance, found.variance_slope)
            for k, (value, gradient) in enumerate(pairs[: 1 + bool(found.variance.size)]):
                values[k, own] += share[own] * value
                if slopes:
                    gradients[k, own] += share[own, :, None] * gradient
                    gradients[k, own] += value[..., None] * slope[own]
        return Moments(values[0], values[1], np.empty(0), *gradients[: 2 * slopes])

    def means(self, u: Floats, threads: int, slopes: bool = False) -> Moments:
        found = self._blend(u, slopes, lambda own, points: own.means(points, threads, slopes))
        return replace(found, variance=np.empty(0))

    def moments(
        self,
        u: Floats,
        threads: int,
        slopes: bool = False,
        cache: int = 0,
        progress: Progress = None,
    ) -> Moments:
        each = cache // (1 + len(self._levels))
        return self._blend(u, slopes, lambda own, at: own.moments(at, threads, slopes, each))

    def check(self, names: list[str], threads: int, progress: Progress) -> dict[str, NDArray[Any]]:
        """Of the region with the most runs, whose lengthscales are along its own axes."""
        return self._main.check(names, threads, progress)
