"""Finds and stops the processes of a run, also when the process that started them has died.

No handler runs after SIGKILL. So each process that starts runs keeps a watchdog: this file, run on
its own, which hears of the runs through a pipe and stops those in progress when the pipe closes.
It imports nothing of osscal, so that it starts at once and stays small.
"""

import os
import signal
import sys
import time
from collections.abc import Mapping
from contextlib import suppress

import psutil

MARK = "OSSCAL_RUN"  # an environment variable, so that all that a run starts inherits it
_SECONDS_TO_DIE = 10  # a process that waits on a dead disk cannot be killed


def is_alive(pid: int) -> bool:
    try:
        return bool(psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    except psutil.Error as error:
        return not isinstance(error, psutil.NoSuchProcess)


def mark_of(process: psutil.Process) -> str:
    try:
        return str(process.environ().get(MARK, ""))
    except (psutil.Error, OSError):
        return ""


def _members(runs: Mapping[str, int]) -> list[psutil.Process]:
    """Those with a run's mark or in its session, and their descendants.

    A process can leave the session, drop the mark, or lose its parent, but seldom does all three.
    """
    leaders = set(runs.values()) - {0}
    found: list[psutil.Process] = []
    others: dict[int, list[psutil.Process]] = {}
    for pid in set(psutil.pids()) - {0, os.getpid()}:
        with suppress(psutil.Error, OSError):
            process = psutil.Process(pid)
            session = pid if sys.platform == "win32" else os.getsid(pid)
            if pid in leaders or session in leaders or mark_of(process) in runs:
                found.append(process)
            else:
                others.setdefault(process.ppid(), []).append(process)
    for process in found:
        found += others.pop(process.pid, [])
    return found


def stop(runs: Mapping[str, int]) -> None:
    """Kills all that these runs started. Each is a mark, with the id of its first process or 0."""
    frozen: set[psutil.Process] = set()
    try:
        # Frozen first, so that none starts another, and no child loses its parent unseen.
        while fresh := [each for each in _members(runs) if each not in frozen]:
            for process in fresh:
                frozen.add(process)
                with suppress(psutil.Error):
                    process.suspend()
    finally:
        killed = []
        for process in frozen:
            with suppress(psutil.Error):
                process.kill()
                killed.append(process.pid)
    deadline = time.monotonic() + _SECONDS_TO_DIE
    while any(map(is_alive, killed)) and time.monotonic() < deadline:
        time.sleep(0.002)


def _watch() -> None:
    """A line is a mark and its first process when a run starts, and the mark alone when it ends."""
    for name in ("SIGTERM", "SIGHUP", "SIGINT"):  # a batch system sends them to every process
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    print("ready", flush=True)
    runs: dict[str, int] = {}
    rest = b""
    while news := os.read(0, 1 << 16):
        *lines, rest = (rest + news).split(b"\n")
        for mark, *leader in (line.decode().split() for line in lines):
            if leader:
                runs[mark] = int(leader[0])
            else:
                runs.pop(mark, None)
        if len(news) < 2048:  # waking for every line would slow down quick runs
            time.sleep(0.005)
    if runs:
        stop(runs)


if __name__ == "__main__":
    _watch()
