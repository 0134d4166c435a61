"""Runs whose output looks like an error code or a blow-up.

A run is far if a wide gap parts it from the rest of its site's values. So is a run beyond a real
jump; but there the simulator goes on varying with the parameters, on a scale like the gap's.
In a user's table such runs are named and kept. Those that a campaign made, in a corner of the
ranges that nobody chose, are set aside if they are also nothing like the tests.
"""

from collections.abc import Callable, Iterator

import numpy as np

from .._support import Floats, Mask, Notice, counted, listed
from .data import Sites, StudyData

# Gaps, in spans of the values on their near side
_FAR, _WILD_ALONE = 10.0, 100.0
_FEWEST_VALUES = 6
_UNLIKE = 100.0  # times the largest test
# A surrogate resolves about a millionth of its runs' spread, so one run this many times further off
# than the better ones hides all of those.
_HIDING = 1e6
_OVERFLOWING = 1e100  # a variance of such values is no longer a number


def _distinct(y: Floats) -> Floats:
    """Each column's values in order, NaN last. A code counts once, however many runs gave it."""
    ordered = np.sort(y, axis=0)
    ordered[1:][ordered[1:] == ordered[:-1]] = np.nan
    return np.sort(ordered, axis=0)


def _at(ordered: Floats, share: float) -> Floats:
    rank = (share * (np.isfinite(ordered).sum(axis=0) - 1)).round().astype(int)
    return np.asarray(ordered[rank, np.arange(ordered.shape[1])])


def _gaps_above(y: Floats, ordered: Floats, least_span: Floats, logged: Mask) -> Floats:
    """(n, K): the widest gap, in spans, between each value and the upper quartile."""
    span = np.maximum(ordered[:-1] - _at(ordered, 0.25), least_span)
    widths = np.diff(ordered, axis=0) / np.where(span > 0, span, np.nan)
    # A logarithm draws even 1e20 in to tens of spans, so there three spans are far, and six wild.
    widths = np.where(logged, 10 ** np.minimum(widths / 3, 300), widths)
    counts = (ordered[:-1] >= _at(ordered, 0.75)) & (
        np.isfinite(ordered).sum(axis=0) >= _FEWEST_VALUES
    )
    found = np.zeros_like(y)
    for rank, column in np.argwhere(counts & (widths > _FAR)):
        beyond = y[:, column] > ordered[rank, column]
        found[beyond, column] = np.maximum(found[beyond, column], widths[rank, column])
    return found


def _wild(sites: Sites, data: StudyData) -> Floats:
    """(N, K): the gap of each wild value, and 0 for the others."""
    logged = np.isin(data.outputs, data.log_outputs)
    y = np.log(sites.y, out=sites.y.copy(), where=logged) if logged.any() else sites.y
    by_site = [own for own in np.split(y, sites.pools[1:-1]) if len(own)]
    ordered = [_distinct(own) for own in by_site]
    # A site that the parameters hardly move is judged by the span of a typical one.
    spans = np.nan_to_num([_at(own, 0.75) - _at(own, 0.25) for own in ordered])
    least = np.median(spans, axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        gaps = np.vstack(
            [
                np.maximum(
                    _gaps_above(own, rising, least, logged),
                    _gaps_above(-own, np.sort(-rising, axis=0), least, logged),
                )
                for own, rising in zip(by_site, ordered, strict=True)
            ]
        )
    for column in np.flatnonzero(gaps.any(axis=0)):
        far = np.flatnonzero(gaps[:, column])
        tested = np.log(data.tests.y[:, column]) if logged[column] else data.tests.y[:, column]
        low, high = np.nanmin(tested), np.nanmax(tested)
        is_like = np.abs(y[far, column] - (low + high) / 2) < (1 if logged[column] else _FAR) * (
            high - low
        )
        is_wild = _are_wild(sites.places[far], sites.y[far, column], gaps[far, column], is_like)
        gaps[far[~is_wild], column] = 0
    return gaps


def _described(
    y: Floats, ranks: Floats, data: StudyData, place: Callable[[int], str]
) -> dict[str, float]:
    """For each output with ranks above 0, a phrase and the value of the highest rank."""
    found = {}
    for column in np.flatnonzero(ranks.any(axis=0)):
        runs, worst = np.flatnonzero(ranks[:, column]), y[ranks[:, column].argmax(), column]
        text = f"{data.outputs[column]!r} in {counted(len(runs), 'run')}, as far as {worst:g}"
        found[f"{text} ({listed(map(place, runs.tolist()), 4)})"] = worst
    return found


def set_aside(sites: Sites, data: StudyData, place: Callable[[int], str]) -> Iterator[Notice]:
    """Turns a campaign's odd values in `sites` into NaN. `place` tells where a run stands."""
    y, given, logged = sites.y, sites.y.copy(), np.isin(data.outputs, data.log_outputs)
    size = np.fmax.reduce(np.abs(data.tests.y))
    size = np.where(size > 0, size, np.inf)  # tests that are all zero give no scale
    y[np.where(logged, y <= 0, np.abs(y) > np.maximum(_OVERFLOWING, _UNLIKE * size))] = np.nan
    is_tiny = logged & (y < np.fmin.reduce(data.tests.y) / _UNLIKE)
    while (is_unlike := ((np.abs(y) > _UNLIKE * size) | is_tiny) & np.isfinite(y)).any():
        better = _at(np.sort(np.maximum(np.abs(y), size), axis=0), 0.25)
        is_odd = is_unlike & ((_wild(sites, data) > 0) | (~logged & (np.abs(y) > _HIDING * better)))
        if not is_odd.any():
            break
        y[is_odd] = np.nan
    ranks = np.where(np.isnan(y) & np.isfinite(given), 1 + np.abs(given), 0)
    if found := _described(given, ranks, data, place):
        yield Notice(
            "runs_set_aside",
            f"Some runs gave values that are nothing like the tests: {listed(found, 3)}. They "
            "would ruin the surrogates, so they count as failed.",
        )


def wild_notices(sites: Sites, data: StudyData, place: Callable[[int], str]) -> Iterator[Notice]:
    found = _described(sites.y, _wild(sites, data), data, place)
    if found:
        yield Notice(
            "wild_runs",
            f"Some runs lie far from all the others at their site: {listed(found, 3)}. All were "
            "kept, and they ruin the surrogates. If that is an error code, put `failed_values = "
            f"[{next(iter(found.values())):.10g}]` at the top of the study file; else write NA.",
        )


def _are_wild(u: Floats, values: Floats, gaps: Floats, is_like: Mask) -> Mask:
    """Of one output's far runs: a value that keeps recurring, or one very far and on no branch. A
    steep response puts lone values far from the rest too, but they are like the tests."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    is_code = (counts[which] > max(1, len(values) / 4)) & (values != 0)
    rest = ~is_code
    is_branch = (
        min(len(np.unique(u[rest], axis=0)), len(np.unique(values[rest]))) >= 3
        and np.ptp(np.log10(np.minimum(gaps[rest], 1e300))) < 2
    )
    return np.asarray(is_code | ((gaps > _WILD_ALONE) & ~is_like & (not is_branch)))
