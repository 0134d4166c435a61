"""One least-squares descent on the simulator itself, which asks for its runs in batches.

It is Levenberg and Marquardt's method in a trust region (Moré 1978), weighted by the model's own
covariance, which is fitted anew after each step. Slopes are differences, kept up to date by
Broyden's (1965) rule for as long as they serve. A step that a bent valley spoils is corrected from
where it landed, as in geodesic acceleration (Transtrum and Sethna 2012).
"""

from collections.abc import Generator, Sequence
from contextlib import suppress

import numpy as np
from scipy import linalg, optimize, special

from .._study.priors import Prior, snapped
from .._support import Floats, Mask, NumericalError
from .misfit import Misfit

Asking = Generator[Floats, Floats, None]  # it yields points (B, p), and is sent their values

_FIRST_RADIUS, _FIRST_STEP, _STEPS = 0.25, 0.005, (1e-7, 0.2)  # in the unit cube
# A difference's step, in sds of its parameter with the others held: small beside any curvature and
# large beside a solver's rounding. It grows tenfold if the slopes mislead, at most to the second.
_FINEST, _COARSEST = 0.02, 2.0
_ENOUGH = 0.1  # log units still to gain, at which it ends
_LENGTHS = (1.0, 0.4, 2.0, 0.15)  # of the steps that are tried together, one for three parameters
# The error of the linear model at another run, as a share of their distance, under which nothing
# but a slope lies between them
_STRAIGHT = 0.2
_BESIDE = 0.05  # in the unit cube: about a step along a bent valley
_SAME = 2.0  # sds, between two ends that are one
_MOST_SLOPES, _HOPELESS = 40, 20  # and the gap to the best, in times what the last two have gained
_EDGE = 1e-6


def _within(curvature: Floats, slope: Floats, radius: float) -> Floats:
    """The d that maximises slope·d − d·curvature·d/2, with |d| ≤ radius."""
    values, axes = np.linalg.eigh(curvature)
    values, along = np.maximum(values, 1e-3), slope @ axes

    def excess(log_damping: float) -> float:
        return float(np.linalg.norm(along / (values + np.exp(log_damping))) - radius)

    if excess(-20) <= 0:
        return np.asarray(axes @ (along / values))
    most = np.log(2 * np.linalg.norm(along) / radius)
    return np.asarray(
        axes @ (along / (values + np.exp(optimize.brentq(excess, -20, most, xtol=0.01))))
    )


def step_from(prior: Prior, u: Floats, curvature: Floats, slope: Floats, radius: float) -> Floats:
    """An allowed point. Each bound, constraint or whole number in the way is held in turn, and the
    other directions make up for it."""
    p, whole = len(u), np.array([each.integer for each in prior.parameters])
    low, high = np.add([each.support for each in prior.parameters], [_EDGE, -_EDGE]).T
    # The step d must keep room + walls·d ≥ 0.
    walls, room = np.vstack([np.eye(p), -np.eye(p)]), np.append(u - low, high - u)
    if prior.constraints:
        margins = prior.room(np.vstack([u, u + _EDGE * np.eye(p)]))
        normals = np.nan_to_num((margins[1:] - margins[0]).T / _EDGE)
        sizes = np.linalg.norm(normals, axis=1) + 1e-300
        walls = np.vstack([walls, normals / sizes[:, None]])
        room = np.append(room, 0.9 * np.nan_to_num(margins[0] / sizes))  # they may be curved
    held, targets = np.empty((0, p)), np.empty(0)
    for _ in range(p + 1):
        d: Floats = np.zeros(p)
        free: Floats = np.eye(p)
        if len(held):
            d, free = np.linalg.pinv(held) @ targets, linalg.null_space(held)
        if free.size:
            left = np.sqrt(max(radius**2 - float(d @ d), radius**2 / 4))
            d += free @ _within(free.T @ curvature @ free, (slope - curvature @ d) @ free, left)
        if (crossed := room + walls @ d < -1e-12).any():
            shares = room[crossed] / -(walls @ d - 1e-300)[crossed]
            first = np.flatnonzero(crossed)[shares.argmin()]
            held, targets = np.vstack([held, walls[first]]), np.append(targets, -room[first])
        elif np.abs((rounded := snapped(prior.parameters, u + d) - u) - d).max() > 1e-12:
            held, targets = np.vstack([held, np.eye(p)[whole]]), np.append(targets, rounded[whole])
        else:
            break
    return allowed_towards(prior, u, u + d)


