"""A campaign: it makes those runs of a design that are not made yet, and keeps each one."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._study import Study
from .._study.priors import to_coded
from .._study.review import runs_outside_ranges
from .._study.tables import Source
from .._support import Ints, Notice
from .._support.atomic import PathLike
from .._support.errors import announce, announce_to_caller
from .._support.progress import progress_bars
from .asked import asked_of
from .children.processes import STARTING
from .columns import Columns, StudySource, planned_study, read_design, respelled
from .log.resume import changed_positions, refuse_changes, stopped_survivors
from .log.runs_file import opened
from .outcomes import Batch, Outcome
from .review import review_campaign
from .runner import Runner, RunOptions, Simulator, running
from .simulators.functions import Function
from .triage import Triage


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
            replaces. For curves, an argument named as `along` gets the site's positions, and each
            output has a value at each of those, or else at a grid returned under that name.
        out: A CSV file that gets each run as it finishes. Runs already there are not made again,
            and are returned with the new ones.
        vectorized: The function takes and returns arrays, with an entry for each run. For curves,
            a call serves one site: inputs are scalars, and parameters have the shape (runs, 1).
        batch: Runs in one job: by default 1, or 1,000 if vectorized.
        timeout: Seconds after which a call is stopped, with all that it started. By default,
            that of the study's simulator, or no limit.
        retry: Make again the design's runs that `out` records as failed.
        executor: A `concurrent.futures.Executor` or a Dask client to make the runs on.
        progress: Whether to show progress bars; by default, only on a terminal.
        jobs: Runs to make at a time on this machine, in place of an executor. With more than one,
            a function is called in that many worker processes.

    Returns:
        The design's columns, the outputs and `failure`: the `runs` of a `Study`. For curves it
        has a row for each point, and the `along` column.

    Raises:
        InputError: The design, the simulator or `out` cannot be used, or a curve has the wrong
            length.
        OsscalError: The first runs all failed, so none was kept; the simulator stopped working; a
            disk is full; or the executor broke.

    Examples:
        >>> made = osscal.simulate(plan, osscal.design(plan, runs=5), fall, out="runs.csv")
        >>> list(made)
        ['run', 'height', 'g', 'time', 'speed', 'failure']
    """
    options = RunOptions(simulator, vectorized, batch, timeout, jobs, executor)
    summary = run_campaign(study, design, options, out, retry, progress, announce_to_caller)
    announce(summary.notices, 3)
    return summary.columns.long_form(summary.runs)


@dataclass(frozen=True, eq=False)
class Summary:
    runs: pd.DataFrame  # a row for each
    columns: Columns
    made: int  # by this call
    notices: list[Notice]


def run_campaign(
    study: StudySource,
    design: Source,
    options: RunOptions,
    out: PathLike | None,
    retry: bool,
    progress: bool | None,
    warn: Callable[[Notice], None],
) -> Summary:
    with ExitStack() as stack:
        campaign = Campaign(stack, plan := planned_study(study), options, out, progress, warn)
        made = campaign.make(design, retry)
    assert campaign.runs is not None
    notices = [*campaign.notices, *review_campaign(plan._data, campaign.runs)]
    return Summary(campaign.runs, campaign.columns, made, notices)


