"""A study with the emulators of its components."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._study.data import Sites, StudyData
from .._support import InputError, Notice, NumericalError, listed
from .._support.resources import require_memory
from .._support.workers import Workers
from .basis import Basis, Component, components_of
from .joint import JointFits
from .kinds import kind_of
from .onsite import SiteFits, require_memory_for_a_site, successful_runs
from .pca import fit_basis
from .scatter import ScatterFits, with_scatter

SavedFits = tuple[SiteFits | JointFits | ScatterFits, ...]  # `Fits`, as formats.toml has them


@dataclass(frozen=True, eq=False)
class EmulatedStudy:
    data: StudyData
    bases: tuple[Basis, ...]
    fits: SavedFits  # of the components that inform the parameters
    notices: tuple[Notice, ...]

    def fits_at(
        self, sites: Sites, components: Sequence[Component], workers: Workers, label: str
    ) -> SavedFits:
        """For any components, to the runs of these sites."""
        data, threads = self.data, workers.resources.threads
        fit = partial(kind_of(sites).fit, data, workers=workers, label=label)
        random = {name for each in data.errors if each.from_runs for name in each.outputs}
        return tuple(
            with_scatter(each, sites, basis, fit, threads)
            if data.outputs[(basis := self.bases[each.component.group]).group.columns[0]] in random
            else each
            for each in fit(sites, self.bases, components)
        )


def fit_notices(sites: Sites, bases: Sequence[Basis], fits: SavedFits) -> list[Notice]:
    failed: set[int] = set()
    unconverged: set[int] = set()
    for each in fits:
        basis = bases[each.component.group]
        if not len(each.sites):
            raise NumericalError(f"no surrogate of group {basis.group.name!r} could be fitted")
        with_runs = {i for i, rows in enumerate(successful_runs(sites, basis)) if len(rows)}
        failed |= with_runs - set(each.sites.tolist())
        unconverged |= set(each.unconverged.tolist())
    outcomes = [
        ("fit_failed", failed, "could not be fitted, so those tests sit out of its component"),
        ("fit_not_converged", unconverged, "stopped short of its best fit, and is used as it is"),
    ]
    flat = [
        bases[f.component.group].group.name
        for f in fits
        if isinstance(f, ScatterFits) and f.is_flat
    ]
    message = (
        f"The runs of {listed(dict.fromkeys(flat))} show no scatter, so `from_runs` gives the "
        "tests no error. If the simulator is not random, remove that term and any noise of 0."
    )
    return [Notice("runs_do_not_scatter", message)] * bool(flat) + [
        Notice(
            code,
            f"At {len(where)} of {len(sites.keys)} sites "
            f"({listed(sites.keys[i] for i in sorted(where))}) a surrogate {outcome}.",
        )
        for code, where, outcome in outcomes
        if where
    ]


def tied_rows(data: StudyData) -> int:
    """The order of the largest covariance that the likelihood will factor, as far as it is known
    before any fit; 0 if only levels, or nothing, tie tests together."""
    sites, has_dense_errors = len(data.sites.keys), kind_of(data.sites).is_correlated
    is_averaged = not (data.errors or data.noise_tails) and data.tests.censored is None
    is_tied = any(each.is_shared and not each.shared_by for each in data.errors)
    rows = (sites if is_averaged else len(data.tests.row)) + sites * (data.discrepancy == "scaled")
    return rows * (data.has_bias or has_dense_errors or is_tied)


def _require_memory_for_the_bias(data: StudyData, threads: int) -> None:
    needed = 13 * (count := tied_rows(data)) ** 2 * (1 if count >= 4000 else threads)
    what = (
        "the bias over {:,} sites" if count == len(data.sites.keys) else "the errors of {:,} rows"
    )
    require_memory(needed, what.format(count), "use fewer sites")


def require_memory_to_fit(data: StudyData, threads: int, planned: int) -> None:
    """What `fit_study` would refuse, with at least `planned` runs at each site."""
    _require_memory_for_the_bias(data, threads)
    if not (sites := data.sites).is_joint:
        served = np.concatenate([[0], np.isfinite(sites.y).any(axis=1).cumsum()])[sites.offsets]
        require_memory_for_a_site(max(planned, int(np.diff(served).max())), threads)


def fit_study(data: StudyData, workers: Workers) -> EmulatedStudy:
    if not len(data.sites.u):
        raise InputError(
            "the study has no runs: let `osscal run` choose and make them, or make them with "
            "`osscal design` and name them in `runs`"
        )
    _require_memory_for_the_bias(data, workers.resources.threads)
    found = [fit_basis(data, group) for group in data.groups]
    bases = tuple(basis for basis, _ in found)
    leading = components_of(bases, calibrated=True)
    fits = EmulatedStudy(data, bases, (), ()).fits_at(
        data.sites, leading, workers, "Fitting surrogates"
    )
    notices = [notice for _, own in found for notice in own] + fit_notices(data.sites, bases, fits)
    return EmulatedStudy(data, bases, fits, tuple(notices))
