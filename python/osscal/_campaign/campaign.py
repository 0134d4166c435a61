"""A campaign: what is still to run, in which order, and when to give up."""

import math
import os
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._study.priors import to_coded
from .._study.review import runs_outside_ranges
from .._study.simulator import SimulatorTable
from .._study.tables import Source
from .._support import InputError, Ints, Notice, counted, listed
from .._support.arguments import positive_number, whole_number
from .._support.atomic import PathLike
from .._support.errors import OsscalError, announce
from .._support.executors import as_executor, run_jobs
from .._support.progress import progress_bars
from .children.origin import Origin, under_way
from .children.processes import STARTING
from .columns import Columns, StudySource, planned_study, read_design
from .log.resume import resumed, stopped_survivors
from .log.runs_file import opened
from .outcomes import Batch, Outcome, attempt, commonest
from .simulators.commands import Command, checked_command, command_table
from .simulators.crashes import TURNS, on_trial
from .simulators.folders import work_folder
from .simulators.functions import Function, checked_function

Simulator = Callable[..., Any] | str | Sequence[str | PathLike]
TRIAL_RUNS = 10
VECTORIZED_BATCH = 1000
_SPARE_TRIES = 10  # for a job that is lost with workers that other jobs crash


def simulate(
    study: StudySource,
    design: Source,
    simulator: Simulator | None = None,
    *,
    out: PathLike | None = None,
    vectorized: bool = False,
    batch: int | None = None,
    timeout: float | None = None,
    retry: bool = False,
    executor: object = None,
    progress: bool | None = None,
    jobs: int | None = None,
) -> pd.DataFrame:
    """Run a design through a simulator.

    A run that raises, times out, gives NaN or crashes its Dask worker is recorded with its reason,
    and the rest go on.

    Args:
        study: A `Study`, or the path of a study file, whose runs need not exist yet.
        design: A table from `osscal.design`, in any form that `Study` takes for a table.
        simulator: A function that takes inputs and parameters as keyword arguments and returns the
            outputs, by name or in order. Or its name, as "module:function" or "file.py:function".
            Or a command, as a list of arguments with `{name}` for each value, that prints the
            outputs on its last line. By default, the study's `simulator`, all of which this
            replaces.
        out: A CSV file that gets each run as it finishes. Runs already there are not made again,
            and are returned with the new ones.
        vectorized: The function takes and returns arrays, with an entry for each run.
        batch: Runs in one job: by default 1, or 1,000 if vectorized.
        timeout: Seconds after which a call is stopped, with all that it started. By default,
            that of the study's simulator, or no limit.
        retry: Make again the design's runs that `out` records as failed.
        executor: A `concurrent.futures.Executor` or a Dask client to make the runs on.
        progress: Whether to show progress bars; by default, only on a terminal.
        jobs: Runs to make at a time on this machine, in place of an executor. With more than one,
            a function is called in that many worker processes.

    Returns:
        The design's columns, the outputs and `failure`: the `runs` of a `Study`.

    Raises:
        InputError: The design, the simulator or `out` cannot be used.
        OsscalError: The first runs all failed, so none was kept; or the executor broke.

    Examples:
        >>> made = osscal.simulate(plan, osscal.design(plan, runs=5), fall, out="runs.csv")
        >>> list(made)
        ['run', 'height', 'g', 'time', 'speed', 'failure']
    """
    options = out, vectorized, batch, timeout, retry, executor, progress
    summary = run_campaign(study, design, simulator, *options, lambda n: announce([n], 5), jobs)
    announce(summary.notices, 3)
    return summary.runs


@dataclass(frozen=True, eq=False)
class Summary:
    runs: pd.DataFrame
    made: int  # by this call
    notices: list[Notice]


def _job(simulator: Function | Command, origin: Origin, batch: Batch) -> Outcome:
    at_once = isinstance(simulator, Function) and simulator.vectorized
    with ExitStack() as stack:
        if not origin.is_here:
            stack.enter_context(TURNS.taken(alone=False))
        return attempt(simulator.ready(origin), batch, simulator.columns.outputs, at_once)


def _suspect_job(simulator: Function | Command, origin: Origin, batch: Batch) -> Outcome:
    call = partial(on_trial, simulator.ready(origin), origin.token, simulator.columns.run)
    return attempt(call, batch, simulator.columns.outputs, at_once=False)


