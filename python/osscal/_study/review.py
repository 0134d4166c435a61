"""What the assembled data lacks, and what in it looks like a mistake."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from .._support import Floats, InputError, Mask, Notice, counted, listed
from .data import Group, Sites, StudyData, parameter_names
from .priors import Parameter, snapped
from .run_curves import extremes, simulated
from .runs import complete, successes
from .spans import mismatched_spans
from .tables import Table
from .tables.summaries import statistic_in

_LEAST_MASS = 0.01  # of a prior, within its range
_MOST_WHOLE_STEPS = 30
_UNEVEN = 100
# What `review_study` may say, and so says anew when runs are added
STUDY_CODES = {"runs_failed", "sites_without_runs", "few_runs", "few_sites", "field_outside_runs"}
STUDY_CODES |= {"prior_outside_range", "prior_wider_than_runs", "whole_in_runs", "uneven_sites"}
STUDY_CODES |= {"geometric_mean", "parameters_ignored", "positions_mismatch"}


def review_tests(data: StudyData, field: Table, given: Table) -> Iterator[Notice]:
    """`given` is the table while it still had its `failed_values`."""
    yield from _named_as_summaries(data, field)
    y, values = (np.column_stack([t.numbers[n] for n in data.measured]) for t in (field, given))
    lacking, is_code = ~complete(y, data.groups), np.isnan(y) & np.isfinite(values)
    if has_own_rows := data.along or data.long:  # so a row need not have every group
        is_begun = np.column_stack([np.isfinite(values[:, g.columns]).any(1) for g in data.groups])
        lacking &= is_begun | ~is_begun.any(axis=1, keepdims=True)
    if lacking.any():
        rows, codes = np.flatnonzero(lacking.any(axis=1)), values[is_code]
        counts = zip(data.groups, lacking.sum(axis=0), strict=True)
        lost = listed(f"{count} of {g.name}" for g, count in counts if count and not g.is_curve)
        cost = f"Each sits out only of the groups it lacks: {lost}."
        if has_own_rows or not lost:
            cost = f"Each costs only that {'test of its group' if lost else 'point'}."
        coded = (
            f" {counted(len(codes), 'value')} under `failed_values` counted as missing: "
            f"{listed(f'{code:g}' for code in np.unique(codes))}."
        )
        yield Notice(
            "field_gaps",
            f"{field.name}: gaps in {counted(len(rows), 'row' if data.along else 'test')} of "
            f"{len(field):,}, first on {field.place(rows[0])}. {cost}{coded * bool(len(codes))}",
        )


def _named_as_summaries(data: StudyData, field: Table) -> Iterator[Notice]:
    """A site called Max is beyond doubt once it has runs."""
    is_bare = (np.diff(data.sites.pools) == 0)[data.sites.pool_of[data.tests.site]]
    found = {
        row: text
        for name, column in field.labels.items()
        if not data.long or name != data.long.name
        for row in np.flatnonzero(is_bare)
        if statistic_in(text := column.texts[column.codes[row]]) is not None
    }
    if found:
        places = listed(f"{found[row]!r} on {field.place(row)}" for row in sorted(found))
        yield Notice(
            "summary_rows",
            f"{field.name}: kept {counted(len(found), 'test')} with the name of a statistic and no "
            f"runs ({places}). If one is a summary of other rows, delete it.",
        )


def tested(data: StudyData) -> Mask:
    """(R, groups): the tests that count in each. Any point of a curve does."""
    points = [np.isfinite(data.tests.y[:, g.columns]).any(axis=1) & g.is_curve for g in data.groups]
    return np.asarray(complete(data.tests.y, data.groups) | np.column_stack(points))


def needed_groups(data: StudyData) -> Mask | None:
    """(F, groups): those that each site measured, in a study whose runs need give no others."""
    if not (data.along or data.long) or data.sites.is_joint:
        return None
    needed = np.zeros((len(data.sites.keys), len(data.groups)), dtype=bool)
    np.logical_or.at(needed, data.tests.site, tested(data))
    return needed


def review_runs(sites: Sites, groups: Sequence[Group], needed: Mask | None) -> Iterator[Notice]:
    failed, counts = ~complete(sites.y, groups), successes(sites, groups)
    wholly = int((is_empty := failed.all(axis=1, keepdims=True)).sum())
    if needed is not None:
        failed &= np.repeat(needed, np.diff(sites.offsets), axis=0) | is_empty
        counts = np.where(needed, counts, -1)
    if failed.any():
        count = int(failed.any(axis=1).sum())
        partly = f", {count - wholly:,} of them from some groups only" * (count > wholly)
        yield Notice(
            "runs_failed",
            f"{counted(count, 'run')} of {len(failed):,} ({count / len(failed):.1%}) failed, and "
            f"{'was' if count == 1 else 'were'} left out{partly}.",
        )
    if (bare := (counts == 0).any(axis=1)).any():
        names = compress((group.name for group in groups), (counts == 0).any(axis=0))
        yield Notice(
            "sites_without_runs",
            f"No successful run at {counted(int(bare.sum()), 'site')} of {len(bare):,} "
            f"({listed(compress(sites.keys, bare))}). Each sits out of the groups for which it has "
            f"none: {listed(names)}.",
        )
    enough = sites.places.shape[1] + 2
    if (thin := ((counts > 0) & (counts < enough)).any(axis=1)).any():
        yield Notice(
            "few_runs",
            f"Fewer than {enough} successful runs at {counted(int(thin.sum()), 'site')} "
            f"({listed(compress(sites.keys, thin))}): too few to show how the outputs depend on "
            f"{counted(enough - 2, 'variable' if sites.is_joint else 'parameter')}.",
        )


def review_study(data: StudyData, field: Table, runs: Table) -> Iterator[Notice]:
    """Refuses a group for which no test has both its measurements and a successful run."""
    measured = tested(data)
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
    for name, own in zip(data.unmeasured, data.sites.y.T[len(data.measured) :], strict=True):
        if np.isnan(own).all():
            raise InputError(
                f"{runs.name}: no run gives {name!r}; let the simulator give it, or remove it from "
                "`unmeasured`"
            )
    yield from review_runs(data.sites, data.groups, needed_groups(data))
    yield from _few_sites(data, usable)
    yield from _flat_runs(data)
    yield from uncovered_priors(data)
    yield from _far_outputs(data, field)
    yield from mismatched_spans(data)
    yield from _whole_in_every_run(data)
    yield from _uneven_sites(data)
    if data.stochastic and data.log_outputs:
        yield Notice(
            "geometric_mean",
            f"The simulator is random, so tests of {listed(map(repr, data.log_outputs), 3)} are "
            "set against its geometric mean, which is below its mean. That is right if each test "
            "scatters as one run does; if a test is an average, take it out of `log_outputs`.",
        )


def _flat_runs(data: StudyData) -> Iterator[Notice]:
    """At the tested sites: runs made elsewhere differ through their inputs."""
    sites, runs, count = data.sites, 0, 0
    values = np.hstack([sites.y, *extremes(sites)]) if sites.curves else sites.y
    for part in map(slice, sites.offsets[:-1], sites.offsets[1:]):
        y = values[part]
        if (np.fmax.reduce(y, initial=np.nan) > np.fmin.reduce(y, initial=np.nan)).any():
            return
        distinct = len(np.unique(sites.u[part][np.isfinite(y).any(axis=1)], axis=0))
        runs, count = runs + distinct, count + bool(distinct)
    yield from parameters_ignored(data, runs, count)


def parameters_ignored(data: StudyData, runs: int, sites: int) -> Iterator[Notice]:
    """For runs of distinct parameters, which all gave their site's outputs."""
    if sites and runs >= max(2 * sites, 3):
        yield Notice(
            "parameters_ignored",
            f"No parameter changed any output: in {counted(runs, 'run')}, each site always gave "
            "the same values. Check that the simulator gets and uses "
            f"{listed(parameter_names(data))}, responds within their ranges and writes enough "
            "digits; then delete these runs.",
        )


