"""Where to predict, and each component's emulator there."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..._emulators.coupled import Coupled, interpolated
from ..._emulators.curves.fits import CurveFits
from ..._emulators.curves.points import measured_positions
from ..._emulators.emulated import EmulatedStudy, SavedFits
from ..._emulators.kriging import Kriging
from ..._emulators.protocol import ComponentDraws, Moments
from ..._model.condition import Where
from ..._model.curve_block import CurveBlock
from ..._model.curve_condition import CurveConditioner, Piece
from ..._study.data import Sites, StudyData
from ..._study.wanted import Wanted
from ..._support import Floats, Ints, Notice, counted, listed
from ..._support.resources import Resources
from ..._support.workers import Workers
from .components import Predictive, in_order
from .curves import CurvePlaces
from .pieces import Pieces, pieces_of, without_runs

Origin = tuple[Floats, Floats | float]  # of a group's outputs (G, k) or one row, and its variance


@dataclass(frozen=True, eq=False)
class Places:
    """G sites, with their emulators at the same draws as the study's."""

    emulated: EmulatedStudy
    predictive: Predictive
    sites: Sites
    order: Ints  # of the sites in the user's table
    draws: Sequence[ComponentDraws]
    where: Where
    coupled: Sequence[Coupled] = ()  # for each component, unless errors are independent
    origins: Sequence[Origin] = ()  # for each group, unless the sites' own runs give them
    # By group. `predictive` and `draws` are then without those groups' components.
    curves: Mapping[int, CurvePlaces] = field(default_factory=dict)

    def origin(self, group: int) -> Origin:
        basis = self.emulated.bases[group]
        return self.origins[group] if self.origins else (basis.origins(self.sites), 0.0)


def _with(places: Places, coupled: list[Coupled], origins: list[Origin]) -> Places:
    shape = len(places.sites.keys), len(places.predictive.points)
    pairs = zip(coupled, places.predictive.draws, strict=True)
    draws = places.draws or [each.alone(known.component, *shape) for each, known in pairs]
    return replace(places, draws=draws, coupled=coupled, origins=origins)


def by_one_surrogate(
    places: Places,
    anywhere: Callable[..., Coupled],
    trailing: SavedFits,
    runs: Sites,
    resources: Resources,
) -> Places:
    """`runs` are the study's, and any that were added for the prediction."""
    bases, points = places.emulated.bases, places.predictive.points
    coupled = [
        anywhere(each, runs, bases[each.component.group], places.sites.inputs, points, resources)
        for each in in_order([*places.emulated.fits, *trailing])
    ]
    return _with(places, coupled, [(basis.origins(runs), 0.0) for basis in bases])


def krigings(data: StudyData, predictive: Predictive, resources: Resources) -> list[Kriging]:
    found = []
    for done, each in enumerate(predictive.draws):
        resources.report("Interpolating between sites", done, len(predictive.draws))
        found.append(Kriging(data.sites.x[each.sites], each.mean, resources.threads, data.inputs))
    return found


def by_interpolation(places: Places, fitted: Sequence[Kriging], resources: Resources) -> Places:
    sites, x, origins = places.emulated.data.sites, places.sites.x, list[Origin]()
    for basis in places.emulated.bases:
        own, variance = basis.origins(sites), 0.0
        if len(own) > 1:  # what a truncated basis leaves out differs from site to site
            has_runs = np.isfinite(own[:, 0])
            kriging = Kriging(sites.x[has_runs], own[has_runs].T, resources.threads)
            weights, errors = kriging.at(x)
            own = weights @ own[has_runs][kriging.known]
            origins.append((own, np.outer(errors.diagonal(), kriging.scales)))
        else:
            origins.append((own, variance))
    pairs = zip(places.predictive.draws, fitted, strict=True)
    return _with(places, [interpolated(known, kriging, x) for known, kriging in pairs], origins)


def _fresh_pieces(
    places: Places, own: CurveFits, wanted: Wanted, workers: Workers
) -> tuple[Pieces, Sequence[Floats]]:
    """From surrogates of the wanted positions, and those positions at each site. They are fitted to
    the sites' own runs or, if those have none, to the study's."""
    emulated, sites, same = places.emulated, wanted.sites, wanted.same
    data, basis = emulated.data, emulated.bases[own.component.group]
    positions = list(wanted.positions) or measured_positions(data, basis.group)[:1] * len(
        sites.keys
    )
    runs, fitted = sites, positions
    if not len(sites.u):
        every = np.unique(np.concatenate(positions))
        needed = np.isin(np.arange(len(data.sites.keys)), same) | (same < 0).any()
        runs, fitted = data.sites, [every[: None if each else 0] for each in needed]
    (fits,) = emulated.fits_at(runs, [own.component], workers, "Fitting new curves", fitted)
    assert isinstance(fits, CurveFits)
    threads, none = workers.resources.threads, np.empty((len(places.predictive.points), 0))
    moments = Moments(none, none)
    if len(fits.sites):
        moments = fits.at(runs, basis, fits.sites).moments(places.predictive.points, threads)

    def pieces(draws: Ints) -> Iterator[tuple[int, Piece]]:
        found = pieces_of(fits, moments, runs, draws)
        if runs is sites:
            return found
        return without_runs(data, dict(found), sites, positions, same, len(draws), threads)

    return pieces, positions


def with_curves(places: Places, wanted: Wanted, workers: Workers) -> tuple[Places, list[Notice]]:
    emulated, predictive, curves, notices = places.emulated, places.predictive, {}, []
    known = list(zip(predictive.draws, predictive.hyperparameters, strict=True))
    for fits in (each for each in emulated.fits if isinstance(each, CurveFits)):
        draws, rows = known.pop([each.component for each, _ in known].index(fits.component))
        basis, moments = (
            emulated.bases[group := fits.component.group],
            Moments(draws.mean, draws.variance),
        )
        given = CurveConditioner(
            CurveBlock(emulated.data, basis, fits), moments, rows, workers.resources
        )
        pieces: Pieces = partial(pieces_of, fits, moments, wanted.sites, tested=True)
        count = sum(len(each.positions) for each in fits.shapes)
        if wanted.sites is not emulated.data.sites:
            pieces, positions = _fresh_pieces(places, fits, wanted, workers)
            count, got = sum(map(len, positions)), dict(pieces(np.arange(1)))
            if not len(wanted.sites.u):  # every tested site may be needed at all of them
                count += len(fits.sites) * len(np.unique(np.concatenate(positions)))
            short = [
                s for s, own in enumerate(positions) if s not in got or got[s].mean.size < len(own)
            ]
            message = (
                f"{basis.group.name} is not predicted at some wanted points of "
                f"{counted(len(short), 'site')} ({listed(wanted.sites.keys[s] for s in short)}), "
                "since too few runs reach them. Plan runs at those sites and positions with "
                "`osscal design --sites`, make them, and pass them as the runs."
            )
            notices += [Notice("points_not_predicted", message)] * bool(short)
        curves[group] = CurvePlaces(group, basis, given, pieces, count)
    scores = Predictive(predictive.points, tuple(d for d, _ in known), tuple(h for _, h in known))
    return replace(places, predictive=scores, curves=curves), notices
