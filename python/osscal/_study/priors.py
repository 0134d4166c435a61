"""The parameters: each one's range, coding and prior, and the constraints that join them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats

from .._support import Floats, InputError, Mask
from .expressions import Margin, margins
from .inherited import Inherited
from .transforms import Coding

_MOST_TRIALS = 4_000_000  # of points, to find those that the constraints allow
_FEWEST_TO_REPEAT = 200
_STEP = 1e-8


@dataclass(frozen=True)
class Parameter:
    """An unknown of the simulator.

    The prior is `scipy.stats.<family>(*shapes, loc, scale)` in the user's units, truncated to the
    range. The methods take and give coded values u, and densities in u. A whole number n owns the
    cell from n − ½ to n + ½, with that cell's prior mass spread evenly over it in u.
    """

    name: str
    low: float
    high: float
    family: str
    shapes: tuple[float, ...]
    loc: float
    scale: float
    log: bool = False
    integer: bool = False
    varies_by: str = ""  # the column of the tests, each of whose levels has a value of its own
    spread: float | None = None  # the scale of their sd's prior; None if they are not pooled

    @property
    def width(self) -> float:
        return self.high - self.low

    @cached_property
    def coding(self) -> Coding:
        return Coding(self.low - self.integer / 2, self.high + self.integer / 2, self.log)

    def to_units(self, u: Floats) -> Floats:
        values = self.coding.to_units(u)
        if not self.integer:
            return values
        whole = np.floor(values + 0.5)
        return np.where(u == 1, self.high, whole)

    def log_jacobian(self, u: Floats) -> Floats:
        """Subtracted from a log density in u, it gives one in the user's units, or a log mass."""
        if not self.integer:
            return self.coding.log_jacobian(u)
        return np.asarray(-np.log(np.diff(self._cells[0]))[self._cell_of(u)])

    @cached_property
    def _linear(self) -> Coding:
        """SciPy's family is evaluated on t, which is u on a linear scale."""
        return Coding(self.coding.start, self.coding.end)

    def _to_t(self, u: Floats) -> Floats:
        return self._linear.to_coded(self.coding.to_units(u)) if self.log else u

    def _to_u(self, t: Floats) -> Floats:
        return np.clip(self.coding.to_coded(self._linear.to_units(t)), 0, 1) if self.log else t

    @cached_property
    def _coded(self) -> Any:
        start, span = self._linear.start, self._linear.span
        loc, scale = (self.loc - start) / span, self.scale / span
        return getattr(stats, self.family)(*self.shapes, loc=loc, scale=scale)

    @cached_property
    def _in_upper_tail(self) -> bool:
        """There cdf(1) − cdf(0) cancels, and the survival function does not."""
        return bool(self._coded.cdf(0.0) > 0.5)

    def _area(self, t: Floats) -> Floats:
        return np.asarray(self._coded.sf(t) if self._in_upper_tail else self._coded.cdf(t))

    @cached_property
    def _tail_areas(self) -> tuple[float, float]:
        start, end = self._area(np.array([0.0, 1.0])).tolist()
        return start, end

    @property
    def mass(self) -> float:
        """The probability that the family gives to the range."""
        return abs(self._tail_areas[1] - self._tail_areas[0])

    @cached_property
    def _cells(self) -> tuple[Floats, Floats]:
        """The edges of a whole number's cells, and the prior probability below each."""
        edges = self.coding.to_coded(np.arange(self.low - 0.5, self.high + 1))
        return edges, np.abs(self._area(self._to_t(edges)) - self._tail_areas[0]) / self.mass

    def _cell_of(self, u: Floats) -> Any:
        return np.searchsorted(self._cells[0][1:-1], u, side="right")

    @cached_property
    def support(self) -> tuple[float, float]:
        """The part of the unit interval in which the density is not zero."""
        if self._beta_shapes:
            return 0.0, 1.0
        if self.integer:
            possible = np.flatnonzero(np.diff(self._cells[1]))
            return float(self._cells[0][possible[0]]), float(self._cells[0][possible[-1] + 1])
        start, end = self._to_u(np.clip(self._coded.support(), 0.0, 1.0)).tolist()
        return start, end

    @cached_property
    def _beta_shapes(self) -> tuple[float, ...] | None:
        """(a, b) if u itself has a beta prior: the usual case, worth skipping SciPy's checks."""
        if self.integer:
            return None
        if self.log:
            own = (self.family, self.shapes, self.loc, self.scale)
            return (1.0, 1.0) if own == ("loguniform", (self.low, self.high), 0, 1) else None
        if self.loc == self.low and self.scale == self.width:
            return {"beta": self.shapes, "uniform": (1.0, 1.0)}.get(self.family)
        return None

    def log_density(self, u: Floats) -> Floats:
        if self._beta_shapes == (1.0, 1.0):
            return np.where((u >= 0) & (u <= 1), 0.0, -np.inf)
        inside = np.clip(u, 0.0, 1.0)
        if self._beta_shapes:
            a, b = self._beta_shapes
            value = special.xlogy(a - 1, inside) + special.xlog1py(b - 1, -inside)
            value = value - special.betaln(a, b)
        elif self.integer:
            masses = np.diff(self._cells[1])[self._cell_of(inside)]
            value = special.xlogy(1, masses) + self.log_jacobian(inside)
        else:
            value = self._coded.logpdf(self._to_t(inside)) - np.log(self.mass)
            if self.log:
                value += self.coding.log_jacobian(inside) - np.log(self.width)
        return np.where(u == inside, value, -np.inf)

    def log_density_slope(self, u: Floats) -> Floats:
        """d log p / du strictly inside the support. SciPy's families have no derivative."""
        if self.integer:
            return 0 * u
        if self._beta_shapes:
            a, b = self._beta_shapes
            return (a - 1) / u - (b - 1) / (1 - u)
        step = np.maximum(1e-5 * np.minimum(u - self.support[0], self.support[1] - u), 1e-15)
        below, above = self.log_density(np.array([u - step, u + step]))
        with np.errstate(invalid="ignore"):
            return np.asarray((above - below) / (2 * step))

    def quantile(self, probability: Floats) -> Floats:
        if self._beta_shapes:
            a, b = self._beta_shapes
            return np.asarray(special.betaincinv(a, b, probability))
        if self.integer:
            return np.asarray(np.interp(probability, self._cells[1], self._cells[0]))
        start, end = self._tail_areas
        inverse = self._coded.isf if self._in_upper_tail else self._coded.ppf
        return self._to_u(np.clip(inverse(start + probability * (end - start)), 0.0, 1.0))