def _whole_in_every_run(data: StudyData) -> Iterator[Notice]:
    """A count takes neighbouring values; a coarse grid of round ones, or pascals, do not."""
    names = []
    for parameter, u in zip(data.parameters, data.sites.u.T, strict=True):
        if not parameter.integer and parameter.width <= _MOST_WHOLE_STEPS:
            values = parameter.to_units(np.unique(u))
            whole = values.round()
            if np.allclose(values, whole, rtol=0, atol=1e-9) and 1 in np.diff(whole):
                names.append(repr(parameter.name))
    if names:
        yield Notice(
            "whole_in_runs",
            f"Every run has a whole number for {listed(names)}, yet values in between are allowed. "
            "If only whole ones make sense, add `integer = true` to the parameter.",
        )


def _uneven_sites(data: StudyData) -> Iterator[Notice]:
    """Sites at which both the output and its misfit are tiny beside the others'. One size of
    noise or bias, fitted to all, then hides them."""
    sites, tests, found = data.sites, data.tests, []
    is_even = not data.has_bias or bool(data.discrepancy_scale)
    low, high = (
        np.array([f.reduce(y, axis=0, initial=np.nan) for y in np.split(own, sites.pools[1:-1])])
        for f, own in zip((np.fmin, np.fmax), extremes(sites), strict=True)
    )
    low, high = low[sites.pool_of[tests.site]], high[sites.pool_of[tests.site]]
    sizes = np.maximum(np.abs(tests.y), np.maximum(np.abs(low), np.abs(high)))
    misfits = np.maximum(tests.y, high) - np.minimum(tests.y, low)
    for k, name in enumerate(data.outputs):
        rows, sd = np.flatnonzero(misfits[:, k] > 0), tests.noise_sd[:, k]
        if len(rows) < 4 or name in data.log_outputs:
            continue
        if any(name in each.outputs and (each.scale or each.from_runs) for each in data.errors):
            continue
        if np.isfinite(sd[rows[0]]) and (is_even or not np.ptp(sd[rows])):
            continue
        both = np.array([sizes[rows, k], misfits[rows, k], np.abs(tests.y[rows, k])])
        usual = np.sort(both, axis=1)[:, [3 * len(rows) // 4]]
        small = np.unique(tests.site[rows[(both < usual / _UNEVEN).all(axis=0)]])
        if len(small) >= max(2, len(np.unique(tests.site[rows])) / 5):
            keys = listed((sites.keys[i] for i in small), 3)
            found.append(f"{name!r} at {counted(len(small), 'site')} ({keys})")
    if found:
        yield Notice(
            "uneven_sites",
            f"An output is over {_UNEVEN} times smaller at some sites than at others: "
            f"{listed(found, 3)}. One level of noise and bias cannot suit them all, so the small "
            "ones are lost. List it in `log_outputs` or, if the rows are different quantities, "
            "give each a column of its own.",
        )


def _few_sites(data: StudyData, usable: Mask) -> Iterator[Notice]:
    """`usable` is (R, groups). A curve shows its bias along its length, so it needs fewer."""
    d, site = data.sites.x.shape[1], data.tests.site
    is_curve = np.array([group.is_curve for group in data.groups])
    count = min((len(np.unique(site[rows])) for rows in usable.T[~is_curve]), default=None)
    curved = len(np.unique(site[usable[:, is_curve].any(axis=1)]))
    if 0 < curved < max(2, d + 1):
        cause = f"curves at only {counted(curved, 'site')}, a smooth bias along them"
    elif count is not None and (count < max(5, d + 2) or not d):
        names = listed(group.name for group in compress(data.groups, ~is_curve))
        cause = f"{counted(count, 'site')} and {counted(d, 'varying input')}, the bias"
        cause += f" of {names}" * bool(curved)
    else:
        return
    if data.has_bias:
        yield Notice(
            "few_sites",
            f"With {cause} can hardly be told from the effect of the parameters. Add sites or, if "
            'the simulator has no bias, set discrepancy = "none".',
        )


def uncovered_priors(data: StudyData) -> Iterator[Notice]:
    """Priors that reach beyond the runs, or that lie almost wholly beyond their own ranges."""
    inherited = data.inherited.names if data.inherited else ()
    for parameter, u, prior in zip(
        data.parameters, data.sites.u.T, prior_columns(data), strict=True
    ):
        if parameter.mass < _LEAST_MASS and parameter.name not in inherited:
            yield Notice(
                "prior_outside_range",
                f"The prior of {parameter.name!r} gives a probability of only {parameter.mass:.2g} "
                f"to its range, {range_text(parameter)}, and is cut off there. Its units may be "
                "wrong: give the prior and the range in the parameter's own.",
            )
        if len(u) and (outside := uncovered_share(prior, u)):
            yield Notice(
                "prior_wider_than_runs",
                f"{outside:.0%} of the prior of {parameter.name!r} lies outside the runs, which "
                f"cover {span_text(parameter, u)} of {range_text(parameter)}. The "
                "surrogates can only guess there: narrow the range or add runs.",
            )


def prior_columns(data: StudyData) -> Floats:
    """(p, n): each parameter's typical coded values."""
    return snapped(data.parameters, data.prior.typical).T


def uncovered_share(prior: Floats, u: Floats) -> float:
    """The share of the prior's draws beyond the coded values `u`, or 0 if chance explains it."""
    outside = float(np.mean((prior < u.min() - 1e-9) | (prior > u.max() + 1e-9)))
    # n random points leave about 2 / n of a range uncovered, through no fault of the user.
    return outside if outside > np.clip(6 / len(np.unique(u)), 0.05, 0.25) else 0.0


def range_text(parameter: Parameter) -> str:
    return f"[{parameter.low:g}, {parameter.high:g}]"


def span_text(parameter: Parameter, u: Floats) -> str:
    start, end = parameter.coding.to_units(np.array([u.min(), u.max()]))
    return f"{start:.4g} to {end:.4g}"


def runs_outside_ranges(parameters: Sequence[Parameter], u: Floats) -> Iterator[Notice]:
    """Far is a whole range beyond it, or most of the runs outside it."""
    found = [
        f"{parameter.name!r} is {span_text(parameter, own)} and its range {range_text(parameter)}"
        for parameter, own in zip(parameters, u.T, strict=True)
        if (distance := np.abs(own - 0.5)).max() > 1.5 or np.mean(distance > 0.5 + 1e-6) > 0.5
    ]
    if found:
        yield Notice(
            "runs_outside_ranges",
            f"Runs lie far outside the parameters' ranges: {listed(found, 3)}. Check the units, "
            "and that the design was made for this study.",
        )


def far_outside(values: Floats, simulated: Floats) -> tuple[int, int]:
    """How many values are far from the simulated ones, and the position of the furthest.

    Far is three spans of the runs beyond them, or most values outside and of another size.
    """
    low, high = np.nanmin(simulated), np.nanmax(simulated)
    beyond = np.maximum(low - values, values - high)
    far = beyond > 3 * (high - low)
    if (beyond > 0).sum() > (beyond <= 0).sum():
        small, large = sorted(np.nanmedian(np.abs(each)) for each in (values, simulated))
        far = beyond > 0 if large > 8 * small else far
    return int(far.sum()), int(np.where(far, beyond, -np.inf).argmax())


def _far_outputs(data: StudyData, field: Table) -> Iterator[Notice]:
    found = []
    for k, (name, measured) in enumerate(zip(data.measured, data.tests.y.T, strict=False)):
        count, row = far_outside(measured, given := simulated(data.sites, k))
        if count:
            tests = counted(count, "point" if data.along and data.groups[k].is_curve else "test")
            found.append(
                f"{name!r} in {tests} ({measured[row]:.4g} on {field.place(row)}; "
                f"the runs give {np.nanmin(given):.4g} to {np.nanmax(given):.4g})"
            )
    if found:
        yield Notice(
            "field_outside_runs",
            f"{field.name} lies far outside all the runs for {listed(found, 3)}. Check that both "
            "tables use the same units.",
        )
