"""The simulator's curves at the sites and positions of a prediction."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..._emulators.curves.fits import CurveFits
from ..._emulators.curves.shapes import Wander
from ..._emulators.kriging import Kriging
from ..._emulators.protocol import Moments
from ..._model.curve_block import Unmeasured
from ..._model.curve_condition import Piece
from ..._study.data import Sites, StudyData
from ..._support import Floats, Ints

Pieces = Callable[[Ints], Iterator[tuple[int, Piece]]]  # at some draws, each with its site


def pieces_of(
    fits: CurveFits,
    moments: Moments,
    sites: Sites,
    draws: Ints,
    *,
    tested: bool = False,
    only: Ints | None = None,
) -> Iterator[tuple[int, Piece]]:
    """`moments` are those of the fits' cells. If `tested`, they are the very ones of the block."""
    site_of_cell = fits.site_of_cell
    for s in np.flatnonzero(np.isin(fits.sites, fits.sites if only is None else only)).tolist():
        site, shapes, own = int(fits.sites[s]), fits.shapes[s], np.ix_(draws, site_of_cell == s)
        rows = Unmeasured(sites.x[site], shapes.positions, shapes.loadings, s if tested else None)
        values = shapes.centre + moments.mean[own] @ shapes.loadings.T
        errors = moments.variance[own], shapes.remainder, shapes.scatter
        yield site, Piece(rows, sites.inputs[site], values, *errors)


def _at(piece: Piece, positions: Floats) -> Piece:
    kept = np.isin(piece.rows.positions, positions)
    rows = replace(
        piece.rows, positions=piece.rows.positions[kept], loadings=piece.rows.loadings[kept]
    )
    left, scatter = (w and replace(w, sd=w.sd[kept]) for w in (piece.remainder, piece.scatter))
    assert left
    return Piece(rows, piece.inputs, piece.mean[:, kept], piece.variance, left, scatter)


class Between:
    """Curves at any inputs, by kriging each position between the tested sites that reach it."""

    def __init__(self, data: StudyData, known: dict[int, Piece], threads: int) -> None:
        self._known, pieces = known, list(known.values())
        self._grid = np.unique(np.concatenate([[], *(p.rows.positions for p in pieces)]))
        self._own = [np.searchsorted(self._grid, each.rows.positions) for each in pieces]
        usual, self._doubt = np.full((2, len(self._grid), len(pieces)), np.nan)
        for s, (own, piece) in enumerate(zip(self._own, pieces, strict=True)):
            usual[own, s], self._doubt[own, s] = piece.mean.mean(axis=0), piece.of_emulator.mean(0)
        patterns, pattern = np.unique(np.isfinite(usual), axis=0, return_inverse=True)
        x, self._krigings = data.sites.x[list(known)], list[tuple[Ints, Ints, Kriging]]()
        for i, reaching in enumerate(map(np.flatnonzero, patterns)):
            if len(np.unique(x[reaching], axis=0)) > 1:
                own = np.flatnonzero(pattern.ravel() == i)
                kriging = Kriging(x[reaching], usual[np.ix_(own, reaching)], threads, data.inputs)
                self._krigings.append((own, reaching[kriging.known], kriging))

    def at(self, x: Floats, inputs: Floats, positions: Floats, draws: int) -> Piece:
        weights, variance = np.zeros(self._doubt.shape), np.full(len(self._grid), np.nan)
        for own, sites, kriging in self._krigings:
            weights[np.ix_(own, sites)], error = kriging.at(x[None])
            variance[own] = kriging.scales * error[0]
        variance += np.nansum(weights**2 * self._doubt, axis=1)
        mean = np.zeros((draws, len(self._grid)))
        for s, (own, piece) in enumerate(zip(self._own, self._known.values(), strict=True)):
            mean[:, own] += weights[own, s] * piece.mean
        rows = Unmeasured(x, self._grid, np.empty((len(self._grid), 0)))
        whole = Piece(rows, inputs, mean, mean[:, :0], Wander(np.sqrt(variance), np.inf))
        return _at(whole, np.intersect1d(positions, self._grid[np.isfinite(variance)]))


def without_runs(
    data: StudyData,
    known: dict[int, Piece],
    sites: Sites,
    positions: Sequence[Floats],
    same: Ints,
    draws: int,
    threads: int,
) -> Iterator[tuple[int, Piece]]:
    """From the tested sites' `known` pieces. `same` is the one at each site's inputs, or −1."""
    between = Between(data, known, threads) if any(each not in known for each in same) else None
    for site, (own, tested) in enumerate(zip(positions, same.tolist(), strict=True)):
        if tested in known:
            yield site, _at(known[tested], own)
        elif between:
            yield site, between.at(sites.x[site], sites.inputs[site], own, draws)
