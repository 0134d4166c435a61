"""The site of each run: by key, or else by inputs."""

from collections.abc import Sequence

import numpy as np

from .._support import Floats, InputError, Ints, Mask, Notice, counted, listed
from .data import Input
from .inputs import complete_input_values, input_values
from .rounding import distinct_rows, pairs_within_slack, rounding_slack
from .sites import SiteList, keys_of_rows
from .tables import Table

NO_SITE = -1
JOINT = '`emulator = "joint"`'
ELSEWHERE = f". For runs made elsewhere, give them their inputs and set {JOINT}"


class NoRunOnSite(InputError):
    """The joint emulator may still use the runs."""


def equal_sites(settings: Floats, sites: SiteList) -> Ints:
    """For each row of inputs, the site that has just those, or NO_SITE."""
    count = len(sites.keys)
    _, joint = distinct_rows(np.vstack([sites.values, settings]))
    site_of_joint = np.full(joint.max() + 1, NO_SITE)
    site_of_joint[joint[:count]] = np.arange(count)
    return site_of_joint[joint[count:]]


def match_runs(
    runs: Table, sites: SiteList, inputs: Sequence[Input], key_column: str | None
) -> tuple[Ints, list[Notice]]:
    """(runs,) positions in `sites`, or NO_SITE."""
    if key_column is None:
        return _match_inputs(runs, sites, inputs)
    keys, of_row = keys_of_rows(runs, key_column)
    position = {key: i for i, key in enumerate(sites.keys)}
    site = np.array([position.get(key, NO_SITE) for key in keys], dtype=np.int64)[of_row]
    return site, _disagreements(runs, site, sites, inputs)


def _match_inputs(
    runs: Table, sites: SiteList, inputs: Sequence[Input]
) -> tuple[Ints, list[Notice]]:
    """Equal settings pair off first. The rest pair off if rounding leaves no choice."""
    values = complete_input_values(runs, inputs, known=False)
    first, setting_of_run = distinct_rows(values)
    settings, count = values[first], len(sites.keys)
    site_of_setting = equal_sites(settings, sites)

    bare = np.setdiff1d(np.arange(count), site_of_setting)
    # A lone run near a site belongs to a design over the inputs, not to an on-site design.
    sizes = np.bincount(setting_of_run)
    is_free = (site_of_setting == NO_SITE) & (sizes > 1)
    # A matched setting with far more runs than most may hold a neighbour's, rounded onto it.
    is_crowded = sizes > 1.5 * np.percentile(sizes, 50, method="lower")
    spare = np.flatnonzero(is_free | is_crowded)
    if not len(bare) or not len(spare):
        return site_of_setting[setting_of_run], []
    is_number = np.array([not each.categories for each in inputs])
    pairs = pairs_within_slack(
        sites.values[bare],
        rounding_slack(sites.values, sites.values, is_number)[bare],
        settings[spare],
        rounding_slack(settings, sites.values, is_number)[spare],
    )
    site, setting = bare[pairs[:, 0]], spare[pairs[:, 1]]
    taken = np.unique(setting[site_of_setting[setting] != NO_SITE])
    _refuse_ambiguity(
        runs, sites, np.append(site, site_of_setting[taken]), first[np.append(setting, taken)]
    )
    site_of_setting[setting] = site
    notices = _rounding_notices(inputs, sites.values, site, settings[setting])
    return site_of_setting[setting_of_run], notices


def _refuse_ambiguity(runs: Table, sites: SiteList, site: Ints, run: Ints) -> None:
    for side in (site, run):
        if len(side) and np.bincount(side).max() > 1:
            tied = side == np.bincount(side).argmax()
            places = listed(runs.place(row) for row in np.unique(run[tied]))
            keys = listed(sites.keys[i] for i in np.unique(site[tied]))
            raise InputError(
                f"{runs.name}, {places}: rounding makes it unclear which runs belong to the tests "
                f"in row {keys}; write the inputs to the same digits in both tables, or add a site "
                "key to both"
            )


def _rounding_notices(
    inputs: Sequence[Input], tested: Floats, site: Ints, simulated: Floats
) -> list[Notice]:
    """Silent where the difference is below a millionth of the input's range."""
    spread = np.ptp(tested, axis=0)
    scale = np.where(spread > 0, spread, np.abs(tested[0]))
    share = np.abs(tested[site] - simulated) / np.where(scale > 0, scale, 1.0)
    if not len(site) or share.max() < 1e-6:
        return []
    pair, column = np.unravel_index(share.argmax(), share.shape)
    message = (
        f"{counted(len(site), 'site')} matched runs only after allowing for rounding. The largest "
        f"difference is in {inputs[int(column)].name!r}: {tested[site[pair], column]:.10g} "
        f"at the site and {simulated[pair, column]:.10g} in the runs."
    )
    return [Notice("inputs_rounded", message)]


def _disagreements(
    runs: Table, site: Ints, sites: SiteList, inputs: Sequence[Input]
) -> list[Notice]:
    """Where keyed runs also give their inputs, these show whether the keys are mixed up."""
    notices = []
    for position, each in enumerate(inputs):
        if each.name not in runs.labels:
            continue
        tested, given = sites.values[:, [position]], input_values(runs, [each])
        rows = np.flatnonzero((site != NO_SITE) & np.isfinite(given[:, 0]))
        is_number = np.array([not each.categories])
        slack = np.maximum(
            rounding_slack(tested, tested, is_number)[site[rows]],
            rounding_slack(given[rows], tested, is_number),
        )
        differing = rows[(np.abs(given[rows] - tested[site[rows]]) > slack)[:, 0]]
        if len(differing):
            row = differing[0]
            message = (
                f"{runs.name}: in {counted(len(differing), 'run')}, {each.name!r} is not that of "
                f"the site with the same key, first on {runs.place(row)} (site "
                f"{sites.keys[site[row]]}). The runs were matched by key."
            )
            notices.append(Notice("inputs_disagree", message))
    return notices


def unmatched_notices(
    runs: Table, site: Ints, is_stray: Mask, sites: SiteList, key_column: str | None
) -> list[Notice]:
    """Report the stray runs, and refuse if no run has a site."""
    stray = np.flatnonzero(is_stray)
    if (site == NO_SITE).all():
        basis = "its inputs"
        if key_column and key_column in runs.labels:
            keys = keys_of_rows(runs, key_column)[0]
            basis = f"{key_column!r} (runs: {listed(keys, 3)}; sites: {listed(sites.keys, 3)})"
        raise NoRunOnSite(
            f"no run in {runs.name} matches a site by {basis}: on-site runs are "
            "made at the very inputs of each site; check keys and units, or plan such runs with "
            f"`osscal design`{ELSEWHERE}"
        )
    if not len(stray):
        return []
    message = (
        f"{runs.name}: left out {counted(len(stray), 'run')} of {len(site):,} at none of the "
        f"sites, first on {runs.place(stray[0])}."
    )
    return [Notice("runs_unmatched", message)]
