"""Choosing a reader by what a source holds, not by its file name."""

import csv
import lzma
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np

from ..._support import InputError
from .cells import number
from .header import Request
from .sources import File, Source, parts_of
from .table import Labels, Table, stack
from .text import read_text
from .typed import read_frame, read_parquet
from .units import differing_units
from .workbook import read_excel

FILE_COLUMN = (
    "file"  # a label of the tests that, if they have no such column, tells their files apart
)
# What the decompressors and parsers raise on a damaged file; XML errors are SyntaxErrors.
_DAMAGE = (EOFError, KeyError, SyntaxError, ValueError, csv.Error)
_DAMAGED_ARCHIVE = (lzma.LZMAError, zipfile.BadZipFile, zlib.error)


def read_table(source: Source | Sequence[File], role: str, request: Request) -> Table:
    """The requested columns. `role` names a table that has no file name."""
    parts = parts_of(source, role)
    depth = _shared_depth(parts)
    found: dict[object, Table] = {}
    for position, part in enumerate(parts, 1):
        if isinstance(part, File):
            table = _with_its_name(part, role, request)
            if _is_by_file(role, request) and FILE_COLUMN not in table.labels:
                own = "/".join(part.path.absolute().parts[depth:])
                table = _with_cell(table, request, FILE_COLUMN, own)
            # Once, however its path is spelled and whether its sheet was named or found.
            key: object = (part.path.resolve(), table.name.removeprefix(str(part.path)))
        else:
            name = f"the {role} table" if len(parts) == 1 else f"{role} table {position}"
            table, key = _without_empty_rows(read_frame(part, name, request)), position
        if not len(table):
            raise InputError(f"{table.name} has no rows of data; add them")
        found.setdefault(key, table)
    tables = list(found.values())
    if len(tables) == 1:
        return tables[0]
    whole = stack(tables)
    differing = differing_units([(table.name, table.units) for table in tables])
    return replace(whole, notices=(*whole.notices, *differing))


def read_header(file: File, role: str) -> Table:
    """A table of no columns, for a caller that does not know their names yet."""
    return _with_its_name(file, role, Request(lenient=True))


def _is_by_file(role: str, request: Request) -> bool:
    return role == "field" and FILE_COLUMN in request.labels


def _with_its_name(file: File, role: str, request: Request) -> Table:
    """A column that the file's pattern names has that part of its path in every row."""
    names = tuple(name for name, _ in file.cells)
    given = replace(request, optional=request.names).locate(names, str(file.pattern))
    optional = (*request.optional, *given, *[FILE_COLUMN] * _is_by_file(role, request))
    rest = replace(request, optional=tuple(n for n in request.names if n in optional))
    table = _without_empty_rows(_read_file(file, role, rest))
    for name, position in given.items():
        if name in table.numbers or name in table.labels:
            raise InputError(
                f"{table.name} has a column {name!r}, which {file.pattern} also takes from its "
                "name; write * there instead"
            )
        table = _with_cell(table, request, name, file.cells[position][1])
    return replace(table, header=table.header + names)


def _with_cell(table: Table, request: Request, name: str, text: str) -> Table:
    text = text if number(text) is None else text.replace(".", table.decimal)
    column = Labels(np.zeros_like(table.rows), (text, ""))
    if name in request.numbers:
        table = replace(table, numbers={**table.numbers, name: table.to_numbers(name, column)})
    labels = {name: column} if name in request.labels else {}
    return replace(table, labels={**table.labels, **labels})


def _shared_depth(parts: Sequence[object]) -> int:
    """That of the folder that holds all the files."""
    folders = [each.path.absolute().parts[:-1] for each in parts if isinstance(each, File)]
    return len(list(takewhile(lambda names: len(set(names)) == 1, zip(*folders, strict=False))))


def _read_file(source: File, role: str, request: Request) -> Table:
    path = source.path
    try:
        with path.open("rb") as file:
            magic = file.read(4)
        if magic == b"\xd0\xcf\x11\xe0":
            raise InputError(f"{path} is an old or encrypted workbook; save it as .xlsx or CSV")
        if source.columns and magic in (b"PK\x03\x04", b"PAR1"):
            raise InputError(f"{path} is not text, so it must name its columns; remove 'columns'")
        if magic == b"PK\x03\x04":
            return read_excel(path, source.sheet, request)
        if source.sheet is not None:
            raise InputError(f"{path} is not a workbook, so it has no sheets; remove 'sheet'")
        if magic == b"PAR1":
            return read_parquet(path, request)
        return read_text(path, request, source.columns)
    except InputError:
        raise
    except (OSError, *_DAMAGE, *_DAMAGED_ARCHIVE) as error:
        if isinstance(error, OSError) and error.strerror:
            cause = f"{error.strerror}; check the path"
        else:
            detail = " ".join(str(error).split())
            cause = f"it is damaged, cut short or not a table ({detail}); copy or save it again"
        raise InputError(f"cannot read the {role} table {path}: {cause}") from error


def _without_empty_rows(table: Table) -> Table:
    """Drop the rows that have nothing in any requested column."""
    if not table.numbers and not table.labels:
        return table
    filled = np.zeros(len(table), dtype=bool)
    for name in table.numbers:
        filled |= table.is_filled(name)
    for column in table.labels.values():
        filled |= np.array([bool(text) for text in column.texts])[column.codes]
    return table.select(filled)
