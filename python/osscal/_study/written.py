"""The forms in which a table has its keys and inputs."""

import datetime
import re
from collections.abc import Iterator, Sequence

import pandas as pd

from .data import Input, StudyData, Written, site_labels
from .tables import Table, site_key
from .tables.cells import with_decimal_point


def as_written(table: Table, key: str | None, inputs: Sequence[Input]) -> Iterator[Written]:
    described = {each.name: each for each in inputs}
    for name in dict.fromkeys(filter(None, [key, *described])):
        column = table.labels[name]
        texts = [column.texts[code] for code in pd.unique(column.codes)]
        cells = [column.originals.get(text, text) for text in texts]
        if all(isinstance(cell, datetime.date) for cell in cells):
            has_time = any(isinstance(cell, datetime.datetime) for cell in cells)
            yield Written(name, "timestamp" if has_time else "date")
        elif name not in described:
            spelled = key_spellings(table, name)
            if differing := tuple(each for each in spelled.items() if each[0] != each[1]):
                are_whole = isinstance(site_labels(list(spelled))[0], int)
                yield Written(name, "whole key" if are_whole else "key", differing)
        elif set(texts) <= {"True", "False"}:
            yield Written(name, "boolean", tuple(zip(texts, map(str, cells), strict=True)))
        elif not described[name].categories:
            is_whole = all(re.fullmatch(r"[-+−]?\d+", text) for text in texts)
            yield Written(name, "whole" if is_whole else "real")


def forms_of(data: StudyData) -> tuple[Written, ...]:
    """A study that release 0.2.0 saved has no record of them, and is judged by its values."""
    guessed = (
        Written(each.name, "boolean" if each.categories else "real" if (own % 1).any() else "whole")
        for each, own in zip(data.inputs, data.sites.inputs.T, strict=True)
        if set(each.categories) <= {"True", "False"}
    )
    return data.written or tuple(guessed)


def key_spellings(table: Table, name: str) -> dict[str, str]:
    """For each key, the table's first spelling of it, with a decimal point for a comma."""
    column, found = table.labels[name], dict[str, str]()
    for text in (column.texts[code] for code in pd.unique(column.codes)):
        key = site_key(text, table.decimal)
        text = with_decimal_point(text) if table.decimal == "," else text
        found.setdefault(key, text if site_key(text) == key else key)
    # Whole numbers turn into floats wherever a column has had a gap.
    are_floats = all(
        text.removesuffix(".0") == key and "." not in key for key, text in found.items()
    )
    return {key: key for key in found} if are_floats else found
