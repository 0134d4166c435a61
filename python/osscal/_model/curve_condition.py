"""One output's true curves, simulator plus bias, given the tests and each draw of the parameters.

The wanted points are further rows of the block, which are not measured.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._emulators.curves.points import STRETCHES
from .._emulators.curves.shapes import Wander
from .._emulators.protocol import Moments
from .._study.data import input_columns
from .._support import Floats, Ints
from .._support.resources import NOMINAL_FLOPS, Resources
from .block import seeds
from .curve_block import CurveBatch, CurveBlock, Unmeasured
from .terms import Term

_ENTRIES = 1_000_000  # of draws × rows, in one call of the core
_MOST_FOLDS = 32
_FEWEST_DRAWS, _SECONDS_TO_LEAVE_OUT = 24, 2.0  # nominal
_FEWEST_SPECIMENS = 120  # draws, where each is a new specimen


@dataclass(frozen=True, eq=False)
class Piece:
    """The simulator at one site's G wanted positions, at D draws, standardised."""

    rows: Unmeasured
    inputs: Floats  # the site's, in the user's units
    mean: Floats  # (D, G)
    variance: Floats  # (D, c) of its cells
    remainder: Wander
    scatter: Wander | None = None

    @property
    def of_emulator(self) -> Floats:
        """(D, G): the variance of all its errors."""
        return self.variance @ self.rows.loadings.T**2 + self.remainder.sd**2


