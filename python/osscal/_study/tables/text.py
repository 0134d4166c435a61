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
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, count
from pathlib import Path
from typing import IO, Any, Self

import numpy as np
import pandas as pd

from ..._support import InputError, Ints, Notice
from .body import Body
from .cells import MISSING, unescape_formula
from .header import NAMING, Request
from .layout import WHITESPACE, Layout, detect_layout, named_width, split
from .summaries import WORD
from .table import Table, check_memory

_HEAD_CHARACTERS = 1 << 20
_BLOCK_CHARACTERS = 1 << 22
# Before 3.1, pandas may misread a float's last digit; from 3.1 the option is deprecated.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"\xfd7zXZ": lzma}
_DECOMPRESSORS |= {b"BZh%d" % level: bz2 for level in range(1, 10)}
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 932, 936, 949, 950)]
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


def read_text(path: Path, request: Request, columns: tuple[str, ...] = ()) -> Table:
    try:
        return _read(path, request, columns, None)
    except UnicodeError:
        code_page = _code_page(path, request)
        table = _read(path, request, columns, code_page)
    used = [*request.names, *(text for column in table.labels.values() for text in column.texts)]
    doubtful = [text for text in used if not text.isascii()]
    if not doubtful:
        return table
    message = (
        f"{path} is not UTF-8 and was read as {code_page}, which gives {doubtful[0]!r}. "
        "If that is garbled, save the file as UTF-8."
    )
    return replace(table, notices=(*table.notices, Notice("encoding_assumed", message)))


def _code_page(path: Path, request: Request) -> str:
    """The one in which the file spells the most requested names; by default the Western one."""
    with path.open("rb") as raw, _decompressed(raw) as binary:
        head = binary.read(1 << 16)
    names = [name.casefold() for name in (*request.names, *dict(request.rename))]
    texts = {page: head.decode(page, "replace").casefold() for page in _CODE_PAGES}
    return max(texts, key=lambda page: sum(name in texts[page] for name in names))


def _decompressed(raw: io.BufferedReader) -> IO[bytes]:
    for magic, module in _DECOMPRESSORS.items():
        if raw.peek(8).startswith(magic):
            stream: IO[bytes] = module.open(raw)
            return stream
    return raw


def text_lines(path: Path) -> list[str]:
    """Of a file that holds little but numbers, so that its code page does not matter."""
    with path.open("rb") as raw, _decompressed(raw) as binary:
        content = binary.read()
    return content.decode(marked_encoding(content[:256]), "replace").splitlines()


def _read(path: Path, request: Request, columns: tuple[str, ...], code_page: str | None) -> Table:
    with path.open("rb") as raw, _decompressed(raw) as binary:
        encoding = code_page or marked_encoding(binary.read(256))
        binary.seek(0)
        # Escapes keep apart the bytes that the code page leaves undefined.
        errors = "backslashreplace" if code_page else "strict"
        with io.TextIOWrapper(binary, encoding=encoding, errors=errors) as text:
            head = text.readlines(_HEAD_CHARACTERS)
            if any("\0" in line for line in head):
                raise InputError(f"{path} is not a table; save it as CSV, .xlsx or Parquet")
            layout = detect_layout(head, request, str(path), columns)
            empty = Table.empty(str(path), "line", layout.header, layout.decimal)
            body = Body(empty, layout.positions, request, layout.sample)
            screen = _Screen(str(path), layout, body)
            for block in screen.blocks(head[layout.header_line :], text):
                _parse(block, screen, request)
                share_read = raw.tell() / path.stat().st_size
                check_memory(str(path), screen.rows / share_read, len(layout.positions))
    if not screen.rows:
        raise InputError(f"{path} has a header and no rows; add the data")
    table = body.table()
    labels = {
        name: replace(column, texts=tuple(unescape_formula(text).strip() for text in column.texts))
        for name, column in table.labels.items()
    }
    return replace(table, labels=labels, notices=(*screen.notices(), *table.notices))


def _next_lines(text: IO[str]) -> list[str]:
    """One large read: `readlines` would call the decompressor for every few lines."""
    block = text.read(_BLOCK_CHARACTERS) + text.readline()
    lines = block.splitlines(keepends=True)
    if all(line[-1] == "\n" for line in lines):
        return lines
    # The last line has no end, or `splitlines` took another character for one.
    return [line + "\n" for line in block.removesuffix("\n").split("\n")]


@dataclass(frozen=True, eq=False)
class _Block:
    records: list[str]
    lines: Ints  # the line on which each starts
    content: bytes  # all of them
    shapes: set[str]  # their lines less the numbers: few differ, so a search of these is quick

    @classmethod
    def of(cls, records: list[str], lines: Ints) -> Self:
        content = "".join(records).encode()
        rest = content.translate(None, b"0123456789.+-").decode()
        return cls(records, lines, content, set(rest.removesuffix("\n").split("\n")))


