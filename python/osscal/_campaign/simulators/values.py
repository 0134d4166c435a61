"""The form in which a simulator gets each value: as the field table has it.

Release 0.2.0 gave the text "True", the key 7 for 007, a date as text and 3.0 for 3, and simulators
were written to suit. One whose code shows that keeps those *former* values. One that then fails its
first runs is tried with the other forms.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from _osscal_worker.reach import Reach, nested

from ..._study.data import Form
from ..columns import Columns, cells

# Given a whole number, these make an array of integers, which cuts off what is put in it.
_ARRAY_MAKERS = {"array", "asarray", "atleast_1d", "full", "repeat", "tile", "power", "Series"}
_ARRAY_MAKERS |= {f"{name}_like" for name in ("zeros", "ones", "empty", "full")}


def for_function(form: Form, column: NDArray[Any], is_former: bool) -> NDArray[Any]:
    if form == "whole":
        is_whole = ((column % 1 == 0) & (np.abs(column) < 2**53)).all()  # unless it is scattered
        return column.astype(np.int64) if is_whole and not is_former else column
    if form == "boolean":
        return cells(form, column) if is_former else column == "True"
    if form in ("key", "whole key"):
        both = cells(form, column)
        return pd.Series([each.value for each in both]).to_numpy() if is_former else both
    times = (pd.to_datetime(each, errors="coerce") for each in column.tolist())
    dates = [each.date() if form == "date" and pd.notna(each) else each for each in times]
    if is_former or pd.isna(np.array(dates)).any():  # a new site's key may be no date
        return column
    return np.array(dates, dtype=object)


def formerly_taken(
    columns: Columns, reach: Reach, annotations: Mapping[str, object], vectorized: bool
) -> Iterator[str]:
    """The columns for which a function seems to expect the former values."""
    codes = [code for function in reach.functions for code in nested(function.__code__)]
    mentioned = [each for code in codes for each in code.co_consts]
    groups = [
        each
        for each in (*mentioned, *reach.objects)
        if type(each) in (dict, tuple, set, frozenset, list)
    ]
    listed = [member for group in groups for member in group]
    texts = [each for each in (*mentioned, *listed) if type(each) is str]
    keys = [key for group in groups if type(group) is dict for key in group]
    keys += [key for group in mentioned if type(group) in (tuple, frozenset) for key in group]
    makes_arrays = any(_ARRAY_MAKERS.intersection(code.co_names) for code in codes)
    suits: dict[Form, bool] = {
        "whole": vectorized or makes_arrays or not codes,
        "boolean": any(text.lower() in ("true", "false") for text in texts),
        "whole key": any(type(key) is int for key in keys)
        and not any(re.fullmatch(r"0\d+", text) for text in texts),
        "date": any(re.match(r"\d{4}-\d\d", text) for text in texts),
        "key": False,
    }
    for each in columns.written:
        annotation = annotations.get(each.name)
        named = str(getattr(annotation, "__name__", annotation)).rpartition(".")[2]
        was = {"whole": "float", "whole key": "int", "key": ""}.get(each.form, "str")
        if named in ("int", "float", "str", "bool", "date", "datetime", "Timestamp"):
            is_former = named == was
        else:
            is_former = suits["date" if each.form == "timestamp" else each.form]
        yield from [each.name] * is_former


def other_choices(former: frozenset[str], *groups: set[str]) -> Iterator[frozenset[str]]:
    """What else may be given in its former form: each group turned about, and then all."""
    changes = [*groups, set().union(*groups)]
    choices = [former ^ change for change in changes] + [former | changes[-1]]
    return (each for each in dict.fromkeys(choices) if each != former)
