"""Whether the posterior lies where there are no good runs.

A surrogate's own variance cannot say: fitted to runs that show no curvature or no interaction, it
extrapolates with confidence. So this looks only at where the runs are, a pair of parameters at a
time. A draw's leverage φᵀ(ΦᵀΦ)⁻¹φ in a polynomial regression on the good runs soars outside the
region that they fill, and off a cross of one-at-a-time runs. Its distance from the nearest shows a
hole. Both are set against their values under random designs of the same size.
"""

from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
from numpy.polynomial import legendre
from scipy import spatial

from ..._emulators.basis import Basis
from ..._study.data import Sites
from ..._study.priors import Prior, snapped
from ..._support import Floats, Mask
from . import failures

LEAST_SHARE = 0.1  # of the draws
_DRAWS, _RANDOM_DESIGNS = 200, 12
# For the leverage and the distance: a factor over the highest value under the random designs, and
# a floor. At a leverage of 1 the runs fix the polynomial as well as one run at that place would.
_EXCESS, _FLOORS = np.array([[3.0], [1.7]]), np.array([[2.0], [0.2]])
_HIGHEST_DEGREE = 6


@dataclass(frozen=True, eq=False)
class Beyond:
    share: float  # of the draws
    parameters: tuple[int, ...]  # those in which it shows most
    ends: Floats  # (2, p) coded: the middle 90% of those draws
    failed: bool  # whether the runs nearest to them failed, or none were made


def _remoteness(designs: Floats, at: Floats, degrees: tuple[int, ...]) -> Floats:
    """(2, B): the highest leverage and distance under any of the designs (·, n, m), in [−1, 1]."""
    powers = [k for k in product(*(range(d + 1) for d in degrees)) if sum(k) <= max(*degrees, 2)]
    known, wanted = (
        legendre.legvander(x, max(degrees))[..., range(len(degrees)), powers].prod(axis=-1)
        for x in (designs, at)
    )
    gram = np.einsum("dni,dnj->dij", known, known) + 1e-6 * np.eye(len(powers))
    leverage = np.einsum("bi,dib->db", wanted, np.linalg.inv(gram) @ wanted.T)
    distance = np.array([spatial.KDTree(each).query(at)[0] for each in designs])
    return np.array([leverage.max(axis=0), np.max(distance, axis=0)])


def _remote(designs: list[Floats], at: Floats, random: Floats, pairs: int) -> Mask:
    """(designs, B). The more pairs are tried, the higher the leverage that chance reaches."""
    limits: dict[object, Floats] = {}
    verdicts: dict[bytes, Mask] = {}
    for runs in (runs for runs in designs if runs.tobytes() not in verdicts):
        points = np.unique(runs, axis=0)
        n = int(2 ** (np.floor(4 * np.log2(len(points))) / 4))  # near sizes share their limits
        degree = min(round(n ** (1 / 3)), _HIGHEST_DEGREE) if n >= 8 else 1
        degrees = tuple(int(np.clip(len(np.unique(x)) - 1, 1, degree)) for x in points.T)
        if (n, degrees) not in limits:
            peers = random[: _RANDOM_DESIGNS * n].reshape(_RANDOM_DESIGNS, n, -1)
            excess = _EXCESS * [[pairs ** (1 / 3)], [1]]
            limits[n, degrees] = np.maximum(excess * _remoteness(peers, at, degrees), _FLOORS)
        own = _remoteness(points[None], at, degrees)
        verdicts[runs.tobytes()] = np.logical_or(*(own > limits[n, degrees]))
    return np.array([verdicts[runs.tobytes()] for runs in designs])


def beyond_runs(
    prior: Prior, sites: Sites, bases: tuple[Basis, ...], draws: Floats
) -> Beyond | None:
    u = snapped(prior.parameters, draws[np.arange(_DRAWS) * len(draws) // _DRAWS])
    low, high = np.minimum(sites.u.min(axis=0), 0.0), np.maximum(sites.u.max(axis=0), 1.0)

    def centred(x: Floats) -> Floats:
        return np.asarray(2 * (x - low) / (high - low) - 1)

    by_group = [[runs[good] for runs, good in failures.designs(sites, each)] for each in bases]
    designs, ends = [each for own in by_group for each in own], np.cumsum(list(map(len, by_group)))
    rng, count = np.random.default_rng(0), _RANDOM_DESIGNS * max(map(len, designs))
    # Runs that keep to the constraints are denser than if they filled the ranges; so are these.
    random = rng.uniform(low, high, (count, len(low)))
    if prior.constraints and prior.allows(np.vstack(designs)).mean() > 0.9:
        random = prior.allowed(lambda n: rng.uniform(low, high, (n, len(low))), count)
    designs, random = list(map(centred, designs)), centred(random)
    pairs = list(combinations(range(len(low)), min(len(low), 2)))
    found = {}
    for pair in pairs:
        own = [runs[:, pair] for runs in designs]
        votes = np.split(_remote(own, centred(u)[:, pair], random[:, pair], len(pairs)), ends[:-1])
        found[pair] = np.max([each.mean(axis=0) for each in votes], axis=0) >= 1 / 3
    worst = max(found, key=lambda pair: found[pair].sum())
    past = failures.edge_of_failure(sites, bases, u).past
    there = u[found[worst] | past | failures.failing(sites, bases, u, nearest=5)]
    is_cut = bool(past.mean() >= failures.LEAST_PAST_AN_EDGE)
    if len(there) < LEAST_SHARE * _DRAWS and not is_cut:
        return None
    failed = is_cut or bool(failures.failing(sites, bases, there).mean() > 0.5)
    named = worst if found[worst].any() else tuple(range(len(low)))
    return Beyond(len(there) / _DRAWS, named, np.quantile(there, [0.05, 0.95], axis=0), failed)
