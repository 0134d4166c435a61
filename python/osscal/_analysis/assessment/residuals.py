"""Whether the residuals at the optimum are what the model says that they should be.

Each block is taken as linear in the parameters there. With P = C⁻¹ over its tests and J their
slopes, Q = P − P·J·(Jᵀ·P·J + prior)⁻¹·Jᵀ·P lets the parameters move as those tests like. Then
(Q·r)_i/√Q_ii is test i's residual given the others, in sds, and rᵀ·Q·r is χ². Setting a test aside
takes one more column off Q.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import spatial, special, stats

from ..._emulators.protocol import Moments
from ..._model.component import ComponentModel
from ..._support import Floats, Ints, Mask
from ..._support.resources import Resources

LEVEL = 0.005  # the chance that a sound study fails any one kind of check
MOST_TESTS = 3000  # that are tied together; beyond them the inverse is too dear
_PRIOR_PRECISION = 12.0  # of a parameter that is uniform on its coded range
_LARGEST_SHARE = 0.25  # of the surrogates in C, beyond which the residuals are theirs
_MOST_OUTLIERS, _FEWEST_FREE = 60, 5
_GAP = 1.7  # from the nearest outlier to the furthest of the rest, as a factor
_CHANCES = 60
_TRUST = 10  # the tests that a known noise counts as, in the scale that outliers are judged on
_LEAST_SCALE = 0.02  # of the fitted one: tests that fit exactly make no outlier of a rounded one
_LEAST_CORRELATION, _FEWEST_PAIRS = 0.3, 8  # 0.3 makes a mean's sd 1.4 times what it seems
_LEAST_RATIO, _LEAST_RATIO_OF_REPEATS = 1.3, 1.5
_ENOUGH_TO_SHOW = 2.5  # spare tests; with 2, the posterior has Cauchy's tails


@dataclass(frozen=True)
class Outlier:
    test: int  # position among the tests
    block: int
    residual: float  # in sds of the tests that are less far out


@dataclass(frozen=True)
class Drift:
    block: int
    along: str  # an input; "" for the order of the rows, and "*" for nearness in all inputs
    is_within: bool  # tests that differ in that input alone
    correlation: float  # of neighbours


@dataclass(frozen=True, eq=False)
class Residuals:
    outliers: tuple[Outlier, ...]
    drifts: tuple[Drift, ...]
    scatter: Floats  # (blocks,) over the stated noise, where that is beyond chance; else NaN
    unshown: Mask  # (blocks,) the answer rests on its noise, which its tests cannot show


class _LinearBlock:
    """One block at the optimum, over its T tests: Q = P − offᵀ·off, `pull` is Q·r, and `squares`
    is rᵀ·Q·r, with `free` degrees of freedom."""

    def __init__(
        self, model: ComponentModel, u: Floats, row: Floats, at: Moments, resources: Resources
    ) -> None:
        self.model, threads = model, resources.threads_for(3 * model.flops)
        own, batch = model.normal(row[None], at, threads)
        self._parts = [(np.array(rows), each) for rows, each in own.inverse(batch, threads)]
        self._row = model.site_of_test if model.is_averaged else np.arange(len(model.tests))
        # A repeat has this share in its row, and is free to differ from it by its noise.
        self._share = model.noise[self._row] / model.test_noise
        is_repeat = np.bincount(self._row)[self._row] > 1
        self._within = is_repeat / (row[model.noise_column] * model.test_noise)
        of_rows = np.zeros(batch.residuals.shape[1])
        for rows, inverse in self._parts:
            of_rows[rows] = inverse.diagonal()
        self._diagonal = self._within * (1 - self._share) + self._share**2 * of_rows[self._row]
        self.counts = np.ones(len(model.tests))
        if model.is_censored:  # a limit far from the model counts for nothing
            self.counts -= (batch.scales[len(model.terms) - 1][0] ** 2 * of_rows)[
                : len(model.tests)
            ]
        self.free = float(self.counts.sum())
        self.by_chance = np.empty((0, len(model.tests)))  # residuals drawn from the model itself
        if any(term.given.size for term in model.terms):
            normals = np.random.default_rng(0).standard_normal((_CHANCES, len(of_rows)))
            self.by_chance = own.correlate(batch._replace(residuals=normals), threads)[:, self._row]

        r = batch.residuals[0, self._row] + model.scores - model.y[self._row]
        slopes = model.response.means(u[None], threads, slopes=True).mean_slope[0]
        pulls = np.array([self._times(each) for each in slopes[model.site_of_test].T])
        self.information = np.einsum("pt,tq->pq", pulls, slopes[model.site_of_test])
        values, axes = np.linalg.eigh(self.information)
        values = np.maximum(values, 0.0)
        self.off = off = np.einsum("pq,pt->qt", axes / np.sqrt(values + _PRIOR_PRECISION), pulls)
        self.free -= float((values / (values + _PRIOR_PRECISION)).sum())
        self.pull = self.pulled(r)
        self._left, self.squares = (
            self._diagonal - (off**2).sum(axis=0),
            float((self.pull * r).sum()),
        )
        self.aside: dict[int, float] = {}  # each one's z as it was set aside

    def _times(self, values: Floats) -> Floats:
        """P·values"""
        means = np.bincount(self._row, self._share * values, len(self.model.y) + self.model.anchors)
        solved = np.zeros(len(means))
        for rows, inverse in self._parts:
            solved[rows] = np.einsum("ij,j->i", inverse, means[rows]) if means[rows].any() else 0.0
        within = self._within * (values - means[self._row])
        return np.asarray(within + self._share * solved[self._row])

    def pulled(self, values: Floats) -> Floats:
        """Q·values"""
        moved = np.einsum("kt,k->t", self.off, np.einsum("kt,t->k", self.off, values))
        return np.asarray(self._times(values) - moved)

    def set_aside(self, test: int) -> None:
        root = np.sqrt(self._left[test])
        column, off = self.pulled(np.eye(1, len(self.pull), test)[0]) / root, self.off
        self.aside = self.aside | {test: (z := self.pull[test] / root)}
        self.off, self.free, self.squares = (
            np.vstack([off, column]),
            self.free - 1,
            self.squares - z**2,
        )
        self.pull, self._left = self.pull - z * column, self._left - column**2

    def standardised(self, pull: Floats) -> Floats:
        """0 for a test that is aside, or that the parameters follow."""
        is_free = self._left > 1e-6 * self._diagonal
        return np.where(is_free, pull / np.sqrt(np.where(is_free, self._left, 1.0)), 0.0)

    @property
    def z(self) -> Floats:
        return self.standardised(self.pull)

    def aside_z(self) -> Floats:
        """Those of the tests that are aside, each given only the tests that are not."""
        inverse = np.linalg.inv(self.off[len(self.off) - len(self.aside) :, list(self.aside)])
        return np.asarray(inverse @ list(self.aside.values()) / np.linalg.norm(inverse, axis=1))


def _limit(fit: _LinearBlock, level: float) -> tuple[float, float]:
    """The scale of the tests that are left, and the multiple of it that makes an outlier."""
    model, trust = fit.model, _TRUST * fit.model.known_noise
    free = fit.free + trust
    scale = max(np.sqrt((max(fit.squares, 0.0) + trust) / free), 1.0 if trust else _LEAST_SCALE)
    # With several sizes estimated, C's shape is in doubt too, and the tails are heavier.
    free /= 2 if len(model.variables.smooth) > 1 else 1
    return scale, float(stats.t.isf(level / 2 / (len(model.tests) - len(fit.aside) + 1), free))


def _without_outliers(whole: _LinearBlock, level: float) -> tuple[_LinearBlock, dict[int, float]]:
    """Rosner's (1983) generalised extreme studentised deviate: the furthest tests are set aside in
    turn, up to the last that stands out from the rest, so that none can hide another. Those that
    the rest then explain were only led astray, and are not named.

    Setting tests aside shrinks the scale. Where errors differ in size, each next one would then
    stand out in its turn. So the last must be far on the model's own scale too, or be parted from
    the rest by a gap, on a scale that allows for as much trimming of normal errors."""
    model, fit, clean = whole.model, copy.copy(whole), whole
    most = 0 if len(model.weight_columns) else min(len(model.tests) // 3, _MOST_OUTLIERS)
    while len(fit.aside) < most and fit.free + _TRUST * model.known_noise >= 1 + _FEWEST_FREE:
        if not (z := fit.z).any() or fit.free < 2:
            break
        fit.set_aside(furthest := int(np.abs(z).argmax()))
        (scale, limit), size = _limit(fit, level), abs(z[furthest])
        cut = stats.norm.isf(len(fit.aside) / len(z) / 2)
        is_parted = size > max(
            _GAP * np.abs(fit.z).max(), limit * scale / stats.truncnorm.std(-cut, cut)
        )
        if is_parted or size > limit * max(scale, 1.0):
            clean = copy.copy(fit)
    if not clean.aside:
        return clean, {}
    scale, limit = _limit(clean, level)
    sizes = zip(clean.aside, (clean.aside_z() / scale).tolist(), strict=True)
    return clean, {test: size for test, size in sizes if abs(size) > limit}


def _neighbours(model: ComponentModel, sites: Ints) -> Iterator[tuple[str, bool, Ints, Ints]]:
    """Pairs of positions among these of the block's sites, in each way that errors may drift."""
    inputs = model.data.sites.inputs[model.sites[sites]]
    for column, each in enumerate(model.data.inputs):
        if each.categories or not each.varies:
            continue
        series = np.unique(np.delete(inputs, column, axis=1), axis=0, return_inverse=True)[
            1
        ].ravel()
        is_within = 0 < series.max() < len(sites) / 3
        order = np.lexsort((inputs[:, column], series * is_within))
        is_pair = np.diff(series[order] * is_within) == 0
        yield each.name, bool(is_within), order[:-1][is_pair], order[1:][is_pair]
    if model.x.shape[1] > 1 and not model.has_bias:
        x, own = model.x[sites], np.arange(len(sites))
        first, second = np.asarray(spatial.KDTree(x).query(x, 2)[1]).T
        pairs = np.sort([own, np.where(first == own, second, first)], axis=0)
        first, second = np.unique(pairs, axis=1)
        yield "*", False, first, second