@dataclass(frozen=True)
class Fixed:
    """A value that the simulator gets, and that is not calibrated."""

    name: str
    value: float
    integer: bool


@dataclass(frozen=True)
class Prior:
    """The parameters' own priors, multiplied, and cut off where a constraint fails."""

    parameters: tuple[Parameter, ...]
    constraints: tuple[str, ...] = ()
    fixed: tuple[Fixed, ...] = ()
    inherited: Inherited | None = None  # in place of the own priors of those that it names

    @cached_property
    def joined(self) -> list[int]:
        """The parameters whose prior is inherited, in its order."""
        names = [each.name for each in self.parameters]
        return list(map(names.index, self.inherited.names)) if self.inherited else []

    def joint_log_density(self, u: Floats) -> Floats:
        """(B, p) -> (B,): the inherited part."""
        if not self.inherited:
            return np.zeros(len(u))
        codings = [self.parameters[k].coding for k in self.joined]
        return self.inherited.log_density(codings, u[:, self.joined])

    def joint_slopes(self, u: Floats) -> Floats:
        """(B, p) of that; 0 at the edge of its support."""
        found = np.zeros(u.shape)
        for k in self.joined:
            step = _STEP * (np.arange(u.shape[1]) == k)
            above, below = np.split(self.joint_log_density(np.vstack([u + step, u - step])), 2)
            with np.errstate(invalid="ignore"):
                found[:, k] = (above - below) / (2 * _STEP)
        return np.where(np.isfinite(found), found, 0.0)

    def log_density(self, u: Floats) -> Floats:
        """On the unit cube, without the constraints: (B, p) -> (B,)."""
        total = self.joint_log_density(u)
        for k, each in enumerate(self.parameters):
            own = each.log_density(u[:, k])
            total += np.where(own > -np.inf, 0.0, own) if k in self.joined else own
        return total

    def slopes(self, u: Floats) -> Floats:
        """(B, p) of that, strictly inside the cube."""
        found = self.joint_slopes(u)
        for k, each in enumerate(self.parameters):
            if k not in self.joined and each._beta_shapes != (1.0, 1.0):
                found[:, k] = each.log_density_slope(u[:, k])
        return found

    def quantiles(self, levels: Floats) -> Floats:
        """Maps uniform points to coded ones that are so distributed: (B, p) -> (B, p)."""
        u = np.column_stack(
            [p.quantile(own) for p, own in zip(self.parameters, levels.T, strict=True)]
        )
        if self.inherited:
            codings = [self.parameters[k].coding for k in self.joined]
            u[:, self.joined] = self.inherited.quantiles(codings, levels[:, self.joined])
        return u

    def marginal_quantiles(self, levels: Floats) -> Floats:
        """The same, as if the parameters were independent."""
        u, typical = self.quantiles(levels), self.typical if self.inherited else levels
        for k in self.joined:
            u[:, k] = np.quantile(typical[:, k], levels[:, k])
        return u

    def _margins(self, columns: Sequence[Floats]) -> list[Margin]:
        values = {each.name: own for each, own in zip(self.parameters, columns, strict=True)}
        values |= {each.name: np.full(len(columns[0]), each.value) for each in self.fixed}
        return [margin for text in self.constraints for margin in margins(text, values)]

    def allows(self, u: Floats) -> Mask:
        """(B, p) -> (B,)"""
        allowed = np.ones(len(u), dtype=bool)
        for margin, strict in (
            self._margins(list(to_units(self.parameters, u).T)) if self.constraints else ()
        ):
            allowed &= margin > 0 if strict else margin >= 0
        return allowed

    def room(self, u: Floats) -> Floats:
        """(B, comparisons): by how much each holds, with whole numbers taken as continuous."""
        columns = [p.coding.to_units(own) for p, own in zip(self.parameters, u.T, strict=True)]
        return np.column_stack([np.broadcast_to(m, len(u)) for m, _ in self._margins(columns)])

    def allowed(self, make: Callable[[int], Floats], count: int) -> Floats:
        """The first `count` points that are allowed, from calls of `make` for so many more.

        Where they are too rare for that, a few hundred are repeated.
        """
        found, tried = np.empty((0, len(self.parameters))), 0
        while len(found) < count:
            if tried > _MOST_TRIALS and len(found) >= _FEWEST_TO_REPEAT:
                return np.resize(found, (count, len(self.parameters)))
            if tried > _MOST_TRIALS:
                raise InputError(
                    f"the constraints hold at {len(found)} of {tried:,} points in the parameters' "
                    "ranges; correct them, or narrow the ranges to where they hold"
                )
            more = make(tried or count)
            found, tried = np.vstack([found, more[self.allows(more)]]), tried + len(more)
        return found[:count]

    def draws(self, uniform: Callable[[int], Floats], count: int) -> Floats:
        """`uniform(n)` gives n more points of the unit cube."""

        def more(size: int) -> Floats:
            u = self.quantiles(uniform(size))
            return u[self.log_density(u) > -np.inf] if self.inherited else u

        return self.allowed(more, count)

    @cached_property
    def typical(self) -> Floats:
        """Evenly spread draws, always the same, for the moments and ranges of single parameters."""
        if not (self.constraints or self.inherited):
            levels = (np.arange(2000)[:, None] + 0.5) / 2000
            return self.quantiles(np.tile(levels, len(self.parameters)))
        return self.draws(stats.qmc.Sobol(len(self.parameters), seed=0).random, 2048)


def _each(
    function: Callable[[Parameter, Floats], Floats], parameters: Sequence[Parameter], x: Floats
) -> Floats:
    return np.stack([function(p, x[..., i]) for i, p in enumerate(parameters)], axis=-1)


def to_coded(parameters: Sequence[Parameter], values: Floats) -> Floats:
    return _each(lambda p, own: p.coding.to_coded(own), parameters, values)


def to_units(parameters: Sequence[Parameter], u: Floats) -> Floats:
    return _each(Parameter.to_units, parameters, u)


def log_jacobian(parameters: Sequence[Parameter], u: Floats) -> Floats:
    """(..., p) -> (...)"""
    return np.asarray(_each(Parameter.log_jacobian, parameters, u).sum(axis=-1))


def snapped(parameters: Sequence[Parameter], u: Floats) -> Floats:
    """With each whole number moved from within its cell to its own place."""
    whole = [each.integer for each in parameters]
    return np.where(whole, to_coded(parameters, to_units(parameters, u)), u) if any(whole) else u
