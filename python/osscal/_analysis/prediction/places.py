"""Where to predict, and each component's emulator there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._emulators.coupled import Coupled, interpolated
from ..._emulators.emulated import EmulatedStudy, SavedFits
from ..._emulators.kriging import Kriging
from ..._emulators.protocol import ComponentDraws
from ..._model.condition import Where
from ..._study.data import Sites, StudyData
from ..._support import Floats, Ints
from ..._support.resources import Resources
from .components import Predictive, in_order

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