def _correlation(z: Floats, first: Ints, second: Ints, *, ranked: bool) -> tuple[float, float]:
    """Of these pairs, and its sd by chance. Limits have scores of very unequal sizes, which ranks
    would hide, and fewer pairs then count."""
    scores = special.ndtri(stats.rankdata(z) / (len(z) + 1)) if ranked else z
    products = scores[first] * scores[second] / max(float(np.mean(scores**2)), 1e-300)
    variance = 1.0 if ranked else max(float(np.mean(products**2)), 1.0)
    return float(products.mean()), float(np.sqrt(variance / len(first)))


def _drift(fit: _LinearBlock, block: int, level: float) -> Drift | None:
    """The strongest correlation of neighbours, if it is beyond chance. Fitting, and correlations
    above 0 in the model, only push it below 0. What a stated covariance does is simulated."""
    model, tests = fit.model, np.flatnonzero(fit.z)
    if len(tests) <= _FEWEST_PAIRS:
        return None
    every = [fit.z, *(fit.standardised(fit.pulled(each)) for each in fit.by_chance)]
    z = (np.array(every) * np.sqrt(np.maximum(fit.counts, 0.0)))[:, tests]
    sites, site = np.unique(model.site_of_test[tests], return_inverse=True)
    of_sites = np.array([np.bincount(site, each) for each in z]) / np.sqrt(np.bincount(site))
    ways = [(*way, of_sites) for way in _neighbours(model, sites)] if len(sites) > 2 else []
    ways.append(("", False, np.arange(len(tests) - 1), np.arange(1, len(tests)), z))
    best, found = stats.norm.isf(level / len(ways)), None
    for along, is_within, first, second, values in ways:
        if len(first) < _FEWEST_PAIRS:
            continue
        each = [_correlation(own, first, second, ranked=not model.is_censored) for own in values]
        (correlation, sd), by_chance = each[0], [value for value, _ in each[1:]] or [0.0]
        correlation -= max(float(np.mean(by_chance)), 0.0)
        # The rows are often in the order of an input, which is then the better name.
        strength = (
            correlation / max(sd, float(np.std(by_chance))) * (1.0 if along or not found else 0.8)
        )
        if correlation > _LEAST_CORRELATION and strength > best:
            best, found = strength, Drift(block, along, is_within, min(correlation, 0.99))
    return found


