"""Finds a table of curves among all else that a solver prints."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..._study.tables import Request
from ..._study.tables.cells import number
from ..._study.tables.layout import WHITESPACE, split
from ..._support import counted, listed
from ..columns import Columns
from ..curves import curve_request
from ..outcomes import RunFailure
from .printed import no_number, printed_number

_GAPS = "  "  # of a header whose names have spaces in them, above aligned numbers
_SEPARATORS = (",", "\t", ";", "|", WHITESPACE, _GAPS)
_FOR_DISPLAY = re.compile(r"\f|\x1b\[[\d;]*m")  # page breaks and colours
_COMMENT_MARK = re.compile(r"^ *([#%!*$]+|//)[ \t]*")
_UNIT = re.compile(r"\s+([(\[][^()\[\]]*[)\]])")
_CLOCK = re.compile(r"(?<=\d) (?=\d\d:\d\d)")  # after its date
_RUN_TOGETHER = re.compile(r"(?<=\d)(?=-\d*\.\d)")  # a minus takes the gap in a Fortran format
_DATE = re.compile(r"\d+([-/.])\d+\1\d+|\d{4}-\d\d$")
_WORD = re.compile(r"\W*[^\W\d_]")
_FILLED = re.compile(r"[^\W_]|\s\.\.\.\s")  # neither blank nor a rule

Rows = list[list[Any]]  # the position, as a number or a date's text, and then the outputs


@dataclass(frozen=True)
class _Header:
    separator: str
    width: int
    names: tuple[str, ...]  # the position's, and those of the outputs that it has
    places: tuple[int, ...]


def in_table(text: str, columns: Columns, where: str) -> dict[str, Any]:
    """The positions and the outputs. A wide table may be printed in several parts."""
    request, lines = curve_request(columns), _FOR_DISPLAY.sub("", text).split("\n")
    parts: dict[tuple[str, ...], Rows] = {}
    headers: list[_Header] = []  # the ways to read the last header, until a row shows which
    above, marks = "", set[str]()  # the last other text since then, and the decimal marks
    is_set_apart = False  # that text, by a blank line
    for count, line in enumerate(lines, 1):
        if not _FILLED.search(line):
            continue
        place, (header, cells) = f"line {count} of {where}", _fitting(line, headers)
        if header and (row := _row(cells, header, place, marks)):
            rows = parts.get(header.names, [])
            ends = [*rows[:1], *rows[-1:], row]
            if above and _heads_another(above, header, request, ends, is_set_apart):
                headers = []
                continue
            parts.setdefault(header.names, rows).append(row)
            headers, above = [header], ""
        elif found := list(_headers(line, request, columns.results)):
            headers, above = found, ""
        elif not header and not above and (_are_numbers(cells) or _is_marked(cells, headers)):
            raise RunFailure(
                f"{place} has {counted(len(cells), 'cell')} under a header of "
                f"{headers[-1].width}: {line.strip()[:80]!r}"
            )
        else:
            above, is_set_apart = line, not lines[count - 2].strip()
    if not parts:
        raise RunFailure(_why_none(lines, columns, where))
    return _joined([pd.DataFrame(rows, columns=names) for names, rows in parts.items()])


def _cells(line: str, separator: str) -> list[str]:
    if separator not in (WHITESPACE, _GAPS):
        return [cell.strip() for cell in split([line], separator)]
    return split([_RUN_TOGETHER.sub(" ", _CLOCK.sub("T", line))], WHITESPACE)


def _value(cell: str) -> float | None:
    return number(cell, ",") if "," in cell else printed_number(cell)


def _are_numbers(cells: list[str]) -> bool:
    return sum(map(bool, cells)) > 1 and None not in map(_value, cells)


def _is_marked(cells: list[str], headers: Sequence[_Header]) -> bool:
    """A whole row, with a flag before or after it. To pass over it would lose a point."""
    own = cells[1:] if cells and not _FILLED.search(cells[0]) else cells
    return (
        len(cells) > 1 and len(own) >= headers[-1].width and _are_numbers(own[: headers[-1].width])
    )


def _namings(line: str) -> Iterator[tuple[str, list[str]]]:
    """The ways in which a line may name columns."""
    line = _COMMENT_MARK.sub("", line)
    for separator in _SEPARATORS:
        if separator == _GAPS:
            cells = re.split(r"\s{2,}", line.strip())
        else:
            cells = _cells(_UNIT.sub(r"\1", line) if separator == WHITESPACE else line, separator)
        while cells and not cells[-1]:
            cells.pop()
        if len(cells) > 1 and all(not cell or number(cell) is None for cell in cells):
            yield separator, cells


def _headers(line: str, request: Request, results: Sequence[str]) -> Iterator[_Header]:
    for separator, cells in _namings(line):
        found = request.candidates(cells)
        names = tuple(name for name in results if name in found)
        if len(names) > 1 and names[0] == results[0]:
            for name in (name for name in names if len(found[name]) > 1):
                raise RunFailure(f"its table has several columns for {name!r}: {line.strip()!r}")
            yield _Header(separator, len(cells), names, tuple(found[name][0] for name in names))


def _fitting(line: str, headers: Sequence[_Header]) -> tuple[_Header | None, list[str]]:
    """The first header of the line's width, and the line's cells. R and pandas number the rows in
    a column that has no name."""
    if not headers or line.lstrip().startswith(("#", "%", "!")):
        return None, []
    ways = [(header, _cells(line, header.separator)) for header in headers]
    numbered = [(header, cells[1:]) for header, cells in ways if cells and cells[0].isdecimal()]
    for header, cells in ways:
        if len(cells) >= header.width and not any(cells[header.width :]):
            return header, cells
    fitting = (way for way in numbered if len(way[1]) == way[0].width)
    return next(fitting, (None, ways[-1][1]))


def _row(cells: list[str], header: _Header, place: str, marks: set[str]) -> list[Any] | None:
    """None for words, such as units or a message. `marks` gains the decimal ones."""
    own = [cells[i] for i in header.places]
    row: list[Any] = list(map(_value, own))
    if is_dated := row[0] is None and bool(_DATE.match(own[0])):
        row[0] = own[0]
    if None not in row:
        if not is_dated and not np.isfinite(row[0]) and np.isfinite(row[1:]).any():
            raise RunFailure(f"{place} has values, but no {header.names[0]!r}")
        marks |= {",", "."}.intersection("".join(own[is_dated:]))
        if len(marks) > 1:
            raise RunFailure(f"by {place}, its numbers have had both points and commas")
        return row if any(own) else None
    if "..." in own:
        raise RunFailure(f"{place} stands for rows that were left out; print them all")
    is_spaced = header.separator in (WHITESPACE, _GAPS)
    if row[0] is None and all(each is None or np.isnan(each) or each == 1 for each in row[1:]):
        return None
    if (is_spaced or row[0] is None) and (_WORD.match(cells[0]) or all(map(_WORD.match, own[1:]))):
        return None
    raise no_number(header.names[bad := row.index(None)], own[bad], f"on {place}")


def _heads_another(
    above: str, header: _Header, request: Request, rows: Rows, is_set_apart: bool
) -> bool:
    """Whether words among the rows start another table of this width, and are no message.

    `rows` are the first, the last and the next.
    """
    alike = [cells for _, cells in _namings(above) if len(cells) == header.width]
    if any(header.names[0] in request.candidates(cells) for cells in alike):
        return True
    if not alike or len(rows) < 3:
        return False
    if is_set_apart:
        return True
    first, last, new = (row[0] for row in rows)
    if any(isinstance(each, str) for each in (first, last, new)):
        return not isinstance(new, str)
    return bool(first != last and not 0 <= (new - last) / (last - first) <= 1)


def _joined(parts: list[pd.DataFrame]) -> dict[str, Any]:
    """Side by side if they have the same positions, and else one after another."""
    whole = pd.concat([parts[0], *(part.iloc[:, 1:] for part in parts[1:])], axis=1)
    if not whole.columns.is_unique or not all(whole.iloc[:, 0].equals(p.iloc[:, 0]) for p in parts):
        whole = pd.concat(parts)
    return {str(name): column.to_numpy() for name, column in whole.items()}


def _why_none(lines: list[str], columns: Columns, where: str) -> str:
    lacking = (
        f"{where} has no table whose header names {columns.results[0]!r} and an output "
        f"({listed(columns.outputs, 3)}), above rows of numbers"
    )
    for line, below in pairwise(filter(_FILLED.search, lines)):
        for separator, names in _namings(line):
            if _are_numbers(cells := _cells(below, separator)) and len(cells) >= len(names):
                return f"{lacking}; map the solver's {listed(map(repr, names), 8)} under rename"
    return lacking
