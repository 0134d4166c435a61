"""Integration over the discrepancy's hyperparameters, for studies with too few sites to fix them.

A population of Gibbs chains draws (u, hyperparameters) jointly, and its final hyperparameters
become the nodes of a quadrature. Weighted so that each holds an equal share of the posterior, they
turn the integral into a finite sum: a fixed function of u that any sampler can draw from exactly.

The variables ψ of a component are the logs of those of (θ, τ², σ²) that are unknown. θ keeps the
paper's Gamma prior, and τ and σ are half-Cauchy on the scale of the component's test − run.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ._arrays import Floats, Ints, Mask
from ._descent import EDGE
from ._model import LEAST_VARIANCE, Observations
from ._modular import THETA_RANGE, THETA_RATE, THETA_SHAPE
from ._optimum import Optima
from ._posterior import Nodes, Posterior, node_log_likelihoods
from ._priors import log_prior
from ._resources import Resources

NODES = 64
_SWEEPS = 48
_SWEEPS_GIVEN_U = 24
_WEIGHING_ROUNDS = 12
_MOST_VARIANCE = 1e16

Moments = tuple[Floats, Floats]  # r and v, each with a row for each chain


def has_hyperparameters(tests: Observations) -> bool:
    return tests.has_bias or not tests.known_noise


def _accepted(rng: np.random.Generator, gain: Floats) -> Mask:
    return np.asarray(gain > -rng.exponential(size=len(gain)))


class _HyperparameterChains:
    """One component's hyperparameters in every chain, with the likelihoods that go with them."""

    def __init__(
        self, tests: Observations, rows: Floats, moments: Moments, resources: Resources
    ) -> None:
        self.tests, self.resources = tests, resources
        d = tests.x.shape[1]
        self.free = np.flatnonzero([True] * d + [tests.has_bias, not tests.known_noise])
        self.limits = np.array([THETA_RANGE] * d + [(LEAST_VARIANCE, _MOST_VARIANCE)] * 2)
        self.rows = rows.copy()
        self.rows[:, self.free] = np.clip(rows, *self.limits.T)[:, self.free]
        self.steps = np.ones(d + 2)
        self.moments = moments
        self.values = self.log_likelihood(self.rows, moments)

    def log_likelihood(self, rows: Floats, moments: Moments) -> Floats:
        return self.tests.log_likelihood(rows, *moments, self.resources)

    def _log_prior(self, column: int, value: Floats) -> Floats:
        """A density in log(value)."""
        if column < self.tests.x.shape[1]:
            return np.asarray(THETA_SHAPE * np.log(value) - THETA_RATE * value)
        return np.asarray(np.log(value) / 2 - np.log1p(value / self.tests.spread))

    def sweep(self, rng: np.random.Generator) -> None:
        """A heavy-tailed Metropolis step in each of ψ; the step sizes follow the acceptance."""
        for column in self.free.tolist():
            old, (low, high) = self.rows[:, column], self.limits[column]
            jump = np.clip(self.steps[column] * rng.standard_t(3, len(old)), -20, 20)
            new = old * np.exp(jump)
            trial = self.rows.copy()
            trial[:, column] = new = np.where((new < low) | (new > high), old, new)
            values = self.log_likelihood(trial, self.moments)
            gain = (
                values - self.values + self._log_prior(column, new) - self._log_prior(column, old)
            )
            moved = _accepted(rng, gain) & (new != old)
            self.rows[moved], self.values[moved] = trial[moved], values[moved]
            self.steps[column] *= np.exp(moved.mean() - 0.4)

    def copy_chains(self, source: Ints) -> None:
        self.rows, self.values = self.rows[source], self.values[source]
        self.moments = self.moments[0][source], self.moments[1][source]


@dataclass
class _Population:
    posterior: Posterior
    moments_at: Callable[[Floats], list[Moments]]
    u: Floats  # (NODES, p)
    chains: list[_HyperparameterChains]
    step: float = 1.0

    def heights(self) -> Floats:
        likelihood = np.sum([own.values for own in self.chains], axis=0)
        return np.asarray(log_prior(self.posterior.parameters, self.u) + likelihood)

    def move(self, rng: np.random.Generator) -> None:
        """Differential evolution: a step along the difference of two other chains.

        One step in ten is the whole difference, which crosses between modes, and one is a fresh
        draw from the prior.
        """
        parameters, (count, p) = self.posterior.parameters, self.u.shape
        first, second = (np.arange(count) + rng.integers(1, count, (2, count))) % count
        kind = rng.random(count)
        scales = self.step * np.exp(rng.standard_normal(count)) / np.sqrt(p)
        scales[kind < 0.1] = 1.0
        jitter = (1e-2 * self.u.std(axis=0) + 1e-7) * rng.standard_normal((count, p))
        trial = self.u + scales[:, None] * (self.u[first] - self.u[second]) + jitter
        fresh: Mask = np.asarray(kind > 0.9)
        trial[fresh] = self.posterior.prior_draws(rng, int(fresh.sum()))
        inside = ((trial >= EDGE) & (trial <= 1 - EDGE)).all(axis=1)
        trial[~inside] = self.u[~inside]

        moments = self.moments_at(trial)
        values = [
            own.log_likelihood(own.rows, at) for own, at in zip(self.chains, moments, strict=True)
        ]
        gain = np.sum(values, axis=0) - np.sum([own.values for own in self.chains], axis=0)
        gain += np.where(fresh, 0.0, log_prior(parameters, trial) - log_prior(parameters, self.u))
        moved = _accepted(rng, gain) & inside
        self.u[moved] = trial[moved]
        for own, value, (r, v) in zip(self.chains, values, moments, strict=True):
            own.values[moved] = value[moved]
            own.moments[0][moved], own.moments[1][moved] = r[moved], v[moved]
        self.step = min(self.step * np.exp(moved.mean() - 0.25), 2.0)

    def replace_stragglers(self, rng: np.random.Generator) -> None:
        """Chains stranded far below the rest, on a peak of no weight, restart from others."""
        heights = self.heights()
        upper = np.quantile(heights, 0.75)
        variables = self.u.shape[1] + sum(len(own.free) for own in self.chains)
        stranded = heights < upper - 15 - 3 * np.sqrt(variables)
        source = np.arange(len(heights))
        source[stranded] = rng.choice(source[~stranded], stranded.sum())
        self.u = self.u[source]
        for own in self.chains:
            own.copy_chains(source)


