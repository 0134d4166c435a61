"""A block at the optimum, taken as linear in the parameters there.

With P = C⁻¹ over its tests and J their slopes, Q = P − P·J·(Jᵀ·P·J + prior)⁻¹·Jᵀ·P lets the
parameters move as those tests like. Then (Q·r)_i/√Q_ii is test i's residual given the others, in
sds, and rᵀ·Q·r is χ². Setting a test aside takes one more column off Q.

Where parameters vary between specimens, the point is a draw of the posterior and does not move.
"""

import numpy as np

from ..._emulators.protocol import Moments
from ..._model.component import ComponentModel
from ..._support import Floats
from ..._support.resources import Resources

PRIOR_PRECISION = 12.0  # of a parameter that is uniform on its coded range
_CHANCES = 60  # sets of simulated residuals, which give an sd to a tenth


class LinearBlock:
    """One block at the optimum, over its T tests: Q = P − offᵀ·off, `pull` is Q·r, and `squares`
    is rᵀ·Q·r, with `free` degrees of freedom."""

    def __init__(
        self, model: ComponentModel, u: Floats, row: Floats, at: Moments, resources: Resources
    ) -> None:
        self.model, chances = model, _CHANCES * any(term.given.size for term in model.terms)
        threads = resources.threads_for(3 * model.flops)
        r, self._diagonal, self._times, self.counts, self.by_chance = model.precision(
            row, at, threads, chances
        )
        self.free = float(self.counts.sum())
        slopes = model.moved(model.response.means(u[None], threads, slopes=True).mean_slope[0].T)
        self.slopes, slopes = slopes, slopes * (not model.data.has_specimens)
        pulls = np.array([self._times(each) for each in slopes])
        self.information = np.einsum("pt,qt->pq", pulls, slopes)
        values, axes = np.linalg.eigh(self.information)
        values = np.maximum(values, 0.0)
        self.off = off = np.einsum("pq,pt->qt", axes / np.sqrt(values + PRIOR_PRECISION), pulls)
        self.free -= float((values / (values + PRIOR_PRECISION)).sum())
        self.pull = self.pulled(r)
        self.squares = float((self.pull * r).sum())
        self._left = self._diagonal - (off**2).sum(axis=0)  # the diagonal of Q
        self.aside: dict[int, float] = {}  # each one's z as it was set aside

    def pulled(self, values: Floats) -> Floats:
        """Q·values"""
        moved = np.einsum("kt,k->t", self.off, np.einsum("kt,t->k", self.off, values))
        return np.asarray(self._times(values) - moved)

    def set_aside(self, test: int) -> None:
        root = np.sqrt(self._left[test])
        column, z = self.pulled(np.eye(1, len(self.pull), test)[0]) / root, self.pull[test] / root
        self.aside, self.off = self.aside | {test: z}, np.vstack([self.off, column])
        self.free, self.squares = self.free - 1, self.squares - z**2
        self.pull, self._left = self.pull - z * column, self._left - column**2

    def standardised(self, pull: Floats) -> Floats:
        """0 for a test that is aside, or that the parameters follow."""
        is_free = self._left > 1e-6 * self._diagonal
        return np.where(is_free, pull / np.sqrt(np.where(is_free, self._left, 1.0)), 0.0)

    @property
    def z(self) -> Floats:
        return self.standardised(self.pull)

    def aside_z(self) -> Floats:
        """Those of the tests that are aside, each given only the tests that are not."""
        inverse = np.linalg.inv(self.off[len(self.off) - len(self.aside) :, list(self.aside)])
        return np.asarray(inverse @ list(self.aside.values()) / np.linalg.norm(inverse, axis=1))
