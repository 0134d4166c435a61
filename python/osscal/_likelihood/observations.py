"""One component's tests, and their density given an emulator's moments:

ȳ − m(u) ~ N(0, C(u))        C(u) = τ²·R(θ) + σ²·diag(noise) + V(u)

V is diagonal for on-site surrogates, and dense for the joint emulator.
"""

import numpy as np
from scipy import special

from .._emulators.basis import Basis, Component, component_name
from .._emulators.protocol import Moments
from .._study.data import KERNELS, StudyData
from .._support import Floats, InputError, Ints, NumericalError
from .._support.native import core
from .._support.resources import NOMINAL_FLOPS, Resources
from .hyperparameters import Hyperparameters, Nodes

# Scores are standardised, so a variance this small is as good as none. It keeps a likelihood
# finite when the surrogates match the tests exactly.
LEAST_VARIANCE = 1e-12


def as_rows(variance: Floats) -> Floats:
    """As the core takes it: a dense V is one long row."""
    return variance.reshape(len(variance), -1)


class Observations:
    """The tests, reduced to means at the F sites that have both tests and a surrogate.

    cpp/osscal/field.hpp explains why that loses nothing.
    """

    def __init__(self, data: StudyData, basis: Basis, component: Component, usable: Ints) -> None:
        tests, order = data.tests, component.order
        self.name = component_name(data, component)
        self.has_bias, self.kernel = (
            data.discrepancy == "gp",
            KERNELS.index(data.discrepancy_kernel),
        )
        self.is_dense = self.has_bias or data.sites.is_joint
        # The variance of test − run in this component
        self.spread = max(float(basis.shares[order]) * len(basis.scale), LEAST_VARIANCE)
        self.tests = np.flatnonzero(basis.complete(tests.y) & np.isin(tests.site, usable))
        if not len(self.tests):
            raise InputError(f"no site has both a test and a surrogate for {self.name}")
        self.sites, self.site_of_test = np.unique(tests.site[self.tests], return_inverse=True)
        self.scores = basis.scores(tests.y[self.tests], order)

        # The diagonal of Wᵀ·diag(σ²/scale²)·W
        sd = basis.noise_sd(tests)[self.tests]
        known = ((sd / basis.scale * basis.vectors[:, order]) ** 2).sum(axis=1)
        self.known_noise = bool(np.isfinite(known).all())
        self.test_noise = np.maximum(known, 1e-30) if self.known_noise else np.ones(len(known))
        self.noise = 1 / np.bincount(self.site_of_test, 1 / self.test_noise)
        self.mean = self.noise * np.bincount(self.site_of_test, self.scores / self.test_noise)
        self.repeats = len(self.tests) - len(self.sites)
        spread = (self.scores - self.mean[self.site_of_test]) ** 2 / self.test_noise
        self.scatter = float(spread[np.bincount(self.site_of_test)[self.site_of_test] > 1].sum())
        log_weights = float(np.log(self.test_noise).sum() - np.log(self.noise).sum())

        self.x = np.ascontiguousarray(data.sites.x[self.sites, : None if self.has_bias else 0])
        # With known noise the scatter only adds a constant, and a huge one would drown the rest.
        scatter = min(self.scatter, 1e6) if self.known_noise else self.scatter
        self.field = core.Field(self.x, self.noise, self.repeats, scatter, log_weights, self.kernel)
        sites = len(self.sites)
        self.schur_flops = sites**3 / 3 + 1e5 if self.is_dense else 30.0 * sites  # a point

    @property
    def has_hyperparameters(self) -> bool:
        return self.has_bias or not self.known_noise

    def checked(self, values: Floats, what: str) -> Floats:
        if np.isnan(values).any():
            raise NumericalError(
                f"the {what} of {self.name} is not a number: a covariance is singular"
            )
        return values

    def log_likelihood(
        self, rows: Floats, moments: Moments, resources: Resources, strict: bool = True
    ) -> Floats:
        """(B,). `rows` has the hyperparameters of each point, or one row for the whole batch."""
        threads = resources.threads_for(len(moments.mean) * self.schur_flops)
        residuals = self.mean - moments.mean
        values = self.field.log_likelihood(
            rows, residuals, as_rows(moments.variance), threads, None
        )
        return self.checked(values, "likelihood") if strict else values

    def slopes(self, rows: Floats, moments: Moments, resources: Resources) -> tuple[Floats, Floats]:
        """The log-likelihood (B,), and its slopes in the logs of the rows; NaN if C is singular."""
        threads = resources.threads_for(3 * len(rows) * self.schur_flops)
        residuals = self.mean - moments.mean
        return self.field.slopes(rows, residuals, as_rows(moments.variance), 0.0, threads)[:2]

    def variance_weights(self, nodes: Nodes, moments: Moments, resources: Resources) -> Floats:
        """(F,): the usual size of the log-likelihood's slope in each v, at the first node."""
        threads = resources.threads_for(2 * self.schur_flops)
        row, r = nodes.hyperparameters[:1], self.mean - moments.mean
        usual = moments.variance.mean(axis=0)[None]
        _, w, precision, _, _ = self.field.condition(row, r, usual, self.x[:0], threads)
        return np.asarray(np.sqrt(np.mean((w**2 - precision) ** 2, axis=0)) / 2)

    def site_by_site(
        self, rows: Floats, moments: Moments, usual: Floats, resources: Resources
    ) -> tuple[Floats, Floats]:
        """(M, B) each: the log-likelihood under each row, with the effects of the sites' v added
        up, and the size of its second order, beyond which they interact. One factor serves all.

        With w = C⁻¹r and P = diag C⁻¹ at `usual`, a change δ at one site has the exact effect
        (δw²/(1 + δP) − log(1 + δP))/2.
        """
        values, sizes = np.empty((2, len(rows), len(moments.mean)))
        r, change = self.mean - moments.mean, moments.variance - usual
        threads = resources.threads_for(4 * r.size * len(self.sites))
        for row, value, size in zip(rows, values, sizes, strict=True):
            at_usual, w, p, _, _ = self.field.condition(row[None], r, usual, self.x[:0], threads)
            pull, growth = change * w**2, np.maximum(change * p, -1 + 1e-12)
            value[:] = at_usual + (pull / (1 + growth) - np.log1p(growth)).sum(axis=1) / 2
            size[:] = np.einsum("bf,bf->b", growth / 2 + pull, growth) / 2
        return self.checked(values, "likelihood"), sizes

    def by_node(self, nodes: Nodes, moments: Moments, resources: Resources) -> Floats:
        """(M, B): the log-likelihood at each node, with its weight."""
        values = [
            self.log_likelihood(row[None], moments, resources) for row in nodes.hyperparameters
        ]
        return np.array(values) + nodes.log_weights[:, None]

    def over_nodes(self, nodes: Nodes, moments: Moments, resources: Resources) -> Floats:
        values = self.by_node(nodes, moments, resources)
        return values[0] if len(values) == 1 else np.asarray(special.logsumexp(values, axis=0))

    def _shares(self, rows: Floats, part: Floats, v: Floats, resources: Resources) -> Floats:
        """part·C⁻¹ for each row, at one v. Where that is diagonal (F,), only the diagonal."""
        threads = resources.threads_for(len(rows) * self.schur_flops)
        if v.ndim == 2:
            found = [part @ self.field.inverse(r[None], as_rows(v[None]), threads) for r in rows]
            return self.checked(np.array(found), "precision")
        zeros = np.zeros((len(rows), len(v)))
        precision = self.field.condition(rows, zeros, zeros + v, self.x[:0], threads)[2]
        return part * self.checked(precision, "precision")

    def emulator_errors(
        self, nodes: Nodes, moments: Moments, resources: Resources
    ) -> tuple[Floats, float]:
        """At posterior draws: each site's share, and the variance of the log-likelihood's error.

        The share v_i·(C⁻¹)_ii is the emulator's part of the variance of a residual, given the other
        sites'; v_i/C_ii would hide it behind a large bias, even one that they fix closely. With
        w = C⁻¹r, independent errors of variance v move the log-likelihood with a variance of
        Σ w_i²·v_i + share_i²/2, and correlated ones with wᵀ·V·w + tr((V·C⁻¹)²)/2. Nodes hold equal
        shares of the posterior.
        """
        rows, v = nodes.hyperparameters, moments.variance.mean(axis=0)
        shares = self._shares(rows, v, v, resources)
        likeliest = (
            rows[self.by_node(nodes, moments, resources).argmax(axis=0)] if len(rows) > 1 else rows
        )
        threads = resources.threads_for(flops := len(moments.mean) * self.schur_flops)
        own = moments.variance if flops < NOMINAL_FLOPS else v[None]  # then one factor serves all
        weights = self.field.condition(
            likeliest, self.mean - moments.mean, as_rows(own), self.x[:0], threads
        )[1]
        if v.ndim == 2:
            moved = np.einsum("bi,bij,bj->", weights, moments.variance, weights) / len(weights)
            moved += np.einsum("mij,mji->", shares, shares) / len(rows) / 2
            return np.clip(np.einsum("mii->i", shares) / len(rows), 0, 1), float(moved)
        shares = np.clip(shares, 0, 1).mean(axis=0)
        return shares, float(((weights**2 * moments.variance).mean(axis=0) + shares**2 / 2).sum())

    def bias_freedom(self, row: Floats, moments: Moments, resources: Resources) -> float:
        """tr(Σ_bias·C⁻¹) at the first point: how many values a smooth bias effectively takes."""
        v, noise = moments.variance[0], Hyperparameters.of(row).noise_variance * self.noise
        rest = self._shares(row[None], v + (np.diag(noise) if v.ndim == 2 else noise), v, resources)
        return len(v) - float(np.trace(rest[0]) if v.ndim == 2 else rest.sum())
