"""The distinct sites among the rows of a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from .._support import Floats, InputError, Ints, Notice
from .data import Input
from .inputs import complete_input_values
from .rounding import distinct_rows, without_float_noise
from .tables import Table, site_key
from .tables.cells import number

MOST_SITES = 20_000
_NEW = "new-"  # starts the key of a new site that was given none
_CHANGING_SITE = (
    "repeats of a site share its inputs, so make them equal or give each its own key; "
    "if the key names specimens, remove `site` and see `varies_by`"
)
_CHANGING_CURVE = (
    "an input holds still along a curve, so take this column out of inputs or, if these are "
    "different curves, give each its own key"
)


@dataclass(frozen=True, eq=False)
class SiteList:
    """Sites in their final order, before they have runs."""

    keys: tuple[str, ...]
    values: Floats  # (F, inputs)
    of_row: Ints  # (rows,) the site of each row of the table that listed them


def keys_of_rows(table: Table, column: str, role: str = "site key") -> tuple[tuple[str, ...], Ints]:
    """The distinct keys, sorted, and the position among them of each row's key."""
    cells = table.labels[column]
    spelled = {i: site_key(cells.texts[i], table.decimal) for i in np.unique(cells.codes)}
    keys = tuple(sorted(set(spelled.values()), key=key_order))
    position = {key: i for i, key in enumerate(keys)}
    lookup = np.zeros(len(cells.texts), dtype=np.int64)
    lookup[list(spelled)] = [position[key] for key in spelled.values()]
    of_row = lookup[cells.codes]
    if "" in position:
        problem = f"the {role} is missing; fill it in or remove the row"
        table.refuse(of_row == position[""], column, problem)
    return keys, of_row


def key_order(key: str) -> tuple[bool, Decimal, str]:
    if key.startswith(_NEW) and (count := key.removeprefix(_NEW)).isdecimal():
        return True, Decimal(count), key
    is_number = key.lstrip("-").replace(".", "", 1).isdecimal() and number(key) is not None
    return not is_number, Decimal(key if is_number else 0), key


def list_sites(
    table: Table,
    inputs: Sequence[Input],
    key_column: str | None,
    *,
    new: bool = False,
    of_curves: bool = False,
) -> SiteList:
    """By key where the table has the column, and else by inputs.

    Without keys, a site is known by its first row, or if `new` as new-1, new-2, ... in the order
    in which the table first shows them.
    """
    values = complete_input_values(table, inputs)
    if key_column is not None and key_column in table.labels:
        keys, of_row = keys_of_rows(table, key_column)
        first = np.unique(of_row, return_index=True)[1]
        cleaned = without_float_noise(values)
        for row, column in np.argwhere(cleaned != cleaned[first[of_row]])[:1]:
            cells = table.labels[key_column]
            one, other = (cells.texts[code] for code in cells.codes[[first[of_row[row]], row]])
            if one != other:
                problem = f"{other!r} and {one!r} are one number, so one site; add a letter to each"
                raise table.error(row, key_column, problem)
            raise table.error(
                row,
                inputs[column].name,
                f"site {keys[of_row[row]]} has another value on {table.place(first[of_row[row]])}; "
                + (_CHANGING_CURVE if of_curves else _CHANGING_SITE),
            )
    else:
        first, of_row = distinct_rows(values)
        if new:
            keys = tuple(f"{_NEW}{rank + 1}" for rank in first.argsort().argsort())
        else:
            keys = tuple(str(row + 1) for row in table.rows[first])
    if len(keys) > MOST_SITES:
        raise InputError(
            f"{table.name} has {len(keys):,} sites and the limit is {MOST_SITES:,}; one matrix "
            f"over them takes {8 * len(keys) ** 2 / 1e9:.1f} GB, so use a subset"
        )
    # The least of values that differ by float noise, which no order of the rows changes.
    least = values[first]
    np.minimum.at(least, of_row, values)
    return SiteList(keys, least, of_row)


def respelled_key_notices(
    table: Table, column: str | None, keys: str = "site keys", noun: str = "site"
) -> list[Notice]:
    """Within one table, 1.1 and 1.10 may have been meant as two sites."""
    first_spelling: dict[str, str] = {}
    for text in table.labels[column].used if column else ():
        other = first_spelling.setdefault(site_key(text, table.decimal), text)
        if other != text:
            message = f"{table.name}: the {keys} {other!r} and {text!r} were taken as one {noun}."
            return [Notice("site_keys_merged", message)]
    return []
