"""Writes that either finish or leave the earlier file whole."""

import os
import shutil
import stat
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from .errors import InputError

PathLike = str | os.PathLike[str]


def is_stream(path: Path) -> bool:
    """A pipe or a device: it is written to, and holds nothing that could be lost."""
    return path.exists() and not path.is_file() and not path.is_dir()


@contextmanager
def replacing(target: PathLike) -> Iterator[Path]:
    """A path to write, with the target's suffix, whose content then becomes the target's.

    A link stays a link, a pipe stays a pipe, and a file keeps its permissions.
    """
    path = Path(target)
    real = Path(os.path.realpath(path))
    folder = Path(tempfile.gettempdir()) if is_stream(path) else real.parent
    partial = folder / f".partial-{uuid.uuid4().hex[:8]}.{path.name}"
    try:
        before = path.stat() if path.exists() else None
        partial.touch(0o666 if before is None else 0o600)  # never more open than the target
        yield partial
        if is_stream(path):
            with partial.open("rb") as source, path.open("wb") as stream:
                shutil.copyfileobj(source, stream)
            return
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        if before is not None:
            _inherit(partial, before)
        partial.replace(real)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(partial), partial):
            raise
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        if partial.exists():
            partial.unlink()


def _inherit(path: Path, before: os.stat_result) -> None:
    """As far as the user and the file system allow: only root may give a file away."""
    for owner, group in ((-1, before.st_gid), (before.st_uid, -1)):
        with suppress(AttributeError, OSError):
            os.chown(path, owner, group)
    with suppress(OSError):
        path.chmod(stat.S_IMODE(before.st_mode))


@contextmanager
def in_use_refused(path: Path) -> Iterator[None]:
    """Windows says only that permission is denied."""
    try:
        yield
    except PermissionError:
        if os.name != "nt" or not os.access(path, os.W_OK):
            raise
        raise InputError(f"{path} is open in another program, such as Excel; close it") from None


def is_in_use(path: Path) -> bool:
    """On Windows a file that a program has open can be neither replaced nor renamed."""
    if os.name != "nt" or not path.is_file():
        return False
    try:
        path.rename(aside := spare_name(path))
    except PermissionError:
        return True
    aside.rename(path)
    return False


def spare_name(path: Path) -> Path:
    """A free name beside the path, with its suffixes: runs.csv.gz gives runs.kept-1.csv.gz."""
    stem, dot, suffixes = path.name.partition(".")
    names = (path.with_name(f"{stem}.kept-{number}{dot}{suffixes}") for number in count(1))
    return next(name for name in names if not os.path.lexists(name))


def writable_folder(folder: PathLike) -> Path:
    """Makes the folder, and proves that it takes a file, before any work is spent on it."""
    path = Path(folder)
    try:
        path.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=path, buffering=0) as probe:
            probe.write(b"\0")
    except OSError as error:
        reason = "it is a file" if path.is_file() else error.strerror
        raise InputError(f"cannot write to the folder {path}: {reason}") from None
    return path
