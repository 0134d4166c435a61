"""The most probable spreads and hyperparameters, and the most probable values given those.

The joint density has no useful peak: it grows without limit as a spread goes to zero. So
Gauss–Newton steps in the values alternate with fits of the variances in which the values are
integrated out, as in Lindstrom and Bates (1990).
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.stats import qmc

from ..._emulators.protocol import Moments
from ..._model.block import Block
from ..._model.tails import weight_rates
from ..._model.variables import stacked
from ..._study.hierarchy import Hierarchy
from ..._support import Floats, NumericalError
from ..._support.resources import Resources
from ..multistart import Optima
from ..sampling.laplace import spread_out
from ..search import descend
from .density import LOG_SPREADS, JointDensity, Rows, Walls
from .reference import Normal, Reference

_MOST_STEPS, _FREE_STEPS = 40, 3  # in the first, the spreads stay wide, so that the values can part
_ENOUGH, _SETTLED = 0.05, 0.1  # log units; and sds of the logarithm of a spread or a variance
_LENGTHS = 0.5 ** np.arange(0, 12, 1.5)  # of a step
_CORRECTED = 3  # the longest of those
_STARTS, _APART = 3, 0.05  # pooled optima that are followed, and their distance in the unit cube
_MOST_FURTHER, _CHEAP_FLOPS = 16, 1e7  # starts from the prior; one, if a point costs more than this
_FOR_EACH, _RUGGED = 4, 30.0  # of those, for each peak within so many log units of the highest
_MOST_PEAKS, _RIVAL = (
    8,
    8.0,
)  # log units: Laplace's mass of a bent ridge is off by a few
_FIRST_WALLS = 0.01
_HIGHEST_START = 8.0  # of any ψ: a modular optimum may lie on θ's bound, far up its logit
_GRID = np.linspace(-4, 4, 17)  # in sds of the logarithm of a spread whose values are known
_VARIANCES_AT = 8  # points
_RAISES = np.array([1.0, 2.0, 5.0, 30.0])


@dataclass(frozen=True, eq=False)
class Peak:
    """A place with Laplace's approximation about it."""

    density: JointDensity
    reference: Reference
    rows: Rows  # (1, H) each

    @classmethod
    def at(cls, density: JointDensity, point: Floats, hyperparameters: Floats) -> "Peak":
        """With the surrogates' variances of its neighbourhood."""
        walls = Walls(density.hierarchy, np.full(density.hierarchy.p, _FIRST_WALLS))
        t = walls.places(point[None])
        pairs = zip(density.models, hyperparameters, strict=True)
        rows = [row[None, : len(model.variables.usual)] for model, row in pairs]
        density = density.frozen_at(point[None])
        first = cls(density, Reference(density, walls, [(t, rows)]), rows)
        density = density.frozen_at(first.draws(np.random.default_rng(0), _VARIANCES_AT))
        return cls(density, Reference(density, walls, [(t, rows)]), rows)

    @property
    def point(self) -> Floats:
        return np.asarray(self.reference.walls.points(self.reference.centre[None])[0])

    def _spreads(self, i: int) -> tuple[Floats, Floats]:
        """A grid of the logarithm of spread i with the others held, and its log density there."""
        h = self.density.hierarchy
        logs = np.tile(self.reference.centre[h.spreads], (len(_GRID), 1))
        logs[:, i] = (logs[:, i] + _GRID / np.sqrt(h.counts[i] - 1)).clip(*LOG_SPREADS)
        return logs[:, i], self.reference.of_spreads(logs, self.rows)

    def likeliest_spreads(self) -> Floats:
        found = self.reference.centre[self.density.hierarchy.spreads]
        for i in range(len(found)):
            logs, values = self._spreads(i)
            best = int(np.clip(values.argmax(), 1, len(logs) - 2))
            below, at, above = values[best - 1 : best + 2]
            with np.errstate(invalid="ignore", divide="ignore"):
                vertex = (above - below) / (2 * (2 * at - above - below))
            is_peak = at >= max(below, above) and np.isfinite(vertex)
            found[i] = (
                logs[best] + vertex * (logs[best + 1] - logs[best])
                if is_peak
                else logs[values.argmax()]
            )
        return np.asarray(found)

    def draws(self, rng: np.random.Generator, count: int, widening: float = 1.0) -> Floats:
        """(count, P) points. The constraints are not applied."""
        logs = np.empty((count, len(self.density.hierarchy.spreads)))
        for i, column in enumerate(logs.T):
            grid, values = self._spreads(i)
            column[:] = rng.choice(grid, count, p=special.softmax(values))
        normal = self.reference.given(logs, self.rows)
        steps = normal.step(widening * rng.standard_normal((count, len(normal.free))))
        # Only the mean's change with the spreads: a steep wall may have kept it from the centre.
        usual = self.reference.given(
            self.reference.centre[None, self.density.hierarchy.spreads], self.rows
        )
        return self.reference.walls.points(self.reference.centre + normal.mean - usual.mean + steps)


