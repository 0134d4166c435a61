"""What proposes spreads and hyperparameters."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..._support import Floats
from ..sampling.moments import weighted_moments

_FREEDOM, _WIDER = 5.0, 1.1  # the logarithm of a size that may be zero has a long tail


@dataclass(frozen=True, eq=False)
class Proposal:
    """A Student-t over some of the logarithms of the spreads and the ψ of every block."""

    mean: Floats
    root: Floats

    @classmethod
    def fitted(cls, draws: Floats) -> "Proposal":
        """With few draws for its size, correlations are shrunk."""
        (mean,), (covariance,) = weighted_moments(draws.T.copy(), np.ones((1, len(draws))))
        doubt = min(2 * draws.shape[1] / len(draws), 1.0) ** 2
        covariance += np.diag(doubt * covariance.diagonal() + 1e-10)
        return cls(mean, _WIDER * linalg.cholesky(covariance, lower=True))

    def steps(self, rng: np.random.Generator, count: int) -> Floats:
        z = rng.standard_normal((count, len(self.mean)))
        return np.asarray(z @ self.root.T / np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM))

    def log_density(self, values: Floats) -> Floats:
        squares = (np.linalg.solve(self.root, (values - self.mean).T) ** 2).sum(axis=0)
        return np.asarray(-(_FREEDOM + len(self.mean)) / 2 * np.log1p(squares / _FREEDOM))
