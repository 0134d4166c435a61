"""The rows of the tests that meet the comparisons under `where`."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._support import Floats, InputError, Notice, counted, listed
from .._support.wording import suggestion
from .errors import about, require_column
from .expressions import holds
from .positions import as_positions, holds_dates, positions_in
from .tables import Table, site_key
from .tables.cells import number


def rows_where(table: Table, comparisons: Sequence[str]) -> tuple[Table, list[Notice]]:
    """Each comparison sees only the rows that met those before it."""
    kept = table
    for text in comparisons:
        with about(f"where, {text!r}"):
            met = holds(text, partial(_numbers, kept), partial(_beside_text, kept, table))
            if not met.any():
                others = " that met the comparisons before it" * (kept is not table)
                raise InputError(f"no row of {table.name}{others} meets it; correct or remove it")
        kept = kept.select(met)
    message = (
        f"Left out as asked: {counted(len(table) - len(kept), 'row')} of {len(table):,} in "
        f"{table.name}, by {listed(map(repr, comparisons))}."
    )
    return kept, [Notice("rows_excluded", message)] * (len(kept) < len(table))


def _numbers(table: Table, name: str) -> Floats:
    require_column(table, name, " Text and dates stand in quotes")
    table.refuse_unread([name])
    texts = table.labels[name].used if name in table.labels else ()
    if any(texts) and all(number(text, table.decimal) is None for text in filter(None, texts)):
        example = "2024-01-31" if holds_dates(table, name) else max(texts)
        raise InputError(f"{name!r} holds no numbers; compare it with a text such as {example!r}")
    return positions_in(table, name, False)


def _beside_text(
    table: Table, whole: Table, name: str, text: str, is_ordered: bool
) -> tuple[Floats, float]:
    """A column and a quoted text, as numbers that compare as they do."""
    require_column(table, name)
    if holds_dates(table, name):
        day = as_positions([text])[0] if number(text) is None else None
        if day is None:
            raise InputError(f"{name!r} holds dates; compare it with one such as '2024-01-31'")
        return positions_in(table, name, True), day
    if is_ordered or name not in table.labels:
        raise InputError(
            f"{name!r} holds no dates; write a number without quotes, or compare text by == or !="
        )
    cells = table.labels[name]
    is_equal = np.array([site_key(each, table.decimal) == site_key(text) for each in cells.texts])
    if not is_equal[whole.labels[name].codes].any():
        raise InputError(f"no row has {name!r} at {text!r}: {suggestion(text, cells.texts)}")
    return is_equal[cells.codes].astype(np.float64), 1.0