def allowed_towards(prior: Prior, u: Floats, target: Floats) -> Floats:
    """The farthest allowed point on the way from u, which is allowed."""
    way = u + np.array([1, 0.9, 0.7, 0.5, 0.25, 0.1, 0])[:, None] * (target - u)
    way = snapped(prior.parameters, np.clip(way, _EDGE, 1 - _EDGE))
    return np.asarray(way[np.append(prior.allows(way[:-1]), True).argmax()])


class Descent:
    """`u`, `value` and `height` are those of its best run so far."""

    def __init__(self, misfit: Misfit, u: Floats, value: Floats, is_random: bool = False) -> None:
        self._misfit, self._prior, self.u, self.value = misfit, misfit.prior, u, value
        self.rows, self.height = misfit.fitted(u, value)
        self.path = [(u, value, self.height)]
        self.slopes = np.zeros((len(u), len(value)))  # of the values
        self.curvature = np.diag(1 / misfit.width**2)  # Gauss and Newton's
        # The misfit for each value, which is far over 1 where the noise is known and the fit poor
        self.heat = 1.0
        self.joined: Descent | None = None  # one in whose basin it has proved to be
        self.has_ended = False
        self.runs, self._radius = 0, _FIRST_RADIUS
        self._fineness = _COARSEST * np.sqrt(len(value)) if is_random else _FINEST
        self._steps = np.full(len(u), _STEPS[1] / 2 if is_random else _FIRST_STEP)
        self._linearise()

    def _ask(self, points: Floats) -> Generator[Floats, Floats, Floats]:
        """Where only some values are missing, they are taken not to have changed."""
        values = yield points
        self.runs += len(points)
        is_gap = np.isnan(values) & np.isfinite(values).any(axis=1, keepdims=True)
        return np.where(is_gap, self.value, values)

    def _stencil(self, sign: Floats) -> Floats:
        """(p, p): a neighbour along each parameter, on the side `sign` if that is allowed."""
        sides = []
        for side in (sign, -sign):
            moved = self.u + side * self._steps
            for i, each in enumerate(self._prior.parameters):
                if each.integer:
                    own, far = each.to_units(np.array([self.u[i], moved[i]]))
                    moved[i] = each.coding.to_coded(
                        np.array(own + side[i] * max(abs(far - own), 1))
                    )
            points = np.where(np.eye(len(moved), dtype=bool), moved, self.u)
            is_allowed = (moved > 0) & (moved < 1) & self._prior.allows(np.clip(points, 0, 1))
            sides.append(np.where(is_allowed[:, None], points, np.nan))
        return np.where(np.isnan(sides[0]), sides[1], sides[0])

    def _differences(self) -> Asking:
        """Where a neighbour fails, the opposite one is tried."""
        self.slopes, sign = 0 * self.slopes, np.ones(len(self.u))
        lacking = np.arange(len(self.u))
        for _ in range(2):
            points = self._stencil(sign)
            if len(lacking := lacking[np.isfinite(points[lacking, lacking])]):
                values, steps = (yield from self._ask(points[lacking])), points.diagonal() - self.u
                self.slopes[lacking] = np.nan_to_num(values - self.value) / steps[lacking, None]
                lacking, sign = lacking[np.isnan(values[:, 0])], -np.sign(np.nan_to_num(steps))
        self._linearise()

    def _linearise(self) -> None:
        changes = self.slopes * self._steps[:, None]
        pulls = self._misfit.pulls(self.rows, np.vstack([self.value, self.value + changes]))
        self._pull, self._weighted = pulls[0], (pulls[0] - pulls[1:]) / self._steps[:, None]
        information = np.einsum("pw,qw->pq", self.slopes, self._weighted)
        self.heat = max(float(np.mean((self._misfit.tests - self.value) * self._pull)), 1.0)
        self.curvature = (information + information.T) / 2 + np.diag(1 / self._misfit.width**2)

    def _step(self, u: Floats, value: Floats, radius: float) -> tuple[Floats, float]:
        """From a run, by the slopes in hand; and the gain that they promise."""
        slope = np.einsum("pw,w->p", self.slopes, self._pull)
        slope -= np.einsum("pw,w->p", self._weighted, value - self.value)
        slope -= (u - self._misfit.centre) / self._misfit.width**2
        d = (found := step_from(self._prior, u, self.curvature, slope, radius)) - u
        return found, float(slope @ d - d @ self.curvature @ d / 2)

    def gains(self, u: Floats, values: Floats) -> Floats:
        """How much higher than its own these runs are."""
        both = np.vstack([self.u, u]), np.vstack([self.value, values])
        return self._misfit.gains(self.rows, *both)[1:]

    def _tried(self, points: Floats) -> Generator[Floats, Floats, tuple[Floats, Floats, float]]:
        """The best of them, its values and its gain."""
        points = np.unique(points, axis=0)
        values = yield from self._ask(points)
        best = int((gains := self.gains(points, values)).argmax())
        return points[best], values[best], float(gains[best])

    def _advance(self) -> Generator[Floats, Floats, float]:
        """One step. Returns the share of its promise that it kept, or NaN if there was none."""
        first, promise = self._step(self.u, self.value, self._radius)
        if promise < _ENOUGH * self.heat / 10:
            return np.nan
        length = float(np.linalg.norm(first - self.u))
        others = [
            self._step(self.u, self.value, share * length)[0]
            if share < 1
            else allowed_towards(self._prior, self.u, self.u + share * (first - self.u))
            for share in _LENGTHS[1 : len(first) // 3 + 1]
        ]
        u, value, gain = yield from self._tried(np.array([first, *others]))
        length = float(np.linalg.norm(u - self.u))
        if -np.inf < gain < promise / 2:
            corrected, more = self._step(u, value, length / 2)
            if gain + more > max(2 * gain, promise / 4):
                again = yield from self._tried(corrected[None])
                u, value, gain = max((u, value, gain), again, key=lambda each: each[2])
        kept = gain / promise
        self._radius = min(length * (2 if kept > 0.5 else 1 if kept > 0.1 else 0.4), 1.0)
        if gain > 0:
            d = u - self.u
            missed = value - self.value - np.einsum("p,pw->w", d, self.slopes)
            self.slopes = self.slopes + np.outer(d / (d @ d), missed)
            self.rows, self.height = self._misfit.fitted(u, value, self.rows)
            self.u, self.value = u, value
            self.path.append((u, value, self.height))
            self._linearise()
        return kept

    def _leads_to(self, other: "Descent") -> bool:
        """Whether the slopes here predict a better run on the other's path, which lies close by or
        where the next step aims."""
        if not (better := [each for each in other.path if each[2] > self.height]):
            return False
        u, values, _ = map(np.array, zip(*better, strict=True))
        d, changes = u - self.u, values - self.value
        both = np.vstack([changes, changes - np.einsum("bp,pw->bw", d, self.slopes)])
        pulls = self._misfit.pulls(self.rows, self.value + both)
        distances, errors = np.split((both * (self._pull - pulls)).sum(axis=1), 2)
        misfits = ((self._misfit.tests - values) * pulls[: len(u)]).sum(axis=1)
        misses = np.linalg.norm(self._step(self.u, self.value, 1.0)[0] - u, axis=1)
        lengths = np.linalg.norm(d, axis=1)
        is_beside = (lengths < _BESIDE) & (errors < misfits / 4)
        is_straight = (errors < _STRAIGHT**2 * distances) & (
            is_beside | (misses < _STRAIGHT * lengths)
        )
        return bool(
            is_straight.any() or d[-1] @ (self.curvature + other.curvature) @ d[-1] < _SAME**2
        )

    def runs_near(self, u: Floats) -> int:
        """How many of these lie within its normal approximation, widened as a region is."""
        squares = np.einsum("bp,pq,bq->b", u - self.u, self.curvature, u - self.u)
        return int((squares < 2 * special.chdtri(len(self.u), 1e-3)).sum())

    def has_turned(self, u: Floats, values: Floats) -> Mask:
        """Whether these runs' values have moved against the way that its slopes point."""
        promised = np.einsum("bp,pw->bw", u - self.u, self._weighted)
        return np.asarray((promised * (values - self.value)).sum(axis=1) < 0)

    def join(self, others: Sequence["Descent"]) -> None:
        self.joined = self.joined or next(filter(self._leads_to, others), None)

    @property
    def peak(self) -> "Descent":
        """The one that went on to the end of its basin."""
        return self.joined.peak if self.joined else self

    def asking(self, others: Sequence["Descent"]) -> Asking:
        """It gives up in the basin of a better one of the `others`, or when far behind them."""
        with suppress(NumericalError):
            yield from self._descended(others)
        self.has_ended = True

    def _descended(self, others: Sequence["Descent"]) -> Asking:
        heights = [-np.inf, -np.inf]
        for _ in range(_MOST_SLOPES):
            yield from self._differences()
            self.join(others)
            promise = self._step(self.u, self.value, 1.0)[1]
            gap = max(each.height for each in (self, *others)) - self.height
            is_hopeless = gap > _HOPELESS * max(self.height - heights[-2], 1)
            if self.joined or is_hopeless or promise < _ENOUGH * self.heat:
                return
            heights.append(self.height)
            sds = np.sqrt(self.heat / self.curvature.diagonal())
            self._steps = np.clip(self._fineness * sds, *_STEPS)
            while (kept := (yield from self._advance())) <= 0:
                pass
            if np.isnan(kept):  # the slopes mislead, or an edge of failure is in the way
                if self._fineness >= _COARSEST or promise < 10 * _ENOUGH * self.heat:
                    return
                self._fineness, self._radius = 10 * self._fineness, _FIRST_RADIUS
                self._steps = np.clip(self._fineness * sds, *_STEPS)
            while kept > 0.5:
                radius, kept = self._radius, (yield from self._advance())
                self._radius = max(self._radius, radius * (not kept > 0))

    def cloud(self, count: int, widening: float, rng: np.random.Generator) -> Asking:
        """Runs about its end, from the widened normal approximation. Those that leave a bent
        valley are followed by one back in it."""
        prior, p = self._prior, len(self.u)
        values, axes = np.linalg.eigh(self.curvature)
        root = widening * axes / np.sqrt(np.maximum(values, 1.0))
        points = self.u + rng.standard_normal((200 * count, p)) @ root.T
        points = points[((points > 0) & (points < 1)).all(axis=1).argsort(kind="stable")[::-1]]
        points = np.array(
            [allowed_towards(prior, self.u, 1 - np.abs(1 - np.abs(own))) for own in points[:count]]
        )
        points = np.unique(points, axis=0)
        if not len(points := points[(points != self.u).any(axis=1)]):
            return
        found = yield from self._ask(points)
        errors = found - self.value - np.einsum("bp,pw->bw", points - self.u, self.slopes)
        slopes = -np.einsum("bw,pw->bp", np.nan_to_num(errors), self._weighted)
        back = np.einsum("bp,pq,rq->br", slopes, root, root) / widening**2
        if (is_off := np.einsum("bp,bp->b", back, slopes) > p * widening**2).any():
            pairs = zip(points[is_off], back[is_off], strict=True)
            yield from self._ask(np.array([allowed_towards(prior, u, u + d) for u, d in pairs]))
