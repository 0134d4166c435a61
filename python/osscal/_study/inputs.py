"""Inputs: whether each is a number or a category, and its coding to the unit cube."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .._support import Floats, Mask, Notice, listed
from .._support.wording import loose, suggestion
from .data import Input, Sites, StudyData
from .tables import Table
from .tables.cells import number

# 1,234.5 or 12 % is a number in a spelling that is not read, and never a category.
_DRESSED_NUMBER = re.compile(r"[-+−($€£]*\s*\d[\d\s.,'’]*[%$€£)]?")
_DOTTED_DATE = re.compile(r"\d\d?\.\d\d?\.(\d\d){1,2}|\d{4}\.\d\d\.\d\d")
# The largest over the least; and the share of the range that holds half of the values
_DECADES, _CROWDED = 100, 0.12


def describe_inputs(table: Table, names: Sequence[str]) -> tuple[Input, ...]:
    """Each input with its categories, if it is text. Ranges are set by `with_ranges`."""
    return tuple(Input(name, categories=_categories(table, name)) for name in names)


def _spans_decades(values: Floats) -> bool:
    """Whether most of them crowd the low end, and their logarithms lie far more evenly."""
    values = np.unique(values)
    if len(values) < 3 or values[0] <= 0 or values[-1] < _DECADES * values[0]:
        return False
    plain, logs = ((x - x[0]) / (x[-1] - x[0]) for x in (values, np.log(values)))
    gaps = np.abs([plain, logs] - np.linspace(0, 1, len(values))).mean(axis=1)
    return bool(np.median(plain) < _CROWDED and gaps[1] < gaps[0] / 2)


def with_logarithms(
    table: Table, inputs: Sequence[Input], values: Floats, asked: Sequence[str] | None
) -> tuple[tuple[Input, ...], list[Notice]]:
    """Those that were `asked` for; by default, those whose `values` at the sites span decades."""
    pairs = zip(inputs, values.T, strict=True)
    found = [each.name for each, own in pairs if not each.categories and _spans_decades(own)]
    for each in (each for each in inputs if each.name in (asked or ())):
        problem = "it is one of log_inputs, so it must be a number above zero"
        is_number = input_values(table, [each])[:, 0] > 0 if not each.categories else False
        table.refuse(~(np.ones(len(table), dtype=bool) & is_number), each.name, problem)
    notice = Notice(
        "log_inputs_chosen",
        f"The tests are spread over decades of {listed(map(repr, found))}, so the bias and "
        "any joint surrogate work on the logarithm. To choose for yourself, list inputs "
        "under `log_inputs`, or none with `log_inputs = []`.",
    )
    logged = tuple(replace(e, log=e.name in (found if asked is None else asked)) for e in inputs)
    return logged, [notice] * (asked is None and bool(found))


def _categories(table: Table, name: str) -> tuple[str, ...]:
    """A column is numeric if half its cells are, so that a stray word is refused later."""
    column = table.labels[name]
    counts = np.bincount(column.codes, minlength=len(column.texts))
    cells = [(text, count) for text, count in zip(column.texts, counts, strict=True) if text]
    numeric = sum(count for text, count in cells if _is_numeric(text, table.decimal))
    if 2 * numeric >= sum(count for _, count in cells):
        return ()
    return tuple(sorted({text for text, count in cells if count}))


def _is_numeric(text: str, decimal: str) -> bool:
    is_dressed = _DRESSED_NUMBER.fullmatch(text) and not _DOTTED_DATE.fullmatch(text)
    return number(text, decimal) is not None or bool(is_dressed)


def input_values(table: Table, inputs: Sequence[Input]) -> Floats:
    """(rows, inputs): NaN where a cell is missing, −1 for a category that is not known."""
    values = np.empty((len(table), len(inputs)))
    for position, each in enumerate(inputs):
        column = table.labels[each.name]
        if each.categories:
            known = {"": np.nan} | {text: float(i) for i, text in enumerate(each.categories)}
            values[:, position] = np.array([known.get(t, -1.0) for t in column.texts])[column.codes]
        else:
            values[:, position] = table.to_numbers(each.name, column) + 0.0  # no negative zero
    return values


def is_readable(table: Table, inputs: Sequence[Input]) -> Mask:
    """Which rows have all their inputs."""
    found = np.ones(len(table), dtype=bool)
    for each in inputs:
        column = table.labels[each.name]
        values = [
            bool(t) or None if each.categories else number(t, table.decimal) for t in column.texts
        ]
        found &= np.isfinite(np.array(values, dtype=np.float64))[column.codes]
    return found


def complete_input_values(table: Table, inputs: Sequence[Input], *, known: bool = True) -> Floats:
    """As `input_values`, but gaps are refused, and with `known` so are new categories."""
    values = input_values(table, inputs)
    for each, column in zip(inputs, values.T, strict=True):
        problem = "the input is missing or infinite; fill it in or remove the row"
        table.refuse(~np.isfinite(column), each.name, problem)
        if known and each.categories and (column < 0).any():
            row, cells = column.argmin(), table.labels[each.name]
            text = cells.texts[cells.codes[row]]
            problem = f"no test was made at {text!r}: {suggestion(text, each.categories)}"
            raise table.error(row, each.name, problem)
    return values


def inputs_frame(data: StudyData, sites: Sites) -> pd.DataFrame:
    """A row for each site and a column for each input, in the user's units and category text."""
    columns = {
        each.name: [each.categories[int(i)] for i in column] if each.categories else column.copy()
        for each, column in zip(data.inputs, sites.inputs.T, strict=True)
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(len(sites.keys)))


def category_notices(inputs: Sequence[Input]) -> list[Notice]:
    """Categories that look like numbers with a unit, or like two spellings of one thing."""
    notices = []
    for each in inputs:
        folded = {loose(text).strip(".,;") for text in each.categories}
        if any(re.match(r"[-+−<>~]?\.?\d", text) for text in each.categories):
            doubt = "some start with a number. If the input is a quantity, leave only numbers in it"
        elif len(folded) < len(each.categories):
            doubt = "some differ only in case or spacing. If they are the same, spell them alike"
        else:
            continue
        message = (
            f"The input {each.name!r} was read as {len(each.categories)} unordered categories "
            f"({listed(map(repr, each.categories))}), and {doubt}."
        )
        notices.append(Notice("doubtful_categories", message))
    return notices
