"""The CSV file to which a campaign appends its runs, a line each, as they finish."""

import csv
import os
import re
import shutil
import time
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._study.data import StudyData
from ..._study.packed import packed
from ..._study.tables.cells import escape_formula
from ..._support import InputError, Notice, listed
from ..._support.atomic import PathLike, in_use_refused, replacing, spare_name, writable_folder
from ..columns import Columns, read_runs
from .lock import exclusively

Listener = Callable[[Notice], None]
_NOT_APPENDABLE = (".gz", ".bz2", ".xz", ".zip", ".xlsx", ".xls", ".parquet")
_SECONDS_BETWEEN_SYNCS = 1.0


@lru_cache(maxsize=4096)
def _text_cell(text: str) -> str:
    text = escape_formula(text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;|"#%\t]', text) else text


def _cell(value: object) -> str:
    if isinstance(value, str):
        return _text_cell(value)
    if isinstance(value, np.ndarray):
        return packed(value)
    return repr(value) if value == value else "NA"


def _line(row: Sequence[Any]) -> bytes:
    """As `write_csv` would, which is a hundred times slower for a single row."""
    return (",".join(map(_cell, row)) + "\n").encode()


class RunsFile:
    """The reason for failure comes last, so a line that a kill cut short is never misread.

    On Windows no file can be written while Excel shows it. New lines then wait in another file.
    `note` hears what was done to the file, and `warn` what the user should act on at once.
    """

    def __init__(self, path: Path, data: StudyData, note: Listener, warn: Listener) -> None:
        self.path, self._data, self._columns = path, data, Columns.of(data)
        self._header = [" ".join(self._columns.header(n).split()) for n in self._columns.runs]
        self._plan = path.with_name(f".{path.name}.plan.npz")
        self._waiting = path.with_name(f"{path.name}.waiting")
        self._asked = path.with_name(f".{path.name}.positions")
        self._hashes: dict[int, int] = {}  # of each run's line, since a long curve is slow to write
        self._synced, self._note, self._warn = time.monotonic(), note, warn

    @property
    def is_whole(self) -> bool:
        return not self._waiting.exists()

    def recover(self) -> pd.DataFrame | None:
        """The runs so far, after setting aside a last line that has no end."""
        if not self.path.exists() or not self.path.stat().st_size:
            self._waiting.unlink(missing_ok=True)  # the user has started over
            return None
        with in_use_refused(self.path), self.path.open("rb+") as file:
            self._refuse_foreign(file.readline(1 << 20))
            start = end = file.tell()
            end += sum(len(line) for line in file if line.endswith(b"\n"))
            file.seek(end)
            if torn := file.read():  # by a kill, or typed by the user
                kept = self._spare_name()
                kept.write_bytes(torn)
                file.truncate(end)
                message = (
                    f"{self.path}: 1 line at its end was cut short, and was moved to {kept.name}."
                )
                self._note(Notice("torn_line", message))
            if end == start and self.is_whole:
                file.truncate(0)
                return None
        self.append([])
        return read_runs(self._data, self.path)

    def _spare_name(self) -> Path:
        """Not a .csv, which a pattern for the study's runs would match."""
        return spare_name(self.path.with_name(f"{self.path.name}.txt"))

    def _refuse_foreign(self, line: bytes) -> None:
        text = line.decode("utf-8-sig", "replace").splitlines()[:1]
        if next(csv.reader(each[:100_000] for each in text), []) != [
            escape_formula(name) for name in self._header
        ]:
            raise InputError(
                f"{self.path} exists, and its columns are not this campaign's "
                f"({listed(self._header, 8)}); write to another file"
            )

    def append(self, rows: Iterable[Sequence[Any]]) -> None:
        if not self.path.exists() or not self.path.stat().st_size:
            self._replace(self._noted(rows))
            return
        lines, was_whole = b"".join(self._noted(rows)), self.is_whole
        try:
            self._add(self.path, lines if was_whole else self._waited() + lines)
        except PermissionError:
            if was_whole:
                message = (
                    f"{self.path} is open in another program, so new runs wait in "
                    f"{self._waiting.name}. Close it without saving, and they are added: by this "
                    "campaign, or by the same command if that has ended."
                )
                self._warn(Notice("file_in_use", message))
            self._add(self._waiting, lines)
        else:
            if not was_whole:
                self._waiting.unlink(missing_ok=True)

    def _noted(self, rows: Iterable[Sequence[Any]]) -> Iterator[bytes]:
        for row in rows:
            self._hashes[row[0]] = hash(line := _line(row))
            yield line

    def _waited(self) -> bytes:
        """The whole lines that wait, but for any that were added just before a kill."""
        with self.path.open("rb+") as own, self._waiting.open("rb") as waiting:
            known = set(own)
            return b"".join(line for line in waiting if line.endswith(b"\n") and line not in known)

    def _add(self, path: Path, lines: bytes) -> None:
        with path.open("ab") as file:
            file.write(lines)
            if time.monotonic() > self._synced + _SECONDS_BETWEEN_SYNCS:
                file.flush()
                os.fsync(file.fileno())
                self._synced = time.monotonic()

    def sort(self, runs: pd.DataFrame) -> bool:
        """Returns whether it could be done. The order is only a convenience."""
        with suppress(PermissionError):
            self.rewrite(runs)
            return True
        return False

    def rewrite(self, runs: pd.DataFrame, dropped: pd.DataFrame | None = None) -> None:
        """A line that is none of these runs' as they are written here is the user's doing."""
        both = pd.concat([runs, dropped]).itertuples(index=False, name=None)
        own = {self._hashes.get(row[0]) or hash(*self._noted([row])) for row in both}
        with self.path.open("rb+") as file:
            starts = {hash(line): file.tell() - len(line) for line in file}
        if starts.keys() - own - {hash(_line(self._header))}:
            kept = shutil.copy(self.path, self._spare_name())
            message = f"{self.path} was edited, and is now written anew; the old file is {kept}."
            self._note(Notice("edits_kept", message))
        self._replace(self._copied(runs, starts))
        self._waiting.unlink(missing_ok=True)

    def _copied(self, runs: pd.DataFrame, starts: dict[int, int]) -> Iterator[bytes]:
        """Their lines, from the file where it has them. `starts` are by hash."""
        with self.path.open("rb") as file:
            for row in runs.itertuples(index=False, name=None):
                file.seek(starts.get(own := self._hashes[row[0]], 0))
                yield line if hash(line := file.readline()) == own else _line(row)

    def _replace(self, lines: Iterable[bytes]) -> None:
        with replacing(self.path) as partial, partial.open("wb") as file:
            file.writelines(chain([_line(self._header)], lines))

    def asked_so_far(self, digests: Iterable[str] = ()) -> set[str]:
        """The digests of all positions that runs were asked for, which these now join."""
        text = self._asked.read_text("latin-1") if self._asked.is_file() else ""
        if new := set(digests) - set(text.split()):
            with replacing(self._asked) as partial:
                partial.write_text(text := " ".join([text, *sorted(new)]), "latin-1")
        return set(text.split())

    def save_plan(self, design: pd.DataFrame) -> None:
        """While a campaign is unfinished, its design is kept to compare with on resuming."""
        arrays = [
            column.to_numpy(dtype=None if column.dtype.kind in "if" else str)
            for _, column in design.items()
        ]
        with replacing(self._plan) as partial:
            np.savez(partial, *arrays)

    def load_plan(self) -> pd.DataFrame | None:
        try:
            with self._plan.open("rb") as file, np.load(file, allow_pickle=False) as saved:
                return pd.DataFrame(dict(zip(self._columns.design, saved.values(), strict=True)))
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None  # the finished runs are still compared

    def drop_plan(self) -> None:
        self._plan.unlink(missing_ok=True)


@contextmanager
def opened(
    out: PathLike | None, data: StudyData, note: Listener, warn: Listener
) -> Iterator[RunsFile | None]:
    if out is None:
        yield None
        return
    path = Path(out).expanduser().resolve()
    if path.is_dir() or path.suffix.lower() in _NOT_APPENDABLE:
        raise InputError(f"runs cannot be added to {out} as they finish; name a .csv file")
    for text in (*data.sites.keys, *(text for each in data.inputs for text in each.categories)):
        if "\n" in text or "\r" in text:
            raise InputError(f"the site key or category {text!r} has a line break; remove it")
    writable_folder(path.parent)
    with exclusively(path):
        yield (file := RunsFile(path, data, note, warn))
        if not file.is_whole:
            file.append([])
