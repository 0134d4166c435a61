"""Delimited text, read in blocks.

Lines are screened here and parsed by pandas' C reader, which on its own would pad a short row in
silence and lose count of the lines.
"""

import bz2
import codecs
import csv
import gzip
import io
import lzma
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from .._errors import InputError, Notice
from .cells import MISSING, unescape_formula
from .header import Request
from .layout import WHITESPACE, Layout, detect_layout, split
from .table import Labels, Table, check_memory, join

_HEAD_CHARACTERS = 1 << 20
_BLOCK_CHARACTERS = 1 << 22
_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_BYTE_ORDER_MARKS = {  # UTF-32 first: its mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def marked_encoding(start: bytes) -> str:
    """The Unicode encoding that a file's first bytes show."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def read_text(path: Path, request: Request) -> Table:
    try:
        return _read(path, request, None)
    except UnicodeError:
        table = _read(path, request, "cp1252")
    used = [*request.names, *(text for column in table.labels.values() for text in column.texts)]
    doubtful = [text for text in used if not text.isascii()]
    if not doubtful:
        return table
    message = (
        f"{path} is not UTF-8 and was read as Windows-1252, which gives {doubtful[0]!r}. "
        "If that is garbled, save the file as UTF-8."
    )
    return replace(table, notices=(*table.notices, Notice("encoding_assumed", message)))


def _decompressed(raw: io.BufferedReader) -> IO[bytes]:
    for magic, module in _DECOMPRESSORS.items():
        if raw.peek(8).startswith(magic):
            stream: IO[bytes] = module.open(raw)
            return stream
    return raw


def _read(path: Path, request: Request, code_page: str | None) -> Table:
    with path.open("rb") as raw, _decompressed(raw) as binary:
        encoding = code_page or marked_encoding(binary.read(256))
        binary.seek(0)
        # Escapes keep apart the bytes that the code page leaves undefined.
        errors = "backslashreplace" if code_page else "strict"
        with io.TextIOWrapper(binary, encoding=encoding, errors=errors) as text:
            head = text.readlines(_HEAD_CHARACTERS)
            if any("\0" in line for line in head):
                raise InputError(f"{path} is not a table; save it as CSV, .xlsx or Parquet")
            layout = detect_layout(head, request, str(path))
            screen = _Screen(str(path), layout)
            blocks: list[Table] = []
            for records, lines in screen.blocks(chain(head[layout.header_line :], text)):
                blocks.append(_parse(records, lines, screen, request))
                share_read = raw.tell() / path.stat().st_size
                check_memory(str(path), screen.rows / share_read, len(layout.positions))
    if not blocks:
        raise InputError(f"{path} has a header and no rows; add the data")
    table = join(blocks)
    labels = {
        name: Labels(column.codes, tuple(unescape_formula(text).strip() for text in column.texts))
        for name, column in table.labels.items()
    }
    return replace(table, labels=labels, notices=screen.notices())


@dataclass
class _Screen:
    """Passes on the rows of data, and refuses those of the wrong width."""

    name: str
    layout: Layout
    rows: int = 0
    hash_rows: list[int] = field(default_factory=list)  # lines read although they start with #
    commented_rows: list[int] = field(default_factory=list)

    def blocks(self, lines: Iterable[str]) -> Iterator[tuple[list[str], list[int]]]:
        """Records, with the number of the line on which each starts."""
        separator, width = self.layout.separator, len(self.layout.header)
        remaining = enumerate(lines, start=self.layout.header_line + 1)
        records: list[str] = []
        numbers: list[int] = []
        size = 0
        for number, line in remaining:
            count = len(line.split()) if separator == WHITESPACE else line.count(separator) + 1
            is_plain = count == width and '"' not in line and (line[0].isalnum() or line[0] == "-")
            record = line if is_plain else self._inspect(line, number, remaining)
            if record:
                records.append(record)
                numbers.append(number)
                size += len(record)
                self.rows += 1
            if size > _BLOCK_CHARACTERS:
                yield records, numbers
                records, numbers, size = [], [], 0
        if records:
            yield records, numbers

    def _inspect(self, line: str, number: int, remaining: Iterator[tuple[int, str]]) -> str:
        """The whole record that starts with this line; "" for a comment or a blank row."""
        separator, width = self.layout.separator, len(self.layout.header)
        if self._is_comment(line.lstrip(" "), number):
            return ""
        taken = [line]

        def continued() -> Iterator[str]:
            yield line
            for _, more in remaining:
                taken.append(more)
                yield more
            raise csv.Error

        try:
            cells = split(continued(), separator)
        except csv.Error:
            raise InputError(
                f"{self.name}, line {number}: a quote is not closed; close it"
            ) from None
        if not any(cell.strip().strip("\x1a") for cell in cells):  # DOS ends a file with Ctrl-Z
            return ""
        if len(cells) < width or any(map(str.strip, cells[width:])):
            raise InputError(
                f"{self.name}, line {number}: {len(cells)} cells where the header has {width}; "
                "give each column one cell (NA if it is missing), quote text that holds the "
                "separator, and start a remark with #"
            )
        return "".join(taken)

    def _is_comment(self, line: str, number: int) -> bool:
        """A # starts a comment, except in a whole row that starts with #N/A or a key like #12."""
        if not line.startswith("#") or line.startswith(("#N/A", "#NA")):
            return False
        separator, width = self.layout.separator, len(self.layout.header)
        if len(split([line.lstrip("# ")], separator)) != width:
            return True
        is_comment = line[1:2] in " #"
        (self.commented_rows if is_comment else self.hash_rows).append(number)
        return is_comment

    def notices(self) -> tuple[Notice, ...]:
        found = []
        if self.commented_rows:
            found.append((self.commented_rows, 'start with "# " and were skipped as comments'))
        if 0 < len(self.hash_rows) < self.rows:
            found.append((self.hash_rows, 'start with "#" and no space, and were read as data'))
        return tuple(
            Notice("hash_rows", f"{self.name}: {len(at)} row(s) {fate}, first on line {at[0]}.")
            for at, fate in found
        )


def _parse(records: list[str], lines: list[int], screen: _Screen, request: Request) -> Table:
    layout = screen.layout
    rows = np.arange(screen.rows - len(lines), screen.rows)
    empty = Table(screen.name, "line", np.array(lines), rows, layout.header, {}, {}, layout.decimal)
    if not layout.positions:
        return empty
    frame = pd.read_csv(
        io.BytesIO("".join(records).encode()),
        sep=r"\s+" if layout.separator == WHITESPACE else layout.separator,
        header=None,
        usecols=list(layout.positions.values()),
        dtype={i: "category" for name, i in layout.positions.items() if name in request.labels},
        decimal=layout.decimal,
        na_values=list(MISSING),
        keep_default_na=False,
        skipinitialspace=True,
        float_precision="round_trip",
        low_memory=False,
    )
    if len(frame) != len(lines):
        raise InputError(f"{screen.name}: stray quotes from line {lines[0]} on; remove them")
    return empty.filled_with({n: frame[i] for n, i in layout.positions.items()}, request.numbers)
