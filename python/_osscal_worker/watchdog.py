"""Finds and stops the processes of a run, also when the process that started them has died.

No handler runs after SIGKILL. So each process that starts runs keeps a watchdog: this file, run on
its own, which hears of the runs through a pipe and stops those in progress when the pipe closes.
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


class Leader:
    """A run's first process. Once that has ended, its id may pass to any other program."""

    def __init__(self, pid: int) -> None:
        self.pid, self._process = pid, None
        with suppress(psutil.Error):
            self._process = psutil.Process(pid)

    def has_lost_its_id(self) -> bool:
        return psutil.pid_exists(self.pid) and not (self._process and self._process.is_running())


def _members(runs: Mapping[str, Leader | None]) -> list[psutil.Process]:
    """Those with a run's mark or in its session, and their descendants.

    A process can leave the session, drop the mark, or lose its parent, but seldom does all three.
    """
    leaders = {each.pid for each in runs.values() if each and not each.has_lost_its_id()}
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
        found += [each for each in others.pop(process.pid, []) if _is_younger(each, process)]
    return found


def _is_younger(child: psutil.Process, parent: psutil.Process) -> bool:
    """On Windows an orphan keeps its dead parent's id, which a process of a run may have now."""
    try:
        return bool(child.create_time() >= parent.create_time())
    except psutil.Error:
        return False


def stop(runs: Mapping[str, Leader | None]) -> int:
    """Kills all that these runs started, and counts them. Each run is known by its mark."""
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
    return len(killed)


def _watch() -> None:
    """A line is a mark and its first process when a run starts, and the mark alone when it ends."""
    for name in ("SIGTERM", "SIGHUP", "SIGINT"):  # a batch system sends them to every process
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    print("ready", flush=True)
    runs: dict[str, Leader | None] = {}
    rest = b""
    while news := os.read(0, 1 << 16):
        *lines, rest = (rest + news).split(b"\n")
        for mark, *leader in (line.decode().split() for line in lines):
            if leader:
                runs[mark] = Leader(int(leader[0])) if int(leader[0]) else None
            else:
                runs.pop(mark, None)
        if len(news) < 2048:  # waking for every line would slow down quick runs
            time.sleep(0.005)
    if runs:
        stop(runs)


if __name__ == "__main__":
    _watch()
