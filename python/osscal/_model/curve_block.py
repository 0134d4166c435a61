"""The block of one output's curves, whose cost is linear in their points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._emulators.basis import Basis
from .._emulators.curves.fits import CurveShapes
from .._emulators.curves.points import knots_at_a_site
from .._emulators.curves.shapes import Wander
from .._emulators.protocol import Moments
from .._study.data import StudyData
from .._support import Floats, Ints
from .._support.native import core
from .._support.resources import Resources, require_memory
from .block import Block, Gradient, Precision, seeds
from .curve_limits import propagate
from .curve_points import CurvePoints
from .curve_terms import (
    INDEPENDENT,
    LATENT,
    Form,
    as_correlations,
    form_of,
    spline_weights,
)
from .terms import Term, terms_of
from .variables import Variable

_NONE = np.empty((0, 0))  # the loadings of a term that has no latent values
ROW_FLOPS, SITE_FLOPS = 1500.0, 2e5  # what a row's filter and a site's small matrices are worth
_PASSES_FOR_LIMITS = 18  # about six sweeps, of three factors' worth each


class CurveBatch(NamedTuple):
    """As the core takes it."""

    rows: Floats
    residuals: Floats
    variances: Floats
    scales: list[Floats]
    rest: Floats


class Smoothed(NamedTuple):
    """Each (B, rows). A row's signal is all of it but the errors that it has on its own."""

    weights: Floats  # C⁻¹r
    precision: Floats  # the diagonal of C⁻¹
    mean: Floats  # of the signal less the surrogate's mean, given the measured rows
    variance: Floats


@dataclass(frozen=True, eq=False)
class Unmeasured:
    """Further rows at one site, which load on nothing but their cells and the bias."""

    x: Floats  # the site's coded inputs
    positions: Floats  # (G,) ascending
    loadings: Floats  # (G, c)
    site: int | None = None  # among the block's, if the cells are that site's own


