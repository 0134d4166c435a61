"""The curves among the tests' rows, and the outputs that have only one value on each."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._support import Floats, InputError, Ints, Notice, listed
from .data import Group, Input, Tests
from .inputs import complete_input_values
from .long import is_long
from .repeats import MOST, combinations, kinds_of_rows, occurrences, repeat_numbers, sweeps
from .rounding import distinct_rows
from .settings import Settings
from .sites import keys_of_rows
from .tables import Table

_FEWEST_PIECES = 5
_PIECE = 0.01  # of a curve's span: a site that covers no more is no curve


def refuse_shattered(field: Table, inputs: tuple[Input, ...], along: str) -> None:
    """With no key, an input that changes along a curve makes a site of each point."""
    placed = field.select(np.isfinite(field.numbers[along]))
    if not inputs or not len(placed):
        return
    values, positions = complete_input_values(placed, inputs), placed.numbers[along]
    (first, site), (sweep, is_curve) = distinct_rows(values), sweeps(positions)
    spans = [
        pd.Series(positions).groupby(by).agg(["min", "max"]).diff(axis=1) for by in (site, sweep)
    ]
    is_piece = spans[0]["max"].to_numpy() <= _PIECE * spans[1]["max"].to_numpy()[sweep[first]]
    changes = (np.diff(values, axis=0) != 0) & (np.diff(sweep) == 0)[:, None]
    if is_piece.sum() >= max(_FEWEST_PIECES, len(first) / 2) and is_curve[sweep].mean() > MOST:
        column = changes.sum(axis=0).argmax()
        raise placed.error(
            changes[:, column].argmax() + 1,
            inputs[column].name,
            f"the input changes along {along!r}, which breaks curves into {len(first):,} sites; "
            "take it out of inputs or, if these are separate tests, give them a site key",
        )


def _refuse_broken(
    field: Table, site: Ints, label: Ints, position: Floats, settings: Settings
) -> None:
    """A label may have a curve at each of many sites. But where one site takes up the positions at
    which another left off, an input has changed on the way."""
    by_curve = pd.Series(position).groupby(combinations(site, label))
    low, high = (by_curve.transform(each).to_numpy() for each in ("min", "max"))
    is_apart = (low[1:] > high[:-1]) | (high[1:] < low[:-1])
    for row in 1 + np.flatnonzero(is_apart & (np.diff(label) == 0))[:1]:
        name = next(n for n in settings.inputs if np.ptp(field.labels[n].codes[[row - 1, row]]))
        raise field.error(
            row,
            name,
            f"the input changes along one {settings.curve!r}; make it the same or, if these are "
            "two curves, give them a site key or a label each",
        )


def numbered_curves(
    field: Table, tests: Tests, unit: Ints, keys: tuple[str, ...], settings: Settings
) -> tuple[Tests, tuple[str, ...]]:
    """The tests with their positions and curves, and a name for each curve. No curve spans two
    of the `unit`s, which are the sites or the specimens at each."""
    assert settings.along
    position = field.numbers[settings.along]
    field.refuse(np.isinf(position), settings.along, "the position is infinite; correct it")
    if settings.curve:
        labels, repeat = keys_of_rows(field, settings.curve, "curve's label")
        if not settings.site:
            _refuse_broken(field, tests.site, repeat, position, settings)
    else:
        is_named = settings.long and is_long(field, settings.long)
        kind = kinds_of_rows(np.isfinite(tests.y), position)
        kind = field.labels[settings.long.name].codes if settings.long and is_named else kind
        repeat = repeat_numbers(combinations(unit, kind), position)
        labels = tuple(str(count + 1) for count in range(repeat.max() + 1))
    _, first, curve = np.unique(unit * len(labels) + repeat, True, True)
    is_repeated, site = np.bincount(unit[first]) > 1, tests.site
    names = tuple(
        f"{keys[site[i]]} ({labels[repeat[i]]})" if is_repeated[unit[i]] else keys[site[i]]
        for i in first
    )
    return replace(tests, position=position, curve=curve.astype(np.int64)), names


def _is_copied(tests: Tests, rows: Ints, k: int) -> bool:
    """Equal limits, such as those of a curve below detection, are no sign of copying."""
    assert tests.curve is not None
    assert tests.position is not None
    points = pd.DataFrame({"y": tests.y[rows, k], "at": tests.position[rows]})
    distinct = points.groupby(tests.curve[rows]).nunique()
    are_limits = tests.censored is not None and tests.censored[rows, k].all()
    return bool((distinct["y"] == 1).all() and (distinct["at"] > 1).mean() > 0.5 and not are_limits)


def with_kinds(
    field: Table, tests: Tests, groups: tuple[Group, ...], along: str
) -> tuple[Tests, tuple[Group, ...], list[Notice]]:
    """Says of each output whether it is a curve. A value copied down a curve's rows counts once."""
    assert tests.curve is not None
    y, is_placed, found, copied = tests.y.copy(), np.isfinite(field.numbers[along]), [], []
    for k, group in enumerate(groups):
        rows = np.flatnonzero(is_measured := np.isfinite(y[:, k]))
        if not len(rows):
            raise InputError(
                f"{field.name} has no value of {group.name!r}; fill it in, or remove that output"
            )
        is_curve = bool(is_placed[rows].any())
        if is_curve and _is_copied(tests, rows, k):
            y[rows[occurrences(tests.curve[rows]) > 0], k], is_curve = np.nan, False
            copied.append(repr(group.name))
        problem = (
            f"the position of this value of {group.name!r} is missing; fill it in or remove the row"
        )
        field.refuse(is_measured & ~is_placed & is_curve, along, problem)
        found.append(replace(group, is_curve=is_curve))
    if not any(group.is_curve for group in found):
        raise InputError(
            f"{field.name}: no output has values that change along {along!r}; name the column of "
            "the curves' positions under along, or remove that key"
        )
    message = (
        f"{field.name}: {listed(copied)} never changes along a curve, so it is taken as one "
        "measurement for each curve, and a run gives one value for it."
    )
    sides = None if tests.censored is None else tests.censored * np.isfinite(y)
    notices = [Notice("one_value_a_curve", message)] * bool(copied)
    return replace(tests, y=y, censored=sides), tuple(found), notices
