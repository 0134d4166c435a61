"""A study with a campaign's runs added to its own."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from .._support import Floats, Ints, Mask, Notice
from .data import RunCurves, Sites, StudyData
from .inputs import inputs_frame
from .matching import NO_SITE, match_runs, unmatched_notices
from .new_sites import read_new_sites, read_study_runs
from .review import STUDY_CODES, needed_groups, review_study
from .runs import gather_runs, order_within_site
from .scattered import located
from .sites import SiteList
from .tables import Source, Table


def gathered(data: StudyData, table: Table) -> tuple[Sites, list[Notice]]:
    """The study's sites, with these runs in place of its own."""
    old, key, inputs, notices = data.sites, data.site_column, None, list[Notice]()
    listing = SiteList(old.keys, old.inputs, np.arange(len(old.keys)))
    if old.is_joint:
        site, inputs = located(table, listing, data.inputs, key)
    else:
        site, notices = match_runs(table, listing, data.inputs, key)
    notices += unmatched_notices(table, site, site == NO_SITE, listing, key)
    new, gathering = gather_runs(table, site, listing, data, inputs=inputs)
    return new, [*table.notices, *notices, *gathering]


def merged(old: Sites, new: Sites) -> Sites:
    """A run that both have, as when a study names the campaign's file, counts once."""
    rows, p, k = np.vstack([_rows(old), _rows(new)]), old.u.shape[1], old.y.shape[1]
    kept = np.flatnonzero(np.append(np.ones(len(old.u), dtype=bool), ~_among(new, old)))
    by_site = [kept[rows[kept, 0] == i] for i in range(len(old.keys) + 1)]
    order = np.hstack(
        [own[order_within_site(rows[own, 1:-k], rows[own, -k:])[0]] for own in by_site]
    )
    offsets = np.cumsum([0, *map(len, by_site[:-1])])
    u, inputs, y = (each.copy() for each in np.hsplit(rows[order, 1:], [p, -k]))
    curves = _chained(old.curves, new.curves).take(order) if old.curves and new.curves else None
    places = inputs if old.is_joint else None
    return replace(old, offsets=offsets, u=u, y=y, run_inputs=places, curves=curves)


def _chained(first: RunCurves, second: RunCurves) -> RunCurves:
    return RunCurves(
        np.append(first.starts, first.starts[-1] + second.starts[1:]),
        np.append(first.positions, second.positions),
        np.vstack([first.values, second.values]),
    )


def with_runs(data: StudyData, runs: Source) -> StudyData:
    new, notices = gathered(data, table := read_study_runs(data, runs))
    data = replace(data, sites=merged(data.sites, new))
    field = replace(Table.empty("The field table", "test", ()), places=data.tests.row + 1)
    kept = [each for each in data.notices if each.code not in STUDY_CODES]
    notices = [*kept, *notices, *review_study(data, field, table)]
    return replace(data, notices=tuple(dict.fromkeys(notices)))


def has_runs_of(sites: Sites, earlier: Sites) -> bool:
    """Whatever their outputs, if there are more: those may have had an earlier one set aside."""
    if len(sites.u) > len(earlier.u):
        sites, earlier = (replace(each, y=each.y[:, :0]) for each in (sites, earlier))
    return bool(_among(earlier, sites).all())


def _rows(sites: Sites) -> Floats:
    """(N, ·): the site's position or else F, the run's place and its outputs."""
    site = np.repeat(np.arange(len(sites.keys) + 1), np.diff(sites.offsets, append=len(sites.u)))
    return np.column_stack([site, sites.places, np.where(np.isnan(sites.y), np.nan, sites.y)])


def _among(sites: Sites, others: Sites) -> Mask:
    """Which runs the others have too. Each of theirs answers for one."""
    left, found = Counter(row.tobytes() for row in _rows(others)), []
    for key in (row.tobytes() for row in _rows(sites)):
        found.append(left[key] > 0)
        left[key] -= 1
    return np.array(found, dtype=bool)


def read_second_set(data: StudyData, runs: Source) -> tuple[Sites, Ints, tuple[Notice, ...]]:
    """Runs apart from the study's, and the position among them of each of its sites."""
    if data.sites.is_joint:
        second, found = gathered(data, read_study_runs(data, runs))
        return second, np.arange(len(second.keys)), tuple(found)
    places, keys = inputs_frame(data, data.sites), list(data.sites.keys)
    if data.site_column is None:
        keys = [str(row + 1) for row in range(len(keys))]
    else:
        places[data.site_column] = keys
    if not len(places.columns):
        places = pd.DataFrame({"site": keys})
    second, _, notices = read_new_sites(data, runs, places, needed=needed_groups(data))
    position = {key: i for i, key in enumerate(second.keys)}
    return second, np.array([position[key] for key in keys]), notices
