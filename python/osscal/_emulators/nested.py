"""Surrogates for runs that crowd in one place, as they do where the posterior lies.

One stationary process takes its lengthscales and its mean from the crowd. It then knows nothing
elsewhere, and falls back on a mean that fits the tests. So the crowd has a process of its own,
which serves within an ellipsoid about it. Another serves outside, with only a few of those runs.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special
from scipy.spatial import KDTree

from .._study.data import Kernel, Sites
from .._support import Floats, Ints, Mask
from .._support.resources import Progress
from .basis import PLAIN
from .onsite import SiteFits
from .protocol import Flops, Moments, Response

# In radii of the ellipsoid that holds all but a thousandth of a normal crowd: where its process
# starts to give way, where it has, and how far its runs are taken from.
_WITHIN, _BEYOND, _TAKEN = 1.0, 1.4, 1.8
_FEWEST, _KEPT = 6, 2  # runs for each parameter: of a crowd, and of those that also serve outside
_DENSER = 100.0  # than if its runs were spread as evenly as a space-filling design's
_STEPS = 20


class Ellipsoid:
    def __init__(self, u: Floats, share: float = 1e-3) -> None:
        """With the mean and covariance of these points, and a radius of 1 that leaves out this
        `share` of a normal."""
        self.centre, p = u.mean(axis=0), u.shape[1]
        covariance = np.atleast_2d(np.cov(u.T))
        covariance += np.diag(1e-8 * covariance.diagonal() + 1e-24)
        self.root = np.linalg.cholesky(covariance * special.chdtri(p, share))
        self.axes = linalg.solve_triangular(self.root, np.eye(p), lower=True).T
        self.widths = 2 * _TAKEN * np.sqrt((self.root**2).sum(axis=1))

    def radii(self, u: Floats) -> Floats:
        return np.asarray(
            np.linalg.norm(np.einsum("np,pq->nq", u - self.centre, self.axes), axis=1)
        )

    def coded(self, u: Floats) -> Floats:
        """To the unit cube about the runs that are taken."""
        return np.asarray(0.5 + (u - self.centre) / self.widths)

    def weights(self, u: Floats) -> tuple[Floats, Floats]:
        """(B,) of the inner process, and their slopes (B, p)."""
        radii = np.maximum(self.radii(u), 1e-300)
        t = np.clip((_BEYOND - radii) / (_BEYOND - _WITHIN), 0, 1)
        outwards = np.einsum("np,pq,rq->nr", u - self.centre, self.axes, self.axes) / radii[:, None]
        return t * t * (3 - 2 * t), (6 * t * (t - 1) / (_BEYOND - _WITHIN))[:, None] * outwards


def crowd_among(u: Floats) -> Mask | None:
    """Of distinct points. From the densest place, concentration steps (Rousseeuw and Van Driessen
    1999) find the tightest few, which then take in all that lie among them."""
    n, fewest = len(u), _FEWEST * (u.shape[1] + 1)
    # One level of a whole number, or of a grid, has no volume, and would pass for a crowd.
    u = u[:, [len(np.unique(each)) > n / 4 for each in u.T]]
    if n < 2 * fewest or not u.size:
        return None
    distances, nearest = map(np.asarray, KDTree(u).query(u, count := max(fewest, n // 5)))
    crowd = np.isin(np.arange(n), nearest[distances[:, fewest - 1].argmin()])
    for _ in range(_STEPS):
        crowd = (radii := Ellipsoid(u[crowd]).radii(u)) <= np.partition(radii, count - 1)[count - 1]
    for _ in range(_STEPS):
        crowd |= Ellipsoid(u[crowd], 0.01).radii(u) <= 1
    volumes = [np.log(Ellipsoid(own).root.diagonal()).sum() for own in (u, u[crowd])]
    is_dense = volumes[0] - volumes[1] + np.log(crowd.mean()) > np.log(_DENSER)
    return crowd if is_dense and (~crowd).sum() >= fewest else None


def _spread(u: Floats, count: int) -> Ints:
    """The most central of the points, and then each that is farthest from those before it."""
    chosen = [int(np.linalg.norm(u - u.mean(axis=0), axis=1).argmin())]
    gaps = np.linalg.norm(u - u[chosen[0]], axis=1)
    for _ in range(count - 1):
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(u - u[chosen[-1]], axis=1))
    return np.array(chosen)


def _subset(sites: Sites, kept: Mask) -> Sites:
    offsets = np.append(0, kept.cumsum())[sites.offsets]
    return replace(sites, offsets=offsets, u=sites.u[kept], y=sites.y[kept])


@dataclass(frozen=True, eq=False)
class NestedFits:
    """Of one plain value at each site."""

    crowd: Ints  # runs, one for each of its points
    is_inner: Mask  # (N,) the runs of each process
    is_outer: Mask
    inner: SiteFits
    outer: SiteFits
    kind: Literal["nested"] = "nested"

    @property
    def digest(self) -> bytes:
        return self.inner.digest + self.outer.digest

    def recoded(self, stretch: Floats) -> Self:
        return replace(self, outer=self.outer.recoded(stretch))


def _inner_runs(sites: Sites, region: Ellipsoid, kept: Mask) -> tuple[Sites, Floats]:
    """Coded, and less each site's mean; and those means."""
    own = _subset(sites, kept)
    counts = np.diff(own.offsets)
    means = np.add.reduceat(own.y[:, 0], own.offsets[:-1]) / counts
    return replace(own, u=region.coded(own.u), y=own.y - means.repeat(counts)[:, None]), means


