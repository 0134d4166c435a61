"""One output's measured points, as the rows of a block."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .._emulators.basis import Basis, component_name
from .._emulators.curves.fits import CurveShapes
from .._emulators.curves.points import knots_at_a_site, points_of, standardised
from .._study.data import StudyData
from .._support import Floats, Ints
from .curve_terms import distinct, extended, knots_for, spline_weights
from .observations import Observations, noise_weights

_WEAKEST = 0.05  # of the best seen shape: one that gaps leave less of is not fitted to the tests


class CurvePoints(Observations):
    """The n points that the surrogates reach, by site, curve and position.

    The simulator's moments are those of the cells, and its mean at the rows is centre + Z·m(u).
    `mean` is the tests as scores, and `rest` what those leave of them. Near a good fit both parts
    of the residual, rest + Z·(mean − m), are then small and keep their digits.
    """

    def __init__(self, data: StudyData, basis: Basis, fits: CurveShapes, step: int) -> None:
        """It takes one point in every `step`."""
        self.data, self.component, self.fits, self.sites = data, fits.component, fits, fits.sites
        self.basis = replace(basis, vectors=np.ones((len(basis.scale), 1)))
        self.name, self.per_unit = component_name(data, fits.component), 1 / basis.scale[0]
        self.spread, self.is_averaged, self.repeats, self.scatter = 1.0, False, 0, 0.0

        points, tests = points_of(data, basis.group), data.tests
        self.points = points = points[np.flatnonzero(fits.reaches(points))[::step]]
        self.tests = self.test_of_row = points.test
        self.cell = self.site_of_test = np.searchsorted(self.sites, points.site)
        starts = np.searchsorted(points.site, self.sites[1:])
        self.rows_at: list[Ints] = np.split(np.arange(len(points.test)), starts)
        name, own = data.outputs[points.output[0]], (points.test, points.output)
        self.errors = [each for each in data.errors if name in each.outputs]
        self.y = self.scores = standardised(basis, tests.y[own])
        sd = tests.noise_sd[own] * self.per_unit / (tests.y[own] if basis.logged else 1.0)
        self.known_noise, self.noise = noise_weights(sd**2)
        self.test_noise = self.noise
        self.side = 0 * self.cell if tests.censored is None else tests.censored[own]

        pairs = list(zip(fits.shapes, self.rows_at, strict=True))
        self._at = [np.searchsorted(each.positions, points.position[rows]) for each, rows in pairs]
        self.loadings = [each.loadings[at] for each, at in zip(fits.shapes, self._at, strict=True)]
        self._z = sparse.csr_array(sparse.block_diag(self.loadings))
        self._centre = self.by_row([each.centre for each in fits.shapes])
        y, seen = self.y - self._centre, zip(self.loadings, self.rows_at, strict=True)
        self.mean = np.concatenate([np.linalg.lstsq(z, y[rows], _WEAKEST)[0] for z, rows in seen])
        self.rest, self.owner = (y - self._z @ self.mean)[None], np.arange(len(self.mean))
        self.site_of_mean = fits.site_of_cell

        self.knots = [
            knots_for(each.positions, knots_at_a_site(len(self.sites))) for each in fits.shapes
        ]
        places = map(self.places, data.sites.x[self.sites], self.knots)
        self.x = self.bias_places = np.vstack(list(places))

    def by_row(self, values: list[Floats]) -> Floats:
        """(n,), from values at the positions of each site's shapes."""
        return np.concatenate([own[at] for own, at in zip(values, self._at, strict=True)])

    def places(self, x: Floats, knots: Floats) -> Floats:
        """Those of the bias at a site. Positions are coded by the span of the measured ones."""
        low, span = self.points.position.min(), np.ptp(self.points.position)
        return np.column_stack([np.tile(x, (len(knots), 1)), (knots - low) / (span or np.inf)])

    def wanted_knots(self, x: Floats, positions: Floats, most: int) -> tuple[Floats, Floats]:
        """Those of a further site, and its positions' weights. What is predicted at a position must
        not depend on the others that are wanted. So the knots are the nearest site's or, if that
        has its exact bias, the positions themselves or `most` over the measured span."""
        nearest = int(np.linalg.norm(self.data.sites.x[self.sites] - x, axis=1).argmin())
        knots, ends = self.knots[nearest], np.quantile(self.points.position, [0, 1])
        if len(knots) == len(distinct(self.fits.shapes[nearest].positions)):
            if len(positions) <= most or ends[0] == ends[1]:
                return (knots := knots_for(positions, most)), spline_weights(knots, positions)
            knots = np.linspace(ends[0], ends[1], most)
        return extended(knots, positions)

    def at_rows(self, mean: Floats) -> Floats:
        return np.asarray(self._centre + self.moved(mean))

    def moved(self, change: Floats) -> Floats:
        return np.asarray((self._z @ change.T).T)

    def by_site(self, shares: Floats) -> Floats:
        site = self.fits.site_of_cell
        return np.asarray(np.bincount(site, shares) / np.bincount(site))
