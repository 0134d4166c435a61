"""The cores and memory that this process may use, within the limits of its job or container."""

import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

_CGROUP = Path("/sys/fs/cgroup")
_PROCESS = Path("/proc/self")


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").split()
    except OSError:
        return []


def _value_after(words: list[str], key: str) -> int | None:
    return int(words[words.index(key) + 1]) if key in words else None


def _own_cgroups(controller: str = "") -> list[Path]:
    """This process's control group and its ancestors: each may set a limit.

    Version 1 has a tree for each controller, and version 2 has one tree with no name.
    """
    root = leaf = _CGROUP / controller
    for entry in (word.split(":", 2) for word in _words(_PROCESS / "cgroup")):
        if len(entry) == 3 and controller in entry[1].split(","):
            leaf = root / entry[2].lstrip("/")
    return [folder for folder in (leaf, *leaf.parents) if folder.is_relative_to(root)]


def _system_memory() -> int:
    """macOS gives up cached and compressed pages that it does not count as available."""
    memory = psutil.virtual_memory()
    return int(memory.total * 3 // 4 if sys.platform == "darwin" else memory.available)


def _room_in_cgroups() -> Iterator[tuple[int, str]]:
    versions = [("", "memory.max", "anon"), ("memory", "memory.limit_in_bytes", "total_rss")]
    for controller, limit_file, used_key in versions:
        for folder in _own_cgroups(controller):
            limits = [int(word) for word in _words(folder / limit_file) if word.isdigit()]
            usage = _words(folder / "memory.stat") if limits else []
            # A container does not see its ancestors, but version 1 reports their limit.
            limits += filter(None, [_value_after(usage, "hierarchical_memory_limit")])
            if limits:
                room = min(limits) - (_value_after(usage, used_key) or 0)
                yield room, "the memory limit of this job or container"


def _room_in_ulimits() -> Iterator[tuple[int, str]]:
    if sys.platform != "win32":
        import resource

        kinds = [(resource.RLIMIT_AS, "VmSize:", "-v"), (resource.RLIMIT_DATA, "VmData:", "-d")]
        for kind, used_key, flag in kinds:
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                kibibytes = _value_after(_words(_PROCESS / "status"), used_key) or 0
                yield limit - 1024 * kibibytes, f"ulimit {flag}"


def _least_room() -> tuple[int, str]:
    return min([(_system_memory(), ""), *_room_in_cgroups(), *_room_in_ulimits()])


def available_memory() -> int:
    """Bytes that can still be allocated without swapping or meeting a limit."""
    return max(_least_room()[0], 0)


def memory_limit() -> str:
    """The name of the limit that leaves less than the machine has free, or "" if none does."""
    return _least_room()[1]


def available_cores() -> int:
    """Cores allowed by the affinity mask and by a container's CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cores = cores or 1
    quotas = [_words(folder / "cpu.max") for folder in _own_cgroups()]
    quotas += [
        _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        for folder in _own_cgroups("cpu")
    ]
    for quota in quotas:
        if len(quota) == 2 and quota[0].isdigit():
            cores = min(cores, math.ceil(int(quota[0]) / int(quota[1])))
    return cores
