"""Which campaign a job belongs to, and whether that campaign still waits for it."""

import hashlib
import multiprocessing
import os
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from _osscal_worker.watchdog import is_alive

from ..outcomes import Halted
from .processes import Terms

_HERE = uuid.uuid4().hex  # with the process id, it tells this process from every other
_UNDER_WAY: set[str] = set()


@dataclass(frozen=True)
class Origin:
    token: str  # of this call of `simulate`
    name: str  # the same for every campaign that writes one file
    process: tuple[str, int]
    work: Path | None  # holds the folders of the runs, if they have any

    @property
    def is_here(self) -> bool:
        return self.process == (_HERE, os.getpid())

    def label(self, run: int | str) -> str:
        return f"{self.name}/{run}"

    def terms(self, run: int, timeout: float | None) -> Terms:
        """For a run that is about to start."""
        self.check()
        return Terms(self.label(run), timeout, self.check)

    def check(self) -> None:
        """Executors let a job run on after its campaign has been interrupted or killed."""
        if self.is_here:
            is_over = self.token not in _UNDER_WAY
        else:
            parent = multiprocessing.parent_process()
            is_over = bool(parent and parent.pid == self.process[1] and not is_alive(parent.pid))
        if is_over or _is_cancelled_on_dask():
            raise Halted("a run was stopped, because its job was cancelled")


def _is_cancelled_on_dask() -> bool:
    """The scheduler also cancels the jobs of a client that has gone."""
    try:
        worker = sys.modules["distributed"].get_worker()
        return bool(worker.state.tasks[worker.get_current_task()].state == "cancelled")
    except (AttributeError, KeyError, ValueError):  # not in a job on a Dask worker
        return False


@contextmanager
def under_way(out: Path | None, work: Path | None) -> Iterator[Origin]:
    token = uuid.uuid4().hex
    name = token if out is None else hashlib.sha256(bytes(out)).hexdigest()
    _UNDER_WAY.add(token)
    try:
        yield Origin(token, name[:16], (_HERE, os.getpid()), work)
    finally:
        _UNDER_WAY.discard(token)
