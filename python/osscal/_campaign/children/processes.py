"""Runs a command in a child process, and stops it with all that it started."""

import errno
import math
import os
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import wait
from typing import IO

from _osscal_worker.replies import described
from _osscal_worker.watchdog import MARK

from ..outcomes import RunFailure
from .guard import APART, guarded

Streams = tuple[IO[bytes] | None, IO[bytes], IO[bytes]]  # a command's input, output and errors
_SECONDS_BETWEEN_CHECKS = 0.1
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

# Held to start a process, and to write what a child must not find open. For an instant a child has
# all of this process's files, and a program that any process has open for writing cannot be run.
# A forked child would also find a stream that was being written to locked for ever.
STARTING = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=STARTING.acquire, after_in_parent=STARTING.release, after_in_child=STARTING.release
    )


@dataclass(frozen=True)
class Terms:
    """How long a run may go on."""

    label: str  # names the run to a later campaign that finds it still going
    timeout: float | None
    check: Callable[[], None]  # raises once nobody waits for the result

    def waits(self) -> Iterator[float]:
        """The seconds to wait for the run, time after time, until an exception ends it."""
        deadline = time.monotonic() + (self.timeout or math.inf)
        while (left := deadline - time.monotonic()) > 0:
            yield min(left, _SECONDS_BETWEEN_CHECKS)
            self.check()
        raise RunFailure(f"timed out after {self.timeout:g} s")


def thread_limits(side_by_side: bool) -> dict[str, str]:
    """What to add to the environment where there is already a run on each core."""
    is_limited = side_by_side and "OMP_NUM_THREADS" not in os.environ
    return {name: "1" for name in _THREAD_LIMITS if is_limited and name not in os.environ}


def how_it_ended(status: int) -> str:
    if status < 0:
        return f"ended by signal {-status} ({signal.strsignal(-status)})"
    return f"exit status {status}"


def _wait_for(process: "subprocess.Popen[bytes]", terms: Terms) -> None:
    with ExitStack() as stack:
        ending = None
        with suppress(AttributeError, OSError):  # without it, Popen polls and notices late
            ending = os.pidfd_open(process.pid)
            stack.callback(os.close, ending)
        for seconds in terms.waits():
            if ending is None or wait([ending], seconds):
                with suppress(subprocess.TimeoutExpired):
                    process.wait(seconds)
                    return


def run_command(
    arguments: list[str] | str,
    folder: str | None,
    environment: Mapping[str, str],
    terms: Terms,
    streams: Streams,
) -> int:
    """Returns the exit status. It prints to files: a pipe stays open while any grandchild lives.

    Only a command that succeeds may leave a process behind, such as a server for later runs.
    """
    with guarded(terms.label) as guard:
        try:
            with STARTING:
                process = subprocess.Popen(
                    arguments,
                    stdin=streams[0] or subprocess.DEVNULL,
                    stdout=streams[1],
                    stderr=streams[2],
                    cwd=folder,
                    env={**environment, MARK: guard.mark},
                    **APART,
                )
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.EACCES, errno.ENOEXEC):
                raise  # the machine's trouble, and not the program's
            raise RunFailure(described(error)) from error
        try:
            guard.led_by(process.pid)
            _wait_for(process, terms)
        finally:
            if process.returncode != 0:
                guard.stop()
                process.wait()
        return process.returncode


@contextmanager
def in_this_process(terms: Terms) -> Iterator[None]:
    """For a call that cannot be stopped: the programs that it starts still end with this process.

    Threads share one environment, so only the main one may put a mark there.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    with guarded(terms.label) as guard:
        outer, os.environ[MARK] = os.environ.get(MARK), guard.mark
        try:
            yield
        except KeyboardInterrupt:
            guard.stop()
            raise
        finally:
            os.environ.pop(MARK, None)
            if outer is not None:
                os.environ[MARK] = outer
