"""Repeated curves, told apart by nothing but the order of their positions."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._support import Floats, Ints, Mask

# Shuffled positions keep one direction for this many points once in twelve times.
_SWEEP = 4
MOST = 0.8  # of the points


def _grouped(columns: tuple[NDArray[Any], ...]) -> Any:
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False)
    return frame.groupby(list(frame), sort=False, dropna=False)


def combinations(*columns: NDArray[Any]) -> Ints:
    """A number for each distinct row of the columns, in the order of their first appearance."""
    return np.array(pd.factorize(_grouped(columns).ngroup())[0], dtype=np.int64)


def occurrences(*columns: NDArray[Any]) -> Ints:
    """How many earlier rows equal each."""
    return np.array(_grouped(columns).cumcount(), dtype=np.int64)


def sweeps(positions: Floats) -> tuple[Ints, Mask]:
    """Each point's stretch of one direction, and which stretches are too long for chance."""
    steps = np.sign(np.diff(positions))
    is_start, direction = np.zeros(len(positions), dtype=bool), 0.0
    for point, sign in zip(np.flatnonzero(steps).tolist(), steps[steps != 0].tolist(), strict=True):
        is_start[point + 1] = has_turned = sign == -direction
        direction = 0.0 if has_turned else sign
    sweep = is_start.cumsum()
    return sweep, np.bincount(sweep, np.append(True, steps != 0)) >= _SWEEP


def _are_curves(positions: Floats, sweep: Ints, is_long: Mask) -> bool:
    """They start alike, or cover the same ground. Pieces of one curve out of order do neither."""
    starts = np.flatnonzero(np.diff(sweep, prepend=-1))
    low, high = (each.reduceat(positions, starts)[is_long] for each in (np.minimum, np.maximum))
    overlap = np.maximum(low[1:], low[:-1]) < np.minimum(high[1:], high[:-1])
    return not np.ptp(positions[starts]) or bool(overlap.any() and is_long[sweep].mean() > MOST)


def _numbered(positions: Floats) -> Ints:
    steps = np.diff(positions)
    if (steps > 0).all() or (steps < 0).all():
        return np.zeros(len(positions), dtype=np.int64)
    sweep, is_long = sweeps(positions)
    if not _are_curves(positions, sweep, is_long):
        sweep[:] = 0
    order = np.lexsort((positions, sweep))
    is_first = np.append(True, (np.diff(positions[order]) != 0) | (np.diff(sweep[order]) != 0))
    replicate, rank = np.empty_like(sweep), np.arange(len(sweep))
    replicate[order] = rank - np.maximum.accumulate(rank * is_first)
    # Replicates come at most positions. A clock that repeats itself now and then makes none.
    is_replicated = 2 * np.bincount(sweep, replicate == 1) > np.bincount(sweep, replicate == 0)
    return np.unique(sweep * len(sweep) + replicate * is_replicated[sweep], return_inverse=True)[1]


def repeat_numbers(series: Ints, positions: Floats) -> Ints:
    """Each row's curve in its series, from 0. The k-th row with no position is on the k-th."""
    numbers, is_placed = np.zeros(len(series), dtype=np.int64), np.isfinite(positions)
    numbers[~is_placed] = occurrences(series[~is_placed])
    rows = np.flatnonzero(is_placed)
    rows = rows[np.argsort(series[rows], kind="stable")]
    for own in np.split(rows, np.flatnonzero(np.diff(series[rows])) + 1):
        numbers[own] = _numbered(positions[own])
    return numbers


def kinds_of_rows(is_measured: Mask, positions: Floats) -> Ints:
    """Of a table with a column for each output, (rows, K): 0 for a point of the curves. Outputs
    with one value may each have a row, and those rows do not repeat each other."""
    return np.where(
        np.isnan(positions) & is_measured.any(axis=1), is_measured.argmax(axis=1) + 1, 0
    )