def log_posterior(density: JointDensity, walls: Walls, t: Floats, rows: Rows) -> Floats:
    """(B,) in t, given the hyperparameters."""
    parts = zip(density.models, rows, density.means(walls.points(t)), strict=True)
    values = [m.log_density(own, at, density.resources, strict=False) for m, own, at in parts]
    total: Floats = density.log_prior(walls, t) + np.sum(values, axis=0)
    return np.where(np.isnan(total), -np.inf, total)


def _newton(peak: Peak, normal: Normal, t: Floats, across: Floats | float = 0.0) -> Floats:
    """The step from each place, with no part along the unit vector `across` of ε."""
    slopes = np.nan_to_num(
        normal.in_epsilon(peak.density.slopes(peak.reference.walls, t, peak.rows))
    )
    return normal.step(slopes - across * (slopes * across).sum(axis=1, keepdims=True))


def _likeliest_row(block: Block, row: Floats, at: Moments, resources: Resources) -> Floats:
    """(1, H), under their priors, so that no variance ends at zero."""
    own, threads = block.variables, resources.threads_for(3 * block.flops)
    if len(block.weight_columns):
        rates, row = weight_rates(block, row, at, resources), row.copy()
        row[:, block.weight_columns] = (row[:, [block.freedom_column]] + 1) / rates

    def minus(psi: Floats) -> tuple[float, Floats]:
        found, (prior, slopes) = (
            block.gradient(own.moved(row, psi[None]), at, threads),
            own.log_prior(psi[None]),
        )
        return -float(block.checked(found.value, "likelihood")[0] + prior[0]), -(
            own.in_psi(psi[None], found.rows) + slopes
        )[0]

    if not len(own.smooth):
        return row
    start = np.clip(np.nan_to_num(own.psi(row)[0]), own.low, np.minimum(own.high, _HIGHEST_START))
    return own.moved(
        row, descend(minus, start, np.column_stack([own.low, own.high]), 0.02).variables[None]
    )


def _refitted(peak: Peak, t: Floats, epsilon: Floats) -> Rows:
    """At the peak itself the residuals are too small by what the values have absorbed. So the
    errors are fitted to those of a typical draw, always the same one, as in stochastic EM."""
    density, walls = peak.density, peak.reference.walls
    step = peak.reference.given(t[:, density.hierarchy.spreads], peak.rows).step(epsilon)
    step, rows = (walls.points(t + step) - walls.points(t))[0], []
    for j, at in enumerate(density.means(walls.points(t), slopes=True)):
        drawn = density.linearised(j, at, step)
        rows.append(_likeliest_row(density.models[j], peak.rows[j], drawn, density.resources))
    return rows


def _raised(peak: Peak) -> Rows:
    """Where the values can absorb all of the tests, a fit to one draw lets the errors dwindle by
    chance. So each block's variances are raised together, if Laplace's marginal gains."""
    density, reference, rows = peak.density, peak.reference, list(peak.rows)
    logs = np.tile(reference.centre[density.hierarchy.spreads], (len(_RAISES), 1))
    for j, (model, at) in enumerate(
        zip(density.models, density.means(peak.point[None]), strict=True)
    ):
        own, tried = model.variables, [each.repeat(len(_RAISES), axis=0) for each in rows]
        tried[j][:, own.variances] *= _RAISES[:, None]
        sure = at.frozen(np.empty(0))[np.zeros(len(_RAISES), np.int64)]
        values = model.log_density(tried[j], sure, density.resources, strict=False)
        values += own.log_prior(own.psi(tried[j]))[0] + reference.given(logs, tried).log_mass
        rows[j] = tried[j][[np.nan_to_num(values, nan=-np.inf).argmax()]]
    return rows


def climb(density: JointDensity, point: Floats, hyperparameters: Floats) -> tuple[Peak, float, int]:
    """Also the log mass of its peak, and the steps that it took."""
    peak, h = Peak.at(density, point, hyperparameters), density.hierarchy
    walls, t, rows = peak.reference.walls, peak.reference.centre[None].copy(), peak.rows
    epsilon = np.random.default_rng(0).choice([-1.0, 1.0], (1, len(peak.reference.free)))
    tests = sum(len(each.tests) for each in density.models)
    for step in range(1, _MOST_STEPS + 1):
        density, reference, before = peak.density, peak.reference, t[0, h.spreads]
        t[0, h.spreads] = peak.likeliest_spreads() if step > _FREE_STEPS else before
        normal = reference.given(t[:, h.spreads], rows)
        tried = t + np.append(0, _LENGTHS)[:, None] * _newton(peak, normal, t)
        # A long step leaves a bent valley. A second one, less its part along the first, returns.
        way, back = normal.whitened(tried[1:2]) - normal.whitened(t), tried[1 : 1 + _CORRECTED]
        back = back + _newton(peak, normal, back, way / max(float(np.linalg.norm(way)), 1e-300))
        tried = np.vstack([tried, back])
        heights = log_posterior(density, walls, tried, rows)
        t, gain = tried[[heights.argmax()]], float(heights.max()) - float(heights[0])
        old, rows = rows, _refitted(peak, t, epsilon)
        density = density.frozen_at(walls.points(t))
        reference = Reference(density, walls, [(t, rows)])
        peak = Peak(density, reference, rows := _raised(Peak(density, reference, rows)))
        changes = [np.abs(t[0, h.spreads] - before) * np.sqrt(h.counts)]
        for model, first, second in zip(density.models, old, rows, strict=True):
            sizes = [own[0, model.variables.variances].sum() + 1e-300 for own in (first, second)]
            changes.append(np.abs(np.diff(np.log(sizes))) * np.sqrt(len(model.tests) / 2))
        is_still = np.concatenate(changes).max(initial=0) < _SETTLED * (1 + np.log10(tests))
        if step > _FREE_STEPS and gain < _ENOUGH * np.sqrt(t.size) and is_still:
            break
    # The surrogates' error counts against a place, and never for it.
    sure = JointDensity(h, density.models, density.resources)
    height = min(log_posterior(each, walls, t, rows)[0] for each in (density, sure))
    return peak, float(height + peak.reference.given(t[:, h.spreads], rows).log_volume[0]), step


