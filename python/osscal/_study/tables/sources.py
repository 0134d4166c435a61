"""What a table may be given as: a file, a sheet, a pattern, a DataFrame, or a list of these."""

import glob
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from ..._support import InputError
from ..._support.arguments import is_list, name_of, refuse_unknown

_Part: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any]
Source: TypeAlias = _Part | Sequence[_Part]
FILE_KEYS = ("file", "sheet", "columns")
_COLUMN = re.compile(r"\{([^{}/]+)\}")  # in a pattern: the part of a name that is a column's value


@dataclass(frozen=True)
class File:
    path: Path
    sheet: str | None = None
    columns: tuple[str, ...] = ()  # names for a file that has no header to use
    pattern: Path | None = None  # if it names columns
    cells: tuple[tuple[str, str], ...] = ()  # those, each with its text in this path


def parts_of(source: object, role: str) -> list[File | pd.DataFrame]:
    """In the order given, and the files of a pattern in the order of their names."""
    entries = source if isinstance(source, list | tuple) else [source]
    if not entries:
        raise InputError(f"{role} is an empty list; name at least one file")
    return [part for entry in entries for part in _parts(entry, role)]


def _parts(entry: object, role: str) -> Sequence[File | pd.DataFrame]:
    if isinstance(entry, pd.DataFrame | File):
        return [entry]
    if isinstance(entry, str | os.PathLike):
        return _matches(File(Path(entry).expanduser()), role)
    if not isinstance(entry, Mapping):
        raise InputError(
            f"{role} must be a path or a DataFrame, or a list of them, not {type(entry).__name__}"
        )
    lists = [key for key, value in entry.items() if is_list(value) and key != "columns"]
    if {"file", "sheet"} & set(entry) and not lists:
        refuse_unknown(map(str, entry), FILE_KEYS, f"key of {role}")
        if not isinstance(file := entry.get("file"), str | os.PathLike):
            raise InputError(f"{role} needs the path of a workbook under 'file', not {file!r}")
        sheet = entry.get("sheet")
        title = None if sheet is None else name_of(sheet, f"the sheet of {role}")
        if not is_list(names := entry.get("columns", [])):
            raise InputError(f"the columns of {role} must be a list of names, not {names!r}")
        columns = tuple(name_of(each, f"a column of {role}") for each in names)
        return _matches(File(Path(file).expanduser(), title, columns), role)
    try:
        return [pd.DataFrame(dict(entry), None if any(map(is_list, entry.values())) else [0])]
    except ValueError as error:
        raise InputError(f"{role}: {error}; give 1-D columns of one length") from None


def _split(path: Path) -> tuple[Path, str]:
    """A folder and a pattern, if it has one. What exists is none, so a name may hold [ or *."""
    folder = next((each for each in (path, *path.parents) if os.path.lexists(each)), path)
    pattern = path.relative_to(folder).as_posix()
    return folder, pattern if re.search(r"[*?[]", pattern) or _COLUMN.search(pattern) else ""


def _globbed(folder: Path, pattern: str) -> list[Path]:
    names = sorted(glob.glob(pattern, root_dir=folder, recursive=True), key=_natural_order)
    # Excel keeps a file named ~$... beside each open workbook.
    found = [folder / name for name in names if not Path(name).name.startswith((".", "~$"))]
    return [each for each in found if not each.is_dir()]


def existing_files(path: Path) -> list[Path]:
    folder, pattern = _split(path)
    if not pattern:
        return [path] * path.exists()
    return _globbed(folder, pattern) or _globbed(folder, _COLUMN.sub("?*", pattern))


def _matches(given: File, role: str) -> list[File]:
    folder, pattern = _split(path := given.path)
    if plain := _globbed(folder, pattern) if pattern else [path]:
        return [replace(given, path=each) for each in plain]
    if files := existing_files(path):
        return [
            replace(given, path=each, pattern=path, cells=_cells(pattern, each.relative_to(folder)))
            for each in files
        ]
    raise InputError(f"cannot read the {role} table {path}: no file matches; check the pattern")


def _cells(pattern: str, path: Path) -> tuple[tuple[str, str], ...]:
    """Taking as little as possible for each column must give the same as taking as much."""
    pieces, found = _COLUMN.split(pattern), set()
    between = [re.escape(each).replace(r"\*\*/", "(?:.+/)?") for each in pieces[::2]]
    between = [each.replace(r"\?", "[^/]") for each in between]
    for column, star in (("([^/]+?)", "[^/]*"), ("([^/]+)", "[^/]*?")):
        whole = column.join(between).replace(r"\*", star)
        match = re.fullmatch(whole, path.as_posix(), re.IGNORECASE)
        found.add(match.groups() if match else ())
    if len(found) > 1 or not (texts := found.pop()):
        raise InputError(
            f"{pattern} does not fit {path} in just one way; write out more of the name, so that "
            "it shows where each value begins and ends"
        )
    return tuple(zip(map(str.strip, pieces[1::2]), map(str.strip, texts), strict=True))


def _natural_order(name: str) -> tuple[list[str | int], str]:
    """batch_2 before batch_10, whatever the locale and the file system."""
    pieces = re.split(r"([0-9]+)", Path(name).as_posix())
    return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)], name
