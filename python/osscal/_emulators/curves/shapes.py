"""The runs of one site as a few shapes, and what those leave out."""

from dataclasses import dataclass

import numpy as np

from ..._support import Floats, Ints, Mask
from ..truncation import leading

MOST_SHAPES = 32
FEWEST_REACHING = 3  # runs, at a position that is modelled
_DONORS, _COMPARED = 30, 200  # runs from which one is completed, and positions that choose them
_RIDGE = 1e-8
# Of the range of all the runs' values, after a plunge and else. A cut-off at a level is the edge of
# that range, so the tail of a decay rightly goes some way beyond it.
_BEYOND = 0.05, 0.5


@dataclass(frozen=True, eq=False)
class Wander:
    """An error along a curve, whose correlation is exp(−distance / length)."""

    sd: Floats  # (G,)
    length: float

    @classmethod
    def of(cls, errors: Floats, weights: Floats, positions: Floats) -> "Wander":
        """From (n, G) errors. The length gives their steps the right variance, on the whole."""
        variance = np.average(errors**2, axis=0, weights=weights)
        z = errors / np.sqrt(np.maximum(variance, 1e-300))
        rates = np.average(np.diff(z, axis=1) ** 2, axis=0, weights=weights) / 2
        sd, rates = np.sqrt(variance), -np.log1p(-np.minimum(rates, 0.999)) / np.diff(positions)
        # Where there is next to no error its course is smooth, and says nothing.
        rate = np.average(rates, weights=sd[1:] * sd[:-1] + 1e-300) if len(rates) else 1.0
        return cls(sd, 1 / max(float(rate), 1e-100))

    def plus(self, other: "Wander") -> "Wander":
        """With the length of the larger."""
        larger = max((self, other), key=lambda each: float((each.sd**2).sum()))
        return Wander(np.hypot(self.sd, other.sd), larger.length)


@dataclass(frozen=True, eq=False)
class Shapes:
    """A run is about centre + loadings·scores at the G positions, standardised."""

    positions: Floats  # (G,) ascending
    centre: Floats  # (G,)
    loadings: Floats  # (G, c), orthogonal and with a mean square of 1
    runs: Ints  # (n,) among all of the runs
    scores: Floats  # (n, c)
    reach: Floats  # (n, 2) the first and the last of the positions at which each run has a value
    remainder: Wander  # of the surrogate's mean
    scatter: Wander | None = None  # of one run of a random simulator


def _levels_off(values: Floats) -> bool:
    """Its second half moves less than its first."""
    middle = len(values) // 2
    return bool(np.ptp(values[middle:]) < np.ptp(values[: middle + 1]))


def completed(z: Floats) -> Floats:
    """Runs (n, G) with their missing values filled in, the fullest first. Each is the blend of its
    fuller neighbours that best matches what it has (Roweis and Saul 2000), and what that misses at
    its ends is carried on. So a run that stops early goes on as those like it do.

    After a plunge to a cut-off the blend may go anywhere. If it goes far beyond all the runs,
    the nearest neighbour serves instead, within their range.
    """
    z, known = z.copy(), np.isfinite(z)
    order, steps = np.argsort(-known.sum(axis=1), kind="stable"), np.arange(z.shape[1])
    usual, low, high = np.nanmean(z, axis=0), np.nanmin(z), np.nanmax(z)
    for done, run in enumerate(order):
        if (has := known[run]).all():
            continue
        blends, seen = [usual], steps[has][:: -(-int(has.sum()) // _COMPARED)]
        if done:
            gaps = z[np.ix_(order[:done], seen)] - z[run, seen]
            near = np.argsort((gaps**2).sum(axis=1), kind="stable")[:_DONORS]
            gram = gaps[near] @ gaps[near].T
            gram += (_RIDGE * gram.trace() + 1e-300) * np.eye(len(near))
            weights = np.linalg.solve(gram / gram.trace(), np.ones(len(near)))
            blends = [weights / weights.sum() @ z[order[near]], z[order[near[0]]]]
        beyond = _BEYOND[_levels_off(z[run, has])] * (high - low)
        for blend in blends:
            filled = (blend + np.interp(steps, steps[has], (z[run] - blend)[has]))[~has]
            if np.abs(filled - (within := filled.clip(low, high))).max() <= beyond:
                within = filled
                break
        z[run, ~has] = within
    return z


def is_reached(z: Floats) -> Mask:
    """The positions at which enough of the runs (n, G) have a value."""
    return np.asarray(np.isfinite(z).sum(axis=0) >= np.clip(len(z), 1, FEWEST_REACHING))


def without_shapes(positions: Floats) -> Shapes:
    """For a curve that is known at every point. Its one cell holds nothing."""
    zeros, runs = np.zeros(len(positions)), np.empty(0, dtype=np.int64)
    one, none = np.ones((len(positions), 1)), np.empty((0, 2))
    return Shapes(positions, zeros, one, runs, none[:, :1], none, Wander(zeros, 1.0))


def shapes_of(
    z: Floats, positions: Floats, runs: Ints, weights: Floats, tolerance: float
) -> Shapes | None:
    """Principal components of the weighted runs `z` (n, G), until the rest is within `tolerance`
    in norm. Positions that hardly any run reaches are left out."""
    z, positions = z[:, reached := is_reached(z)], positions[reached]
    if not (good := np.isfinite(z).any(axis=1)).any():
        return None
    known = np.where(np.isfinite(z[good]), positions, np.nan)
    reach = np.column_stack([np.nanmin(known, axis=1), np.nanmax(known, axis=1)])
    z, weights = completed(z[good]), weights[good] / weights[good].sum()
    z -= (centre := np.einsum("n,ng->g", weights, z))
    values, vectors = leading(np.sqrt(weights)[:, None] * z)
    wanted = int((values.cumsum() > tolerance**2).sum())
    count = min(wanted, MOST_SHAPES, max(2 * len(z) // 3, 1))
    vectors = vectors[:, ::-1][:, :count] if count else np.eye(len(positions), 1)
    scores, root = z @ vectors, np.sqrt(len(positions))
    # A run's own part in the shapes hides some of what they would miss of a new one.
    leverage = weights * (1 + (scores[:, :count] ** 2 / values[::-1][:count]).sum(axis=1))
    missed = (z - scores @ vectors.T) / np.maximum(1 - leverage, 0.1)[:, None]
    remainder = Wander.of(missed, weights, positions)
    return Shapes(positions, centre, vectors * root, runs[good], scores / root, reach, remainder)
