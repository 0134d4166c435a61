"""Finds the runs that crash a Dask worker, among all those that were lost with it.

Dask gives up on every job of a worker that keeps dying, whether running or only waiting. Each is
sent again as a suspect. A suspect's run has its worker to itself, and leaves a note with the
scheduler while it lasts. When Dask reruns the job, a note that is still there names the culprit.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..outcomes import Batch, Outcome, RunFailure


class _Turns:
    """The jobs in this process. Any number run side by side, unless one must be alone."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._running, self._is_reserved = 0, False

    @contextmanager
    def taken(self, alone: bool) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: not self._is_reserved)
            if alone:
                self._is_reserved = True
                self._changed.wait_for(lambda: not self._running)
            self._running += 1
        try:
            yield
        finally:
            with self._changed:
                self._running -= 1
                self._is_reserved &= not alone
                self._changed.notify_all()


TURNS = _Turns()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _Turns.__init__(TURNS))


def on_trial(call: Callable[[Batch], Outcome], token: str, run: str, batch: Batch) -> Outcome:
    """`batch` has one run, whose id is in the column `run`."""
    from distributed import Event

    note = Event(f"osscal-{token}-{batch[run].item()}")
    if note.is_set():
        raise RunFailure("crashed its Dask worker, whose log may say why")
    with TURNS.taken(alone=True):
        note.set()
        try:
            return call(batch)
        finally:
            note.clear()
