"""Long-lived processes that call a function. A timeout or a crash costs one run and one worker.

They are loky's processes, which start fresh without running the user's script again. Its pool is
not used: that cannot stop one call, and a crash breaks all of it.
"""

import multiprocessing
import os
import pickle
import re
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from importlib import import_module
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

from _osscal_worker.loading import Copied, Named
from _osscal_worker.randomness import Generators
from _osscal_worker.replies import CannotLoad, described
from _osscal_worker.serving import serve
from _osscal_worker.sources import digests
from _osscal_worker.watchdog import MARK

from ..outcomes import Halted, RunFailure
from .guard import guarded
from .processes import STARTING, Terms, how_it_ended, thread_limits

WORKER = "worker"  # stands for the run in a worker's own label
_SECONDS_TO_LEAVE = 2  # for a worker's own clean-up, such as giving back a licence
# A function may find the script's names by text, as eval and pickle do, and no copy has those. From
# the first sign of that, workers are forked.
_LEFT_BEHIND = re.compile(
    "(Name|UndefinedVariable|Pickling)Error|BrokenProcessPool|AttributeError: Can't|.*__main__"
)


class _Worker:
    def __init__(self, label: str, environment: dict[str, str], inherited: object) -> None:
        """With a function to be `inherited`, it is forked."""
        from loky.backend import get_context

        self._stack, self.has_a_copy = ExitStack(), False
        self._guard = self._stack.enter_context(guarded(label))
        self._connection, other = multiprocessing.Pipe()
        self._stack.enter_context(self._connection)
        options: dict[str, Any] = {"target": serve, "daemon": True}
        if inherited is None:
            options |= {"args": (other, None), "env": environment | {MARK: self._guard.mark}}
        else:
            options |= {"args": (other, lambda: inherited)}
        context = get_context("loky") if inherited is None else multiprocessing.get_context("fork")
        self._process = context.Process(**options)
        with other:
            _start(self._process)
        self._guard.led_by(self._process.pid or 0)

    def asked(self, request: object, terms: Terms) -> Any:
        with suppress(OSError):  # it has died, as will be seen
            self._connection.send(request)
        for seconds in terms.waits():
            # A process that it started may hold the pipe open, so its closing is not relied on.
            if wait([self._connection], seconds):
                with suppress(EOFError, OSError):
                    return self._connection.recv()
                self._process.join(seconds)
            if self._process.exitcode is not None:
                raise RunFailure(how_it_ended(self._process.exitcode))

    def dismiss(self) -> None:
        with suppress(OSError):
            self._connection.send(None)

    def stop(self, seconds: float = 0) -> None:
        """With all that it started."""
        with self._stack:
            try:
                self._process.join(seconds)
            finally:
                self._guard.stop()
                self._process.join()


def _start(process: Any) -> None:
    """From a new thread. GNU OpenMP keeps a team for each thread that has used it, and in a forked
    child would wait for that team for ever."""
    errors: list[BaseException] = []

    def start() -> None:
        own = multiprocessing.current_process()
        with STARTING:
            was_daemon, own.daemon = own.daemon, False  # a daemon, as Dask's are, may start none
            try:
                if sys.platform != "win32":  # so a worker is deaf to Ctrl-C as it starts
                    for tracker in ("loky.backend", "multiprocessing"):  # starting one undoes it
                        import_module(f"{tracker}.resource_tracker").ensure_running()
                    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
                process.start()
            except Exception as error:
                errors.append(error)
            own.daemon = was_daemon

    (thread := threading.Thread(target=start)).start()
    thread.join()
    for error in errors:
        raise Halted(f"a worker cannot be started ({described(error)})") from error


class Crew:
    """As many as there are calls at once. `source` gives what a fresh process loads, which is the
    function only while its `files` keep these digests."""

    def __init__(
        self,
        function: Callable[..., Any],
        source: Callable[[], Named | Copied],
        files: dict[Path, str],
        generators: Generators,
        side_by_side: bool,
    ) -> None:
        self._function, self._generators = function, generators
        self._seeds, self._used = generators.seeds(), set[int]()
        self._digests = files
        self._environment = thread_limits(side_by_side)
        self._idle: list[_Worker] = []
        self._is_closed = False
        self._source: Named | Copied | None = None
        try:
            self._source = source()
        except CannotLoad as error:
            self._fall_back(str(error))

    def _fall_back(self, cause: str) -> None:
        """Only a fork can take along what cannot be copied, such as a library opened by ctypes."""
        if not hasattr(os, "fork"):
            raise Halted(
                f"the simulator cannot be copied to a worker ({cause}); put it in a file that sets "
                'up all that it needs, give its name, as "model.py:solve", and start again'
            )
        self._source = None

    def _started(self, terms: Terms) -> _Worker:
        """The time that it takes to load is no part of a run's."""
        for file, _ in digests(self._digests).items() ^ self._digests.items():
            self._fall_back(f"{file} has been edited since the campaign began")
        source = self._source
        label = f"{terms.label.partition('/')[0]}/{WORKER}"
        worker = _Worker(label, self._environment, None if source else self._function)
        try:
            cause = worker.asked((source, self._seeds), replace(terms, timeout=None))
        except RunFailure as error:
            cause = str(error)
        except BaseException:
            worker.stop()
            raise
        if cause is None:
            worker.has_a_copy = isinstance(source, Copied)
            return worker
        worker.stop()
        if not isinstance(source, Copied):  # as when its import needs a licence: it may pass
            raise RunFailure(f"a worker could not start: {cause}")
        self._fall_back(cause)
        return self._started(terms)

    def call(self, run: int, arguments: dict[str, Any], terms: Terms) -> object:
        try:
            while (worker := self._idle.pop()).has_a_copy and self._source is None:
                worker.stop()
        except IndexError:
            worker = self._started(terms)
        is_sound = False
        with guarded(terms.label) as guard:
            used = [0, 1, 2]
            try:
                reply, used = worker.asked((run, guard.mark, arguments), terms)
                # What a failed run started is stopped, and the worker may have relied on that.
                is_sound = isinstance(reply, bytes) or not guard.stop()
            finally:
                self._used.update(used)
                if is_sound and not self._is_closed:
                    self._idle.append(worker)
                else:
                    worker.stop()
                    guard.stop()
        if isinstance(reply, bytes):
            return pickle.loads(reply)
        if worker.has_a_copy and hasattr(os, "fork") and _LEFT_BEHIND.match(reply):
            self._source = None
            return self.call(run, arguments, terms)
        raise RunFailure(reply)

    def close(self) -> None:
        self._is_closed = True
        idle, self._idle = self._idle, []
        with ExitStack() as stack:
            for worker in idle:
                worker.dismiss()
                stack.callback(worker.stop, _SECONDS_TO_LEAVE)
        self._generators.advance(self._used)
