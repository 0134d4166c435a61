"""The posterior of every specimen's parameters, and its slopes, in coordinates with no bounds."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy import sparse, special

from ..._emulators.protocol import Moments
from ..._model.component import ComponentModel
from ..._model.influence import emulator_errors
from ..._model.variables import Nodes
from ..._study.hierarchy import Hierarchy
from ..._study.priors import log_jacobian, to_coded
from ..._support import Floats, Ints
from ..._support.resources import Resources

Rows = Sequence[Floats]  # each block's hyperparameters, (B, H) or one row
LOG_SPREADS = (-17.0, 4.0)  # as shares of a range: below these, 1/σ² would drown all else
NEGLIGIBLE = 0.2  # error of the log-likelihood, under which the surrogates' variances are held
_STEP, _EDGE = 1e-6, 1e-13


class Walls:
    """u = w·(softplus(t/w) − softplus((t − 1)/w)) takes the line to the unit interval.

    Unlike a logit it is straight but within a few w of the ends, so a ridge stays a ridge and a
    normal population stays normal. The columns of spreads are logarithms instead.
    """

    def __init__(self, hierarchy: Hierarchy, widths: Floats) -> None:
        """A centre and its values share one of the (p,) `widths`, so that they meet at one t."""
        self.widths, self._spreads = widths[hierarchy.parameter], hierarchy.spreads
        self._norm = -np.expm1(-1 / self.widths)

    def points(self, t: Floats) -> Floats:
        w, near = self.widths, np.minimum(t, 1 - t)  # each end keeps its digits
        gap = np.maximum(w * (np.logaddexp(0, near / w) - np.logaddexp(0, (near - 1) / w)), _EDGE)
        points = np.where(t < 0.5, gap, 1 - gap)
        points[:, self._spreads] = np.exp(np.clip(t[:, self._spreads], *LOG_SPREADS))
        return np.asarray(points)

    def places(self, points: Floats) -> Floats:
        w, u = self.widths, points.clip(_EDGE, 1 - _EDGE)
        t = u + w * np.log(np.expm1(-u / w) / np.expm1((u - 1) / w))
        t[:, self._spreads] = np.log(points[:, self._spreads]).clip(*LOG_SPREADS)
        return np.asarray(t)

    def log_jacobians(self, t: Floats) -> Floats:
        """(B, P): log(du/dt)"""
        w = self.widths
        found = special.log_expit(t / w) + special.log_expit((1 - t) / w) + np.log(self._norm)
        found[:, self._spreads] = t[:, self._spreads]
        return np.asarray(found)

    def derivatives(self, t: Floats) -> tuple[Floats, Floats, Floats]:
        """du/dt, and the first and second derivatives of its logarithm; not for the spreads."""
        w = self.widths
        low, high = special.expit(t / w), special.expit((1 - t) / w)
        return (
            self._norm * low * high,
            (high - low) / w,
            (low * (low - 1) + high * (high - 1)) / w**2,
        )


class JointDensity:
    """`models` are by unit. The surrogates' variances are held, unless it `is_exact`."""

    def __init__(
        self, hierarchy: Hierarchy, models: Sequence[ComponentModel], resources: Resources
    ) -> None:
        self.hierarchy, self.models, self.resources = hierarchy, models, resources
        self.variances, self.is_exact = [np.empty(0)] * len(models), False
        # For each block, the column (cells, p) that each of its slopes belongs to
        self._columns = [hierarchy.units.columns[m.sites[m.site_of_mean]] for m in models]

    def frozen_at(self, points: Floats) -> Self:
        """With the surrogates' variances at their mean over these."""
        found = copy.copy(self)
        found.variances = [
            m.moments(points, self.resources).averaged().variance for m in self.models
        ]
        return found

    def means(self, points: Floats, *, slopes: bool = False) -> list[Moments]:
        flops = len(points) * (1 + slopes) * sum(each.cost.mean for each in self.models)
        threads, pairs = (
            self.resources.threads_for(flops),
            zip(self.models, self.variances, strict=True),
        )
        return [m.response.means(points, threads, slopes).frozen(v) for m, v in pairs]

    def surrogates_error(self, points: Floats, rows: Rows) -> float:
        """The sd of the error that they expect in the log-likelihood, over these points."""
        resources, total = self.resources, 0.0
        for model, own in zip(self.models, rows, strict=True):
            nodes = Nodes(np.median(own, axis=0)[None], np.zeros(1))
            total += emulator_errors(model, nodes, model.moments(points, resources), resources)[1]
        return float(np.sqrt(total))

    def suited(self, points: Floats, rows: Rows) -> Self:
        """To chains about these points. Where specimens share an on-site surrogate its errors are
        taken as independent, so they could pass for differences between them, and draw the chains
        to wherever runs are few. Then, as with local fits, the variances are held."""
        found, model, site = self.frozen_at(points), self.models[0], self.hierarchy.units.site
        may_vary = model.has_dense_errors or (np.diff(site).all() and not model.regions)
        found.is_exact = bool(may_vary and self.surrogates_error(points, rows) > NEGLIGIBLE)
        return found

    def moments(self, points: Floats, *, slopes: bool = False) -> list[Moments]:
        """With a variance for each point. Dense ones have no slopes, and are then held."""
        if not self.is_exact or (slopes and self.models[0].has_dense_errors):
            found = self.means(points, slopes=slopes)
            return [at.frozen(at.variance.repeat(len(points), axis=0)) for at in found]
        flops = len(points) * (1 + slopes) * sum(each.cost.variance for each in self.models)
        threads, cache = (
            self.resources.threads_for(flops),
            self.resources.memory // 2 // len(self.models),
        )
        return [each.response.moments(points, threads, slopes, cache) for each in self.models]

    def linearised(self, j: int, at: Moments, step: Floats) -> Moments:
        """Block j's means at one point, moved along their slopes by this step (P,)."""
        change = (at.mean_slope[0] * step[self._columns[j]]).sum(axis=1)
        return Moments(at.mean + change, np.empty(0), at.scatter)

    def _summed(self, columns: Ints, values: Floats) -> Floats:
        """(B, P), of values (B, ·) that belong to these columns."""
        size = len(self.hierarchy.unknowns)
        places = size * np.arange(len(values))[:, None] + columns.ravel()
        sums = np.bincount(places.ravel(), values.ravel(), len(values) * size)
        return np.asarray(sums, np.float64).reshape(-1, size)

    def likelihood_slopes(self, points: Floats, rows: Rows) -> Floats:
        """(blocks, B, P)"""
        found = np.empty((len(self.models), *points.shape))
        for j, (model, at) in enumerate(
            zip(self.models, self.moments(points, slopes=True), strict=True)
        ):
            pulls, precision = model.pulls(rows[j], at, self.resources)
            by_cell = pulls[..., None] * at.mean_slope
            if at.variance_slope.size:  # ∂/∂v = (w² − diag C⁻¹)/2
                by_cell += (pulls**2 - precision)[..., None] / 2 * at.variance_slope
            found[j] = self._summed(self._columns[j], by_cell)
            if model.varies:
                found[j] += self._through_scales(model, points, rows[j], at)
        return found

    def _through_scales(
        self, model: ComponentModel, points: Floats, rows: Floats, at: Moments
    ) -> Floats:
        """A row's scale depends on its own unit alone, so one step serves all of a parameter."""
        here, columns = (
            model.scales(rows, at),
            self.hierarchy.units.columns[model.sites[model.cell]],
        )
        threads = self.resources.threads_for(3 * len(points) * model.flops)
        slopes = model.gradient(rows, at, threads).scales
        by_row = np.zeros((len(points), *columns.shape))
        for k in range(self.hierarchy.p):
            moved = model.means(points + _STEP * (self.hierarchy.parameter == k), self.resources)
            for term, old, new, slope in zip(
                model.terms, here, model.scales(rows, moved), slopes, strict=False
            ):
                if term.varies:
                    by_row[..., k] += ((new - old) * slope)[:, : len(columns)] / _STEP
        return self._summed(columns, by_row)

    def information(self, j: int, row: Floats, at: Moments) -> sparse.csr_array:
        """Jᵀ·C⁻¹·J (P, P) of block j, at one point with slopes.

        Unless something ties specimens together, a change of one parameter in every unit at once
        shows each one's own part (Curtis, Powell and Reid 1974). Then it takes p solves, not P.
        """
        model, columns, slopes = self.models[j], self._columns[j], at.mean_slope[0]
        size, cell = len(self.hierarchy.unknowns), np.arange(len(columns)).repeat(columns.shape[1])

        def matrix(values: Floats) -> sparse.csr_array:
            return sparse.csr_array((values.ravel(), (cell, columns.ravel())), (len(columns), size))

        jacobian = matrix(slopes)
        if _ties_specimens(model, self.hierarchy):
            found = model.times(row, at, jacobian.T.toarray(), self.resources) @ jacobian
            return sparse.csr_array((found + found.T) / 2)
        own = jacobian.T @ matrix(model.times(row, at, slopes.T.copy(), self.resources).T)
        return sparse.csr_array((own + own.T) / 2)

    def strengths(self, j: int, row: Floats, at: Moments, step: Floats) -> Floats:
        """The slopes, in block j's smooth hyperparameters ψ, of the logarithm of its information
        along this step (P,)."""
        model, change = self.models[j], self.linearised(j, at, step).mean - at.mean
        psi = model.variables.psi(row[None])
        psi = psi + np.eye(psi.size + 1, psi.size, -1) / 2
        rows = model.variables.moved(np.tile(row, (len(psi), 1)), psi)
        sizes = [(model.times(each, at, change, self.resources) * change).sum() for each in rows]
        logs = np.log(np.maximum(sizes, 1e-300))
        return np.asarray(np.nan_to_num(2 * (logs[1:] - logs[0])).clip(-1, 1))

    def slopes(self, walls: Walls, t: Floats, rows: Rows) -> Floats:
        """(B, P) of the log posterior in t, but for the spreads."""
        points, h, (rates, bends, _) = walls.points(t), self.hierarchy, walls.derivatives(t)
        in_u = h.own_slopes(points) + h.cutting_slopes(points) + h.pooling_slopes(points)
        in_u[:, : h.p] += h.prior.joint_slopes(points[:, : h.p])
        return np.asarray((in_u + self.likelihood_slopes(points, rows).sum(axis=0)) * rates + bends)

    def log_prior(self, walls: Walls, t: Floats) -> Floats:
        """(B,) in t"""
        points, logs = walls.points(t), t[:, self.hierarchy.spreads]
        is_inside = (logs == logs.clip(*LOG_SPREADS)).all(axis=1) & self.hierarchy.allows(points)
        values = self.hierarchy.log_prior(points) + walls.log_jacobians(t).sum(axis=1)
        return np.where(is_inside, values, -np.inf)

    def in_units(self, values: Floats, nodes: Sequence[Nodes]) -> Floats:
        """(B,): the log posterior at these values of the reported columns, in the user's units."""
        h, reported = self.hierarchy, [self.hierarchy.unknowns[k] for k in self.hierarchy.reported]
        points = np.tile(h.alike(np.median(h.prior.typical, axis=0)), (len(values), 1))
        points[:, h.reported] = to_coded(reported, values)
        others = np.delete(points, h.spreads, axis=1)
        is_inside = (points[:, h.spreads] > 0).all(axis=1) & (np.abs(others - 0.5) <= 0.5).all(
            axis=1
        )
        found, own = np.full(len(points), -np.inf), np.flatnonzero(is_inside)
        if len(own := own[h.allows(points[own])] if len(own) else own):
            found[own] = h.reported_log_prior(points[own]) - log_jacobian(
                reported, points[own][:, h.reported]
            )
            for model, each in zip(self.models, nodes, strict=True):
                found[own] += model.over_nodes(
                    each, model.moments(points[own], self.resources), self.resources
                )
        return found


def _ties_specimens(model: ComponentModel, hierarchy: Hierarchy) -> bool:
    """Whether the errors of units with different parameters are correlated."""
    if model.has_bias or model.has_dense_errors:
        return True
    specimen = np.unique(hierarchy.levels, axis=0, return_inverse=True)[1].ravel()
    specimen = specimen[model.sites[model.cell]]
    for term in (term for term in model.error_terms if term.x is not None):
        pairs = np.unique([term.level, specimen], axis=1) if term.level.size else None
        if pairs is None or pairs.shape[1] > len(np.unique(term.level)):
            return True
    return False
