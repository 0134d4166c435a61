"""What the draws say of the parameters: narrowing, ridges, piles on a bound, separate modes."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..._study.hierarchy import Hierarchy
from ..._study.priors import Parameter, Prior, snapped
from ..._support import Floats, Ints, Mask

FEWEST_EFFECTIVE_DRAWS = 50  # with fewer, the shape of the draws is mostly chance
_UNINFORMED_RATIO, _UNINFORMED_SHIFT = 0.9, 0.5
_RIDGE_STRENGTH, _RIDGE_RATIO = 0.7, 0.3
_PILE_REACH = 0.2
_VALLEY_DEPTH = 6.0  # the density of the lower peak over that of the valley
_MOST_MODES = 8
_PRESSED = (1.2, 0.2)  # a mean gap, in its sds and the spread's; an exponential pile has 1


@dataclass(frozen=True)
class Ridge:
    first: int
    second: int
    correlation: float
    strength: float  # the correlation ratio, which sees curves too


@dataclass(frozen=True)
class Pile:
    parameter: int  # among all the unknowns, which begin with the parameters
    upper: bool
    reach: float  # 90% of the draws lie within this share of the range from the bound


@dataclass(frozen=True, eq=False)
class Learning:
    sd_ratio: Floats  # (p,) posterior over prior
    shift: Floats  # (p,) of the mean, in prior sds
    judged: bool  # whether there were enough draws for the rest
    uninformed: Mask  # (p,)
    tied: Floats  # (p,) the share of each one's variance that the others explain
    ridges: tuple[Ridge, ...]
    piles: tuple[Pile, ...]
    mode_shares: Floats  # (modes,) descending
    mode_centres: Floats  # (modes, p) coded


def _explained(target: Floats, columns: Floats) -> float:
    """The adjusted R² of a regression with an intercept."""
    design = np.column_stack([np.ones(len(target)), columns])
    gram, moments = np.einsum("ni,nj->ij", design, design), np.einsum("ni,n->i", design, target)
    residual = target - np.einsum("ni,i->n", design, np.linalg.lstsq(gram, moments, rcond=None)[0])
    spare = max(len(target) - design.shape[1], 1)
    return max(1 - float((residual**2).sum() / spare / target.var(ddof=1)), 0.0)


def _ridges(standard: Floats, sd_ratio: Floats) -> tuple[Ridge, ...]:
    """Pairs that depend strongly on each other, while at least one of them stays wide."""
    cubics = [column[:, None] ** np.arange(1, 4) for column in standard.T]
    found = []
    for i, j in itertools.combinations(range(len(sd_ratio)), 2):
        if max(sd_ratio[i], sd_ratio[j]) > _RIDGE_RATIO:
            share = max(_explained(standard[:, a], cubics[b]) for a, b in ((i, j), (j, i)))
            if share >= _RIDGE_STRENGTH**2:
                correlation = float((standard[:, i] * standard[:, j]).mean())
                found.append(Ridge(i, j, correlation, share**0.5))
    return tuple(sorted(found, key=lambda ridge: -ridge.strength))


def _piles(parameters: Sequence[Parameter], u: Floats) -> tuple[Pile, ...]:
    """Bounds at which the likelihood is still about at its highest.

    On the scale of the prior's probability the draws' density is the marginal likelihood, so a
    prior that vanishes on the bound hides nothing. Were it flat from the bound to the median,
    1/8 of the draws would lie in the first quarter of that stretch.
    """
    levels = special.expit(np.linspace(-30, 30, 1201))
    found = []
    for i, parameter in enumerate(parameters):
        below = np.interp(u[:, i], parameter.quantile(levels), levels)
        for upper, tail, distance in ((False, below, u[:, i]), (True, 1 - below, 1 - u[:, i])):
            median, reach = np.median(tail), float(np.quantile(distance, 0.9))
            near = median < 0.1 and reach < _PILE_REACH and distance.mean() < 3 * distance.std()
            if near and (tail <= median / 4).mean() > 0.12:
                found.append(Pile(i, upper, reach))
    return tuple(found)


def _deepest_valley(values: Floats) -> tuple[float, float]:
    """Its depth and place. Densities come from the spacing of the sorted values, at any scale."""
    x = np.unique(values)  # a rejected move repeats a draw
    wide, narrow = max(25, len(x) // 30), max(10, len(x) // 100)
    starts = np.arange(wide, len(x) - wide - narrow)
    if not len(starts):
        return 0.0, 0.0
    peak_spacing = (x[wide:] - x[:-wide]) / wide
    left = np.minimum.accumulate(peak_spacing)[starts - wide]
    right = np.minimum.accumulate(peak_spacing[::-1])[::-1][starts + narrow]
    depth = (x[starts + narrow] - x[starts]) / narrow / np.maximum(left, right)
    best = starts[depth.argmax()]
    return float(depth.max()), float(x[best] + x[best + narrow]) / 2


def _split(u: Floats) -> Mask | None:
    """One side of the deepest valley along any parameter or principal axis, if it is deep."""
    standard = (u - u.mean(axis=0)) / np.maximum(u.std(axis=0), 1e-300)
    axes = np.linalg.eigh(np.einsum("ni,nj->ij", standard, standard))[1]
    views = np.hstack([standard, np.einsum("ni,ij->nj", standard, axes)]).T
    valleys = [_deepest_valley(view) for view in views]
    best = int(np.argmax([depth for depth, _ in valleys]))
    depth, place = valleys[best]
    return np.asarray(views[best] < place) if depth > _VALLEY_DEPTH else None


def _modes(u: Floats) -> list[Ints]:
    """The draws of each mode, the largest first."""
    pending = [np.arange(len(u))]
    whole: list[Ints] = []
    while pending:
        rows = pending.pop()
        side = _split(u[rows]) if len(pending) + len(whole) + 1 < _MOST_MODES else None
        if side is None:
            whole.append(rows)
        else:
            pending += [rows[side], rows[~side]]
    return sorted(whole, key=len, reverse=True)


def _pressed(h: Hierarchy, draws: Floats) -> Iterator[Pile]:
    """A value against a bound is no fault where its population presses there as much. So it must
    lie far nearer than the population's sd, and be densest there."""
    for k, spread in zip(h.pooled.tolist(), draws[:, h.spreads].mean(axis=0), strict=True):
        for column, upper in itertools.product(h.values[k].tolist(), (False, True)):
            gaps = np.abs(draws[:, column] - upper)
            if gaps.mean() < min(_PRESSED[0] * gaps.std(), _PRESSED[1] * spread):
                yield Pile(column, upper, float(np.quantile(gaps, 0.9)))


