"""What a computation may use. None of it changes a result."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal

from .arguments import positive_number, whole_number
from .errors import InputError
from .machine import available_cores, available_memory, memory_limit
from .native import core

GB = 10**9
NOMINAL_FLOPS = 30e9  # of one core, for choices that must not depend on a clock
_LARGEST_DEFAULT_BUDGET = 5.5 * GB
_NEGLIGIBLE = GB / 1000  # asking the system takes longer than filling so much
_LEAST_DELAY, _DELAYS_WORTH_A_TEAM = 3e-5, 4

Report = Callable[[str, int, int], None]  # (label, work done, work in all)
Progress = Callable[[int], None] | None  # hears of the work done in one call of the core


def silent(label: str, done: int, total: int) -> None:
    """The report of a computation that nobody watches."""


def default_threads() -> int:
    if not core.HAS_OPENMP:
        return 1
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return int(asked) if asked.isdecimal() and int(asked) > 0 else available_cores()


def default_budget() -> int:
    return int(min(_LARGEST_DEFAULT_BUDGET, 0.6 * available_memory()))


@dataclass(frozen=True)
class Resources:
    threads: int
    memory: int  # bytes
    report: Report = silent

    @classmethod
    def resolve(
        cls, threads: int | None = None, memory_gb: float | None = None, report: Report = silent
    ) -> "Resources":
        count = default_threads() if threads is None else whole_number("threads", threads, 1)
        budget = default_budget()
        if memory_gb is not None:
            budget = min(int(positive_number("memory_gb", memory_gb) * GB), available_memory())
        return cls(count if core.HAS_OPENMP else 1, budget, report)

    def threads_for(self, flops: float) -> int:
        """A call gets a team only if it is long beside the time that teams have lately lost."""
        delay = max(core.team_delay(), _LEAST_DELAY) if self.threads > 1 else 0.0
        return self.threads if flops > _DELAYS_WORTH_A_TEAM * delay * NOMINAL_FLOPS else 1

    def counter(self, label: str, before: int, total: int) -> Callable[[int], None]:
        """The progress callback for a call of the core that follows `before` units of work."""
        return lambda done: self.report(label, before + done, total)


def free_memory() -> str:
    """A clause that says how much is free, and names the limit if there is one."""
    limit = memory_limit()
    return f"{available_memory() / GB:.1f} GB is free" + f" under {limit}" * bool(limit)


def require_memory(needed: float, purpose: str, remedy: str) -> None:
    if needed > _NEGLIGIBLE and needed > available_memory():
        size = Decimal(int(needed)) / GB  # an absurd request may be too large for a float
        remedy += ", or raise that limit" * bool(memory_limit())
        raise InputError(
            f"{purpose} needs about {size:,.1f} GB of memory and {free_memory()}; {remedy}"
        )