@dataclass(frozen=True)
class _Runner:
    simulator: Function | Command
    batch: int
    executor: Executor | None
    jobs: int  # above 1, the executor is the campaign's own

    def outcomes(
        self, origin: Origin, values: Batch, batches: list[Ints]
    ) -> Generator[tuple[int, Outcome], None, None]:
        parts = ({name: column[rows] for name, column in values.items()} for rows in batches)
        jobs = ((self.simulator, origin, part) for part in parts)
        if self.executor is None:
            yield from enumerate(_job(*job) for job in jobs)
            return
        try:
            # Every run of a batch may have to crash a worker once.
            tries = self.batch + _SPARE_TRIES
            in_flight = 2 * self.jobs if self.jobs > 1 else None
            yield from run_jobs(self.executor, _job, jobs, _suspect_job, tries, in_flight)
        except OsscalError as error:
            if not isinstance(error.__cause__, BrokenExecutor) or self.simulator.timeout:
                raise
            remedy = "if the simulator crashes, give a timeout: a crash then costs only its run"
            raise OsscalError(f"{str(error).rstrip('.')}; {remedy}") from error.__cause__

    def batches(self, rows: Ints) -> list[Ints]:
        return [rows[start : start + self.batch] for start in range(0, len(rows), self.batch)]

    def still_works(self, origin: Origin, earlier: pd.DataFrame | None) -> bool:
        """Tells a simulator that has broken from a campaign with only hard runs left."""
        columns = self.simulator.columns
        good = None if earlier is None else earlier[earlier[columns.failure] == ""]
        if good is None or good.empty:
            return False
        control = self.outcomes(origin, _arrays(good[columns.design]), [np.array([0])])
        return not any(outcome.reasons[0] for _, outcome in control)

    def _remedy(self) -> str:
        remedy = "mend the simulator and start again"
        if isinstance(self.simulator, Command) and self.simulator.unfilled:
            return (
                f"the solver got {listed(self.simulator.unfilled)} unfilled, since the study has "
                f"no such input or parameter: add it, or else {remedy}"
            )
        if isinstance(self.simulator, Command) and self.simulator.patterns:
            return "mend the solver or its entries under [simulator], and start again"
        if isinstance(self.simulator, Function) and self.simulator.vectorized:
            return f"{remedy}, or leave out --vectorized if it takes numbers and not arrays"
        return remedy

    def finished(
        self, origin: Origin, values: Batch, earlier: pd.DataFrame | None
    ) -> Generator[tuple[Ints, Outcome], None, None]:
        """Failures are held back until every output has had a value, so that a simulator that
        does not work at all leaves no record, and the same call succeeds once it is mended.
        """
        rows = np.arange(len(values[self.simulator.columns.run]))
        # Steps of the golden ratio spread the trial over the sites: one bad site must not end it.
        steps = np.arange(TRIAL_RUNS) * (np.sqrt(5) - 1) / 2 % 1
        trial = np.unique((steps * len(rows)).astype(int)) if len(rows) > TRIAL_RUNS else rows
        if earlier is not None and self.batch > TRIAL_RUNS:  # it has worked, so spare it a call
            trial = rows[: self.batch]
        batches = self.batches(trial)
        awaited = set(range(len(batches)))
        batches += self.batches(np.setdiff1d(rows, trial))
        held: list[tuple[Ints, Outcome]] = []
        seen = np.zeros(len(self.simulator.columns.outputs), dtype=bool)
        with closing(self.outcomes(origin, values, batches)) as outcomes:
            for position, outcome in outcomes:
                held.append((batches[position], outcome))
                awaited.discard(position)
                seen |= np.isfinite(outcome.y).any(axis=0)
                if not seen.all() and not awaited:
                    if not self.still_works(origin, earlier):
                        reasons = [reason for _, each in held for reason in each.reasons]
                        raise OsscalError(
                            f"the first {counted(len(reasons), 'run')} all failed, so none was "
                            f"kept: {commonest(reasons)}; {self._remedy()}"
                        )
                    seen[:] = True
                if seen.all():
                    yield from held
                    held = []


def _arrays(frame: pd.DataFrame) -> Batch:
    return {str(name): column.to_numpy() for name, column in frame.items()}


def chosen_table(
    own: SimulatorTable | None, simulator: Simulator | None, vectorized: bool, timeout: float | None
) -> SimulatorTable:
    """The arguments of the call, and the study's own simulator where they leave it open."""
    if simulator is None:
        if own is None:
            raise InputError(
                "no simulator is given; add a [simulator] table to the study, or give a function "
                "or a command (--function or --command on the command line)"
            )
        table = own
    elif isinstance(simulator, str) or callable(simulator):
        table = SimulatorTable(os.getcwd(), function=simulator)
    elif isinstance(simulator, Sequence):
        table = command_table(simulator)
    else:
        raise InputError(
            "simulator must be a function, its name, or a command as a list of arguments, "
            f"not {type(simulator).__name__}"
        )
    if vectorized and table.command:
        raise InputError("a command makes one run at a time; leave out vectorized")
    timeout = table.timeout if timeout is None else positive_number("timeout", timeout)
    return replace(table, vectorized=vectorized or table.vectorized, timeout=timeout)


@contextmanager
def _checked_runner(
    table: SimulatorTable, columns: Columns, batch: int | None, executor: object, jobs: int | None
) -> Iterator[_Runner]:
    default = VECTORIZED_BATCH if table.vectorized else 1
    batch = default if batch is None else whole_number("batch", batch, 1)
    if jobs is not None and executor is not None:
        raise InputError(
            "jobs is for the cores of this machine, and an executor or --scheduler has workers of "
            "its own; give one of the two"
        )
    jobs = 1 if jobs is None else whole_number("jobs", jobs, 1)
    pool = None if executor is None else as_executor(executor)
    if table.command:
        is_remote = pool is not None
        command = checked_command(table, columns, is_remote or jobs > 1, is_remote)
        yield _Runner(command, batch, pool, jobs)
        return
    with checked_function(table, columns, jobs > 1, pool) as function:
        yield _Runner(function, batch, pool, jobs)


