"""From a simulator to its posterior: runs are chosen in rounds, until the answer has settled."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ._analysis.effort import require_memory_for
from ._analysis.look_ahead import look_ahead
from ._analysis.rounds import Round, budget_notice, distance, tested_error, with_round
from ._calibrate import DEFAULT_DRAWS, run_plan
from ._campaign.columns import StudySource
from ._campaign.designs.design import opening_runs, opening_size
from ._campaign.designs.followup import at_every_site, design_frame, round_size
from ._campaign.logbook import RUNS, Logbook, study_so_far
from ._campaign.runner import RunOptions, Simulator
from ._inference.chains import SamplingPlan
from ._inference.multistart import Optima, find_optima, require_memory_for_starts
from ._result import Result
from ._stages import DEFAULT_STARTS, Optimum, Surrogates, fit, optimize
from ._study import Study
from ._study.data import StudyData
from ._study.more_runs import has_runs_of
from ._study.priors import to_coded
from ._support import Floats, Ints, Notice
from ._support.arguments import whole_number
from ._support.atomic import PathLike, writable_folder
from ._support.errors import announce, announce_to_caller
from ._support.progress import watched
from ._support.resources import Resources

_WARM_STARTS = 6


def run(
    study: StudySource,
    simulator: Simulator | None = None,
    *,
    budget: int | None = None,
    out: PathLike | None = None,
    seed: int = 0,
    vectorized: bool = False,
    batch: int | None = None,
    timeout: float | None = None,
    jobs: int | None = None,
    starts: int = DEFAULT_STARTS,
    draws: int = DEFAULT_DRAWS,
    hyperparameters: str = "auto",
    executor: object = None,
    threads: int | None = None,
    memory_gb: float | None = None,
    progress: bool | None = None,
    retry: bool = False,
) -> Result:
    """Calibrate a simulator, choosing and making its runs on the way.

    A small design comes first. Each round then adds runs where the posterior lies, and they test
    the surrogates that chose them. It ends when the answer has settled or the budget is spent.

    Args:
        study: A `Study`, or the path of a study file. Any runs that it has are used.
        simulator: A function, its name or a command, as for `simulate`. By default the study's.
        budget: The most runs at a site, counting the study's own. By default 50 for each
            parameter, and at least 200.
        out: A folder whose `runs.csv` gets each run as it finishes. The same call goes on from
            there after an interruption, or with a higher budget.
        seed: The same seed gives the same result, however often it is interrupted.
        vectorized: The function takes and returns arrays, with an entry or a curve for each run.
        batch: Runs in one job: by default 1, or 1,000 if vectorized.
        timeout: Seconds after which a call is stopped, with all that it started.
        jobs: Make this many runs at a time on this machine.
        starts: How many starts the optimiser takes at the end.
        draws: Posterior draws at the end.
        hyperparameters: "auto", "fixed" or "integrated", as for `calibrate`.
        executor: A `concurrent.futures.Executor` or a Dask client for the runs and the fits.
        threads: By default `OMP_NUM_THREADS`, or else every core at hand.
        memory_gb: The budget within which factors are cached, as for `calibrate`.
        progress: Whether to show progress bars; by default, only on a terminal.
        retry: First make again the runs that `out` records as failed.

    Returns:
        The result, with the evidence in `rounds`. `budget_spent` says if it did not settle.

    Raises:
        InputError: The study, the simulator or an argument cannot be used.
        OsscalError: The first runs all failed, the simulator stopped working, a disk is full, or
            the executor broke.

    Examples:
        >>> found = osscal.run(osscal.Study(**settings, discrepancy="none"), fall, draws=800)
        >>> print(found.settled, found.summary().loc["g", "mean"].round(1))
        True 9.8
    """
    options = RunOptions(simulator, vectorized, batch, timeout, jobs, executor)
    with ExitStack() as held:
        result = run_rounds(
            held, study, options, budget=budget, out=out, seed=seed, starts=starts, draws=draws,
            hyperparameters=hyperparameters, threads=threads, memory_gb=memory_gb,
            progress=progress, retry=retry, loo=False, tell=lambda _: None, warn=announce_to_caller,
        )  # fmt: skip
    announce(result.warnings, 3)
    return result


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """What was known when some runs were planned. It is saved before they are made."""

    data: StudyData
    site: Ints  # (m,) of each planned run; there are none at the end
    values: Floats  # (m, p) in the user's units
    first_id: int
    rounds: tuple[Round, ...] = ()
    optima: Optima | None = None
    moments: Floats | None = None  # (2, p) of the posterior


def run_rounds(
    held: ExitStack,
    study: StudySource,
    options: RunOptions,
    *,
    budget: int | None,
    out: PathLike | None,
    seed: int,
    starts: int,
    draws: int,
    hyperparameters: str,
    threads: int | None,
    memory_gb: float | None,
    progress: bool | None,
    retry: bool,
    loo: bool,
    tell: Callable[[tuple[Round, ...]], None],
    warn: Callable[[Notice], None],
) -> Result:
    """`tell` hears of each round as it ends. The folder is `held` until that stack closes, and
    `loo` says that the caller will go on to leave-one-out prediction."""
    study = study_so_far(study, None if out is None else Path(out, RUNS).expanduser(), warn)
    p = len(study.parameters)
    budget = checked_budget(budget, p)
    plan = SamplingPlan.checked(draws, None, "mixture", hyperparameters, seed)
    require_memory_for_starts(whole_number("starts", starts, 1), len(study.sites))
    plan.check(study._data)
    cores = Resources.resolve(threads, memory_gb).threads
    require_memory_for(study._data, cores, opening_size(study._data, budget), loo=loo)
    folder = None if out is None else writable_folder(Path(out).expanduser())
    shared: dict[str, Any] = {"threads": threads, "progress": progress}
    book = Logbook(held, study, options, folder, progress, warn)

    def fitted(data: StudyData) -> Surrogates:
        fits = folder and folder / ".fits"
        return fit(Study._from_data(data), executor=options.executor, checkpoint=fits, **shared)

    def finished(surrogates: Surrogates, warm: Optima) -> Result:
        """What `calibrate` gives on the same runs, unless the rounds found a higher peak."""
        optimum = optimize(surrogates, starts=starts, seed=seed, **shared)
        if warm.objective[0] > optimum._optima.objective[0] + 0.1:
            optimum = Optimum(surrogates._emulated, warm, optimum._seconds)
        return run_plan(surrogates, optimum, plan, threads, memory_gb, progress)

    last, surrogates = _resumed(book, budget, seed, retry), None
    while True:
        data = book.after(design_frame(last.data, last.site, last.values, last.first_id))
        chose, surrogates = surrogates, fitted(data)
        runs, rounds, optima, moments = _most_runs(data), last.rounds, last.optima, last.moments
        is_futile = any(each.code == "parameters_ignored" for each in data.notices)
        room = 0 if is_futile else budget - runs
        count, points = min(round_size(p, number=len(rounds) + 1), room), np.empty((0, p))
        if optima is None or len(data.sites.u) > len(last.data.sites.u):
            with watched(threads, memory_gb, progress) as resources:
                models, rng = surrogates._cache.models, np.random.default_rng([seed, 0])
                tries = starts if optima is None else _WARM_STARTS
                optima = find_optima(surrogates._emulated, models, tries, rng, resources, optima)
                seen, choose = look_ahead(
                    surrogates._emulated, models, optima, count, seed, resources
                )
                moments, error, moved = seen.moments(data.prior), math.nan, math.nan
                if last.optima is not None and last.moments is not None:
                    error = _error(chose or fitted(last.data), last.optima, last, data, resources)
                    moved = distance(last.moments, moments)
            tell(rounds := with_round(rounds, runs, error, moved, seen.error))
            if count > 0 and not rounds[-1].looks_settled:
                points = choose(None)
        if not len(points):
            result = finished(surrogates, optima)
            findings, optima = result._sampled.findings, result._sampled.optima
            is_done = rounds[-1].looks_settled and not findings.call_for_runs
            count = min(round_size(p, number=len(rounds)), room)
            if count > 0 and not is_done:
                points = result._next_points(count, seed)
        last = Checkpoint(data, *at_every_site(data, points), book.next_id, rounds, optima, moments)
        book.save(last)
        if not len(points):
            break

    # With room left, every value that whole-number parameters can take near the posterior was run.
    is_done = not is_futile and (is_done or (count > 0 and not findings.call_for_runs))
    rounds = (*rounds[:-1], replace(rounds[-1], settled=is_done and findings.beyond is None))
    is_spent = count <= 0 and not is_done and not is_futile
    spent = [budget_notice(rounds[-1], budget, data.stochastic)] * is_spent
    whole = replace(result._sampled, rounds=rounds, about_rounds=(*spent, *book.notices))
    return Result(surrogates, whole, threads, memory_gb)


def checked_budget(budget: int | None, p: int) -> int:
    return max(200, 50 * p) if budget is None else whole_number("budget", budget, p + 2)


def _most_runs(data: StudyData) -> int:
    return int(np.diff(data.sites.offsets).max())


def _resumed(book: Logbook, budget: int, seed: int, retry: bool) -> Checkpoint:
    """The saved plan, if its runs are still there and it fits the budget; else an opening one."""
    saved = None if retry and book.retried() else book.saved(Checkpoint)
    data = book.data
    if saved is not None and has_runs_of(data.sites, saved.data.sites):
        planned = np.bincount(saved.site, minlength=len(data.sites.keys))
        if (np.diff(saved.data.sites.offsets) + planned)[planned > 0].max(initial=0) <= budget:
            return saved
    opening = Checkpoint(data, *opening_runs(data, budget, seed), book.next_id)
    book.save(opening)
    return opening


def _error(
    chose: Surrogates, optima: Optima, plan: Checkpoint, later: StudyData, resources: Resources
) -> float:
    u = to_coded(later.parameters, plan.values[plan.site == 0])
    return tested_error(chose._emulated, chose._cache.models, optima, u, later.sites, resources)
