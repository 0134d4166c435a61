"""Batches of runs at every site, as arrays and with no table in between."""

from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._study.data import RunCurves, Sites, StudyData
from .._study.positions import as_positions
from .._study.priors import to_units
from .._study.tables.cells import is_code
from .._support import Floats, Ints
from .campaign import Campaign
from .columns import parameter_columns
from .designs.followup import at_every_site, design_frame, site_by_site
from .outcomes import Batch, Halted, commonest
from .runner import Runner

_FIRST_ID = 3 * 10**9  # beyond those of any run that is kept
_SHARES = 8  # of a batch, for each job, so that none waits long for the slowest


def _usable(data: StudyData, values: Floats) -> Floats:
    """(·, K), with NaN for what stands for a failure."""
    is_void = ~np.isfinite(values) | (np.isin(data.outputs, data.log_outputs) & (values <= 0))
    if data.failed_values:
        is_void |= is_code(values.ravel(), data.failed_values).reshape(values.shape)
    return np.where(is_void, np.nan, values)


def as_sites(data: StudyData, u: Floats, results: NDArray[Any]) -> tuple[Sites, Ints]:
    """The `results` of the points u at each site in turn, and each one's run (B, F)."""
    count, curves = len(results) // len(u), None
    if data.along:
        grids = [as_positions(own) if np.ndim(own) else np.empty(0) for own in results[:, 0]]
        starts = np.cumsum([0, *map(len, grids)])
        values, y = np.full((starts[-1], len(data.outputs)), np.nan), results[:, 1:].copy()
        for run, k in np.argwhere(np.frompyfunc(np.ndim, 1, 1)(y) > 0).tolist():
            values[starts[run] : starts[run + 1], k], y[run, k] = y[run, k], 1.0
        positions = np.concatenate(grids)
        order = np.lexsort((positions, np.repeat(np.arange(len(grids)), np.diff(starts))))
        curves, results = RunCurves(starts, positions[order], _usable(data, values)[order]), y
    offsets, y = len(u) * np.arange(count + 1), _usable(data, results.astype(np.float64))
    if curves:  # a curve's entry only says whether it has any value
        is_curve = [group.is_curve for group in data.groups] + [True] * len(data.unmeasured)
        y = np.where(is_curve, results.astype(np.float64), y)
    sites = replace(data.sites, offsets=offsets, u=site_by_site(u, count), y=y, curves=curves)
    return sites, np.arange(count * len(u)).reshape(count, -1).T


class Unrecorded:
    """Runs for a sampler. Where every point of a batch fails at some site, the `control` (1, p),
    which has worked, shows whether the simulator is at fault."""

    def __init__(self, campaign: Campaign, data: StudyData, control: Floats) -> None:
        self._campaign, self._data, self._made = campaign, data, 0
        self._control, self._most_given = control, 0

    @cached_property
    def _offered(self) -> tuple[Runner, Batch]:
        """With a row for each site. Not before it is needed: a finished folder needs no solver."""
        site, values = at_every_site(self._data, self._data.prior.typical[:1])
        return self._campaign.offered(design_frame(self._data, site, values, 1))

    def _outcomes(self, u: Floats, site: Ints) -> tuple[NDArray[Any], list[str]]:
        (runner, sites), columns = self._offered, self._campaign.columns
        count, points = len(u) * len(site), to_units(self._data.parameters, u)
        values = {name: column[site].repeat(len(u)) for name, column in sites.items()}
        values |= parameter_columns(self._data, site_by_site(points, len(site)))
        values[columns.run] = _FIRST_ID + self._made + np.arange(count)
        self._made += count
        jobs = 1 if runner.executor is None else _SHARES * max(runner.jobs, 2)
        if runner.jobs > 1 and getattr(runner.simulator, "vectorized", False):
            jobs = runner.jobs
        size, starts = runner.batch or -(-count // jobs), np.flatnonzero(np.diff(site, prepend=-1))
        ends = [*(len(u) * starts[: None if columns.along else 1]).tolist(), count]
        batches = [
            np.arange(start, min(start + size, last))
            for first, last in pairwise(ends)
            for start in range(first, last, size)
        ]
        y = np.empty((count, len(columns.results)), object if columns.along else float)
        reasons: list[str] = []
        for position, outcome in runner.outcomes(values, batches):
            y[batches[position]] = outcome.y
            reasons += filter(None, outcome.reasons)
        return y, reasons

    def __call__(self, u: Floats, site: Ints | None = None) -> tuple[Sites, Ints]:
        """At every site; or points (B, U, p), at the `site` of each unit."""
        every = np.arange(len(self._data.sites.keys))
        y, reasons = self._outcomes(u, every if site is None else site)
        sites, runs = as_sites(self._data, u, y)
        given = np.isfinite(sites.y[runs]).sum(axis=(1, 2))
        if given.max() >= max(self._most_given, 1):
            self._most_given = given.max()
        elif len(self._outcomes(self._control, every)[1]) == len(every):
            raise Halted(
                f"the simulator has stopped working: {commonest(reasons)}. Start again once it "
                "works; in a folder, the sampler goes on from where it was"
            )
        return sites, runs