def run_campaign(
    study: StudySource,
    design: Source,
    simulator: Simulator | None,
    out: PathLike | None,
    vectorized: bool,
    batch: int | None,
    timeout: float | None,
    retry: bool,
    executor: object,
    progress: bool | None,
    warn: Callable[[Notice], None] | None = None,
    jobs: int | None = None,
    earlier: pd.DataFrame | None = None,
) -> Summary:
    """`warn` hears, before any run is made, what should not wait for the summary. `earlier`
    stands for the runs in a file, where there is none."""
    plan = planned_study(study)
    data, chosen = plan._data, chosen_table(plan._simulator, simulator, vectorized, timeout)
    columns = Columns.of(data)
    with ExitStack() as stack:
        runner = stack.enter_context(_checked_runner(chosen, columns, batch, executor, jobs))
        table, planned = read_design(data, design, data.sites)
        u = to_coded(data.parameters, planned[list(columns.parameters)].to_numpy())
        if warn:
            for notice in runs_outside_ranges(data.parameters, u):
                warn(notice)
        notices: list[Notice] = []
        command = runner.simulator if isinstance(runner.simulator, Command) else None
        for notice in command.reviewed(_arrays(planned)) if command else ():
            (warn or notices.append)(notice)
        file = stack.enter_context(opened(out, data))
        path, deck = file.path if file else None, command.deck if command else None
        work = stack.enter_context(work_folder(path, deck.files)) if deck else None
        if runner.jobs > 1:
            # Each thread only waits for a process. It stops that once the campaign is no longer
            # under way, so the pool is closed after that, and before the folders and the file.
            runner = replace(runner, executor=stack.enter_context(ThreadPoolExecutor(runner.jobs)))
        origin = stack.enter_context(under_way(path, work))
        report = stack.enter_context(progress_bars(progress))
        earlier = resumed(file, planned, columns, retry) if file else earlier
        done: list[int] = [] if earlier is None else earlier[columns.run].tolist()
        pending = planned[~planned[columns.run].isin(done)].reset_index(drop=True)
        values, order = _arrays(pending), list(done)
        if batch is None:  # a vectorized function's one batch would leave the other jobs idle
            share = max(1, math.ceil(len(pending) / runner.jobs))
            runner = replace(runner, batch=min(runner.batch, share))
        for notice in stopped_survivors(origin, values[columns.run].tolist()) if file else ():
            (warn or notices.append)(notice)
        y, reasons = np.empty((len(pending), len(columns.outputs))), np.empty(len(pending), object)
        report("Simulating", len(planned) - len(pending), len(planned))
        with closing(runner.finished(origin, values, earlier)) as finished:
            for rows, outcome in finished:
                y[rows], reasons[rows] = outcome.y, outcome.reasons
                if file:
                    file.append(_records(values, rows, outcome))
                order += values[columns.run][rows].tolist()
                count = len(planned) - len(pending) + len(order) - len(done)
                with STARTING:
                    report("Simulating", count, len(planned))
        results = pd.DataFrame(y, columns=list(columns.outputs))
        made = pd.concat([pending, results, pd.Series(list(reasons), name=columns.failure)], axis=1)
        parts = [part for part in (earlier, made) if part is not None and len(part)]
        runs = pd.concat(parts).sort_values(columns.run)
        if file:
            if order != sorted(order):
                file.rewrite(runs)
            file.drop_plan()
            notices += file.notices
    notices = [*table.notices, *notices, *_failure_notices(runs, columns)]
    notices += _ignored_inputs(runs, columns)
    return Summary(columns.for_users(runs), len(pending), notices)


def _records(values: Batch, rows: Ints, outcome: Outcome) -> Iterator[Sequence[Any]]:
    design = (column[rows].tolist() for column in values.values())
    return zip(*design, *outcome.y.T.tolist(), outcome.reasons, strict=True)


def _ignored_inputs(runs: pd.DataFrame, columns: Columns) -> Iterator[Notice]:
    good = runs[runs[columns.failure] == ""]

    def distinct(*others: str) -> int:
        return int((~good.duplicated([*columns.parameters, *others])).sum())

    if distinct() < distinct(*columns.inputs) and distinct() == distinct(*columns.outputs):
        yield Notice(
            "inputs_ignored",
            f"In all {counted(len(good), 'successful run')}, the same parameters gave the same "
            f"outputs at every site, though the inputs differ ({listed(columns.inputs)}). Check "
            "that the simulator gets and uses them; after mending it, delete these runs.",
        )


def _failure_notices(runs: pd.DataFrame, columns: Columns) -> Iterator[Notice]:
    if reasons := [reason for reason in runs[columns.failure] if reason]:
        yield Notice(
            "runs_failed",
            f"{counted(len(reasons), 'run')} of {len(runs):,} failed: {commonest(reasons)}. "
            f"The column {columns.failure!r} gives each one's reason.",
        )
