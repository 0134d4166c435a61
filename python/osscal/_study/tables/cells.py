"""What the text of one cell means."""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

import numpy as np

from ..._support import Floats, Mask

MISSING = frozenset(
    {"", "NA", "na", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NULL", "null"}
    | {sign + nan for sign in ("", "-", "+") for nan in ("NaN", "nan", "NAN", "Nan")}
)
# What programs write in place of a result: Fortran's stars, C's NaNs, a spreadsheet's errors.
NO_RESULT = re.compile(
    r"\*{2,}|[+-]?([qs]?nan[qs]?(\(\w*\))?|1[.,]#(ind|inf|[qs]nan)\d*(e[+-]\d+)?)|#[a-z/0]+[!?]",
    re.IGNORECASE,
)

SAME = 1e-6  # of a value: single precision loses less

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.ASCII)
_LIMIT = re.compile(r"([<>]=?|[≤≥])\s*(.+)")
_BARE_EXPONENT = re.compile(r"^([+-]?\d?\.\d{3,})([+-][1-3]\d\d)$")
# A key such as 12E3 is a label; 1.2e4 and 1e+05 are numbers as programs write them.
_NUMERIC_KEY = re.compile(r"[+-]?(\d+|\d*\.\d+(e[+-]?\d{1,2})?|\d+\.|\d+e[+-]\d{1,2})", re.ASCII)
# Leading apostrophes count as part of the formula, so that the escape can be undone exactly.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")


def _with_marks_swapped(text: str) -> str:
    return text.translate({ord(","): ".", ord("."): ","})


def _plain_spelling(text: str, decimal: str) -> str:
    """Python's spelling of decimal commas, a typeset minus and Fortran's D exponent."""
    if decimal == ",":
        text = _with_marks_swapped(text)
    return text.lower().replace("−", "-").replace("d", "e")


def number(text: str, decimal: str = ".") -> float | None:
    """The value of a trimmed cell: NaN if it is missing, None if it is not a number."""
    if text in MISSING:
        return math.nan
    plain = _plain_spelling(text, decimal)
    return float(plain) if _NUMBER.fullmatch(plain) else None


def limit_in(text: str, decimal: str = ".") -> tuple[int, str]:
    """+1 or −1 for a censored value such as >8064 or <0.5, and else 0; and its number's text."""
    found = _LIMIT.fullmatch(text)
    value = number(found[2], decimal) if found else None
    if not found or value is None or not math.isfinite(value):
        return 0, text
    return (1 if found[1][0] in ">≥" else -1), found[2]


def is_packed(cell: object) -> bool:
    """Whether it holds a list: as text in brackets, or as an array."""
    if isinstance(cell, str):
        return cell.startswith("[")
    return isinstance(cell, list | tuple) or getattr(cell, "ndim", 0) > 0


def is_code(values: Floats, codes: Iterable[float]) -> Mask:
    found = np.zeros(len(values), dtype=bool)
    for code in codes:
        found |= np.abs(values - code) <= SAME * abs(code)
    return found


def with_exponent_letter(text: str) -> str:
    """Fortran drops the E to make room for three digits. 1.5-100 is more likely a range."""
    return _BARE_EXPONENT.sub(r"\1e\2", text)


def worded(cells: Iterable[str]) -> int:
    """How many are text, whatever the decimal mark."""
    return sum(number(cell) is None and number(cell, ",") is None for cell in cells)


def with_decimal_point(text: str) -> str:
    """A cell of a table with decimal commas, spelled to mean the same in one with points."""
    is_text = number(text, ",") is None and number(text) is None
    return text if is_text else _with_marks_swapped(text)


def site_key(cell: object, decimal: str = ".") -> str:
    """One spelling for 7, 7.0 and 007. Long integers keep every digit."""
    text = as_text(cell)
    plain = _plain_spelling(text, decimal)
    if not _NUMERIC_KEY.fullmatch(plain):
        return text
    digits = format(Decimal(plain), "f")
    return digits.rstrip("0").rstrip(".") if "." in digits else digits


def as_text(cell: object) -> str:
    """The trimmed text of a cell, the same whether it came from a text file or a typed one."""
    text = unicodedata.normalize("NFC", str(cell).strip())
    if isinstance(cell, datetime.datetime):
        return text.removesuffix(" 00:00:00")
    return text.capitalize() if text.lower() in ("true", "false") else text


def escape_formula(text: str) -> str:
    """Keep a spreadsheet from evaluating the text. A signed number is no formula."""
    is_formula = _FORMULA.match(text) and not _NUMERIC_KEY.fullmatch(text)
    return "'" + text if is_formula else text


def unescape_formula(text: str) -> str:
    return text[1:] if text[:1] == "'" and escape_formula(text[1:]) == text else text
