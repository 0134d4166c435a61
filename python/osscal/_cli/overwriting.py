"""No command destroys a file that it did not write, or one that was edited since.

Each folder has a ledger of the digests of what was written there. Any other content is kept under
another name, so a ledger that is lost or out of date costs only a spare copy. A file that the user
names, and that is of another kind altogether, is more likely a slip: that is refused.
"""

import hashlib
import json
import shutil
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from zipfile import BadZipFile

import pandas as pd

from .._study.tables import write_csv
from .._study.tables.cells import unescape_formula
from .._support import InputError
from .._support.atomic import is_in_use, is_stream, replacing, spare_name, writable_folder

LEDGER = ".osscal-written.json"


@contextmanager
def writing(paths: Iterable[Path], stale: Collection[Path] = ()) -> Iterator[dict[Path, Path]]:
    """For each path, where to write its content. None is replaced until all are written.

    The `stale` paths would describe an earlier result, and are cleared away.
    """
    with ExitStack() as at_end:  # printing can fail, so it waits until the files are in place

        def keep(path: Path) -> None:
            kept = spare_name(path)
            path.rename(kept)
            reason = "it was edited, or osscal has no record of writing it"
            at_end.callback(print, f"Kept {path} as {kept.name}: {reason}.")

        with ExitStack() as stack:
            partials = {path: stack.enter_context(replacing(path)) for path in paths}
            yield partials
            _refuse_in_use(partials, stale)
            digests = {path: _digest(new) for path, new in partials.items() if not is_stream(path)}
            for path, digest in digests.items():
                if path.exists() and _digest(path) != digest and not _is_expendable(path):
                    keep(path.resolve() if path.is_symlink() else path)
        for path in stale:
            if path.is_file() and (path.is_symlink() or not _is_expendable(path)):
                keep(path)
            elif path.is_file():
                path.unlink()
        _record(digests)


def _refuse_in_use(partials: Mapping[Path, Path], stale: Collection[Path]) -> None:
    """Files of two results must never stand side by side, and the new one must not be lost."""
    for busy in filter(is_in_use, [*partials, *stale]):
        (folder := spare_name(busy.with_name("new"))).mkdir()
        for path, partial in partials.items():
            shutil.copyfile(partial, folder / path.name)
        raise InputError(
            f"{busy} is open in another program, such as Excel, so nothing was replaced; what is "
            f"new is in {folder}"
        )


def _record(digests: Mapping[Path, str]) -> None:
    for folder in {path.parent for path in digests}:
        ledger = _ledger(folder) | {p.name: d for p, d in digests.items() if p.parent == folder}
        with suppress(OSError), replacing(folder / LEDGER) as partial:
            partial.write_text(json.dumps(ledger, indent=0), encoding="utf-8")


def write_tables(tables: Mapping[Path, pd.DataFrame]) -> None:
    with writing(tables) as partials:
        for path, table in tables.items():
            write_csv(table, partials[path])


def _digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return "unreadable"


def _ledger(folder: Path) -> dict[str, str]:
    try:
        return dict(json.loads((folder / LEDGER).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def _is_expendable(path: Path) -> bool:
    is_empty = path.is_file() and not path.stat().st_size
    return is_empty or _ledger(path.parent).get(path.name) == _digest(path)


def check_writable(out: Path) -> None:
    """Fails now if `out` could not be written later."""
    if out.is_dir():
        raise InputError(f"{out} is a folder; give the name of a file to write")
    if not is_stream(out):
        writable_folder(out.parent)


def refuse_other_formats(out: Path, kind: str) -> None:
    if out.is_dir() or out.suffix.lower() in (".xlsx", ".xls", ".parquet"):
        raise InputError(f"{kind} is written as CSV, which {out} is not; name a .csv file")


def refuse_other_file(out: Path, kind: str, is_own: Callable[[Path], bool]) -> None:
    if out.is_file() and out.stat().st_size and not is_own(out):
        raise InputError(f"{out} exists and is not {kind}; write to another file")


def refuse_other_table(out: Path, kind: str, is_own: Callable[[list[str]], bool]) -> None:
    """`is_own` judges the header of the file that would be replaced."""
    refuse_other_formats(out, kind)
    refuse_other_file(out, kind, lambda path: is_own(_header(path)))


def _header(path: Path) -> list[str]:
    try:
        first = pd.read_csv(path, header=None, nrows=1, dtype=str, na_filter=False)
    except (ValueError, EOFError, BadZipFile):
        return []
    return [unescape_formula(name) for name in first.iloc[0]]
