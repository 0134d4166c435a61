"""Curves in a design or in a campaign's file: over several rows, or as lists in one."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._study.data import Along
from .._study.packed import unpacked
from .._study.positions import as_positions, for_users, positions_in
from .._study.repeats import combinations
from .._study.tables import Table
from .._study.tables.cells import is_packed
from .._support import InputError, Ints


def run_of_rows(table: Table, along: str = "") -> Ints:
    """The rows of a run agree in all but their positions, unless each has a list of those."""
    labels = (each.codes for name, each in table.labels.items() if name != along)
    return combinations(*table.numbers.values(), *labels, (table.rows + 1) * table.is_unread(along))


def first_rows(table: Table, run: Ints) -> Table:
    return table.select(np.diff(np.maximum.accumulate(run), prepend=-1) > 0)


def planned_positions(table: Table, along: Along, run: Ints) -> NDArray[Any]:
    """An array for each run, or NaN if it leaves them to its site."""
    found = np.full(run.max() + 1, np.nan, dtype=object)
    single = positions_in(table, along.name, along.is_date)
    rows = (rows := np.flatnonzero(~np.isnan(single)))[np.argsort(run[rows], kind="stable")]
    for own in np.split(rows, np.flatnonzero(np.diff(run[rows], prepend=-1)))[1:]:
        found[run[own[0]]] = for_users(single[own], along)
    is_list = table.is_unread(along.name)
    found[run[is_list]] = lists_in(table, along.name)[is_list]
    for cell, row in zip(found, np.unique(run, return_index=True)[1], strict=True):
        try:
            if is_packed(cell) and not (len(cell) and np.isfinite(as_positions(cell, along)).all()):
                raise InputError("a position is missing or infinite; fill it in or remove it")
        except InputError as error:
            raise table.error(row, along.name, str(error)) from None
    return found


def lists_in(table: Table, name: str) -> NDArray[Any]:
    """Each row's array, or NaN. Equal texts share one."""
    found, known = np.full(len(table), np.nan, dtype=object), dict[str, NDArray[Any]]()
    for row in np.flatnonzero(table.is_unread(name)):
        try:
            if not is_packed(cell := table.unread[name][row]):
                raise InputError(f"{cell[:40]!r} is no list in brackets; correct it")
            found[row] = unpacked(cell, known)
        except InputError as error:
            raise table.error(row, name, str(error)) from None
    return found
