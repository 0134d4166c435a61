"""The modular objective of one block: log prior + log density, with no error of the surrogates.

Its variables φ are the logarithms of the unknown hyperparameters. Where no variance is given, the
first is profiled out, and the others are ratios to it: for the paper's model, φ is (log θ, log η).
Variances have no prior here. The weights of Student-t noise are variables too: at their best they
give exactly the Student-t density of independent residuals.
"""

from dataclasses import dataclass

import numpy as np

from .._emulators.protocol import Moments
from .._support import Floats, NumericalError
from .._support.native import core
from .block import Block, Gradient
from .variables import LEAST_VARIANCE, THETA_RANGE, theta_log_prior

Span = tuple[float, float]
_WEIGHTS = (1e-12, 1e2)


@dataclass(frozen=True, eq=False)
class Height:
    value: float
    phi_gradient: Floats
    row: Floats  # the hyperparameters
    gradient: Gradient  # of the density


class Modular:
    def __init__(self, block: Block) -> None:
        self.block, own = block, block.variables
        is_free = [term.variables[-1].role == "variance" for term in block.terms]
        self._profiled = own.variances[: all(is_free)]  # its column, if there is one
        ratios, self._weights = own.variances[len(self._profiled) :], block.weight_columns
        self._columns = np.concatenate([own.theta, ratios, own.lengths, self._weights])
        self._is_ratio = np.isin(self._columns, ratios)
        limits, starts = (LEAST_VARIANCE, 1e14), (1 / 0.3, 1 / 30)
        if len(self._profiled):
            limits, starts = (core.NUGGET_FLOOR, 1e4 if block.has_bias else 1e8), (0.01, 1.0)

        def box(of_theta: Span, of_ratios: Span, sds: float, of_weights: Span) -> Floats:
            logs = np.log([of_theta] * len(own.theta) + [of_ratios] * len(ratios)).reshape(-1, 2)
            last = np.log([of_weights] * len(self._weights)).reshape(-1, 2)
            return np.vstack([logs, own.length_limits(sds), last])

        self.bounds = box(THETA_RANGE, limits, 4.0, _WEIGHTS)  # (len(φ), 2)
        self._starts = box((0.3, 3.0), starts, 1.0, (1.0, 1.0))

    def random(self, rng: np.random.Generator) -> Floats:
        first, last = self._starts.T
        return np.asarray(first + (last - first) * rng.random(len(first)))

    def phi_of(self, row: Floats) -> Floats:
        """The nearest φ within its bounds."""
        values = row[self._columns] / row[self._profiled].prod() ** self._is_ratio
        return np.asarray(np.clip(np.log(np.maximum(values, 1e-300)), *self.bounds.T))

    def log_prior(self, row: Floats) -> tuple[float, Floats]:
        """And its slopes in the row's logarithms."""
        own, slopes = self.block.variables, np.zeros(len(row))
        of_theta, slopes[own.theta] = theta_log_prior(np.log(row[own.theta]))
        value = of_theta.sum()
        if len(own.lengths):
            of_lengths, slopes[own.lengths] = own.length_log_prior(np.log(row[own.lengths]))
            value += of_lengths.sum()
        if len(self._weights):
            half, weights = row[self.block.freedom_column] / 2, row[self._weights]
            slopes[self._weights] = half * (1 - weights)
            value += half * (np.log(weights) + 1 - weights).sum()
        return float(value), slopes

    def __call__(self, phi: Floats, means: Moments, threads: int) -> Height:
        """`means` has one point, and no variance."""
        block, row = self.block, self.block.variables.usual.copy()
        row[self._columns] = np.exp(phi)
        block.checked(means.mean, "surrogate mean")
        found = block.gradient(row[None], means, threads, LEAST_VARIANCE * len(self._profiled))
        if np.isnan(found.value[0]):
            raise NumericalError(f"{block.name}: the discrepancy covariance is singular")
        prior, slopes = self.log_prior(row)
        row[block.variables.variances] *= found.factor[0]
        return Height(found.value[0] + prior, (found.rows[0] + slopes)[self._columns], row, found)
