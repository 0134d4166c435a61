"""Tables with a row for each output, as tables with a column for each."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._support import Floats, InputError, Ints, Notice, counted, listed
from .._support.wording import suggestion
from .data import Group, Long, Tests
from .repeats import combinations, occurrences
from .tables import Request, Source, Table, read_table
from .tables.header import MissingColumn
from .tables.table import Labels


def read_either_form(
    source: Source, role: str, request: Request, outputs: Sequence[str], long: Long | None
) -> Table:
    """With the outputs' columns, as requested, or else with those of `long` in their place."""
    try:
        return read_table(source, role, request)
    except MissingColumn as error:
        if long is None or set(outputs) <= set(error.found):
            raise
        as_wide = error

    def swapped(names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(long.value if name in outputs else name for name in names))

    in_long_form = replace(
        request,
        numbers=swapped(request.numbers),
        labels=(*request.labels, long.name),
        gaps=swapped(request.gaps),
        censored=swapped(request.censored),
        deferred=(*swapped(request.deferred), long.value),
        words=(*outputs, *dict(request.rename)),
    )
    try:
        return read_table(source, role, in_long_form)
    except MissingColumn as error:
        seems_long = {long.name, long.value} & set(error.found) or as_wide.is_misshapen
        raise (error if seems_long else as_wide) from None


def is_long(table: Table, long: Long | None) -> bool:
    return long is not None and long.value in table.numbers


def spread(
    table: Table, long: Long, outputs: Sequence[str], rename: tuple[tuple[str, str], ...]
) -> Table:
    """The rows stay apart. The codes of the names become positions among the outputs."""
    cells, blank = table.labels[long.name], len(outputs)
    output = np.where([not text for text in cells.texts], blank, -1)
    found = Request(tuple(outputs), (), tuple(outputs), rename).candidates(cells.texts)
    for k, name in enumerate(outputs):
        output[found.get(name, [])] = k
    output = output[cells.codes]
    others = table.select(output < 0)
    names = others.labels[long.name].used
    for name in (name for k, name in enumerate(outputs) if k not in output):
        raise InputError(
            f"{table.name} has no row with {name!r} under {long.name!r}: "
            f"{suggestion(name, names or cells.used)} Correct the name, or remove it from outputs"
        )
    problem = "the output's name is missing; fill it in or remove the row"
    table.refuse((output == blank) & table.is_filled(long.value), long.name, problem)
    message = (
        f"{table.name}: left out {counted(len(others), 'row')} whose {long.name!r} is none of the "
        f"outputs ({listed(map(repr, names))})."
    )
    unit = table.units.get(long.value)
    of_row = dict(zip(table.rows.tolist(), output.tolist(), strict=True)) if table.limits else {}

    def parted(columns: Any, gap: Any) -> dict[str, Any]:
        own = enumerate(outputs) if long.value in columns else ()
        others = {name: column for name, column in columns.items() if name != long.value}
        return others | {name: np.where(output == k, columns[long.value], gap) for k, name in own}

    return replace(
        table,
        numbers={**table.numbers, **parted(table.numbers, np.nan)},
        unread=parted(table.unread, None),
        labels={**table.labels, long.name: Labels(output, (*outputs, ""))},
        limits=tuple(
            (row, outputs[k], side)
            for row, _, side in table.limits
            if 0 <= (k := of_row.get(row, -1)) < blank
        ),
        units={**table.units, **{name: unit for name in outputs if unit}},
        spread_from=dict.fromkeys(outputs, long.value),
        notices=(*table.notices, *[Notice("names_unused", message)] * bool(names)),
    ).select(output >= 0)


def joined(
    field: Table,
    tests: Tests,
    unit: Ints,
    long: Long,
    groups: Sequence[Group],
    shared: Sequence[str],
) -> tuple[Table, Tests]:
    """The k-th rows of a group's outputs in a `unit`, which is a site or a specimen there, make
    one test, at the first of those rows. They must agree in the `shared` columns.
    """
    names = field.labels[long.name]
    output, count = names.codes, len(names.texts) - 1
    group = np.repeat(np.arange(len(groups) + 1), [*(len(each.columns) for each in groups), 1])
    test = combinations(unit, group[output], occurrences(unit, output))
    first = np.unique(test, return_index=True)[1]
    for name in (name for name in shared if name in field.labels):
        codes = field.labels[name].codes
        problem = "it differs between the rows of a group's outputs in one test; make it the same"
        field.refuse(codes != codes[first[test]], name, problem)
    rows = np.flatnonzero(output < count)

    def gathered(values: Floats | Ints) -> Any:
        found = values[first]
        found[test[rows], output[rows]] = values[rows, output[rows]]
        return found

    numbers = gathered(np.column_stack([field.numbers[name] for name in names.texts[:count]]))
    field = field.select(np.isin(np.arange(len(field)), first))
    field = replace(
        field, numbers={**field.numbers, **dict(zip(names.texts, numbers.T, strict=False))}
    )
    sides = None if tests.censored is None else gathered(tests.censored)
    return field, Tests(
        field.rows, tests.site[first], gathered(tests.y), gathered(tests.noise_sd), sides
    )