class Campaign:
    """It holds its file and its workers until the `stack` closes, for any number of designs.

    `warn` hears what should not wait for the end, and `notices` has the rest.
    """

    def __init__(
        self,
        stack: ExitStack,
        study: Study,
        options: RunOptions,
        out: PathLike | None,
        progress: bool | None,
        warn: Callable[[Notice], None],
    ) -> None:
        self._stack, self._options, self._progress, self._warn = stack, options, progress, warn
        self._data, self.columns = study._data, Columns.of(study._data)
        self.table, self.notices = options.table(study._simulator), list[Notice]()
        self.file = stack.enter_context(opened(out, self._data, self.notices.append, warn))
        self.runs = self.file.recover() if self.file else None
        self._is_sorted = self.runs is None or self.runs[self.columns.run].is_monotonic_increasing
        self.seconds_a_run: float | None = None  # in the quickest design

    @cached_property
    def _triage(self) -> Triage:
        """Not before runs are asked for, since a finished folder needs no solver."""
        out = self.file.path if self.file else None
        earlier = 0 if self.runs is None else len(self.runs)
        runner = self._stack.enter_context(
            running(self.table, self._data, self._options, out, earlier)
        )
        return Triage(runner, self._warn, can_resume=out is not None)

    def offered(self, design: Source) -> tuple[Runner, Batch]:
        """What would make a design's runs, and what it would be given."""
        planned = read_design(self._data, design, self._data.sites)[1]
        return self._triage.runner, _arrays(self._asked(planned) if self.columns.along else planned)

    def booleans_given(self) -> list[str]:
        """The inputs that a function gets as a bool, and used to get as text, which is true."""
        names = [each.name for each in self.columns.written if each.form == "boolean"]
        if not names or not isinstance(function := self._triage.runner.simulator, Function):
            return []
        return [name for name in names if name in set(function.arguments) - function.former]

    def make(self, design: Source, retry: bool = False, *, quietly: bool = False) -> int:
        """Returns the number of runs made. With `retry`, they include those that had failed."""
        runner, run, failure = self._triage.runner, self.columns.run, self.columns.failure
        table, planned = read_design(self._data, design, self._data.sites)
        self.notices += table.notices
        parameters = self._data.parameters
        u = to_coded(parameters, planned[list(self.columns.parameters)].to_numpy())
        for notice in runs_outside_ranges(parameters, u):
            self._warn(notice)
        if along := self.columns.along:
            planned = self._asked(planned)
        for notice in runner.simulator.reviewed(_arrays(planned), parameters):
            self._warn(notice)
        pending, control = planned, None
        if self.file and self.runs is not None:
            refuse_changes(self.file, self.runs, planned[self.columns.design], self.columns)
        if self.runs is not None:
            again = (self.runs[failure] != "") & self.runs[run].isin(planned[run]) & retry
            if self.file and again.any():
                self.file.rewrite(self.runs[~again], self.runs[again])
            self.runs = self.runs[~again]
            pending = planned[~planned[run].isin(self.runs[run])].reset_index(drop=True)
            good = self.runs.loc[self.runs[failure] == "", self.columns.offered][:1]
            control = _arrays(good := respelled(self._data, good)) if len(good) else None
            if control and along:
                control[along.name] = asked_of(self._data, good)
        if self.file:
            self.file.save_plan(planned[self.columns.design])
            for notice in stopped_survivors(runner.origin, pending[run].tolist()):
                self._warn(notice)
        self._make(pending, control, len(planned), False if quietly else self._progress)
        if self.file and self.runs is not None:
            self._is_sorted = self._is_sorted or self.file.sort(self.runs)
            self.file.drop_plan()
        return len(pending)

    def _asked(self, design: pd.DataFrame) -> pd.DataFrame:
        design = design.assign(**{self.columns.positions[0]: asked_of(self._data, design)})
        earlier = design[:0] if self.runs is None else self.runs
        self.notices += (
            changed_positions(self.file, earlier, design, self.columns) if self.file else ()
        )
        return design

    def review_positions(self) -> None:
        """Of the runs so far, against those of the tests."""
        if self.columns.along and self.runs is not None:
            self._asked(self.runs[self.columns.design])

    def retry_failed(self) -> int:
        """Returns how many now succeed. If it is cut short, the rest stay on record as failed."""
        run, failure = self.columns.run, self.columns.failure
        if self.runs is None or not len(failed := self.runs[self.runs[failure] != ""]):
            return 0
        try:
            self.make(self.columns.for_users(failed[self.columns.design]), retry=True)
        finally:
            if self.file and len(lost := failed[~failed[run].isin(self.runs[run])]):
                self.file.append(lost.itertuples(index=False, name=None))
        return len(failed) - int((self.runs[failure] != "").sum())

    def _make(
        self, pending: pd.DataFrame, control: Batch | None, total: int, progress: bool | None
    ) -> None:
        columns, values, done = self.columns, _arrays(pending), list[int]()
        y = np.empty((len(pending), len(columns.results)), object if columns.along else float)
        reasons, design = np.empty(len(pending), object), pending[columns.design]
        recorded = _arrays(design)
        finished, start = self._triage.finished(values, control), time.perf_counter()
        try:
            with progress_bars(progress) as report, closing(finished):
                report("Simulating", total - len(pending), total)
                for rows, outcome in finished:
                    y[rows], reasons[rows] = outcome.y, outcome.reasons
                    if self.file:
                        self.file.append(_records(recorded, rows, outcome))
                    done += rows.tolist()
                    with STARTING:
                        report("Simulating", total - len(pending) + len(done), total)
            if done:
                seconds = (time.perf_counter() - start) / len(done)
                self.seconds_a_run = min(seconds, self.seconds_a_run or seconds)
        finally:
            results = pd.DataFrame(y[done], done, list(columns.results))
            results = results.astype({n: float for n in columns.outputs if n not in columns.curves})
            failure = pd.Series(list(reasons[done]), done, name=columns.failure)
            made = pd.concat([design.iloc[done], results, failure], axis=1)
            if parts := [part for part in (self.runs, made) if part is not None and len(part)]:
                runs = pd.concat(parts, ignore_index=True)
                self._is_sorted &= runs[columns.run].is_monotonic_increasing
                self.runs = runs.sort_values(columns.run)


def _arrays(frame: pd.DataFrame) -> Batch:
    return {str(name): column.to_numpy() for name, column in frame.items()}


def _records(values: Batch, rows: Ints, outcome: Outcome) -> Iterator[Sequence[Any]]:
    design = (column[rows].tolist() for column in values.values())
    return zip(*design, *outcome.y.T.tolist(), outcome.reasons, strict=True)
