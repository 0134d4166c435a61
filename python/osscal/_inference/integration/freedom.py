"""The degrees of freedom ν of Student-t noise, under Juárez and Steel's (2010) Gamma(2, 0.1) prior.

Many weights λ pin ν far more tightly than the tests do. So ν is also moved together with them,
keeping each log λ as many sds from its mean: the interweaving of Yu and Meng (2011).
"""

import numpy as np
from scipy import special

from ..._support import Floats

_RANGE = (1.0, 200.0)  # from Cauchy's tails to as good as normal ones
_STEP = 0.5  # in log ν


def log_prior(freedom: Floats, weights: Floats) -> Floats:
    """The density of log ν (B,) and of the logarithms of the weights (B, n)."""
    half, count = freedom / 2, weights.shape[1]
    value = half * (np.log(weights) - weights).sum(axis=1)
    value += count * (half * np.log(half) - special.gammaln(half))
    is_allowed = (freedom > _RANGE[0]) & (freedom < _RANGE[1])
    return np.where(is_allowed, value + 2 * np.log(freedom) - 0.1 * freedom, -np.inf)


def proposed(
    rng: np.random.Generator, freedom: Floats, weights: Floats, *, together: bool
) -> tuple[Floats, Floats, Floats]:
    """A new ν and weights, and the log of the ratio of their prior, with the Jacobian."""
    count = weights.shape[1]
    step = _STEP if together else min(_STEP, 3 / np.sqrt(count))
    new, moved, stretch = freedom * np.exp(step * rng.standard_normal(len(freedom))), weights, 1.0
    if together:
        halves = np.array([freedom, np.clip(new, *_RANGE)])[..., None] / 2
        mean, sd = special.digamma(halves) - np.log(halves), special.polygamma(1, halves) ** 0.5
        moved = np.exp(np.clip(mean[1] + (np.log(weights) - mean[0]) * sd[1] / sd[0], -200, 200))
        stretch = (sd[1] / sd[0])[:, 0]
    return new, moved, log_prior(new, moved) - log_prior(freedom, weights) + count * np.log(stretch)
