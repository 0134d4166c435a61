"""A random simulator's scatter, as a function of the parameters.

The surrogate of its mean gives each run's residual e. A second one is fitted to |e|^(2/3), which
is nearly normal (Wilson and Hilferty 1931), as a share of its mean. With g that fit, a run's
variance is in proportion to g³, and its mean over the runs is the first surrogate's nugget.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from .._study.data import Sites
from .._support import Floats, Ints, Mask
from .._support.resources import Progress
from .basis import PLAIN, Basis, Component
from .joint import JointFits
from .onsite import SiteFits
from .protocol import Flops, Moments, Response

_LEAST = 0.15  # of g: an sd is at least a seventeenth of the usual one
_FLAT = 1e-7  # a nugget near its floor
Plain = SiteFits | JointFits


@dataclass(frozen=True, eq=False)
class ScatterFits:
    mean: Plain
    spread: Plain
    sizes: Floats  # (N,) of each run: g − 1 as its residual shows it
    levels: Floats  # (F,) the sd at g = 1
    is_uneven: Mask  # (F,) else the runs do not show that g varies
    kind: Literal["scatter"] = "scatter"

    @property
    def component(self) -> Component:
        return self.mean.component

    @property
    def sites(self) -> Ints:
        return np.intersect1d(self.mean.sites, self.spread.sites)

    @property
    def digest(self) -> bytes:
        return self.mean.digest + self.spread.digest

    @property
    def unconverged(self) -> Ints:
        return self.mean.unconverged

    @property
    def is_flat(self) -> bool:
        """Whether a leading component's runs are, at most sites, as smooth as can be told."""
        return not self.component.order and bool(
            np.median(self.mean.hyperparameters[..., -1]) < _FLAT
        )

    def at(self, sites: Sites, basis: Basis, which: Ints) -> "WithScatter":
        spread = self.spread.at(replace(sites, y=self.sizes[:, None]), PLAIN, which)
        own = self.levels[which], self.is_uneven[which]
        return WithScatter(self.mean.at(sites, basis, which), spread, *own)

    def recoded(self, stretch: Floats, shift: Floats) -> Self:
        mean, spread = (each.recoded(stretch, shift) for each in (self.mean, self.spread))
        return replace(self, mean=mean, spread=spread)

    def in_group(self, group: int) -> Self:
        return replace(self, mean=self.mean.in_group(group))


class WithScatter:
    def __init__(self, mean: Response, spread: Response, levels: Floats, is_uneven: Mask) -> None:
        self._mean, self._spread, self._levels, self._is_uneven = mean, spread, levels, is_uneven
        own, more = mean.cost, spread.cost.mean
        self.cost = Flops(own.mean + more, own.variance + more, own.factor, 2 * own.runs)

    def _scatter(self, u: Floats, threads: int) -> Floats:
        g = 1 + self._spread.means(u, threads).mean * self._is_uneven
        return np.asarray(self._levels * np.maximum(g, _LEAST) ** 1.5)

    def usual_variance(self, threads: int) -> Floats | None:
        return self._mean.usual_variance(threads)

    def prepare(self, threads: int) -> None:
        self._mean.prepare(threads)
        self._spread.prepare(threads)

    def means(self, u: Floats, threads: int, slopes: bool = False) -> Moments:
        return replace(self._mean.means(u, threads, slopes), scatter=self._scatter(u, threads))

    def moments(
        self,
        u: Floats,
        threads: int,
        slopes: bool = False,
        cache: int = 0,
        progress: Progress = None,
    ) -> Moments:
        found = self._mean.moments(u, threads, slopes, cache, progress)
        return replace(found, scatter=self._scatter(u, threads))

    def check(self, names: list[str], threads: int, progress: Progress) -> dict[str, NDArray[Any]]:
        return self._mean.check(names, threads, progress)


def with_scatter(
    mean: Plain, sites: Sites, basis: Basis, fit: Callable[..., Sequence[Plain]], threads: int
) -> ScatterFits:
    """`fit` takes the sites, the bases and the components."""
    pool = np.repeat(np.arange(len(sites.pools) - 1), np.diff(sites.pools))
    names, count = [""] * sites.u.shape[1], len(sites.keys)

    def pooled(values: Floats) -> Floats:
        counts = np.bincount(pool, np.isfinite(values), len(sites.pools) - 1)
        return np.bincount(pool, np.nan_to_num(values), len(counts)) / np.maximum(counts, 1)

    def checked(fits: Plain, runs: Sites, own: Basis, name: str) -> Floats:
        column = np.full(count, np.nan)
        column[fits.sites] = fits.at(runs, own, fits.sites).check(names, threads, None)[name]
        return column

    roots = np.abs(mean.residuals(sites, basis, threads)) ** (2 / 3)
    sizes = roots / np.maximum(pooled(roots), 1e-300)[pool] - 1
    of_sizes = replace(sites, y=sizes[:, None])
    (spread,) = fit(of_sizes, [PLAIN], [Component(0, 0)])
    # By Akaike's criterion, the fit must predict left-out runs better than a constant does.
    runs = np.bincount(pool, np.isfinite(sizes), len(sites.pools) - 1)[sites.pool_of]
    penalty = np.exp(2 * (sites.places.shape[1] + 2) / np.maximum(runs, 1))
    errors = checked(spread, of_sizes, PLAIN, "loo_rmse") ** 2
    is_uneven = penalty * errors < pooled(sizes**2)[sites.pool_of]
    g = np.maximum(1 + sizes - spread.residuals(of_sizes, PLAIN, threads), _LEAST)
    usual = np.where(is_uneven, pooled(g**3)[sites.pool_of], 1.0)
    levels = checked(mean, sites, basis, "noise_sd") / np.sqrt(usual)
    return ScatterFits(mean, spread, sizes, levels, is_uneven)


def of_mean(fits: Any) -> Any:
    """Without any scatter."""
    return fits.mean if isinstance(fits, ScatterFits) else fits
