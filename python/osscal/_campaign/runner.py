"""Sends runs to a simulator: in turn, on this machine's cores, or through an executor."""

import math
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from .._study.data import StudyData
from .._study.simulator import SimulatorTable
from .._support import InputError, Ints
from .._support.arguments import positive_number, whole_number
from .._support.atomic import PathLike
from .._support.errors import OsscalError
from .._support.executors import as_executor, run_jobs
from .children.origin import Origin, under_way
from .columns import Columns
from .outcomes import Batch, Outcome, attempt
from .simulators.command_checks import checked_command, command_table
from .simulators.commands import Command
from .simulators.crashes import TURNS, on_trial
from .simulators.folders import work_folder
from .simulators.functions import Function, checked_function

Simulator = Callable[..., Any] | str | Sequence[str | PathLike]
VECTORIZED_BATCH = 1000
_SPARE_TRIES = 10  # for a job that is lost with workers that other jobs crash


@dataclass(frozen=True)
class RunOptions:
    """As `simulate` takes them."""

    simulator: Simulator | None = None
    vectorized: bool = False
    batch: int | None = None
    timeout: float | None = None
    jobs: int | None = None
    executor: object = None

    def table(self, own: SimulatorTable | None) -> SimulatorTable:
        """The arguments of the call, and the study's own simulator where they leave it open."""
        if self.simulator is None:
            if own is None:
                raise InputError(
                    "no simulator is given; add a [simulator] table to the study, or give a "
                    "function or a command (--function or --command on the command line)"
                )
            table = own
        elif isinstance(self.simulator, str) or callable(self.simulator):
            table = SimulatorTable(os.getcwd(), function=self.simulator)
        elif isinstance(self.simulator, Sequence):
            table = command_table(self.simulator)
        else:
            raise InputError(
                "simulator must be a function, its name, or a command as a list of arguments, "
                f"not {type(self.simulator).__name__}"
            )
        if self.vectorized and table.command:
            raise InputError("a command makes one run at a time; leave out vectorized")
        if self.timeout is not None:
            table = replace(table, timeout=positive_number("timeout", self.timeout))
        return replace(table, vectorized=self.vectorized or table.vectorized)


def _job(simulator: Function | Command, origin: Origin, batch: Batch) -> Outcome:
    at_once = isinstance(simulator, Function) and simulator.vectorized
    with ExitStack() as stack:
        if not origin.is_here:
            stack.enter_context(TURNS.taken(alone=False))
        return attempt(simulator.ready(origin), batch, simulator.columns.results, at_once)


def _suspect_job(simulator: Function | Command, origin: Origin, batch: Batch) -> Outcome:
    call = partial(on_trial, simulator.ready(origin), origin.token, simulator.columns.run)
    return attempt(call, batch, simulator.columns.results, at_once=False)


@dataclass(frozen=True)
class Runner:
    simulator: Function | Command
    origin: Origin
    batch: int | None
    executor: Executor | None
    jobs: int  # above 1, the executor is the campaign's own

    def batch_size(self, runs: int) -> int:
        """A vectorized function's one batch would leave the other jobs idle."""
        is_vectorized = isinstance(self.simulator, Function) and self.simulator.vectorized
        share = max(1, math.ceil(runs / self.jobs))
        return self.batch or (min(VECTORIZED_BATCH, share) if is_vectorized else 1)

    def outcomes(
        self, values: Batch, batches: Iterable[Ints]
    ) -> Generator[tuple[int, Outcome], None, None]:
        """Each with its batch's position. Batches are taken only as there is room for them."""
        parts = ({name: column[rows] for name, column in values.items()} for rows in batches)
        jobs = ((self.simulator, self.origin, part) for part in parts)
        if self.executor is None:
            yield from enumerate(_job(*job) for job in jobs)
            return
        try:
            # Every run of a batch may have to crash a worker once.
            tries = self.batch_size(VECTORIZED_BATCH) + _SPARE_TRIES
            in_flight = 2 * self.jobs if self.jobs > 1 else None
            yield from run_jobs(self.executor, _job, jobs, _suspect_job, tries, in_flight)
        except OsscalError as error:
            if not isinstance(error.__cause__, BrokenExecutor) or self.simulator.timeout:
                raise
            remedy = "if the simulator crashes, give a timeout: a crash then costs only its run"
            raise OsscalError(f"{str(error).rstrip('.')}; {remedy}") from error.__cause__

    def once(self, values: Batch, rows: Ints) -> Outcome:
        ((_, outcome),) = self.outcomes(values, [rows])
        return outcome


@contextmanager
def running(
    table: SimulatorTable, data: StudyData, options: RunOptions, out: Path | None, earlier: int
) -> Iterator[Runner]:
    """The simulator is checked first. When the block ends, so does all that it started.

    `earlier` counts the runs that an earlier process made.
    """
    batch = None if options.batch is None else whole_number("batch", options.batch, 1)
    if options.jobs is not None and options.executor is not None:
        raise InputError(
            "jobs is for the cores of this machine, and an executor or --scheduler has workers of "
            "its own; give one of the two"
        )
    jobs = 1 if options.jobs is None else whole_number("jobs", options.jobs, 1)
    pool = None if options.executor is None else as_executor(options.executor)
    with ExitStack() as stack:
        simulator: Function | Command
        work = None
        if table.command:
            is_remote = pool is not None
            simulator = checked_command(table, Columns.of(data), is_remote or jobs > 1, is_remote)
            if simulator.deck:
                work = stack.enter_context(work_folder(out, simulator.deck.files))
        else:
            simulator = stack.enter_context(checked_function(table, data, jobs > 1, pool, earlier))
        if jobs > 1:
            # Each thread only waits for a process. It stops that once the campaign is no longer
            # under way, so the pool is closed after that, and before the folders.
            pool = stack.enter_context(ThreadPoolExecutor(jobs))
        yield Runner(simulator, stack.enter_context(under_way(out, work)), batch, pool, jobs)
