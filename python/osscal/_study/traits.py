"""The columns of a table that no study describes yet, and what each looks like."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from .._support import InputError
from .._support.wording import loose
from .data import Along
from .inputs import describe_inputs
from .positions import for_users, holds_dates, positions_in
from .repeats import MOST, sweeps
from .tables import Request, read_table
from .tables.cells import limit_in, number
from .tables.read import read_header
from .tables.sources import File
from .tables.units import name_and_unit

# Of floats, dates or text; under the names that a study would use
Columns = dict[str, pd.Series]

_ROW = "site|test|point|observation|obs|case|run|sample|job|eval|index|row|rownames|id|key|no"
_LABEL = re.compile(rf"(.*[ .])?({_ROW})\.?")
_TIME = re.compile(
    r"(elapsed |test )?(t|time|timestamp|date|datetime|day|hour|year|age)s?( \w{1,3})?"
)
_SD = r"sd|std|stdev|uncertainty"
_MOST_STEPS, _ON_STEP = 3, 0.9  # sizes of step in a regular setting, and the share of those


def is_named(pattern: re.Pattern[str], name: str) -> bool:
    """In any case, with its words joined as in `subject_id` or `subjectId`."""
    return bool(pattern.fullmatch(loose(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name))))


def read_columns(files: Sequence[File], role: str) -> Columns:
    """Every named column of the first file."""
    first = read_header(files[0], role)
    cells = [cell.lstrip("#%").strip() for cell in first.header if cell.lstrip("#%").strip()]
    own_cells = cells[: len(cells) - len(files[0].cells)]
    if all(number(cell, first.decimal) is not None for cell in own_cells):
        raise InputError(
            f"{first.name} has no header that fits its rows; add a first row that names its "
            "columns, or name those of the tests after --columns"
        )
    bare = [name_and_unit(cell)[0] or cell for cell in cells]
    names = tuple(b if bare.count(b) == 1 else cell for b, cell in zip(bare, cells, strict=True))
    table = read_table(files, role, Request(labels=names, gaps=names[1:], lenient=True))
    for name, own in table.labels.items():  # limits among numbers are censored measurements
        if any(text and number(text, table.decimal) is not None for text in own.texts):
            texts = tuple(limit_in(text, table.decimal)[1] for text in own.texts)
            table = replace(table, labels={**table.labels, name: replace(own, texts=texts)})
    columns: Columns = {}
    for each in describe_inputs(table, names):
        own = table.labels[each.name]
        values = [
            text or None if each.categories else number(text, table.decimal) for text in own.texts
        ]
        columns[each.name] = pd.Series(
            np.array(values, object if each.categories else float)[own.codes]
        )
        if each.categories and holds_dates(table, each.name):
            with suppress(InputError):  # those that cannot be read stay text
                days = positions_in(table, each.name, True)
                columns[each.name] = pd.Series(for_users(days, Along(each.name, is_date=True)))
    return columns


def is_text(column: pd.Series) -> bool:
    return column.dtype.kind != "f"


def is_filled(column: pd.Series) -> bool:
    """Remarks are sparse. An input with a few gaps is kept, so that the study names them."""
    return bool(column.notna().mean() > 0.75)


def holds_still(column: pd.Series, key: pd.Series) -> bool:
    return bool(column.groupby(key).nunique().max() <= 1)


def is_label(name: str, column: pd.Series) -> bool:
    """It names its rows, and measures nothing."""
    values = column.dropna()
    if not is_text(column) and is_time(name, column):
        return False
    if not len(values) or not (is_text(values) or (values % 1 == 0).all()):
        return False
    is_counting = is_text(values) or (values.diff().iloc[1:].eq(1).all() and values.iloc[0] <= 1)
    return bool(is_named(_LABEL, name) or (is_counting and values.is_unique and len(values) > 3))


def is_setting(tested: pd.Series, run: pd.Series) -> bool:
    """The runs keep to a few of the values that were tested, as far as rounding can tell."""
    if is_text(tested) or is_text(run):
        return True
    levels, known = run.dropna().unique(), tested.dropna().unique()
    if not 0 < len(levels) <= min(len(run) / 2, 1.5 * len(known)):
        return False
    return bool(np.isclose(levels[:, None], known, rtol=0.005).any(axis=1).mean() >= 0.8)


def is_time(name: str, column: pd.Series) -> bool:
    return column.dtype.kind == "M" or (not is_text(column) and is_named(_TIME, name))


def is_regular(column: pd.Series) -> bool:
    """It rises or falls in a few sizes of step, as only a setting does."""
    if is_text(column) or len(values := column.dropna().to_numpy()) < 4:
        return False
    sweep, is_long = sweeps(values)
    steps = np.abs(np.diff(values))[np.diff(sweep) == 0]
    if is_long[sweep].mean() <= MOST or not steps.all():
        return False
    counts = np.unique(np.round(steps / np.median(steps), 2), return_counts=True)[1]
    return bool(
        np.sort(counts)[-min(_MOST_STEPS, len(steps) // 2) :].sum() >= _ON_STEP * len(steps)
    )


def sd_columns(tests: Columns) -> dict[str, str]:
    """Under the name of the column that each belongs to, or "" if its own name does not say."""
    spelled, found = {loose(name): name for name in tests} | {"": ""}, {}
    for name in (name for name in tests if not is_text(tests[name])):
        forms = (
            rf"(?:(.*) )?(?:{_SD})",
            rf"(?:{_SD}) (.*)",
            "(.*) (?:err|error)",
            "()noiseparameters",
        )
        for match in filter(None, (re.fullmatch(form, loose(name)) for form in forms)):
            if (owner := match[1] or "") in spelled:
                found[spelled[owner]] = name
    return found
