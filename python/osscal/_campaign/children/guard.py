"""Ties the processes of a run to this one, so that they never outlive it."""

import atexit
import itertools
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from _osscal_worker import watchdog

from ..._support import Notice
from ..._support.errors import announce

_START = (
    "import runpy, sys; sys.path.append(sys.argv[1]); "
    "runpy.run_path(sys.argv[2], run_name='__main__')"
)
_SERIALS = itertools.count()
# For `subprocess.Popen`: Ctrl-C is for the campaign alone, which then stops what it started.
APART: dict[str, Any] = {"start_new_session": True}
if sys.platform == "win32":
    APART = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}


class _Watchdog:
    """This process's end of the pipe. The watchdog starts with the first run."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._runs: dict[str, int] = {}
        self._process: subprocess.Popen[bytes] | None = None
        self._is_possible = True

    def tell(self, mark: str, leader: int | None) -> None:
        """That a run has this first process, 0 if it has none yet, or None if the run is over."""
        with self._lock:
            if leader is None:
                self._runs.pop(mark, None)
            else:
                self._runs[mark] = leader
            if not self._sent(mark, leader) and self._is_possible:
                self._start()

    def _sent(self, mark: str, leader: int | None) -> bool:
        with suppress(OSError):
            if self._process and self._process.stdin:
                self._process.stdin.write(f"{mark} {'' if leader is None else leader}\n".encode())
                return True
        return False

    def _start(self) -> None:
        self.close()  # one that was killed is replaced
        libraries = str(Path(psutil.__file__).parents[1])
        try:
            if getattr(sys, "frozen", False) or not sys.executable:
                raise OSError("this program has no separate Python")
            self._process = subprocess.Popen(
                [sys.executable, "-I", "-S", "-c", _START, libraries, watchdog.__file__],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                **APART,
            )
            assert self._process.stdout
            with self._process.stdout as replies:
                last = b"it ended at once"
                for last in replies:
                    if last.strip() == b"ready":
                        break
                else:
                    raise OSError(last.decode(errors="replace").strip())
        except OSError as error:
            self._is_possible = False
            self.close()
            message = (
                f"The watchdog could not be started ({error}), so a solver will go on running if "
                "this process is killed."
            )
            announce([Notice("no_watchdog", message)], 2)
        for mark, leader in self._runs.items():
            self._sent(mark, leader)

    def close(self) -> None:
        process, self._process = self._process, None
        if process and process.stdin:
            process.stdin.close()
            with suppress(subprocess.TimeoutExpired):  # a fork in compiled code may hold the pipe
                process.wait(1)

    def disown(self) -> None:
        """In a forked child, which would otherwise keep the parent's pipe open."""
        if self._process and self._process.stdin:
            self._process.stdin.close()
            self._process.returncode = 0
        _Watchdog.__init__(self)


_WATCHDOG = _Watchdog()
atexit.register(_WATCHDOG.close)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_WATCHDOG.disown)


class Guard:
    """The processes of one run. Whatever starts them gives them `mark` as `watchdog.MARK`."""

    def __init__(self, label: str) -> None:
        self.mark = f"{label}/{os.getpid()}/{next(_SERIALS)}"
        self._leader: watchdog.Leader | None = None
        _WATCHDOG.tell(self.mark, 0)

    def led_by(self, pid: int) -> None:
        _WATCHDOG.tell(self.mark, pid)
        self._leader = watchdog.Leader(pid)

    def stop(self) -> int:
        return watchdog.stop({self.mark: self._leader})


@contextmanager
def guarded(label: str) -> Iterator[Guard]:
    """Should this process die within the block, the run is stopped. `label` has no spaces."""
    guard = Guard(label)
    try:
        yield guard
    finally:
        _WATCHDOG.tell(guard.mark, None)


def stop_survivors(is_sought: Callable[[str], bool]) -> list[str]:
    """Stops the runs on this machine that lost both their starter and its watchdog.

    `is_sought` chooses by label, and the labels of those stopped are returned.
    """
    found = {}
    for mark in set(map(watchdog.mark_of, psutil.process_iter())):
        label, starter, _ = ["", "", *mark.rsplit("/", 2)][-3:]
        if is_sought(label) and starter.isdecimal() and not watchdog.is_alive(int(starter)):
            found[mark] = label
    if found:
        watchdog.stop(dict.fromkeys(found))
    return sorted(set(found.values()))
