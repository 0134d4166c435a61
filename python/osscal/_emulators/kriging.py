"""Interpolation between sites: a Gaussian process over the inputs, with an unknown mean."""

from collections.abc import Sequence
from itertools import product
from typing import Literal

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from .._study.data import KERNELS, Input, coded_names
from .._support import Floats
from .._support.native import core
from . import schedule

_SAME = 1e-9  # coded inputs


def _unlogged(x: Floats, spans: Floats) -> Floats:
    """Coded logarithms, whose range has these `spans`, as coded values. A span of 0 is no log."""
    return np.divide(np.expm1(x * spans), np.expm1(spans), out=x.copy(), where=spans > 0)


class Kriging:
    """Of m quantities (m, F) that share their kernel and lengthscales, each with its own scale.

    The kernel is the likeliest for their leading pattern. The nugget is the simulator's roughness
    between sites, so at a site's very inputs the site's own value comes back.
    """

    def __init__(
        self, x: Floats, values: Floats, threads: int, inputs: Sequence[Input] = ()
    ) -> None:
        """Logged `inputs` are interpolated as they are instead, where that is likelier."""
        x, self.known = np.unique(x, axis=0, return_index=True)
        values = values[:, self.known] - values[:, self.known].mean(axis=1, keepdims=True)
        count, self._kernel, self._row = len(self.known), 0, np.ones(x.shape[1] + 1)
        self._spans = np.zeros(x.shape[1])
        if count > 1:
            spans = [
                np.log(e.high / e.low) if e.log else 0.0 for e in inputs for _ in coded_names([e])
            ]
            choices = list(
                product([self._spans] + [np.array(spans)] * any(spans), range(len(KERNELS)))
            )
            pattern = np.linalg.svd(values, full_matrices=False)[2][0]
            cold = np.full((1, x.shape[1] + 1), np.nan)
            fits = np.vstack(
                [core.fit([(_unlogged(x, s), pattern)], cold, threads, None, k) for s, k in choices]
            )
            best = int(fits[:, schedule.LOG_LIKELIHOOD].argmax())
            self._spans, self._kernel = choices[best]
            self._row = fits[best, : schedule.LOG_LIKELIHOOD]
        self._x = _unlogged(x, self._spans)
        self._factor = linalg.cholesky(self._prior(self._x, self._x), lower=True)
        self._ones, white = self._whitened(np.ones(count)), self._whitened(values.T)
        white -= np.outer(self._ones, self._ones @ white) / (self._ones @ self._ones)
        # The variance of a Student's t with the count − 1 degrees of freedom that the mean leaves
        self.scales: Floats = (white**2).sum(axis=0) / max(count - 3, 0.5)

    def _prior(self, a: Floats, b: Floats) -> Floats:
        is_same = cdist(a, b, "chebyshev") <= _SAME if a.shape[1] else 1.0
        smooth = core.correlations(a, b, self._row[:-1], self._kernel)
        return np.asarray(smooth + self._row[-1] * is_same)

    def _whitened(self, columns: Floats, trans: Literal["N", "T"] = "N") -> Floats:
        return np.asarray(linalg.solve_triangular(self._factor, columns, trans, lower=True))

    def at(self, x: Floats) -> tuple[Floats, Floats]:
        """Weights (G, ·) on the values at `known`, and the errors' covariance (G, G) at scale 1."""
        x = _unlogged(x, self._spans)
        white, total = self._whitened(self._prior(self._x, x)), self._ones @ self._ones
        short = 1 - self._ones @ white
        weights = self._whitened(white + np.outer(self._ones, short) / total, "T").T
        errors = self._prior(x, x) - white.T @ white + np.outer(short, short) / total
        np.fill_diagonal(errors, np.maximum(errors.diagonal(), 0.0))
        return weights, errors