def with_levels(found: Learning, hierarchy: Hierarchy, draws: Floats) -> Learning:
    """A parameter that is not pooled has no centre, so its levels' mean figures stand for it. That
    they repeat their prior is what an uncertain input is meant to do."""
    ratio, shift, uninformed = found.sd_ratio.copy(), found.shift.copy(), found.uninformed.copy()
    for k in hierarchy.unused:
        before, after = hierarchy.prior.typical[:, k], draws[:, hierarchy.values[k]]
        ratio[k], uninformed[k] = after.std(axis=0).mean() / before.std(), False
        shift[k] = (after.mean() - before.mean()) / before.std()
    piles = *found.piles, *_pressed(hierarchy, draws)
    return replace(found, sd_ratio=ratio, shift=shift, uninformed=uninformed, piles=piles)


def learning_from(prior: Prior, u: Floats, effective_draws: float) -> Learning:
    """`u` holds the coded draws, (N, p). Whole numbers stay spread over their cells, except for
    the moments: on a grid, every gap would look like a valley."""
    parameters, p = prior.parameters, len(prior.parameters)
    before, after = (snapped(parameters, each) for each in (prior.typical, u))
    mean, sd, unit = u.mean(axis=0), u.std(axis=0), np.maximum(before.std(axis=0), 1e-300)
    ratio = after.std(axis=0, ddof=1) / unit
    shift = (after.mean(axis=0) - before.mean(axis=0)) / unit
    if not (effective_draws >= FEWEST_EFFECTIVE_DRAWS and sd.all()):
        none = np.zeros(p, dtype=bool)
        return Learning(ratio, shift, False, none, np.zeros(p), (), (), np.ones(1), mean[None])
    standard = (u - mean) / u.std(axis=0)
    modes = _modes(u)
    # Separate modes spread a parameter, and tie it to others, however sharp each of them is.
    within = np.sqrt(sum(len(rows) * u[rows].var(axis=0) for rows in modes) / len(u))
    narrowing = ratio * within / u.std(axis=0)
    return Learning(
        sd_ratio=ratio,
        shift=shift,
        judged=True,
        uninformed=(narrowing > _UNINFORMED_RATIO) & (np.abs(shift) < _UNINFORMED_SHIFT),
        tied=np.array([_explained(standard[:, i], np.delete(standard, i, 1)) for i in range(p)]),
        ridges=_ridges(standard, narrowing),
        piles=_piles(parameters, u),
        mode_shares=np.array([len(rows) / len(u) for rows in modes]),
        mode_centres=np.array([u[rows].mean(axis=0) for rows in modes]),
    )