def _start(density: JointDensity, u: Floats) -> Floats:
    """Values that are not pooled start at their prior's middle, if the constraints allow that."""
    h = density.hierarchy
    u, middle = (
        u.clip(_FIRST_WALLS / 10, 1 - _FIRST_WALLS / 10),
        np.median(h.prior.typical, axis=0),
    )
    apart = np.where(np.isin(np.arange(h.p), h.unused), middle, u)
    return h.alike(apart if h.prior.allows(apart[None])[0] else u)


def _distinct(h: Hierarchy, points: Floats, heights: Floats, depth: float) -> list[int]:
    """The highest, and those within `depth` of it that lie apart from every higher one."""
    found, u = list[int](), points[:, h.centres]
    for i in np.argsort(-heights, kind="stable").tolist():
        gaps = np.abs(u[found] - u[i]).max(axis=1, initial=0)
        found += [i] * bool(heights[i] > heights.max() - depth and (gaps > _APART).all())
    return found


def rival_peaks(density: JointDensity, optima: Optima) -> tuple[list[Peak], Floats]:
    """The highest, and others that may hold a share of the posterior; and their log masses."""
    found = _distinct(density.hierarchy, optima.points, optima.objective, _RIVAL)[:_MOST_PEAKS]
    peaks = [Peak.at(density, optima.points[i], optima.hyperparameters[i]) for i in found]
    return peaks, optima.objective[found]


def _as_optima(ends: list[tuple[int, Peak, float, int]]) -> Optima:
    if not (ends := sorted(ends, key=lambda each: -each[2])):
        raise NumericalError("the specimens' values could not be fitted: a covariance is singular")
    starts, peaks, heights, steps = zip(*ends, strict=True)
    return Optima(
        start=np.array(starts),
        points=np.array([each.point for each in peaks]),
        objective=np.array(heights),
        evaluations=np.array(steps),
        converged=np.ones(len(ends), dtype=bool),  # the chains' warm-up goes on from here
        hyperparameters=np.array([stacked([own[0] for own in each.rows]) for each in peaks]),
    )


def is_cheap(density: JointDensity) -> bool:
    return sum(model.flops for model in density.models) < _CHEAP_FLOPS


def climbed_again(density: JointDensity, earlier: Optima) -> Optima:
    """From the peaks that earlier surrogates had."""
    ends = []
    for i in _distinct(density.hierarchy, earlier.points, earlier.objective, _RUGGED):
        with suppress(NumericalError):
            ends.append((i, *climb(density, earlier.points[i], earlier.hyperparameters[i])))
    return _as_optima([each for each in ends if np.isfinite(each[2])])


def specimen_optima(
    density: JointDensity, pooled: Optima, rng: np.random.Generator | None
) -> Optima:
    """From the most distinct of the optima at which all specimens are alike. Those know nothing of
    how specimens differ, which may be all that tests show under a bias; so with `rng`, from the
    prior too: half as often as the pooled search started, and on while that finds further peaks."""
    ends: list[tuple[int, Peak, float, int]] = []
    h = density.hierarchy
    further = (_MOST_FURTHER if is_cheap(density) else 1) * bool(rng and len(pooled.start) > 1)
    drawn = h.prior.draws(qmc.Halton(h.p, seed=rng).random, further)
    first = spread_out(pooled.points, _STARTS, _APART)
    for i, u in enumerate(np.vstack([first, drawn])):
        nearest = np.abs(pooled.points - u).sum(axis=1).argmin()
        with suppress(NumericalError):
            end = climb(density, _start(density, u), pooled.hyperparameters[nearest])
            ends += [(i, *end)] * bool(np.isfinite(end[1]))
        if ends:
            points, heights = np.array([e[1].point for e in ends]), np.array([e[2] for e in ends])
            wanted = _FOR_EACH * len(_distinct(h, points, heights, _RUGGED))
            if i + 1 - len(first) >= max(wanted, len(pooled.start) // 2):
                break
    return _as_optima(ends)
