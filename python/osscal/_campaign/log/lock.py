"""One campaign at a time on a file. The system frees the lock when its holder dies.

Where the file system has no locks, the lock file names its holder instead.
"""

import errno
import os
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

import psutil

from _osscal_worker.watchdog import is_alive

from ..._support import InputError

# POSIX record locks, unlike flock, do not live on in forked workers. But they do not tell one
# thread from another, so the locks that this process holds are listed too.
_HELD: set[Path] = set()
_LISTING = threading.Lock()


def _acquired(file: IO[bytes], path: Path) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The last holder removes the file, and may have done so since it was opened here.
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EAGAIN, errno.ENOENT):
            return False
    return _claimed(file, path)


def _claim_of(pid: int) -> str:
    """The time of its start tells a process from a later one with the same id."""
    started = psutil.Process(pid).create_time() - psutil.boot_time()
    return f"{socket.gethostname()} {pid} {started:.2f}"


def _any_stands(claims: list[str], path: Path) -> bool:
    for claim in claims:
        host, pid, _ = ["", "", "", *claim.split()][-3:]
        if not pid.isdecimal():
            continue  # cut short by a kill
        if host != socket.gethostname():
            raise InputError(
                f"process {pid} on {host} started a campaign on this file, and the file system has "
                f"no locks to show whether it still runs; if it has ended, delete {path}"
            )
        with suppress(psutil.NoSuchProcess):
            if is_alive(int(pid)) and claim == _claim_of(int(pid)):
                return True
    return False


def _claimed(file: IO[bytes], path: Path) -> bool:
    """Each campaign adds a line to the file, and the first whose process lives holds it."""

    def others() -> list[str]:
        claims = path.read_text(encoding="utf-8", errors="replace").splitlines()
        return claims[: claims.index(own)] if own in claims else claims

    own = _claim_of(os.getpid())
    try:
        if _any_stands(others(), path):
            return False
        file.write(f"\n{own}\n".encode())
        file.flush()
        is_current = os.path.samestat(os.fstat(file.fileno()), path.stat())
        return is_current and not _any_stands(others(), path)
    except FileNotFoundError:
        return False


@contextmanager
def exclusively(target: Path) -> Iterator[None]:
    path = target.with_name(f".{target.name}.lock")
    with ExitStack() as stack:
        with _LISTING:
            if path in _HELD or not _acquired(stack.enter_context(path.open("ab")), path):
                raise InputError(
                    f"another campaign is writing {target}; wait for it, or write to another file"
                )
            _HELD.add(path)
        try:
            yield
        finally:
            if sys.platform == "win32":  # it removes no open file, be that another campaign's
                stack.close()
            with suppress(OSError):
                path.unlink()
            _HELD.discard(path)
