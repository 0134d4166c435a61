"""One component's tests, as the rows of a block."""

import numpy as np

from .._emulators.basis import Basis, Component, component_name
from .._study.data import StudyData
from .._support import Floats, InputError, Ints
from .variables import LEAST_VARIANCE


def noise_weights(known: Floats) -> tuple[bool, Floats]:
    """Whether the tests' noise variances are known, and each one's w."""
    if not np.isfinite(known).all():
        return False, np.ones(len(known))
    return True, np.where(known == 0, LEAST_VARIANCE, np.maximum(known, 1e-30))


class Observations:
    """The T tests at the F sites that have both tests and a surrogate, as n rows.

    Under a bias and normal noise alone, repeats share all but their noise. Their precision-weighted
    mean and their scatter about it are then sufficient, and the scatter does not involve the
    parameters: a row is a site's mean. Otherwise a row is a test.

    A test's noise variance is σ²·w. With unknown noise every w is 1; with known noise σ² is 1.
    """

    def __init__(self, data: StudyData, basis: Basis, component: Component, usable: Ints) -> None:
        tests, order, columns = data.tests, component.order, basis.group.columns
        self.data, self.basis, self.component = data, basis, component
        # The sd in scores of a unit error in each output: from the diagonal of Wᵀ·diag(1/scale²)·W
        self.per_unit = float(np.sqrt(basis.score_variances(np.ones(len(columns)))[order]))
        self.name = component_name(data, component)
        # The variance of test − run in this component
        self.spread = max(float(basis.shares[order]) * len(basis.scale), LEAST_VARIANCE)
        self.tests = np.flatnonzero(basis.complete(tests.y) & np.isin(tests.site, usable))
        if not len(self.tests):
            raise InputError(f"no site has both a test and a surrogate for {self.name}")
        self.sites, first, self.site_of_test = np.unique(
            tests.site[self.tests], return_index=True, return_inverse=True
        )
        self.x = data.sites.x[self.sites]
        self.scores = basis.scores(tests.y[self.tests], order)
        self.errors = [each for each in data.errors if data.outputs[columns[0]] in each.outputs]

        known = basis.score_variances(basis.noise_sd(tests)[self.tests] ** 2)[:, order]
        self.known_noise, self.test_noise = noise_weights(known)
        of_mean = 1 / np.bincount(self.site_of_test, 1 / self.test_noise)
        self.mean = of_mean * np.bincount(self.site_of_test, self.scores / self.test_noise)

        side = np.zeros_like(self.tests)
        if tests.censored is not None:  # only in a group of one output, whose vector is +1
            side = tests.censored[self.tests, columns[0]]
        self.is_averaged = not (self.errors or data.noise_tails or side.any())
        rows = first if self.is_averaged else np.arange(len(self.tests))
        # For each row: a test of it, its site's position, its value, its w, and its censoring
        self.test_of_row = self.tests[rows]
        self.cell = self.site_of_test[rows]
        self.side, self.bias_places = side[rows], self.x[self.cell]
        # The column of the simulator's moments that each of a gradient's residuals belongs to
        self.owner, self.site_of_mean = self.cell, np.arange(len(self.sites))
        self.y, self.noise = (
            (self.mean, of_mean) if self.is_averaged else (self.scores, self.test_noise)
        )
        self.repeats = len(self.tests) - len(rows)
        squares = (self.scores - self.mean[self.site_of_test]) ** 2 / self.test_noise
        is_repeat = (np.bincount(self.site_of_test) > 1)[self.site_of_test] & self.is_averaged
        self.scatter = float(squares[is_repeat].sum())
        self._log_weights = float(np.log(self.test_noise).sum() - np.log(self.noise).sum())

    def at_rows(self, mean: Floats) -> Floats:
        """The simulator's means (B, ·) as the rows' (B, n)."""
        return mean[:, self.cell]

    def moved(self, change: Floats) -> Floats:
        """A change (·, F) in those means, as one at the tests (·, T)."""
        return change[:, self.site_of_test]

    def by_site(self, shares: Floats) -> Floats:
        """(F,), from the surrogates' share in the variance of each of their means."""
        return shares

    @property
    def counted_scatter(self) -> float:
        """With known noise the scatter only adds a constant, and a huge one drowns the rest."""
        return min(self.scatter, 1e6) if self.known_noise else self.scatter

    def repeats_log_density(self, noise_variance: Floats) -> tuple[Floats, Floats]:
        """That of the tests given their rows, and its slope in log σ²."""
        misfit = self.counted_scatter / noise_variance
        value = self.repeats * np.log(2 * np.pi * noise_variance) + self._log_weights + misfit
        return -value / 2, (misfit - self.repeats) / 2
