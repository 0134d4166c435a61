"""What a table may be given as: a file, a sheet, a pattern, a DataFrame, or a list of these."""

import glob
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from ..._support import InputError
from ..._support.arguments import is_list, name_of, refuse_unknown

_Part: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any]
Source: TypeAlias = _Part | Sequence[_Part]


@dataclass(frozen=True)
class File:
    path: Path
    sheet: str | None = None


def parts_of(source: object, role: str) -> list[File | pd.DataFrame]:
    """In the order given, and the files of a pattern in the order of their names."""
    entries = source if isinstance(source, list | tuple) else [source]
    if not entries:
        raise InputError(f"{role} is an empty list; name at least one file")
    return [part for entry in entries for part in _parts(entry, role)]


def _parts(entry: object, role: str) -> Sequence[File | pd.DataFrame]:
    if isinstance(entry, pd.DataFrame):
        return [entry]
    if isinstance(entry, str | os.PathLike):
        return [File(path) for path in _matches(Path(entry).expanduser(), role)]
    if not isinstance(entry, Mapping):
        raise InputError(
            f"{role} must be a path or a DataFrame, or a list of them, not {type(entry).__name__}"
        )
    if {"file", "sheet"} & set(entry) and not any(map(is_list, entry.values())):
        refuse_unknown(map(str, entry), ("file", "sheet"), f"key of {role}")
        if not isinstance(file := entry.get("file"), str | os.PathLike):
            raise InputError(f"{role} needs the path of a workbook under 'file', not {file!r}")
        sheet = entry.get("sheet")
        title = None if sheet is None else name_of(sheet, f"the sheet of {role}")
        return [File(path, title) for path in _matches(Path(file).expanduser(), role)]
    try:
        return [pd.DataFrame(dict(entry), None if any(map(is_list, entry.values())) else [0])]
    except ValueError as error:
        raise InputError(f"{role}: {error}; give 1-D columns of one length") from None


def _split(path: Path) -> tuple[Path, str]:
    """A folder and a pattern, if it has one. What exists is none, so a name may hold [ or *."""
    folder = next((each for each in (path, *path.parents) if os.path.lexists(each)), path)
    pattern = str(path.relative_to(folder))
    return folder, pattern if re.search(r"[*?[]", pattern) else ""


def existing_files(path: Path) -> list[Path]:
    folder, pattern = _split(path)
    if not pattern:
        return [path] * path.exists()
    names = sorted(glob.glob(pattern, root_dir=folder, recursive=True), key=_natural_order)
    # Excel keeps a file named ~$... beside each open workbook.
    found = [folder / name for name in names if not Path(name).name.startswith((".", "~$"))]
    return [each for each in found if not each.is_dir()]


def _matches(path: Path, role: str) -> list[Path]:
    if files := existing_files(path) if _split(path)[1] else [path]:
        return files
    raise InputError(f"cannot read the {role} table {path}: no file matches; check the pattern")


def _natural_order(name: str) -> tuple[list[str | int], str]:
    """batch_2 before batch_10, whatever the locale and the file system."""
    pieces = re.split(r"([0-9]+)", Path(name).as_posix())
    return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)], name