@dataclass
class _Screen:
    """Passes on the rows of data, and refuses those of the wrong width."""

    name: str
    layout: Layout
    body: Body
    rows: int = 0
    hash_rows: list[int] = field(default_factory=list)  # lines read although they start with #
    commented_rows: list[int] = field(default_factory=list)

    @cached_property
    def least_width(self) -> int:
        return named_width(self.layout.header)

    def blocks(self, lines: list[str], rest: IO[str]) -> Iterator[_Block]:
        start = self.layout.header_line + 1
        while lines := lines or _next_lines(rest):
            block = _Block.of(lines, np.arange(start, start + len(lines)))
            if self._is_plain(block):
                start += len(lines)
            else:
                records, numbers, start = self._sift(lines, rest, start)
                block = _Block.of(records, numbers)
            if block.records:
                self.rows += len(block.records)
                yield block
            lines = []

    def _is_plain(self, block: _Block) -> bool:
        """No quotes, comments or blank rows, and the header's width throughout."""
        separator, lines, shapes = self.layout.separator, block.records, block.shapes
        if separator == WHITESPACE:
            widths = {len(line.split()) for line in lines}
        else:
            widths = {shape.count(separator) + 1 for shape in shapes}
        starts = {line[0] for line in lines}
        if " " in starts:
            starts = {line.lstrip(" ")[:1] for line in lines}
        return (
            widths == {len(self.layout.header)}
            and all(start.isalnum() or start in ("-", "+", ".") for start in starts)
            and not any('"' in shape for shape in shapes)
        )

    def _sift(self, lines: list[str], rest: IO[str], start: int) -> tuple[list[str], Ints, int]:
        """The records among the lines, their line numbers, and the next line's number."""
        counter = count(start)
        block, beyond = zip(lines, counter, strict=False), zip(rest, counter, strict=False)
        records = {n: self._inspect(line, n, chain(block, beyond)) for line, n in block}
        numbers = [number for number, record in records.items() if record]
        return [records[n] for n in numbers], np.array(numbers, dtype=np.int64), next(counter)

    def _inspect(self, line: str, number: int, remaining: Iterator[tuple[str, int]]) -> str:
        """The whole record that starts with this line; "" for a comment or a blank row."""
        separator, width = self.layout.separator, len(self.layout.header)
        if self._is_comment(line.lstrip(" "), number):
            return ""
        taken = [line]

        def continued() -> Iterator[str]:
            yield line
            for more, _ in remaining:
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
        if len(cells) < self.least_width or any(map(str.strip, cells[width:])):
            if self.body.takes_note(cells, number):  # an empty row keeps its place in the count
                return separator.join(["NA"] * width) + "\n"
            raise InputError(
                f"{self.name}, line {number}: {len(cells)} cells where the header has {width}; "
                "give each column one cell (NA if it is missing), quote text that holds the "
                "separator, and start a remark with #"
                + f"; or {NAMING}"
                * (number < self.layout.header_line + 3)
            )
        return "".join(taken)

    def _is_comment(self, line: str, number: int) -> bool:
        """A # starts a comment, except in a whole row that starts with #N/A or a key like #12."""
        if not line.startswith("#") or line.startswith(("#N/A", "#NA")):
            return False
        separator, width = self.layout.separator, len(self.layout.header)
        cells = split([line.lstrip("# ")], separator)
        if len(cells) != width or self.body.is_heading(cells):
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
        notices = [
            Notice("hash_rows", f"{self.name}: {len(at)} row(s) {fate}, first on line {at[0]}.")
            for at, fate in found
        ]
        if self.layout.row_names_assumed:
            message = (
                f"{self.name}: each row has {len(self.layout.header)} cells, one more than the "
                "header. The first was taken for a row name, as R writes it."
            )
            notices.append(Notice("row_names_assumed", message))
        return tuple(notices)


def _parse(block: _Block, screen: _Screen, request: Request) -> None:
    """Adds the records to the screen's body."""
    layout, records, lines = screen.layout, block.records, block.lines

    def cells_of(rows: Ints) -> Iterator[list[str]]:
        return (split([records[row]], layout.separator) for row in rows)

    columns = _columns(block.content, layout, request) if layout.positions else {}
    if any(len(column) != len(lines) for column in columns.values()):
        raise InputError(f"{screen.name}: stray quotes from line {lines[0]} on; remove them")
    worded = []
    if request.lenient and WORD.search("\n".join(block.shapes)):
        worded = [row for row, record in enumerate(records) if WORD.search(record)]
    screen.body.add(columns, lines, cells_of, np.array(worded, dtype=np.int64))


def _columns(content: bytes, layout: Layout, request: Request) -> dict[str, pd.Series]:
    frame = pd.read_csv(
        io.BytesIO(content),
        sep=r"\s+" if layout.separator == WHITESPACE else layout.separator,
        header=None,
        usecols=list(layout.positions.values()),
        # As categories, pandas 3.1 would read 007 as 7.
        dtype={i: object for name, i in layout.positions.items() if name in request.labels},
        decimal=layout.decimal,
        na_values=list(MISSING),
        keep_default_na=False,
        skipinitialspace=True,
        low_memory=False,
        **EXACT_FLOATS,
    )
    return {name: frame[i] for name, i in layout.positions.items()}