def _start(
    posterior: Posterior, optima: Optima, frozen: Sequence[Floats], rng: np.random.Generator
) -> _Population:
    """Half the chains start at the optima and half from the prior, all with generous variances."""
    resources, exact = posterior.resources, posterior.refactors_quickly

    def moments_at(u: Floats) -> list[Moments]:
        if exact:
            return [
                m.moments(u, resources, posterior.cache_bytes(len(u))) for m in posterior.models
            ]
        pairs = zip(posterior.models, frozen, strict=True)
        return [(model.residuals(u, resources), np.tile(v, (len(u), 1))) for model, v in pairs]

    which = np.arange(NODES) % len(optima.points)
    u = optima.points[which]
    u[NODES // 2 :] = np.clip(posterior.prior_draws(rng, NODES // 2), EDGE, 1 - EDGE)
    chains = []
    for j, (model, moments) in enumerate(zip(posterior.models, moments_at(u), strict=True)):
        rows = optima.hyperparameters[which, j]
        misfit = (moments[0] ** 2).mean(axis=1) + 1e-4 * model.spread
        if model.has_bias:
            rows[:, -2] = np.maximum(rows[:, -2], misfit)
        if not model.known_noise:
            rows[:, -1] = np.maximum(rows[:, -1], 0.1 * misfit)
        chains.append(_HyperparameterChains(model, rows, moments, resources))
    return _Population(posterior, moments_at, u, chains)


def equal_share_weights(log_likelihoods: Floats) -> Floats:
    """Log weights (M,) under which every node explains an equal share of N posterior draws.

    A node's weight is then one over its evidence, estimated from all the draws together: the
    fixed point of Vardi's biased-sampling estimator. `log_likelihoods` is (M, N).
    """
    likelihoods = np.maximum(special.softmax(log_likelihoods, axis=0), 1e-150)
    weights = np.ones(len(likelihoods))
    for _ in range(500):
        mixed = np.einsum("m,mn->n", weights, likelihoods)
        updated = 1 / np.einsum("mn,n->m", likelihoods, 1 / mixed)
        updated /= updated.sum()
        settled = np.abs(np.log(updated / weights)).max() < 1e-4
        weights = updated
        if settled:
            break
    return np.asarray(np.log(weights))


def integration_nodes(
    posterior: Posterior, optima: Optima, frozen: Sequence[Floats], rng: np.random.Generator
) -> tuple[Nodes, ...]:
    population = _start(posterior, optima, frozen, rng)
    moves = 2 + len(posterior.parameters)
    drawn: list[list[Moments]] = []
    for sweep in range(_SWEEPS + _WEIGHING_ROUNDS):
        posterior.resources.report("Drawing hyperparameters", sweep, _SWEEPS + _WEIGHING_ROUNDS)
        if sweep in (_SWEEPS // 4, _SWEEPS // 2):
            population.replace_stragglers(rng)
        for own in population.chains if sweep < _SWEEPS else ():
            own.sweep(rng)
        for _ in range(moves):
            population.move(rng)
        if sweep >= _SWEEPS:
            drawn.append(
                [(own.moments[0].copy(), own.moments[1].copy()) for own in population.chains]
            )

    found = []
    for j, own in enumerate(population.chains):
        if not has_hyperparameters(own.tests):
            found.append(posterior.nodes[j])
            continue
        r, v = (np.concatenate([each[j][i] for each in drawn]) for i in (0, 1))
        unweighted = Nodes(own.rows, np.zeros(NODES))
        values = node_log_likelihoods(own.tests, unweighted, r, v, posterior.resources)
        found.append(Nodes(own.rows, equal_share_weights(values)))
    return tuple(found)


def conditional_hyperparameters(
    tests: Observations,
    start: Floats,
    moments: Moments,
    rng: np.random.Generator,
    resources: Resources,
) -> Floats:
    """A row for each draw of u, for a component that does not inform u. Neighbours share one."""
    draws = len(moments[0])
    count = min(NODES, draws)
    own = np.arange(count) * draws // count
    rows = np.tile(start, (count, 1))
    rows[:, -1] = np.maximum(rows[:, -1], 0.0 if tests.known_noise else 1e-2 * start[-2])
    chains = _HyperparameterChains(tests, rows, (moments[0][own], moments[1][own]), resources)
    for _ in range(_SWEEPS_GIVEN_U):
        chains.sweep(rng)
    return np.asarray(chains.rows[np.arange(draws) * count // draws])
