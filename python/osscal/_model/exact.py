"""Blocks whose moments are the simulator's own values, with no surrogate and no error of one."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._emulators.basis import Basis, Component, components_of
from .._emulators.curves.fits import CurveShapes
from .._emulators.curves.points import measured_positions, runs_on
from .._emulators.curves.shapes import is_reached, without_shapes
from .._emulators.protocol import Flops, Moments
from .._study.data import ErrorTerm, Sites, StudyData
from .._support import Floats, Ints
from .._support.resources import Progress, Resources
from .block import Block
from .component import ComponentModel
from .curve_block import CurveBlock

_LEAST_REACHED = 0.5  # of a curve's positions


class _Exact(ComponentModel):
    def respond(self, values: Callable[[Floats], Floats], own: slice) -> None:
        """`values` gives those of every block at any points, among which this one has its `own`."""
        self._simulated, self._own, self.cost = values, own, Flops(0.0, 0.0, 0.0, 0)

    def moments(
        self, u: Floats, resources: Resources, cache_bytes: int = 0, progress: Progress = None
    ) -> Moments:
        mean = self._simulated(u)[:, self._own]
        return Moments(mean, np.zeros((1, mean.shape[1])))


class ExactScores(_Exact):
    def __init__(self, data: StudyData, basis: Basis, component: Component) -> None:
        successes = np.append(0, basis.complete(data.sites.y).cumsum())[data.sites.offsets]
        Block.__init__(self, data, basis, component, np.flatnonzero(np.diff(successes)))

    def of_runs(self, sites: Sites, runs: Ints) -> Floats:
        """As the block's means, from each site's run (B, F). NaN if it failed, or is −1."""
        return self.scores_of(sites, runs)


class ExactCurves(_Exact, CurveBlock):
    """Its means are the values at the points, which the algebra takes as what no shape holds."""

    def __init__(self, data: StudyData, basis: Basis, component: Component) -> None:
        sites, shapes, runs = data.sites, {}, []
        for site, own in enumerate(measured_positions(data, basis.group)):
            z = runs_on(sites, basis, np.arange(*sites.offsets[site : site + 2]), own)
            if (reached := is_reached(z)).any():
                shapes[site] = without_shapes(own[reached])
                runs.append(z[:, reached])
        fits = CurveShapes(component, np.array(list(shapes)), tuple(shapes.values()), True)
        CurveBlock.__init__(self, data, basis, fits)
        self.mean, self.owner, self.width = self.y, np.arange(len(self.y)), len(self.y)
        self.shared_flops = self.refactor_flops = self.flops
        self._guides = list(map(self._guide, runs, self._at, self.rows_at))

    def _guide(self, z: Floats, at: Ints, rows: Ints) -> Floats:
        """Of a site's runs, the nearest to its tests among those that go farthest."""
        z = z[(counts := np.isfinite(z).sum(axis=1)) == counts.max()]
        with np.errstate(over="ignore"):
            best = z[np.nansum((z[:, at] - self.y[rows]) ** 2, axis=1).argmin()]
        steps, has = np.arange(len(best)), np.isfinite(best)
        return np.asarray(np.interp(steps, steps[has], best[has]))

    def of_runs(self, sites: Sites, runs: Ints) -> Floats:
        """Beyond its end a run goes on parallel to the guide, so that ending early neither helps
        nor harms it. One that lacks most of a site's points has failed there."""
        values = np.full((len(runs), len(self.y)), np.nan)
        for s, (site, guide) in enumerate(zip(self.sites, self._guides, strict=True)):
            made, positions = np.flatnonzero(runs[:, site] >= 0), self.fits.shapes[s].positions
            z = runs_on(sites, self.basis, runs[made, site], positions)
            for i in np.flatnonzero(np.isnan(z).any(axis=1)):
                if (has := np.isfinite(z[i])).mean() < _LEAST_REACHED:
                    z[i] = np.nan
                else:
                    z[i] = guide + np.interp(positions, positions[has], (z[i] - guide)[has])
            values[np.ix_(made, self.rows_at[s])] = z[:, self._at[s]]
        return values

    def at_rows(self, mean: Floats) -> Floats:
        return mean

    def moved(self, change: Floats) -> Floats:
        return change

    def parts(self, moments: Moments) -> tuple[Floats, Floats, Floats]:
        none = np.zeros((len(moments.mean), len(self.sites)))
        return none, none[:1], self.y - moments.mean

    def pulls(self, rows: Floats, moments: Moments, resources: Resources) -> tuple[Floats, Floats]:
        threads = resources.threads_for(2 * len(moments.mean) * self.flops)
        return self.smoothed(self.batch(rows, moments, threads)[0], threads)[:2]


ExactBlock = ExactScores | ExactCurves


def exact_blocks(data: StudyData, bases: Sequence[Basis]) -> list[ExactBlock]:
    """Over the sites and points that the study's runs reach. One run of a random simulator has a
    scatter that is not yet known, so that is a further noise to estimate."""
    if data.stochastic or any(each.from_runs for each in data.errors):
        errors = [each for each in data.errors if not each.from_runs]
        data = replace(data, errors=(*errors, ErrorTerm("scatter", data.outputs)))
    return [
        (ExactCurves if data.groups[each.group].is_curve else ExactScores)(
            data, bases[each.group], each
        )
        for each in components_of(tuple(bases), calibrated=True)
    ]
