"""How well runs fit the tests, by the study's own model and with no surrogate."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from .._emulators.basis import Basis
from .._emulators.protocol import Moments
from .._model.exact import ExactBlock, exact_blocks
from .._study.data import Sites, StudyData
from .._support import Floats, Ints, NumericalError
from .._support.resources import Resources
from .multistart import fit_hyperparameters

_LARGEST = 1e30  # of a standardised value: its square, over a variance, is still a number
Rows = Sequence[Floats]  # each block's hyperparameters


def shared_points(sites: Sites) -> tuple[Floats, Ints]:
    """Those that half of the sites or more have run, and each site's run there (B, F) or −1."""
    points, point, made = np.unique(sites.u, axis=0, return_inverse=True, return_counts=True)
    counts, point = np.diff(sites.offsets), point.ravel()
    is_shared = made >= np.count_nonzero(counts) / 2
    own, runs = np.flatnonzero(is_shared[point]), np.full((is_shared.sum(), len(counts)), -1)
    runs[is_shared.cumsum()[point[own]] - 1, np.repeat(np.arange(len(counts)), counts)[own]] = own
    return points[is_shared], runs


class Misfit:
    """A run's *values* (W,) are the means of every block, end to end."""

    def __init__(self, data: StudyData, bases: Sequence[Basis], resources: Resources) -> None:
        self.blocks, self.prior, self._resources = exact_blocks(data, bases), data.prior, resources
        self.bases = bases
        self._most_missing = 0.0 if data.is_direct else 0.5  # a surrogate can fill a gap
        self.tests = np.concatenate([each.mean for each in self.blocks])
        self._ends = np.cumsum([len(each.mean) for each in self.blocks])[:-1]
        # Searches take each parameter's prior as the normal with the same middle.
        low, self.centre, high = np.quantile(self.prior.typical, [0.16, 0.5, 0.84], axis=0)
        self.width = np.maximum((high - low) / 2, 1e-9)

    def values(self, sites: Sites, runs: Ints) -> Floats:
        """(B, W). A point at which too many of a block's values are missing has none."""
        parts = [each.of_runs(sites, runs) for each in self.blocks]
        values = np.clip(np.hstack(parts), -_LARGEST, _LARGEST)
        values[
            np.any([np.isnan(own).mean(axis=1) > self._most_missing for own in parts], axis=0)
        ] = np.nan
        return values

    def known(self, sites: Sites) -> tuple[Floats, Floats]:
        """The shared points that did not fail, and their values. A gap takes the nearest's."""
        u, runs = shared_points(sites)
        values = self.values(sites, runs)
        u, values = u[worked := np.isfinite(values).any(axis=1)], values[worked]
        for column in values.T if len(u) else ():
            if (gaps := np.isnan(column)).all():
                return u[:0], values[:0]
            if gaps.any():
                column[gaps] = column[~gaps][KDTree(u[~gaps]).query(u[gaps])[1]]
        return u, values

    def moments(self, values: Floats) -> Iterator[tuple[ExactBlock, Moments]]:
        for block, own in zip(self.blocks, np.hsplit(values, self._ends), strict=True):
            yield block, Moments(own, np.zeros((1, own.shape[1])))

    def responding(self, values: Callable[[Floats], Floats]) -> list[ExactBlock]:
        """The blocks, whose moments at any points now come from these `values`."""
        ends = [0, *self._ends.tolist(), len(self.tests)]
        for block, own in zip(self.blocks, map(slice, ends, ends[1:]), strict=True):
            block.respond(values, own)
        return self.blocks

    @property
    def depth(self) -> float:
        """How far below its peak all but a thousandth of a posterior lies: of a normal one, or of
        Student's if the variances are unknown."""
        p, n = len(self.centre), sum(len(each.tests) for each in self.blocks)
        if not any(len(each.variables.variances) for each in self.blocks):
            return float(special.chdtri(p, 1e-3) / 2)
        freedom = max(n - p - 1, 3)
        return float(
            (freedom + p + 1) / 2 * np.log1p(p / freedom * special.fdtri(p, freedom, 1 - 1e-3))
        )

    def log_prior(self, u: Floats) -> Floats:
        return np.asarray(-(((u - self.centre) / self.width) ** 2).sum(axis=-1) / 2)

    def fitted(self, u: Floats, value: Floats, start: Rows | None = None) -> tuple[Rows, float]:
        """The hyperparameters that suit one run best, and its height under them."""
        rows, height, rng = [], float(self.log_prior(u)), np.random.default_rng(0)
        for j, (block, at) in enumerate(self.moments(value[None])):
            found = fit_hyperparameters(
                block, at, rng, self._resources, start[j] if start else None
            )
            rows.append(found.row)
            height += found.value
        return rows, height

    def gains(self, rows: Rows, u: Floats, values: Floats, *, rescaled: bool = False) -> Floats:
        """(B,): each run's log posterior less the first's; −∞ if it failed. With `rescaled`, a
        block's unknown variances grow with its misfit, which gives the tails of Student's t."""
        gains = np.where(worked := np.isfinite(values).all(axis=1), self.log_prior(u), -np.inf)
        for (block, at), row in zip(self.moments(values[worked]), rows, strict=True):
            own = block.log_density(row[None], at, self._resources, strict=False)
            own, half = np.nan_to_num(own - own[0], nan=-np.inf), len(block.tests) / 2
            if rescaled and len(block.variables.variances):
                own = np.where(own < 0, -half * np.log1p(np.abs(own) / half), own)
            gains[worked] += own
        return np.asarray(gains - gains[0])

    def pulls(self, rows: Rows, values: Floats) -> Floats:
        """(B, W): C⁻¹·r, the slope of the log-likelihood in the values."""
        pairs = zip(self.moments(values), rows, strict=True)
        return np.hstack([b.pulls(row[None], at, self._resources)[0] for (b, at), row in pairs])

    def ranked(self, u: Floats, values: Floats) -> tuple[Ints, Floats, Rows | None]:
        """The runs in order, the best first; how far each then lies below it; and its rows."""
        order = np.argsort(((values - self.tests) ** 2).sum(axis=1), kind="stable")
        rows, gains = None, np.zeros(len(u))
        for _ in range(3):
            try:
                rows = self.fitted(u[order[0]], values[order[0]], rows)[0]
            except NumericalError:
                break
            gains = self.gains(rows, u[order], values[order], rescaled=True)
            order, gains = order[again := np.argsort(-gains, kind="stable")], gains[again]
            if gains[0] < 1:
                break
        return order, gains[0] - gains, rows
