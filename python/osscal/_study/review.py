"""What the assembled data lacks, and what in it looks like a mistake."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from .._data import Group, Sites, StudyData
from .._errors import InputError, Notice
from .._tables import Table
from .._wording import counted, listed
from .runs import complete, successes


def review_tests(data: StudyData, field: Table) -> Iterator[Notice]:
    lacking = ~complete(data.tests.y, data.groups)
    if lacking.any():
        rows = np.flatnonzero(lacking.any(axis=1))
        counts = zip(data.groups, lacking.sum(axis=0), strict=True)
        yield Notice(
            "field_gaps",
            f"{field.name}: gaps in {counted(len(rows), 'test')} of {len(field):,}, first on "
            f"{field.place(rows[0])}. Each sits out only of the groups it lacks: "
            f"{listed(f'{count} of {group.name}' for group, count in counts if count)}.",
        )


def review_runs(sites: Sites, groups: Sequence[Group]) -> Iterator[Notice]:
    failed = ~complete(sites.y, groups)
    if failed.any():
        count, wholly = int(failed.any(axis=1).sum()), int(failed.all(axis=1).sum())
        partly = f", {count - wholly:,} of them from some groups only" * (count > wholly)
        yield Notice(
            "runs_failed",
            f"{counted(count, 'run')} of {len(failed):,} ({count / len(failed):.1%}) failed, and "
            f"{'was' if count == 1 else 'were'} left out{partly}.",
        )
    counts = successes(sites, groups)
    if (bare := (counts == 0).any(axis=1)).any():
        names = compress((group.name for group in groups), (counts == 0).any(axis=0))
        yield Notice(
            "sites_without_runs",
            f"No successful run at {counted(int(bare.sum()), 'site')} of {len(bare):,} "
            f"({listed(compress(sites.keys, bare))}). Each sits out of the groups for which it has "
            f"none: {listed(names)}.",
        )
    enough = sites.u.shape[1] + 2
    if (thin := ((counts > 0) & (counts < enough)).any(axis=1)).any():
        yield Notice(
            "few_runs",
            f"Fewer than {enough} successful runs at {counted(int(thin.sum()), 'site')} "
            f"({listed(compress(sites.keys, thin))}): too few to show how the outputs depend on "
            f"{counted(enough - 2, 'parameter')}.",
        )


def review_study(data: StudyData, field: Table, runs: Table) -> Iterator[Notice]:
    """Refuses a group for which no test has both its measurements and a successful run."""
    measured = complete(data.tests.y, data.groups)
    usable = measured & (successes(data.sites, data.groups) > 0)[data.tests.site]
    for j, group in enumerate(data.groups):
        if not usable[:, j].any():
            table, row = (
                (runs, "run at a measured site") if measured[:, j].any() else (field, "test")
            )
            raise InputError(
                f"{table.name}: no {row} has every output of the group {group.name!r} "
                f"({listed(data.outputs[k] for k in group.columns)}); fill them in, or remove "
                "the empty outputs from the study"
            )
    yield from review_runs(data.sites, data.groups)
    fewest = min(len(np.unique(data.tests.site[rows])) for rows in usable.T)
    yield from _few_sites(data, fewest)
    yield from uncovered_priors(data)
    yield from _far_outputs(data, field)


def _few_sites(data: StudyData, count: int) -> Iterator[Notice]:
    d = data.sites.x.shape[1]
    if data.discrepancy == "gp" and (count < max(5, d + 2) or not d):
        yield Notice(
            "few_sites",
            f"With {counted(count, 'site')} and {counted(d, 'varying input')}, the discrepancy can "
            "hardly be told from the effect of the parameters. Add sites or, if the simulator has "
            'no bias, set discrepancy = "none".',
        )


def uncovered_priors(data: StudyData) -> Iterator[Notice]:
    probabilities = (np.arange(400) + 0.5) / 400
    for parameter, u in zip(data.parameters, data.sites.u.T, strict=True):
        quantiles, low, high = parameter.quantile(probabilities), u.min(), u.max()
        outside = np.mean((quantiles < low) | (quantiles > high))
        # n random points leave about 2 / n of a range uncovered, through no fault of the user.
        if outside > np.clip(6 / len(np.unique(u)), 0.05, 0.25):
            start, end = (parameter.low + parameter.width * end for end in (low, high))
            yield Notice(
                "prior_wider_than_runs",
                f"{outside:.0%} of the prior of {parameter.name!r} lies outside the runs, which "
                f"cover {start:.4g} to {end:.4g} of [{parameter.low:g}, {parameter.high:g}]. The "
                "surrogates can only guess there: narrow the range or add runs.",
            )


def _far_outputs(data: StudyData, field: Table) -> Iterator[Notice]:
    """Far is three spans of the runs beyond them, or most tests outside and of another size."""
    found = []
    lows, highs = np.nanmin(data.sites.y, axis=0), np.nanmax(data.sites.y, axis=0)
    for k, (name, low, high) in enumerate(zip(data.outputs, lows, highs, strict=True)):
        measured, simulated = data.tests.y[:, k], data.sites.y[:, k]
        beyond = np.maximum(low - measured, measured - high)
        far = beyond > 3 * (high - low)
        if (beyond > 0).sum() > (beyond <= 0).sum():
            small, large = sorted(np.nanmedian(np.abs(values)) for values in (measured, simulated))
            far = beyond > 0 if large > 8 * small else far
        if far.any():
            row = np.where(far, beyond, -np.inf).argmax()
            found.append(
                f"{name!r} in {counted(int(far.sum()), 'test')} ({measured[row]:.4g} on "
                f"{field.place(row)}; the runs give {low:.4g} to {high:.4g})"
            )
    if found:
        yield Notice(
            "field_outside_runs",
            f"{field.name} lies far outside all the runs for {listed(found, 3)}. Check that both "
            "tables use the same units.",
        )
