"""The sites of a prediction, from whichever of runs and sites the user gives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._support import Floats, Ints, Notice
from .data import Sites, StudyData
from .matching import NO_SITE, equal_sites
from .more_runs import merged
from .new_runs import review_new_runs
from .new_sites import (
    absent_inputs,
    extrapolation,
    read_new_sites,
    read_positions,
    read_site_inputs,
    read_study_runs,
    read_units,
    refuse_unseen,
)
from .sites import SiteList
from .tables import Source
from .wanted_specimens import WantedUnits

_ABOUT_LONE_SITES = ("few_runs", "sites_without_runs", "extrapolation")


@dataclass(frozen=True, eq=False)
class Wanted:
    sites: Sites
    order: Ints  # of the sites in the user's table
    known: Sites  # the study's; for the joint emulator, with the new runs among its own
    notices: list[Notice]
    positions: Sequence[Floats] = ()  # at each site, in a study with `along`
    units: WantedUnits | None = None  # where parameters vary

    @property
    def same(self) -> Ints:
        """The tested site that has each one's inputs, or NO_SITE."""
        known = self.known
        found = equal_sites(self.sites.inputs, SiteList(known.keys, known.inputs, np.empty(0, int)))
        # Sites may differ in their keys alone.
        is_alone = ~pd.DataFrame(known.inputs).assign(any=0).duplicated(keep=False).to_numpy()
        found[~is_alone[found]] = NO_SITE
        keyed = pd.Index(known.keys).get_indexer(pd.Index(self.sites.keys))
        is_own = (keyed >= 0) & (known.inputs[keyed] == self.sites.inputs).all(axis=1)
        return np.where(is_own, keyed, found)


def read_wanted(
    data: StudyData, runs: Source | None, sites: Source | None, draws: Floats
) -> Wanted:
    """`draws` are of the parameters, and new runs should cover them."""
    found = _sites_wanted(data, runs, sites, draws)
    if not data.has_specimens:
        return found
    if found.sites is data.sites:
        return replace(found, units=WantedUnits.tested(data))
    units = read_units(data, runs, sites, found.positions)
    return replace(found, units=units, notices=found.notices + units.notices(data))


def _sites_wanted(
    data: StudyData, runs: Source | None, sites: Source | None, draws: Floats
) -> Wanted:
    if runs is None and sites is None:
        return Wanted(data.sites, pd.unique(data.tests.site), data.sites, [])
    known, notices = data.sites, list[Notice]()
    if runs is not None:
        lie_anywhere = known.is_joint and not absent_inputs(data, read_study_runs(data, runs))
        new, order, found = read_new_sites(
            data, runs, None if lie_anywhere else sites, tested=False
        )
        notices += [*found, *review_new_runs(data, new, draws)]
        if not known.is_joint:
            return Wanted(new, order, known, notices, read_positions(data, sites, new))
        refuse_unseen(data, new.inputs)
        known = merged(known, _as_scattered(known, new))
        notices = [each for each in notices if each.code not in _ABOUT_LONE_SITES]
    if sites is not None:
        new, order, said = read_site_inputs(data, sites)
        notices += said
        refuse_unseen(data, new.inputs)
    notices = list(dict.fromkeys([*notices, *extrapolation(data, new)]))
    return Wanted(new, order, known, notices, read_positions(data, sites, new))


def _as_scattered(known: Sites, new: Sites) -> Sites:
    """The study's sites, with the runs of `new` in place of their own."""
    count, own = len(known.keys), np.repeat(np.arange(len(new.keys)), np.diff(new.offsets))
    site = equal_sites(new.inputs, SiteList(known.keys, known.inputs, np.arange(count)))[own]
    rows = np.argsort(site := np.where(site == NO_SITE, count, site), kind="stable")
    offsets, inputs = np.searchsorted(site[rows], np.arange(count + 1)), new.inputs[own[rows]]
    return replace(known, offsets=offsets, u=new.u[rows], y=new.y[rows], run_inputs=inputs)
