"""Positions on a curve: numbers, or dates as days from 1970-01-01 in UTC."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._support import Floats, InputError
from .data import Along
from .tables import Table
from .tables.cells import MISSING, as_text, number

_MICROSECONDS_A_DAY = 86_400e6
_YEAR_FIRST = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?\b|\d{4}-\d\d(-\d\dT|$)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)\b,?(.*)")
# A month's name leaves no doubt of the order, and nor does a clock with AM or PM.
_WORDED = re.compile(
    r"(\d\d?[ -][a-z]{3,9}|[a-z]{3,9} \d\d?),?[ -]\d{4}\b|\d{4}-.*[ap]m$", re.IGNORECASE
)
_NO_DATE = "is no date such as 2024-01-31; correct it"


def _is_date(text: str) -> bool:
    return any(form.match(text) for form in (_YEAR_FIRST, _YEAR_LAST, _WORDED))


def _year_first(texts: Sequence[str]) -> list[str]:
    """Dots put the day first. With slashes or dashes, a day above 12 has to show the order."""
    found = {text: match for text in texts if (match := _YEAR_LAST.match(text))}
    unsure = [match for match in found.values() if match[2] != "."]
    day_first, month_first = ([m[0] for m in unsure if int(m[i]) > 12] for i in (1, 3))
    remedy = "write the dates as 2024-01-31"
    for match in (match for match in found.values() if len(match[4]) < 4):
        raise _Unclear(match[0], f"is no date with a year of four digits; {remedy}")
    if day_first and month_first:
        raise _Unclear(
            month_first[0], f"has the month first, and {day_first[0]!r} the day; {remedy}"
        )
    for match in (m for m in unsure if not day_first + month_first and int(m[1]) != int(m[3])):
        raise _Unclear(match[0], f"may have the day or the month first; {remedy}")
    order = r"\4-\1-\3\5" if month_first else r"\4-\3-\1\5"
    turned = {t: m.expand(r"\4-\3-\1\5" if m[2] == "." else order) for t, m in found.items()}
    return [turned.get(text, text) for text in texts]


class _Unclear(InputError):
    def __init__(self, text: str, problem: str) -> None:
        super().__init__(f"{text[:40]!r} {problem}")
        self.text = text


def _days(texts: Sequence[str]) -> Floats:
    """NaN for "". The texts are distinct, so there are few."""
    spelled = pd.Series(_year_first(texts), dtype=object)
    days = np.full(len(texts), np.nan)
    for form, style in ((_YEAR_FIRST, "ISO8601"), (_WORDED, "mixed")):
        own = np.array([bool(form.match(text)) for text in spelled], dtype=bool) & np.isnan(days)
        times = pd.to_datetime(spelled[own], format=style, utc=True, errors="coerce")
        days[own] = _counted_in_days(times.dt.tz_localize(None).to_numpy())
    for text in (text for text, day in zip(texts, days, strict=True) if text and np.isnan(day)):
        raise _Unclear(text, _NO_DATE)
    return days


def _counted_in_days(times: NDArray[Any]) -> Floats:
    ticks = times.astype("datetime64[us]").astype(np.int64)
    return np.where(np.isnat(times), np.nan, ticks / _MICROSECONDS_A_DAY)


def holds_dates(table: Table, name: str) -> bool:
    """More dates than numbers, so that a stray cell is refused as what it is."""
    texts = [text for text in table.labels[name].used if text] if name in table.labels else []
    dates = sum(map(_is_date, texts))
    return dates > 0 and dates > sum(number(text, table.decimal) is not None for text in texts)


def positions_in(table: Table, name: str, is_date: bool) -> Floats:
    """(rows,) NaN where a cell is missing."""
    if name in table.numbers:
        return table.numbers[name]
    cells = table.labels[name]
    if not is_date:
        return table.to_numbers(name, cells) + 0.0  # no negative zero
    codes, used = pd.factorize(cells.codes)
    texts = [cells.texts[code] for code in used]
    try:
        return _days(texts)[codes]
    except _Unclear as error:
        raise table.error((codes == texts.index(error.text)).argmax(), name, str(error)) from None


def as_positions(values: object, along: Along | None = None) -> Floats:
    """From an array of numbers, dates or their texts, in its shape. NaN where one is missing.

    With `along` they must be of its kind.
    """
    array = np.asarray(values)
    if array.dtype.kind in "iuf":
        positions, is_date = array.astype(np.float64), False
    elif array.dtype.kind == "M":
        positions, is_date = _counted_in_days(array), True
    else:
        codes, cells = pd.factorize(array.astype(object).ravel())
        texts = ["" if text in MISSING else text for text in map(as_text, cells)] + [""]
        is_date = any(map(_is_date, texts))
        for text in (text for text in texts if not is_date and number(text) is None):
            raise InputError(f"{text[:40]!r} is neither a number nor a date; correct it")
        distinct = _days(texts) if is_date else np.array(list(map(number, texts)))
        positions = distinct[codes].reshape(array.shape)
    if along and along.is_date != is_date and not np.isnan(positions).all():
        own, other = ("dates", "numbers") if along.is_date else ("numbers", "dates")
        raise InputError(
            f"the tests have {own} for {along.name!r}, and these are {other}; give {own}"
        )
    return positions


def for_users(positions: Floats, along: Along) -> NDArray[Any]:
    """Floats, or datetime64 to the microsecond."""
    if not along.is_date:
        return positions
    return np.asarray(np.round(positions * _MICROSECONDS_A_DAY).astype("datetime64[us]"))
