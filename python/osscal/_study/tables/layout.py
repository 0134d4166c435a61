"""How a text file is laid out: its separator, header line and decimal mark."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, pairwise

from ..._support import InputError
from .cells import number, unescape_formula, worded
from .header import SEARCHED_ROWS, Request
from .shapes import located

WHITESPACE = " "
_SEPARATORS = (",", "\t", ";", "|", WHITESPACE)
_REMARK = re.compile(r"\s*(%|#(?!N/?A|[A-Z/0]+[!?]))")  # and no spreadsheet's error, like #DIV/0!
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
_COMMA_NUMBER = re.compile(r"[+\-−]?\d*,\d+([eEdD][+-]?\d+)?")
_POINT_NUMBER = re.compile(r"[+\-−]?\d*\.\d+([eEdD][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+\-−]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class Layout:
    separator: str
    header_line: int  # from 1
    header: tuple[str, ...]  # a name for each cell of a row, "" for R's row names
    positions: dict[str, int]  # of the requested columns
    decimal: str
    row_names_assumed: bool
    sample: Sequence[Sequence[str]]  # the cells of the first rows


def split(lines: Iterable[str], separator: str) -> list[str]:
    """The cells of the first record. A quoted cell may draw on further lines."""
    rest = iter(lines)
    first = next(rest, "")
    if separator == WHITESPACE:
        return [quoted or bare for quoted, bare in _WORD.findall(first)]
    records = csv.reader(chain([first], rest), delimiter=separator, skipinitialspace=True)
    if len(first) <= (limit := csv.field_size_limit()):
        return next(records, [])
    csv.field_size_limit(len(first))  # for a whole curve in one cell; it is the interpreter's
    try:
        return next(records, [])
    finally:
        csv.field_size_limit(limit)


def detect_layout(
    head: Sequence[str], request: Request, name: str, columns: Sequence[str] = ()
) -> Layout:
    """The layout of a file that starts with the lines `head`. `columns` stand for its header."""
    if columns:
        line, separator, width = _first_row(head, len(columns), name)
        header, last_line = [*columns, *[""] * (width - len(columns))], line
    else:
        line, separator = _find_header(head, request, name)
        header, last_line = _names(head, line, separator), line + _height(head, line, separator)
    sample = list(islice(_records(head, last_line, separator), 1000))
    is_quoted = all(text.startswith('"') for text in head[line : last_line + 1])
    # In bare CSV, the extra cell is as likely to come from a decimal comma.
    has_row_names = (is_quoted or separator != ",") and _has_row_names(header, sample)
    if has_row_names:
        header = ["", *header]
    top = (split([text], separator) for text in head[: line + SEARCHED_ROWS])
    rows = enumerate(([cell.strip() for cell in cells] for cells in top), 1)
    positions = located(request, header, name, "line", line + 1, rows)
    cells = [
        row[i].strip().lstrip("<>=≤≥ ")
        for row in sample
        for i in positions.values()
        if i < len(row)
    ]
    decimal, is_guess = decimal_mark(cells, separator), has_row_names and not is_quoted
    return Layout(separator, last_line, tuple(header), positions, decimal, is_guess, sample)


def _first_row(head: Sequence[str], named: int, name: str) -> tuple[int, str, int]:
    """The first line with a number among enough cells, its separator, and how many it has."""
    for line, text in enumerate(head[:SEARCHED_ROWS]):
        ways = []
        for separator in () if _REMARK.match(text) else _SEPARATORS:
            cells = [cell.strip().replace(",", ".") for cell in split([text], separator)]
            words = sum(bool(cell) and number(cell) is None for cell in cells)
            if len(cells) >= named and words < sum(map(bool, cells)):
                ways.append((words, separator, len(cells)))
        if ways:
            return line, *min(ways, key=lambda way: way[0])[1:]
    raise InputError(f"{name} has no row of {named} cells with a number; correct its `columns`")


def _height(head: Sequence[str], line: int, separator: str) -> int:
    """The lines that a header takes: more than one where a quoted name holds a line break."""
    rest = iter(head[line : line + 20])
    split(rest, separator)
    return len(head[line : line + 20]) - len(list(rest))


def _names(head: Sequence[str], line: int, separator: str) -> list[str]:
    first = re.sub(r"^\s*[#%] +", "", head[line])  # NumPy writes its header as a comment
    cells = split([first, *head[line + 1 : line + 20]], separator)
    return [unescape_formula(cell.strip()).strip() for cell in cells]


def named_width(header: Sequence[str]) -> int:
    """The cells that a row must have: it may omit columns without a name at its end."""
    return max((i + 1 for i, name in enumerate(header) if name), default=0)


def _records(head: Sequence[str], start: int, separator: str) -> Iterator[list[str]]:
    for line in islice(head, start, None):
        if not line.lstrip().startswith("#"):
            cells = split([line], separator)
            if any(map(str.strip, cells)):
                yield cells


def _find_header(head: Sequence[str], request: Request, name: str) -> tuple[int, str]:
    """The line and separator that show the most requested names.

    A title may mention the names too, so among equals the header is the one with data of its own
    width below it. Where no name is found the widest line stands in, for the error message.
    Where none is asked for, it is the one with the most words.
    """
    best: tuple[tuple[int, ...], int, str] | None = None
    required = len(request.names) - len(request.optional)
    enough = required if required > 1 else len(request.names)
    for line, text in enumerate(head[:SEARCHED_ROWS]):
        for separator in _SEPARATORS if text.strip() else ():
            if separator not in text and separator not in (",", WHITESPACE):
                continue
            names = _names(head, line, separator)
            found = len(request.candidates(names))
            if best and found < best[0][0]:
                continue
            below = next(_records(head, line + _height(head, line, separator), separator), [])
            fits = named_width(names) <= len(below) and not any(
                map(str.strip, below[len(names) + 1 :])
            )
            fits = fits and not (found and len(request.candidates(below)) == found)
            rank = (
                found,
                fits,
                len(names) > 1,
                separator != WHITESPACE,
                0 if found else len(names) if request.names else worded(names),
            )
            if best is None or rank > best[0]:
                best = (rank, line, separator)
        if best and best[0][0] >= max(enough, 1) and best[0][1]:
            break
    if best is None:
        raise InputError(f"{name} is empty; it needs a header and a row of data")
    return best[1], best[2]


def _has_row_names(header: list[str], sample: list[list[str]]) -> bool:
    """R's write.table gives each row a distinct name, and the header no cell for it."""
    if not sample or any(len(row) != len(header) + 1 or not row[-1].strip() for row in sample):
        return False
    first = [row[0].strip() for row in sample]
    if all(map(str.isdecimal, first)):
        return all(int(a) < int(b) for a, b in pairwise(first))
    return len(set(first)) == len(first) and not any(map(_POINT_NUMBER.fullmatch, first))


def decimal_mark(cells: list[str], separator: str) -> str:
    """A comma only where the file shows it: 1,234 alone could be a thousand."""
    commas = [cell for cell in cells if "," in cell and _COMMA_NUMBER.fullmatch(cell)]
    points = sum(1 for cell in cells if _POINT_NUMBER.fullmatch(cell))
    if separator == ";":
        return "," if len(commas) >= points else "."
    return "," if len(commas) > points and not all(map(_THOUSANDS.fullmatch, commas)) else "."
