"""Runs a command or a call in a child process, and stops it with all that it started."""

import math
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from multiprocessing import Pipe
from multiprocessing.connection import wait
from typing import IO, Any, NoReturn, TypeVar

from ..outcomes import RunFailure, reason_of
from .guard import guarded
from .watchdog import MARK

Value = TypeVar("Value")
_SECONDS_BETWEEN_CHECKS = 0.1

# A child that is forked while another thread writes to a stream finds that stream locked for ever.
PRINTING = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=PRINTING.acquire, after_in_parent=PRINTING.release, after_in_child=PRINTING.release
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
    arguments: list[str],
    folder: str | None,
    environment: Mapping[str, str],
    terms: Terms,
    printed: IO[bytes],
    complaints: IO[bytes],
) -> int:
    """Returns the exit status. It prints to files: a pipe stays open while any grandchild lives.

    Only a command that succeeds may leave a process behind, such as a server for later runs.
    """
    with guarded(terms.label) as guard:
        process = subprocess.Popen(
            arguments,
            stdin=subprocess.DEVNULL,
            stdout=printed,
            stderr=complaints,
            cwd=folder,
            env={**environment, MARK: guard.mark},
            start_new_session=True,
        )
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


def in_child(call: Callable[[], Value], terms: Terms) -> Value:
    """Calls in a forked copy of this process: nothing else can stop a loop in compiled code.

    `multiprocessing.Process` would refuse to start from a Dask worker, which is a daemon.
    """
    with guarded(terms.label) as guard:
        receiver, sender = Pipe(duplex=False)
        with receiver, sender:
            _flush()
            if (child := os.fork()) == 0:
                _answer(call, sender, guard.mark, terms.timeout)
            ended, reply = 0, None
            try:
                guard.led_by(child)
                sender.close()
                # Another thread's child may hold the pipe open, so its closing is not relied on.
                for seconds in terms.waits():
                    ended, status = os.waitpid(child, os.WNOHANG)
                    with suppress(EOFError):
                        if receiver.poll(seconds):
                            reply = receiver.recv()
                            break
                    if ended:
                        raise RunFailure(how_it_ended(os.waitstatus_to_exitcode(status)))
            finally:
                if not isinstance(reply, tuple):
                    guard.stop()
                if not ended:
                    with suppress(ProcessLookupError, PermissionError):
                        os.killpg(child, signal.SIGKILL)
                    os.waitpid(child, 0)
    if not isinstance(reply, tuple):
        raise RunFailure(reply)
    value: Value = reply[0]
    return value


def _answer(call: Callable[[], object], sender: Any, mark: str, timeout: float | None) -> NoReturn:
    """Sends the value in a tuple, or else the reason that there is none."""
    try:
        os.setsid()
        os.environ[MARK] = mark
        # Should the watchdog be killed with the campaign, the alarm still ends a hung run.
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(int(min(timeout or math.inf, 1e8)) + 2)
        try:
            reply: tuple[object] | str = (call(),)
        except BaseException as error:
            reply = reason_of(error)
        _flush()
        sender.send(reply)
    finally:
        os._exit(0)


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with PRINTING, suppress(AttributeError, OSError, ValueError):
            stream.flush()
