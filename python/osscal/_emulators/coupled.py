"""A component at the sites of a prediction, where its errors are tied to those at the tested sites.

They are for the joint emulator, and for on-site surrogates that are interpolated to a new site.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .._study.data import Sites
from .._study.hierarchy import Units
from .._support import Floats, Ints
from .._support.resources import Resources
from .basis import Basis, Component
from .joint import JointEmulator, JointFits
from .kriging import Kriging
from .protocol import ComponentDraws, Fits, Moments
from .scatter import of_mean

_ENTRIES, _FEWEST_SITES = 8_000_000, 64  # of a block


@dataclass(frozen=True, eq=False)
class Coupled:
    # Given positions among the study's sites and among the prediction's, `at` gives a function from
    # positions among the draws to the dense moments over both, in that order.
    at: Callable[[Ints, Ints], Callable[[Ints], Moments]]

    def blocks(
        self, tested: Ints, wanted: Ints, draws: Ints, *, whole: bool = False
    ) -> Iterator[tuple[slice, slice, Moments]]:
        """A part of `draws`, a part of `wanted` (or the `whole`), and their moments."""
        width = max(len(wanted), 1) if whole else max(len(tested), _FEWEST_SITES)
        for start in range(0, max(len(wanted), 1), width):
            columns = slice(start, start + width)
            moments = self.at(tested, wanted[columns])
            height = max(_ENTRIES // (len(tested) + len(wanted[columns])) ** 2, 1)
            for first in range(0, len(draws), height):
                rows = slice(first, first + height)
                yield rows, columns, moments(draws[rows])

    def alone(self, component: Component, sites: int, draws: int) -> ComponentDraws:
        mean, variance, wanted = *np.empty((2, draws, sites)), np.arange(sites)
        for rows, columns, found in self.blocks(wanted[:0], wanted, np.arange(draws)):
            mean[rows, columns], variance[rows, columns] = found.mean, found.diagonal
        return ComponentDraws(component, wanted, mean, variance)


def jointly(
    fits: Fits,
    sites: Sites,
    basis: Basis,
    inputs: Floats,
    points: Floats,
    resources: Resources,
    units: tuple[Units, Ints] | None = None,
) -> Coupled:
    """Where parameters vary, `units` are the tested ones, and each wanted one's columns (G, p)."""
    fits = of_mean(fits)
    assert isinstance(fits, JointFits)

    def at(tested: Ints, wanted: Ints) -> Callable[[Ints], Moments]:
        # At a tested site's very inputs the nugget is that site's own, and not a fresh one.
        both = np.vstack([sites.inputs[units[0].site[tested] if units else tested], inputs[wanted]])
        index = np.vstack([units[0].columns[tested], units[1][wanted]]) if units else None
        keys = [row.tobytes() for row in (both if index is None else np.hstack([both, index]))]
        first = {key: i for i, key in reversed(list(enumerate(keys)))}
        same = [*range(len(tested)), *(first[key] for key in keys[len(tested) :])]
        distinct, columns = np.unique(same, return_inverse=True)
        emulator, cache = JointEmulator(fits, sites, basis, both[distinct]), resources.memory // 2
        own = slice(None) if index is None else index[distinct]
        return lambda draws: emulator.moments(
            points[draws][:, own], resources.threads, cache=cache
        ).of_sites(columns)

    return Coupled(at)


def interpolated(known: ComponentDraws, kriging: Kriging, x: Floats) -> Coupled:
    """A new site's error is W·(the surrogates' errors), plus that of interpolating."""

    def at(tested: Ints, wanted: Ints) -> Callable[[Ints], Moments]:
        weights, errors = kriging.at(x[wanted])
        count, own = len(tested), np.searchsorted(known.sites, tested)
        spread = np.zeros((len(wanted), len(known.sites)))
        spread[:, kriging.known] = weights

        def moments(draws: Ints) -> Moments:
            m, v = known.mean[draws], known.variance[draws]
            dense = np.zeros((len(draws), count + len(wanted), count + len(wanted)))
            dense[:, range(count), range(count)] = v[:, own]
            for block, row, scale in zip(dense, v, kriging.scales[draws], strict=True):
                block[count:, :count] = (spread * row)[:, own]
                block[:count, count:] = block[count:, :count].T
                block[count:, count:] = (spread * row) @ spread.T + scale * errors
            return Moments(np.hstack([m[:, own], m @ spread.T]), dense)

        return moments

    return Coupled(at)
