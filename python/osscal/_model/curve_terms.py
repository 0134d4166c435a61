"""Terms over the points of curves, each in the form that makes its algebra cheap.

cpp/osscal/curves.hpp has the three forms. The bias is a cubic spline through its values at a few
knots on each site's span (Wilson and Nickisch 2015); a short curve's knots are its own positions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline

from .._support import Floats, Ints
from .terms import Term

INDEPENDENT, MARKOV, LATENT = range(3)
_SAME = 1e-6  # of a curve's span
_WIDER = 1.3  # each step between knots than the one before, beyond the tests


def distinct(positions: Floats) -> Floats:
    """Without those that are only a rounding away from the one before."""
    return positions[np.diff(positions, prepend=-np.inf) > _SAME * np.ptp(positions)]


def knots_for(positions: Floats, count: int) -> Floats:
    """Evenly spaced in the mean of position and rank, so that crowded points get their share."""
    if len(positions := distinct(positions)) <= count:
        return positions
    way = (positions - positions[0]) / np.ptp(positions) + np.linspace(0, 1, len(positions))
    return np.interp(np.linspace(0, 2, count), way, positions)


def spline_weights(knots: Floats, positions: Floats) -> Floats:
    """(G, knots)"""
    if len(knots) == 1:
        return np.ones((len(positions), 1))
    coded = ((each - knots[0]) / np.ptp(knots) for each in (knots, positions))
    return np.asarray(CubicSpline(next(coded), np.eye(len(knots)))(next(coded)))


def extended(knots: Floats, positions: Floats) -> tuple[Floats, Floats]:
    """These knots and any more that the positions need, and the weights (G, ·) on them all. Within
    their span the spline is their own. Beyond it the knots lie ever further apart."""
    sides, step = np.sign(positions - np.clip(positions, *knots[[0, -1]])), np.diff(knots).mean()
    parts = []
    for side in np.unique(sides):
        own, end = knots, knots[-1 if side > 0 else 0]
        if side:
            count = np.log1p(np.max(side * (positions - end)) / step * (_WIDER - 1)) / np.log(
                _WIDER
            )
            steps = (_WIDER ** np.arange(count + 3) - 1) / (_WIDER - 1)
            own = np.sort(end + side * step * steps)
        weights = spline_weights(own, np.clip(positions, own[0], own[-1]))
        parts.append((own, weights * (sides == side)[:, None]))
    return np.concatenate([own for own, _ in parts]), np.hstack([each for _, each in parts])


def as_correlations(term: Term) -> Term:
    """The core's jitter is a share of σ²·D², which must then be the term's whole variance."""
    if not term.given.size:
        return term
    sd = np.sqrt(term.given.diagonal())
    scale = np.where(sd > 0, sd, 1.0)
    return replace(term, given=term.given / np.outer(scale, scale), factor=sd * term.factor)


@dataclass(frozen=True, eq=False)
class Form:
    """A term as the core takes it: over the rows, or else over its latent values."""

    kind: int
    x: Floats
    level: Floats
    loadings: Sequence[Floats] = ()  # for each site, rows × values


def _is_markov(term: Term, site: Ints, level: Floats) -> bool:
    """Whether each level is one stretch of one site's rows, with its positions in order."""
    assert term.x is not None
    goes_on = (np.diff(level) == 0) & (np.diff(site) == 0)
    steps = np.diff(term.x, axis=0)[goes_on]
    is_whole = len(level) - goes_on.sum() == len(np.unique(level))
    return bool(is_whole and not term.given.size and ((steps >= 0).all() or (steps <= 0).all()))


def form_of(term: Term, site: Ints, sites: int) -> Form:
    """Of any term but the bias, over rows that are in the order of their `site`."""
    if term.x is None:
        return Form(INDEPENDENT, np.empty((len(site), 0)), np.empty(0))
    level = term.level if term.level.size else np.zeros(len(site))
    if _is_markov(term, site, level):
        return Form(MARKOV, term.x, level)
    apart = np.arange(len(site)) * bool(term.given.size)
    places = np.column_stack([site, apart, level, term.x])
    places, place = np.unique(places, axis=0, return_inverse=True)
    loadings = [
        (place.ravel()[site == s, None] == np.flatnonzero(places[:, 0] == s)) * 1.0
        for s in range(sites)
    ]
    return Form(LATENT, places[:, 3:], places[:, 2], loadings)