@dataclass(frozen=True, eq=False)
class CurveConditioner:
    block: CurveBlock
    moments: Moments  # at D draws
    hyperparameters: Floats  # (D, H) or one shared row
    resources: Resources
    # A fold for each site, to be left out whole, and the moments as if its specimens were new
    anew: tuple[Ints, Moments] | None = None

    def rows(self, draws: Ints) -> Floats:
        return self.hyperparameters[draws % len(self.hyperparameters)]

    def _parts(self, draws: Ints, width: int) -> Iterator[tuple[slice, int]]:
        size = max(_ENTRIES // width, self.resources.threads)
        threads = self.resources.threads_for(3 * len(draws) * self.block.flops)
        return ((slice(first, first + size), threads) for first in range(0, len(draws), size))

    def carried(self, values: Floats, piece: Piece) -> Floats:
        """(G,): the root mean square of the rows' values at like positions, with their sign. They
        are the site's own rows, if it has any."""
        site, position = piece.rows.site, self.block.points.position
        rows = self.block.rows_at[site] if site is not None else np.empty(0, np.int64)
        rows = rows if len(rows) else np.arange(len(position))
        known, which, counts = np.unique(position[rows], return_inverse=True, return_counts=True)
        mean, square = (
            np.interp(piece.rows.positions, known, np.bincount(which, each[rows]) / counts)
            for each in (values, values**2)
        )
        return np.asarray(np.copysign(np.sqrt(square), mean))

    def scale(self, term: Term, piece: Piece, draws: Ints) -> Floats:
        """D of a new measurement, (·, G)."""
        block, data, values = self.block, self.block.data, {}
        if term.expression:
            columns = data.tests.columns
            values = {c.name: self.carried(c.values[block.tests], piece) for c in columns}
            values |= input_columns(data.inputs, piece.inputs[None])
            values |= {data.along.name: piece.rows.positions} if data.along else {}
            values |= block.model_values(piece.mean[draws])
        factor = None if term.factor is None else self.carried(term.factor, piece)
        if piece.scatter and any(e.from_runs and e.name == term.name for e in block.errors):
            factor = piece.scatter.sd
        return term.scale(factor, values, np.empty(0)) * np.ones(len(piece.rows.positions))

    def errors(self, piece: Piece, draws: Ints) -> Iterator[tuple[Floats, Floats | None]]:
        """For the noise and each error term: the sd (·, G) that it gives a new curve, and its
        length (·, 1) along that, or None if each point has it on its own."""
        block, rows = self.block, self.rows(draws)
        for term, stated in zip(block.terms[block.has_bias :], [None, *block.errors], strict=False):
            column, along = block.columns[term], block.data.along
            sd = np.sqrt(rows[:, [column]]) * self.scale(term, piece, draws)
            if stated and stated.from_runs:
                yield sd, np.full((1, 1), piece.scatter.length if piece.scatter else np.inf)
            elif stated and along and stated.along == along.name:
                yield sd, term.length_unit * np.sqrt(rows[:, [column - 1]])
            else:
                yield sd, None if term.x is None else np.full((1, 1), np.inf)

    def _batch(self, pieces: Sequence[Piece], draws: Ints, threads: int) -> CurveBatch:
        block, sizes = self.block, [len(piece.rows.positions) for piece in pieces]
        batch = block.batch(self.rows(draws), self.moments[draws], threads)[0]
        cells = [piece.variance[draws] for piece in pieces if piece.rows.site is None]
        width, scales = batch.rest.shape[1], []
        for k, scale in enumerate(batch.scales):
            parts = [scale if scale.size else np.ones((1, width)), np.zeros((1, sum(sizes)))]
            if k == 0 and block.has_bias:
                parts[1:] = [self.scale(block.terms[0], piece, draws) for piece in pieces]
            height = max(map(len, parts))
            scales.append(np.hstack([np.broadcast_to(p, (height, p.shape[1])) for p in parts]))
        residuals = np.hstack([batch.residuals, *(0 * each for each in cells)])
        rest = np.pad(batch.rest, [(0, 0), (0, sum(sizes))], constant_values=np.nan)
        return CurveBatch(batch.rows, residuals, np.hstack([batch.variances, *cells]), scales, rest)

    def true_values(
        self, pieces: Sequence[Piece], draws: Ints, rng: np.random.Generator | None = None
    ) -> tuple[Floats, Floats]:
        """Means and variances (len(draws), ΣG), without the remainders. With `rng`, the first are
        joint draws instead, by Matheron's rule."""
        block, mean = self.block, np.hstack([piece.mean[draws] for piece in pieces])
        curves, first = (
            block.with_rows([piece.rows for piece in pieces]),
            len(block.y) + block.anchors,
        )
        variance = np.empty(mean.shape)
        for part, threads in self._parts(draws, first + mean.shape[1]):
            batch = self._batch(pieces, draws[part], threads)
            if rng:
                signal = curves.draw_signal(batch, seeds(rng, len(batch.residuals)), threads)
                batch = batch._replace(rest=batch.rest - signal - block.own_draws(batch, rng)[0])
                mean[part] += signal[:, first:]
            _, _, shift, left = curves.smooth(batch, threads)
            mean[part] += block.checked(shift[:, first:], "prediction")
            variance[part] = left[:, first:]
        return mean, variance

    def _folds(self) -> Ints:
        """(n,): rows that are left out together. Sites that nothing ties need only one pass."""
        way, unit = self.block.points.units()
        if self.anew:
            way, unit = "site", self.anew[0][self.block.points.site]
        if way == "stretch":
            starts, counts = np.unique(unit, return_index=True)[1][unit], np.bincount(unit)[unit]
            return np.asarray((np.arange(len(unit)) - starts) * STRETCHES // counts)
        return np.asarray(unit % (_MOST_FOLDS if self.block.largest or way == "curve" else 1))

    def left_out(self, draws: Ints, *, given: bool) -> tuple[Ints, Floats, Floats]:
        """As many of the draws as are affordable; and the means and variances (·, n) of the rows'
        signals, `given` the other folds, or else of the simulator and the errors alone."""
        block, folds = self.block, self._folds() * given
        affordable = _SECONDS_TO_LEAVE_OUT * NOMINAL_FLOPS / (3 * block.flops * (folds.max() + 1))
        count = min(
            max(int(affordable), _FEWEST_SPECIMENS if self.anew else _FEWEST_DRAWS), len(draws)
        )
        draws = draws[np.arange(count) * len(draws) // count]
        mean = block.at_rows((self.anew[1] if self.anew else self.moments).mean[draws])
        variance = np.empty(mean.shape)
        for fold in np.unique(folds):
            rest = np.where(own := folds == fold, np.nan, block.rest)
            for part, threads in self._parts(draws, len(block.y)):
                rows = self.rows(draws[part])
                rows[:, block.bias_column] *= given
                at = self.moments[draws[part]]
                if self.anew:
                    is_out = np.isin(block.site_of_mean, block.cell[own])
                    at = at.frozen(
                        np.where(is_out, self.anew[1].variance[draws[part]], at.variance)
                    )
                batch = block.batch(rows, at, threads, rest)[0]
                found = block.smoothed(
                    batch if given else batch._replace(rest=batch.rest + np.nan), threads
                )
                mean[part, own] += block.checked(found.mean[:, own], "prediction")
                variance[part, own] = found.variance[:, own]
        return draws, mean, variance


def curve_level_values(
    block: CurveBlock, term: Term, level: Ints, rows: Floats, moments: Moments, threads: int
) -> tuple[Floats, Floats]:
    """The mean (B, levels) of a term's value at each level, before its scale; and the square of
    one draw's distance from that, which has the variance as its mean."""
    batch, rng, k = (
        block.batch(rows, moments, threads)[0],
        np.random.default_rng(0),
        block.terms.index(term),
    )
    variance, n = rows[:, [block.columns[term]]], len(block.y)
    scale = batch.scales[k][:, :n] if batch.scales[k].size else np.ones((1, n))

    def given(own: CurveBatch) -> Floats:
        pulls = block.smoothed(own, threads).weights * scale
        return np.asarray(variance * [np.bincount(level, each) for each in pulls])

    others = [np.zeros_like(batch.rest) if i == k else each for i, each in enumerate(batch.scales)]
    values = np.sqrt(variance) * rng.standard_normal((len(rows), level.max() + 1))
    drawn = block.curves.draw_signal(batch._replace(scales=others), seeds(rng, len(rows)), threads)
    drawn += block.own_draws(batch, rng)[0] + block.anchored(scale * values[:, level])
    missed = values - given(batch._replace(residuals=0 * batch.residuals, rest=drawn))
    return given(batch), missed**2