class CurveBlock(CurvePoints, Block):
    def __init__(self, data: StudyData, basis: Basis, fits: CurveShapes, step: int = 1) -> None:
        CurvePoints.__init__(self, data, basis, fits, step)
        terms = [self._on_curves(term) for term in terms_of(self)]
        terms.append(left := self._wandering("remainder", [s.remainder for s in fits.shapes]))
        if fits.is_close:  # its correlation would cost more than it could change
            terms[-1] = Term(left.name, left.variables, left.factor)
        self._forms = [form_of(term, self.cell, len(self.sites)) for term in terms[1:]]
        # The core has each site's cells, and then one for each of its limits.
        self._limits = np.flatnonzero(self.side)
        self._order = np.append(fits.site_of_cell, self.cell[self._limits]).argsort(kind="stable")
        self._is_limit = self._order >= len(self.mean)
        self._take(terms)
        self.curves = self.with_rows()

    def _wandering(self, name: str, errors: Sequence[Wander]) -> Term:
        """A term that each curve has on its own, of its site's size and length."""
        x = self.points.position / np.array([each.length for each in errors])[self.cell]
        sd, level = self.by_row([each.sd for each in errors]), self.points.curve.astype(np.float64)
        given = (Variable("given"),) * 2
        return Term(name, given, sd, x=x[:, None], kernel=core.EXPONENTIAL, level=level)

    def _on_curves(self, term: Term) -> Term:
        if not term.from_runs:
            return as_correlations(term)
        scatter = self._wandering(term.name, [s.scatter for s in self.fits.shapes if s.scatter])
        return replace(scatter, expression=term.expression)

    def _count_costs(self) -> None:
        rows = np.array(list(map(len, self.rows_at)))
        latents = np.array(list(map(len, self.knots)), dtype=float) * self.has_bias
        for form in (form for form in self._forms if form.kind == LATENT):
            latents += [each.shape[1] for each in form.loadings]
        cells = np.bincount(np.append(self.fits.site_of_cell, self.cell[self._limits]))
        columns, tied = latents + cells, latents.sum()
        self.largest, self.width = int(tied), len(self.y if self.varies else self.mean)
        factors = tied**3 / 3 + (6 * latents.max() + 60) * tied**2 + 3 * float((columns**3).sum())
        self.refactor_flops = factors + SITE_FLOPS * len(cells)
        self.shared_flops = tied**2 + 2 * float((columns * cells).sum()) + 300 * len(cells)
        if self.is_censored:
            self.shared_flops = self.refactor_flops = _PASSES_FOR_LIMITS * self.refactor_flops
        reduction = float((rows * (ROW_FLOPS + 2 * columns**2)).sum())
        self.flops = self.refactor_flops + reduction + self.anchors**3 / 3
        if self.varies:
            self.shared_flops = self.refactor_flops = self.flops
        purpose = f"the errors that tie {self.largest:,} values of {self.name} together"
        require_memory(50 * tied**2 + 50 * (rows * columns).max(), purpose, "use fewer tests")

    def _site(self, s: int, further: Unmeasured | None, first: int) -> tuple[Ints, list[Floats]]:
        """A tested site's rows, and their loadings for each term and then for the cells. After its
        points come its anchors, which are at its knots, and any `further` rows from `first` on."""
        rows, knots = self.rows_at[s], self.knots[s]
        z = np.hstack([self.loadings[s], rows[:, None] == rows[self.side[rows] != 0]])
        positions = self.points.position[rows]
        if self.anchors:
            start = len(self.y) + sum(map(len, self.knots[:s]))
            rows, positions = (
                np.append(rows, start + np.arange(len(knots))),
                np.append(positions, knots),
            )
        if further:
            z = np.pad(z, [(0, len(rows) - len(z) + len(further.positions)), (0, 0)])
            z[len(rows) :, : further.loadings.shape[1]] = further.loadings
            rows = np.append(rows, first + np.arange(len(further.positions)))
            positions = np.append(positions, further.positions)
        others = (form.loadings[s] if form.loadings else _NONE for form in self._forms)
        return rows, [spline_weights(knots, positions), *others, z]

    def with_rows(self, more: Sequence[Unmeasured] = ()) -> core.Curves:
        """The algebra over the block's rows, its anchors, and then `more`. A site that is new comes
        after the block's own, with its cells."""
        ends = len(self.y) + self.anchors + np.cumsum([0, *(len(each.positions) for each in more)])
        further = {each.site: (each, int(end)) for each, end in zip(more, ends, strict=False)}
        found = [self._site(s, *further.get(s, (None, 0))) for s in range(len(self.sites))]
        places, most = [self.x], knots_at_a_site(1 + len(more) // 4)
        for each, start, end in zip(more, ends, ends[1:], strict=False):
            if each.site is None:
                knots, weights = self.wanted_knots(each.x, each.positions, most)
                own = [weights, *[_NONE] * len(self._forms), each.loadings]
                found.append((np.arange(start, end), own))
                places.append(self.places(each.x, knots))
        sites, tied = [], sum(map(len, places)) * self.has_bias
        require_memory(
            50 * tied**2, f"the bias at {len(found):,} sites together", "use fewer sites"
        )
        for rows, (*parts, z) in found:
            parts = parts[not self.has_bias :] + [_NONE] * bool(self.anchors)
            padded = [np.pad(each, [(0, len(rows) - len(each)), (0, 0)]) for each in (*parts, z)]
            sites.append((rows, np.hstack(padded), [each.shape[1] for each in parts]))
        forms = [Form(LATENT, np.vstack(places), np.empty(0))] * self.has_bias + self._forms
        terms = []
        for term, form in zip(self.terms, forms, strict=True):
            extra = (ends[-1] - len(self.y)) * (form.kind != LATENT)
            x = np.pad(form.x, [(0, extra), (0, 0)])
            level = np.pad(form.level, (0, extra * bool(form.level.size)), constant_values=-1)
            column = self.columns[term] - x.shape[1]
            terms.append((form.kind, (column, False, x, level, term.given, term.kernel)))
        terms += [(INDEPENDENT, self._anchors_term(int(ends[-1])))] * bool(self.anchors)
        return core.Curves(terms, sites)

    def parts(self, moments: Moments) -> tuple[Floats, Floats, Floats]:
        """The cells' residuals and variances, and the rest of the rows' residuals."""
        variances = moments.variance if moments.variance.size else np.zeros((1, len(self.mean)))
        return self.mean - moments.mean, variances, self.rest

    def batch(
        self, rows: Floats, moments: Moments, threads: int, rest: Floats | None = None
    ) -> tuple[CurveBatch, Floats | float]:
        """With stand-ins for any limits; and what turns their log density into the limits' own."""
        residuals, variances, usual = self.parts(moments)
        rest = usual if rest is None else rest
        batch = CurveBatch(
            rows, residuals, variances, self.scales(rows, moments), self.anchored(rest)
        )
        if not self.is_censored:
            return batch, 0.0
        both = np.pad(
            np.broadcast_arrays(residuals, variances), [(0, 0), (0, 0), (0, len(self._limits))]
        )
        batch = batch._replace(residuals=both[0][:, self._order], variances=both[1][:, self._order])
        cells = np.flatnonzero(self._is_limit)[seen := np.isfinite(rest[0, self._limits])]

        def solve(shifts: Floats, further: Floats) -> tuple[Floats, Floats]:
            batch.residuals[:, cells], batch.variances[:, cells] = shifts, further
            weights, precision = self.curves.solve(batch, threads)
            return weights[:, cells], precision[:, cells]

        return batch, propagate(solve, self.side[self._limits][seen], len(residuals))

    def of_cells(self, values: Floats) -> Floats:
        """Without the limits' columns."""
        return values[:, ~self._is_limit] if self.is_censored else values

    def _value(self, rows: Floats, moments: Moments, threads: int) -> Floats:
        batch, more = self.batch(rows, moments, threads)
        return self.curves.log_density(batch, threads) + more

    def _slopes(self, rows: Floats, moments: Moments, threads: int, least: float) -> Gradient:
        batch, more = self.batch(rows, moments, threads)
        of_scales = self.varies or bool(len(self.weight_columns))
        value, factor, slopes, of_cells, scales = self.curves.gradient(batch, of_scales, threads)
        return Gradient(value + more, factor, slopes, self.of_cells(of_cells), scales)

    def pulls(self, rows: Floats, moments: Moments, resources: Resources) -> tuple[Floats, Floats]:
        threads = resources.threads_for(2 * len(moments.mean) * self.refactor_flops)
        weights, precision = self.curves.solve(self.batch(rows, moments, threads)[0], threads)
        return self.checked(self.of_cells(weights), "fit"), self.of_cells(precision)

    def times(self, row: Floats, at: Moments, changes: Floats, resources: Resources) -> Floats:
        threads = resources.threads_for(2 * (self.flops + len(changes) * self.refactor_flops))
        batch = self.batch(row[None], at, threads)[0]
        residuals = np.pad(changes, [(0, 0), (0, len(self._limits))])[:, self._order]
        batch = batch._replace(residuals=residuals, rest=0 * batch.rest)
        return self.of_cells(self.curves.solve(batch, threads)[0])

    def smoothed(self, batch: CurveBatch, threads: int) -> Smoothed:
        return Smoothed(*(each[:, : len(self.y)] for each in self.curves.smooth(batch, threads)))

    def row_weights(self, rows: Floats, moments: Moments, threads: int) -> Floats:
        return self.smoothed(self.batch(rows, moments, threads)[0], threads).weights

    def signal_slope(self, row: Floats, at: Moments, threads: int) -> float:
        batch = self.batch(row[None], at, threads)[0]
        batch = batch._replace(residuals=0 * batch.residuals, rest=0 * batch.rest)
        return float(self.curves.gradient(batch, False, threads)[2][0, self.bias_column])

    def own_draws(self, batch: CurveBatch, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """(B, rows): a draw of the errors that each row has on its own, and their variances."""
        kinds = [LATENT] * self.has_bias + [form.kind for form in self._forms]
        columns = [*(self.columns[term] for term in self.terms), self.bias_column]
        variance = np.zeros((len(batch.residuals), batch.rest.shape[1]))
        for kind, column, scale in zip([*kinds, INDEPENDENT], columns, batch.scales, strict=False):
            if kind == INDEPENDENT:
                variance += batch.rows[:, [column]] * (scale**2 if scale.size else 1.0)
        return np.sqrt(variance) * rng.standard_normal(variance.shape), variance

    def with_new_weights(
        self, rows: Floats, moments: Moments, rng: np.random.Generator, threads: int
    ) -> Floats:
        """Each row's own error is drawn by Matheron's rule, and its weight given that."""
        batch, n = self.batch(rows, moments, threads)[0], len(self.y)
        noise, variance = self.own_draws(batch, rng)
        signal = self.curves.draw_signal(batch, seeds(rng, len(rows)), threads)
        weights = self.smoothed(batch._replace(rest=batch.rest - signal - noise), threads).weights
        squares = (noise[:, :n] + variance[:, :n] * weights) ** 2 / variance[:, :n]
        freedom, old = rows[:, [self.freedom_column]], rows[:, self.weight_columns]
        new = rng.gamma((freedom + 1) / 2, 2 / (freedom + squares / old))
        return np.where(np.isfinite(new), np.maximum(new, 1e-30), old)

    def precision(self, row: Floats, at: Moments, threads: int, chances: int) -> Precision:
        batch, n = self.batch(row[None], at, threads)[0], len(self.y)
        diagonal, counts = self.smoothed(batch, threads).precision[0], np.ones(n)
        residual = self.y - self.at_rows(at.mean)[0]
        residual[self._limits] += batch.residuals[0, self._is_limit]
        counts[self._limits] -= batch.variances[0, self._is_limit] * diagonal[self._limits]
        batch = batch._replace(residuals=0 * batch.residuals)

        def times(values: Floats) -> Floats:
            own = batch._replace(rest=self.anchored(values[None]))
            return np.asarray(self.smoothed(own, threads).weights[0])

        many, rng = (
            batch._replace(residuals=batch.residuals.repeat(chances, 0)),
            np.random.default_rng(0),
        )
        draws = (
            self.curves.draw_signal(many, seeds(rng, chances), threads)
            + self.own_draws(many, rng)[0]
        )
        return Precision(residual, diagonal, times, counts, draws[:, :n])
