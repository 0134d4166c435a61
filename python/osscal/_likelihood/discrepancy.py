"""The modular objective: log prior(θ) + log N(r; 0, bias + noise) for one component.

Its variables φ are (log θ, log η) with η = σ²/τ², or none at all without a discrepancy.
"""

from dataclasses import dataclass

import numpy as np

from .._support import Floats, NumericalError
from .._support.native import core
from .hyperparameters import THETA_RANGE, Hyperparameters, as_row, theta_log_prior
from .observations import LEAST_VARIANCE, Observations


@dataclass(frozen=True, eq=False)
class Term:
    value: float
    phi_gradient: Floats
    residual_gradient: Floats  # (F,)
    hyperparameters: Floats  # a row


def phi_bounds(model: Observations) -> Floats:
    """(len(φ), 2)"""
    if not model.has_bias:
        return np.empty((0, 2))
    eta = (1e-14, 1 / LEAST_VARIANCE) if model.known_noise else (core.NUGGET_FLOOR, 1e4)
    return np.log([THETA_RANGE] * model.x.shape[1] + [eta])


def phi_of(model: Observations, row: Floats) -> Floats:
    """The nearest φ within its bounds."""
    if not model.has_bias:
        return np.empty(0)
    theta, bias, noise = Hyperparameters.of(row)
    return np.asarray(np.clip(np.log([*theta, noise / bias]), *phi_bounds(model).T))


def random_phi(model: Observations, rng: np.random.Generator) -> Floats:
    if not model.has_bias:
        return np.empty(0)
    eta = (0.3, 30.0) if model.known_noise else (0.01, 1.0)
    low, high = np.log([(0.3, 3.0)] * model.x.shape[1] + [eta]).T
    return np.asarray(rng.uniform(low, high))


def modular_term(model: Observations, phi: Floats, residual: Floats, threads: int) -> Term:
    """Known noise has σ² = 1, so τ² = 1/η. Unknown noise is profiled out, along with τ²."""
    model.checked(residual, "surrogate mean")
    theta, eta = np.exp(phi[:-1]), np.exp(phi[-1:]).prod()  # without a bias, η is 1
    bias, noise = (1 / eta, 1.0) if model.known_noise else (1.0, eta)
    bias, least = bias * model.has_bias, 0.0 if model.known_noise else LEAST_VARIANCE
    row, no_error = as_row(theta, bias, noise), np.zeros((1, len(residual)))
    found = model.field.slopes(row[None], residual[None], no_error, least, threads)
    value, slopes, residual_slopes, scale = (each[0] for each in found)
    if np.isnan(value):
        raise NumericalError(f"{model.name}: the discrepancy covariance is singular")
    slope, (prior, prior_slope) = Hyperparameters.of(slopes), theta_log_prior(phi[:-1])
    of_eta = -slope.bias_variance if model.known_noise else slope.noise_variance
    gradient = np.append(slope.theta + prior_slope, of_eta)[: len(phi)]
    row = as_row(theta, scale * bias, scale * noise)
    return Term(value + prior.sum(), gradient, residual_slopes, row)
