"""The point that maximises the exact posterior."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ._arrays import Floats
from ._descent import EDGE, Descent, descend
from ._model import ComponentModel
from ._posterior import Posterior
from ._priors import log_prior, log_prior_gradient

_STRETCH = 50.0  # the first step is a fiftieth of the range: the starts are already close
_TOLERANCE = 1e-6
_MOST_ROUNDS = 30


@dataclass(frozen=True, eq=False)
class VarianceTangent:
    """One component's log v(u), to first order about a point."""

    centre: Floats  # (p,)
    variance: Floats  # (F,)
    log_slope: Floats  # (F, p)

    def at(self, u: Floats) -> Floats:
        change = np.einsum("fp,p->f", self.log_slope, u - self.centre)
        return np.asarray(self.variance * np.exp(np.minimum(change, 30.0)))


def _tangent(posterior: Posterior, model: ComponentModel, u: Floats) -> VarianceTangent:
    threads = posterior.resources.threads_for(model.factor_flops)
    _, variance, _, slope = model.bank.moments(u[None], True, 0, threads, None)
    log_slope = slope.reshape(-1, len(u)) / np.maximum(variance.T, 1e-300)
    return VarianceTangent(u, variance[0], log_slope)


def tangents_at(posterior: Posterior, u: Floats) -> list[VarianceTangent]:
    return [_tangent(posterior, model, u) for model in posterior.models]


def log_density_and_gradient(
    posterior: Posterior, u: Floats, tangents: Sequence[VarianceTangent]
) -> tuple[float, Floats]:
    """Exact where the tangents touch. With w = C⁻¹r, ∂/∂r = −w and ∂/∂v = (w² − diag C⁻¹)/2."""
    value = float(log_prior(posterior.parameters, u[None])[0])
    gradient = log_prior_gradient(posterior.parameters, u)
    for model, nodes, tangent in zip(posterior.models, posterior.nodes, tangents, strict=True):
        count = len(nodes.log_weights)
        threads = posterior.resources.threads_for(model.mean_flops + count * model.schur_flops)
        mean, _, mean_slope, _ = model.bank.means(u[None], True, threads)
        residuals, variance = np.tile(model.mean - mean, (count, 1)), tangent.at(u)
        by_node, weights, precision, _, _ = model.field.condition(
            nodes.hyperparameters, residuals, variance[None], model.x[:0], threads
        )
        by_node = model.checked(by_node, "likelihood") + nodes.log_weights
        total = special.logsumexp(by_node)
        shares = np.exp(by_node - total)
        value += float(total)
        gradient += np.einsum("m,mf,fp->p", shares, weights, mean_slope.reshape(-1, len(u)))
        by_variance = np.einsum("m,mf->f", shares, weights**2 - precision) / 2
        gradient += np.einsum("f,fp->p", by_variance * variance, tangent.log_slope)
    return value, gradient


def _climb(
    posterior: Posterior,
    start: Floats,
    tangents: Sequence[VarianceTangent] | None,
    reach: float = 1.0,
) -> tuple[Floats, float]:
    """The peak within `reach` of the start, and its height. Without tangents it is exact."""

    def minus(stretched: Floats) -> tuple[float, Floats]:
        u = stretched / _STRETCH
        value, slope = log_density_and_gradient(posterior, u, tangents or tangents_at(posterior, u))
        return -value, -slope / _STRETCH

    box = _STRETCH * np.clip(start[:, None] + [-reach, reach], EDGE, 1 - EDGE)
    found: Descent = descend(minus, _STRETCH * np.clip(start, EDGE, 1 - EDGE), box, _TOLERANCE)
    return found.variables / _STRETCH, -found.value


def find_mode(
    posterior: Posterior, starts: Floats, first_height: float, frozen: Sequence[Floats]
) -> Floats:
    """`starts[0]` is the highest draw, of log density `first_height`; `frozen` is a typical v."""
    if posterior.refactors_quickly:
        return max((_climb(posterior, start, None) for start in starts), key=lambda end: end[1])[0]

    # Each exact value refactors every site, so climb on tangents and check only where that ends.
    flat = [VarianceTangent(starts[0], v[0], np.zeros((v.size, starts.shape[1]))) for v in frozen]
    trial = max((_climb(posterior, start, flat) for start in starts), key=lambda end: end[1])[0]
    best, height, reach = np.clip(starts[0], EDGE, 1 - EDGE), first_height, 0.1
    tangents, promised = None, -np.inf
    for turn in range(_MOST_ROUNDS):
        posterior.resources.report("Finding the mode", turn, turn + 2)
        touching = tangents_at(posterior, trial)
        reached = log_density_and_gradient(posterior, trial, touching)[0]
        if reached - height < 0.5 * (promised - height):  # v curves within this step
            reach = float(np.abs(trial - best).max()) / 2
        if reached >= height:
            best, height, tangents = trial, reached, touching
        tangents = tangents or tangents_at(posterior, best)
        trial, promised = _climb(posterior, best, tangents, reach)
        if promised - height < 2e-4:
            break
    return np.asarray(best)
