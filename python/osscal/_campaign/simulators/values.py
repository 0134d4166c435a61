"""The form in which a simulator gets each value: as the field table has it.

Release 0.2.0 gave the text "True", the key 7 for 007, a date as text and 3.0 for 3, and simulators
were written to suit. One whose code shows that keeps those *former* values. One that then fails its
first runs is tried with the other forms.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from _osscal_worker.reach import Reach, cells_of, globals_of, nested

from ..._study.data import Form, Written, site_labels
from ..columns import cells

# Given a whole number, NumPy makes an array of integers, which cuts off what is put in it. Its
# ufuncs and these make none that matters.
_HARMLESS = {"where", "interp", "clip", "sum", "mean", "min", "max", "random", "round", "linspace"}
_HARMLESS |= {"isclose", "allclose", "any", "all", "errstate", "float64", "dtype", "size", "shape"}
_HARMLESS |= {*dir(list), *dir(str)}  # far more often those than NumPy's
_INTEGER_UFUNCS = {"power", "pow", "reciprocal"}
_LARGEST_TABLE = 100_000  # of keys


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
    written: Iterable[Written], reach: Reach, annotations: Mapping[str, object], vectorized: bool
) -> Iterator[str]:
    """The columns for which a function seems to expect the former values."""
    names = {n for f in reach.functions for code in nested(f.__code__) for n in code.co_names}
    for each in written:
        annotation = annotations.get(each.name)
        named = str(getattr(annotation, "__name__", annotation)).rpartition(".")[2]
        if each.form == "real":
            continue
        if named in ("int", "float", "str", "bool", "date", "datetime", "Timestamp"):
            is_former = named == {"whole": "float", "whole key": "int", "key": ""}.get(
                each.form, "str"
            )
        elif each.form == "whole":
            is_former = vectorized or not reach.functions or any(map(_makes_arrays, names))
        elif each.form == "boolean":
            folded = {"true", "false", "TRUE", "FALSE"} if names & {"lower", "upper"} else set()
            is_former = not _mentioned(reach).isdisjoint({"True", "False", *folded})
        elif each.form in ("date", "timestamp"):
            is_former = any(re.match(r"\d{4}-\d\d", str(text)) for text in _mentioned(reach))
        else:
            found, spelled = _mentioned(reach, with_arrays=True), dict(each.spellings)
            is_former = found.isdisjoint(spelled.values()) and all(
                not found.isdisjoint([key, *site_labels([key])]) for key in spelled
            )
        yield from [each.name] * is_former


def _makes_arrays(name: str) -> bool:
    found = vars(np).get(name)
    is_maker = callable(found) and not isinstance(found, np.ufunc) and name not in _HARMLESS
    return is_maker or name in (*_INTEGER_UFUNCS, "Series", "r_", "c_")


def _mentioned(reach: Reach, with_arrays: bool = False) -> set[object]:
    """The texts in a function's code and data, and the whole numbers in its tables."""
    loose = [c for f in reach.functions for code in nested(f.__code__) for c in code.co_consts]
    loose += [v for f in reach.functions for v in (globals_of(f) | cells_of(f)).values()]
    loose += [value for _, _, value in reach.settings]
    found: set[object] = {each for each in loose if type(each) is str}
    for each in (*loose, *reach.objects):
        members: Iterable[object] = ()
        if type(each) is dict:
            members = [*each, *(value for value in each.values() if type(value) is str)]
        elif type(each) in (tuple, list, set, frozenset):
            members = each
        elif with_arrays and type(each) is np.ndarray and each.dtype.kind in "iOU":
            members = each.ravel()[:_LARGEST_TABLE].tolist()
        found.update(member for member in members if type(member) in (str, int))
    return found


def other_choices(former: frozenset[str], *groups: set[str]) -> Iterator[frozenset[str]]:
    """What else may be given in its former form: each group turned about, and then all."""
    changes = [*groups, set().union(*groups)]
    choices = [former ^ change for change in changes] + [former | changes[-1]]
    return (each for each in dict.fromkeys(choices) if each != former)
