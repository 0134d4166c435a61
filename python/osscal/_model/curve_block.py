"""The measured points of one output's curves, as a block.

A row is a point. The simulator's moments are those of the cells, and a site's rows load on its own:
the mean at its rows is centre + Z·m(u). Each limit is a further cell that loads on its row alone,
and whose residual and variance make that row its stand-in.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from .._emulators.basis import Basis, component_name
from .._emulators.curves.fits import CurveFits
from .._emulators.curves.points import points_of, standardised
from .._emulators.curves.shapes import Wander
from .._emulators.protocol import Moments
from .._study.data import StudyData
from .._support import Floats
from .._support.native import core
from .._support.resources import Resources, require_memory
from .block import Block, Gradient, Precision, seeds
from .curve_terms import (
    INDEPENDENT,
    LATENT,
    Form,
    as_correlations,
    form_of,
    knots_for,
    spline_weights,
    wandering,
)
from .terms import Term, terms_of
from .variables import LEAST_VARIANCE

_NEGLIGIBLE = 1e-5  # a remainder's norm, in sds of the tests, that needs no correlation
_ROW_FLOPS, _SITE_FLOPS = 1500.0, 1e5  # what a row's filter and a site's small matrices are worth
_EP_SWEEPS, _EP_TOLERANCE, _EP_DAMPING = 60, 1e-3, 0.7
_WEAKEST = 1e-8  # of a stand-in's precision, as a share of its cavity's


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


class CurveBlock(Block):
    def __init__(self, data: StudyData, basis: Basis, fits: CurveFits) -> None:
        self.data, self.component, self.fits = data, fits.component, fits
        self.name, self.sites = component_name(data, fits.component), fits.sites
        self.basis = replace(basis, vectors=np.ones((len(basis.scale), 1)))
        self.per_unit, self.spread = 1 / basis.scale[0], 1.0
        self._read_points()
        self._read_cells()
        self.knots = [knots_for(each.positions, len(self.sites)) for each in fits.shapes]
        own = zip(data.sites.x[self.sites], self.knots, strict=True)
        self.x = self.bias_places = np.vstack([self._places(*each) for each in own])
        terms = [self._on_curves(term) for term in terms_of(self)]
        remainder = self._wandering("remainder", [each.remainder for each in fits.shapes])
        if max(np.linalg.norm(each.remainder.sd) for each in fits.shapes) < _NEGLIGIBLE:
            remainder = Term("remainder", remainder.variables[1:], remainder.factor)
        terms.append(remainder)
        self._forms = [form_of(term, self.cell, len(self.sites)) for term in terms[1:]]
        self._take(terms)
        self.curves = self.with_rows()

    def _read_points(self) -> None:
        data, shapes, points = self.data, self.fits.shapes, points_of(self.data, self.basis.group)
        # A row's knot is its position among those of all the sites' shapes.
        knot, first = np.full(len(points.test), -1), 0
        for site, each in zip(self.sites, shapes, strict=True):
            own = slice(*np.searchsorted(points.site, [site, site + 1]))
            found = first + np.searchsorted(each.positions, points.position[own])
            knot[own] = np.where(np.isin(points.position[own], each.positions), found, -1)
            first += len(each.positions)
        self.points = points = points[kept := np.flatnonzero(knot >= 0)]
        self._knot, self.tests, self.test_of_row = knot[kept], points.test, points.test
        self.cell = self.site_of_test = np.searchsorted(self.sites, points.site)
        self.rows_at = np.split(np.arange(len(kept)), np.searchsorted(points.site, self.sites[1:]))
        self.errors = [
            each for each in data.errors if data.outputs[points.output[0]] in each.outputs
        ]
        y, sd = (own[points.test, points.output] for own in (data.tests.y, data.tests.noise_sd))
        self.y = self.scores = standardised(self.basis, y)
        known = (sd * self.per_unit / (y if self.basis.logged else 1.0)) ** 2
        self.known_noise = bool(np.isfinite(known).all())
        known = np.where(known == 0, LEAST_VARIANCE, np.maximum(known, 1e-30))
        self.noise = self.test_noise = known if self.known_noise else np.ones(len(y))
        censored = data.tests.censored
        self.side = 0 * self.cell if censored is None else censored[points.test, points.output]
        self.is_averaged, self.repeats, self.scatter = False, 0, 0.0

    def _read_cells(self) -> None:
        """`mean` is the tests as scores, and `rest` what those leave. Residuals near a good fit are
        then small in both parts, and keep their digits."""
        shapes, first = (
            self.fits.shapes,
            np.cumsum([0, *(len(s.positions) for s in self.fits.shapes)]),
        )
        self._centre = np.concatenate([each.centre for each in shapes])[self._knot]
        self._loadings = [
            each.loadings[self._knot[rows] - start]
            for each, rows, start in zip(shapes, self.rows_at, first, strict=False)
        ]
        pairs = zip(self._loadings, self.rows_at, strict=True)
        y = self.y - self._centre
        self.mean = np.concatenate([np.linalg.lstsq(z, y[rows], 0.05)[0] for z, rows in pairs])
        self._z = sparse.csr_array(sparse.block_diag(self._loadings))
        self.rest, self.owner = (y - self._z @ self.mean)[None], np.arange(len(self.mean))
        # The core has each site's cells, and then its limits.
        self._limits = np.flatnonzero(self.side)
        self._order = np.argsort(
            np.append(self.fits.site_of_cell, self.cell[self._limits]), kind="stable"
        )
        self._is_limit = self._order >= len(self.mean)

    def _places(self, x: Floats, knots: Floats) -> Floats:
        """Those of the bias at a site. Positions are coded by the span of the measured ones."""
        low, span = self.points.position.min(), np.ptp(self.points.position)
        return np.column_stack([np.tile(x, (len(knots), 1)), (knots - low) / (span or np.inf)])

    def _wandering(self, name: str, errors: Sequence[Wander]) -> Term:
        return wandering(
            name, errors, self.cell, self._knot, self.points.position, self.points.curve
        )

    def _on_curves(self, term: Term) -> Term:
        if not term.from_runs:
            return as_correlations(term)
        scatter = self._wandering(term.name, [s.scatter for s in self.fits.shapes if s.scatter])
        return replace(scatter, expression=term.expression)

    def at_rows(self, mean: Floats) -> Floats:
        return np.asarray(self._centre + self.moved(mean))

    def moved(self, change: Floats) -> Floats:
        return np.asarray((self._z @ change.T).T)

    def by_site(self, shares: Floats) -> Floats:
        points = np.maximum(np.bincount(self.cell, minlength=len(self.sites)), 1)
        return np.asarray(np.minimum(np.bincount(self.fits.site_of_cell, shares) / points, 1))

    @cached_property
    def _least_model(self) -> float:
        return (
            0.0 if self.basis.logged or np.nanmin(self.data.tests.y[self.tests]) >= 0 else -np.inf
        )

    def _count_costs(self) -> None:
        latents = np.array([len(knots) * self.has_bias for knots in self.knots], dtype=float)
        for form in (form for form in self._forms if form.kind == LATENT):
            latents += [each.shape[1] for each in form.loadings]
        cells = np.bincount(self.fits.site_of_cell) + np.bincount(
            self.cell, self.side != 0, len(latents)
        )
        columns, rows, tied = (
            latents + cells,
            np.bincount(self.cell, None, len(latents)),
            latents.sum(),
        )
        self.largest, self.width = int(tied), len(self.y if self.varies else self.mean)
        solves = tied**2 + 2 * float((columns * cells).sum()) + 300 * len(cells)
        factors = tied**3 / 3 + (6 * latents.max() + 60) * tied**2 + 3 * float((columns**3).sum())
        sweeps = 6 * 3 if self.is_censored else 1
        self.refactor_flops = sweeps * (factors + _SITE_FLOPS * len(cells))
        self.flops = self.refactor_flops + float((rows * (_ROW_FLOPS + 2 * columns**2)).sum())
        self.flops += self.anchors**3 / 3
        self.shared_flops = self.refactor_flops if self.is_censored else solves
        if self.varies:
            self.shared_flops = self.refactor_flops = self.flops
        purpose = f"the errors that tie {self.largest:,} values of {self.name} together"
        require_memory(50 * tied**2 + 50 * (rows * columns).max(), purpose, "use fewer tests")

    def with_rows(self, more: Sequence[Unmeasured] = ()) -> core.Curves:
        """The algebra over the block's rows, its anchors, and then `more`. A site that is new comes
        after the block's own, with its cells."""
        n, first = len(self.y), len(self.y) + self.anchors
        ends = first + np.cumsum([0, *(len(each.positions) for each in more)])
        further = {each.site: i for i, each in enumerate(more) if each.site is not None}
        new = [i for i, each in enumerate(more) if each.site is None]
        knots = [*self.knots, *(knots_for(more[i].positions, len(self.sites)) for i in new)]
        anchors = n + np.cumsum([0, *(len(each) * bool(self.anchors) for each in self.knots)])
        sites = []
        for s, own in enumerate(knots):
            rows, positions, z = np.empty(0, np.int64), np.empty(0), np.empty((0, 0))
            if is_tested := s < len(self.sites):
                rows, z = self.rows_at[s], self._loadings[s]
                z = np.hstack([z, rows[:, None] == rows[self.side[rows] != 0]])
                anchored = np.arange(anchors[s], anchors[s + 1])
                positions = np.append(self.points.position[rows], own[: len(anchored)])
                rows = np.append(rows, anchored)
            if (i := further.get(s) if is_tested else new[s - len(self.sites)]) is not None:
                z = _stacked([z, np.empty((len(rows) - len(z), 0)), more[i].loadings])
                rows = np.append(rows, np.arange(ends[i], ends[i + 1]))
                positions = np.append(positions, more[i].positions)
            parts = [spline_weights(own, positions)] if self.has_bias else []
            parts += [f.loadings[s] if is_tested and f.loadings else z[:0, :0] for f in self._forms]
            parts += [z[:0, :0]] * bool(self.anchors)
            padded = [np.pad(each, [(0, len(rows) - len(each)), (0, 0)]) for each in (*parts, z)]
            sites.append((rows, np.hstack(padded), [each.shape[1] for each in parts]))
        places = [self.x, *map(self._places, (more[i].x for i in new), knots[len(self.sites) :])]
        forms = [Form(LATENT, np.vstack(places), np.empty(0))] * self.has_bias + self._forms
        terms = []
        for term, form in zip(self.terms, forms, strict=True):
            extra = (ends[-1] - n) * (form.kind != LATENT)
            x = np.pad(form.x, [(0, extra), (0, 0)])
            level = np.pad(form.level, (0, extra * bool(form.level.size)), constant_values=-1)
            column = self.columns[term] - x.shape[1]
            terms.append((form.kind, (column, False, x, level, term.given, term.kernel)))
        terms += [(INDEPENDENT, self._anchors_term(int(ends[-1])))] * bool(self.anchors)
        return core.Curves(terms, sites)

    def batch(
        self, rows: Floats, moments: Moments, threads: int, rest: Floats | None = None
    ) -> tuple[CurveBatch, Floats | float]:
        """With stand-ins for any limits; and what turns their log density into the limits' own."""
        variance = moments.variance if moments.variance.size else np.zeros((1, len(self.mean)))
        cells = [self.mean - moments.mean, variance]
        if self.is_censored:
            shape = len(moments.mean), len(self.mean)
            wide = (
                np.pad(np.broadcast_to(c, shape), [(0, 0), (0, len(self._limits))]) for c in cells
            )
            cells = [each[:, self._order] for each in wide]
        rest = self.anchored(self.rest if rest is None else rest)
        batch = CurveBatch(rows, cells[0], cells[1], self.scales(rows, moments), rest)
        return batch, self._propagate(batch, threads) if self.is_censored else 0.0

    def _propagate(self, batch: CurveBatch, threads: int) -> Floats:
        """Sets the stand-ins by parallel expectation propagation (van Gerven et al. 2009). One is
        a measurement `shift` beyond its limit, with a further `variance`."""
        at, side = self._is_limit, self.side[self._limits]
        at = np.flatnonzero(at)[seen := np.isfinite(batch.rest[0, self._limits])]
        shift, variance = np.zeros((2, len(batch.residuals), len(at)))
        for sweep in range(_EP_SWEEPS):
            batch.residuals[:, at], batch.variances[:, at] = shift, variance
            w, precision = (each[:, at] for each in self.curves.solve(batch, threads))
            doubt = np.maximum(1 / precision - variance, 1e-300)  # of its row, given the others
            gap = shift - w / precision  # from the limit to that row's mean
            z = side[seen] * gap / np.sqrt(doubt)
            hazard = np.sqrt(2 / np.pi) / special.erfcx(-np.minimum(z, 25) / np.sqrt(2))
            shrink = np.clip(hazard * (z + hazard), _WEAKEST, 1 - 1e-12)
            new = gap + side[seen] * np.sqrt(doubt) * hazard / shrink, doubt * (1 / shrink - 1)
            pull, sharp = (new[0] - gap) / (doubt + new[1]), 1 / (doubt + new[1])
            change = np.abs(pull - w) * np.sqrt(doubt) + np.abs(sharp - precision) * doubt
            if not (change > _EP_TOLERANCE).any() or sweep + 1 == _EP_SWEEPS:
                break
            step = 1.0 if sweep < 2 else _EP_DAMPING
            sharp, pull = precision + step * (sharp - precision), w + step * (pull - w)
            shift, variance = gap + pull / sharp, np.maximum(1 / sharp - doubt, 0.0)
        own = (w**2 / precision + np.log(2 * np.pi / precision)) / 2
        return np.asarray((special.log_ndtr(z) + own).sum(axis=1))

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


def _stacked(blocks: Sequence[Floats]) -> Floats:
    """One above another, with zeros to the right of the narrower ones."""
    width = max(each.shape[1] for each in blocks)
    return np.vstack([np.pad(each, [(0, 0), (0, width - each.shape[1])]) for each in blocks])
