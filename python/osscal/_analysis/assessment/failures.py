"""Where the simulator fails, as far as the runs show it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, special
from scipy.spatial import KDTree

from ..._emulators.basis import Basis
from ..._study.data import Sites
from ..._support import Floats, Mask

LEAST_PAST_AN_EDGE = 0.05  # of the draws: the edge's place is known only to a few hundredths
_SITES, _MOST_RUNS, _DRAWS = 9, 5000, 400
_NEIGHBOURS = (3, 6, 12)  # of each draw: more are taken while a plane may part them by chance
_BY_CHANCE = 0.05  # that a plane parts so many failures, were they scattered at random


def designs(sites: Sites, basis: Basis) -> Iterator[tuple[Floats, Mask]]:
    """The runs, and which are good, at a few evenly spaced sites."""
    good = basis.complete(sites.y)
    served = np.flatnonzero(np.diff(np.append(0, good.cumsum())[sites.pools]))
    for site in np.unique(served[np.arange(_SITES) * len(served) // _SITES]):
        rows = slice(sites.pools[site], sites.pools[site + 1])
        rows = slice(rows.start, rows.stop, -(-(rows.stop - rows.start) // _MOST_RUNS))
        yield sites.u[rows], good[rows]


def failing(sites: Sites, bases: tuple[Basis, ...], u: Floats, nearest: int = 1) -> Mask:
    """The points whose `nearest` runs all failed at half of the sites or more, for some group."""

    def votes(runs: Floats, good: Mask) -> Mask:
        if good.all():
            return np.zeros(len(u), dtype=bool)
        ranks = list(range(1, min(nearest, len(runs)) + 1))
        return np.asarray(~good[KDTree(runs).query(u, ranks)[1]].any(axis=1))

    shares = [np.mean([votes(*each) for each in designs(sites, basis)], axis=0) for basis in bases]
    return np.asarray(np.max(shares, axis=0) >= 0.5)


class Edge(NamedTuple):
    past: Mask  # the draws on the far side of an edge at which the simulator starts to fail
    is_doubtful: bool  # the failures among the draws are too few to tell an edge from chance


def _plane(z: Floats, good: Mask) -> Floats | None:
    """(p + 1,): the one with the widest margin, above 0 at the failed points, if any parts them."""
    sides = np.where(good, 1, -1)[:, None] * np.column_stack([z, np.ones(len(z))])
    p = z.shape[1]
    found = optimize.linprog(
        np.append(np.zeros(p + 1), -1),
        np.column_stack([sides, np.ones(len(z))]),
        np.zeros(len(z)),
        bounds=[*[(-1, 1)] * p, (None, None), (0, 1)],
    )
    return found.x[:-1] if found.x is not None and found.x[-1] > 1e-6 else None


def _edge_at(runs: Floats, good: Mask, draws: Floats) -> Edge:
    """All in the draws' own sds."""
    none = np.zeros(len(draws), dtype=bool)
    if good.all() or len(runs) <= _NEIGHBOURS[0]:
        return Edge(none, False)
    nearest = np.asarray(KDTree(runs).query(draws, min(_NEIGHBOURS[-1], len(runs)))[1])
    if good[nearest[:, 0]].mean() > 1 - LEAST_PAST_AN_EDGE / 2:
        return Edge(none, False)
    for tried, count in enumerate(_NEIGHBOURS):
        near = np.unique(nearest[:, :count])
        if not good[near].any() or (plane := _plane(runs[near], good[near])) is None:
            return Edge(none, tried > 0)
        # Cover (1965) counts the ways in which a plane can part n points.
        ways = 2 * special.comb(len(near) - 1, np.arange(runs.shape[1] + 1)).sum()
        if ways < _BY_CHANCE * special.comb(len(near), (~good[near]).sum()):
            return Edge(draws @ plane[:-1] + plane[-1] > 0, False)
    return Edge(none, True)


def edge_of_failure(sites: Sites, bases: tuple[Basis, ...], draws: Floats) -> Edge:
    """Failures that are scattered among good runs cost only themselves. But where a plane parts the
    two, the surrogates have nothing to go on beyond it."""
    gaps = draws - (centre := draws.mean(axis=0))
    values, axes = np.linalg.eigh(np.einsum("np,nq->pq", gaps, gaps) / len(draws))
    axes = axes / np.sqrt(np.maximum(values, 1e-12 * values.max() + 1e-30))
    step, shares, doubts = 1 + len(draws) // _DRAWS, [], []
    z = np.einsum("np,pq->nq", gaps[::step], axes)
    for basis in bases:
        known: dict[bytes, Edge] = {}
        found = []
        for runs, good in designs(sites, basis):
            if (key := runs.tobytes() + good.tobytes()) not in known:
                known[key] = _edge_at(np.einsum("np,pq->nq", runs - centre, axes), good, z)
            found.append(known[key])
        shares.append(np.mean([each.past for each in found], axis=0))
        doubts.append(np.mean([each.is_doubtful for each in found]))
    return Edge(
        (np.max(shares, axis=0) >= 0.5).repeat(step)[: len(draws)], bool(max(doubts) >= 0.5)
    )