def _excess(squares: float, free: float, least: float, level: float) -> float:
    is_beyond = free > 0.5 and squares > max(least**2 * free, stats.chi2.isf(level, free))
    return float(np.sqrt(squares / free)) if is_beyond else np.nan


def _unshown(fits: Sequence[_LinearBlock | None], p: int) -> Mask:
    """Blocks with an unknown noise and no tests to spare, if the others leave them much to say."""
    is_bare = np.array(
        [bool(f and not f.model.known_noise and f.free < _ENOUGH_TO_SHOW) for f in fits]
    )
    parts = np.array([f.information if f else np.eye(p) * 1e6 for f in fits])
    without, whole = (
        np.linalg.pinv(own.sum(axis=0) + _PRIOR_PRECISION * np.eye(p), hermitian=True).diagonal()
        for own in (parts[~is_bare], parts)
    )
    rests = is_bare.all() or ((without > 0.25 / _PRIOR_PRECISION) & (whole < without / 2)).any()
    return np.asarray(is_bare & rests)


def check_residuals(
    models: Sequence[ComponentModel],
    u: Floats,
    rows: Floats,
    moments: Sequence[Moments],
    shares: Floats,
    resources: Resources,
) -> Residuals:
    """`moments` are at u, and `shares` (blocks,) are the surrogates' in each block's variance."""
    level, outliers, drifts = LEVEL / len(models), list[Outlier](), list[Drift]()
    scatter, fits = np.full(len(models), np.nan), list[_LinearBlock | None]()
    for j, (model, row, at) in enumerate(zip(models, rows, moments, strict=True)):
        fit = _LinearBlock(model, u, row, at, resources) if model.largest <= MOST_TESTS else None
        fits.append(fit)
        found = dict[int, float]()
        if fit and shares[j] < _LARGEST_SHARE:
            clean, found = _without_outliers(fit, level)
            outliers += [Outlier(int(model.tests[i]), j, float(size)) for i, size in found.items()]
            drifts += filter(None, [_drift(clean, j, level)])
            if model.known_noise and not model.data.tails_estimated:  # ν is not yet fitted
                scatter[j] = _excess(clean.squares, clean.free, _LEAST_RATIO, level)
        if model.known_noise and model.repeats and not found:
            of_repeats = _excess(model.scatter, model.repeats, _LEAST_RATIO_OF_REPEATS, 1e-4)
            scatter[j] = scatter[j] if np.isnan(of_repeats) else of_repeats
    return Residuals(tuple(outliers), tuple(drifts), scatter, _unshown(fits, len(u)))