def fit_nested(
    sites: Sites, kernel: Kernel, fit: Callable[[Sites, Kernel], SiteFits]
) -> SiteFits | NestedFits:
    """One process, unless there is a crowd that every site has runs in. Outside it the runs are
    still uneven, which a Matérn kernel bears far better than the Gaussian."""
    points, first, point = np.unique(sites.u, axis=0, return_index=True, return_inverse=True)
    if (crowd := crowd_among(points)) is None:
        return fit(sites, kernel)
    region, p = Ellipsoid(points[crowd]), points.shape[1]
    radii = region.radii(points)
    is_outer = radii > _WITHIN
    is_outer[np.flatnonzero(crowd)[_spread(points[crowd], _KEPT * p)]] = True
    is_inner, is_outer = (radii <= _TAKEN)[point.ravel()], is_outer[point.ravel()]
    if min(np.diff(_subset(sites, own).offsets).min() for own in (is_inner, is_outer)) < 3 * p + 3:
        return fit(sites, kernel)
    inner = fit(_inner_runs(sites, region, is_inner)[0], kernel)
    outer = fit(_subset(sites, is_outer), "matern52" if kernel == "gaussian" else kernel)
    return NestedFits(first[crowd], is_inner, is_outer, inner, outer)


class Nested:
    def __init__(self, fits: NestedFits, sites: Sites, has_error: Mask) -> None:
        """Outside, only the sites that `has_error` marks are given the process's variance."""
        self._region, self._has_error = Ellipsoid(sites.u[fits.crowd]), has_error
        runs, self._means = _inner_runs(sites, self._region, fits.is_inner)
        self._inner = fits.inner.at(runs, PLAIN, fits.inner.sites)
        self._outer = fits.outer.at(_subset(sites, fits.is_outer), PLAIN, fits.outer.sites)
        own, other = self._inner.cost, self._outer.cost
        self.cost = Flops(own.mean, own.variance, own.factor + other.factor, own.runs + other.runs)
        self.usual_variance = self._inner.usual_variance

    def prepare(self, threads: int) -> None:
        self._inner.prepare(threads)
        self._outer.prepare(threads)

    def _blend(self, u: Floats, slopes: bool, at: Callable[[Response, Floats], Moments]) -> Moments:
        region, shape = self._region, (len(u), len(self._means))
        weight, weight_slope = region.weights(u)
        values, gradients = np.zeros((2, *shape)), np.zeros((2, *shape, u.shape[1] * slopes))
        levels = (
            (self._inner, region.coded(u), weight, weight_slope, self._means, region.widths),
            (self._outer, u, 1 - weight, -weight_slope, 0.0, 1.0),
        )
        for response, points, share, slope, offset, widths in levels:
            if not len(own := np.flatnonzero(share)):
                continue
            found = at(response, points[own])
            pairs = (found.mean + offset, found.mean_slope), (found.variance, found.variance_slope)
            for k, (value, gradient) in enumerate(pairs[: 1 + bool(found.variance.size)]):
                values[k, own] += share[own, None] * value
                if slopes:
                    gradients[k, own] += share[own, None, None] * gradient / widths
                    gradients[k, own] += value[..., None] * slope[own, None]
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
        def at(own: Response, points: Floats) -> Moments:
            found = own.moments(points, threads, slopes, cache // 2)
            for each in (
                (found.variance, found.variance_slope)[: 1 + slopes] if own is self._outer else ()
            ):
                each[:, ~self._has_error] = 0.0
            return found

        return self._blend(u, slopes, at)

    def check(self, names: list[str], threads: int, progress: Progress) -> dict[str, NDArray[Any]]:
        """Of the inner process, whose lengthscales are on its own cube."""
        return self._inner.check(names, threads, progress)
