"""Whether neighbouring residuals are more alike than the model allows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import spatial, special, stats

from ..._model.component import ComponentModel, CurveModel
from ..._support import Floats, Ints
from .linear import LinearBlock

_LEAST_CORRELATION, _FEWEST_PAIRS = 0.3, 8  # 0.3 makes a mean's sd 1.4 times what it seems
_BY_ROWS = 0.8  # rows are often in the order of an input, which is then the better name
# Neighbours other than along an input: in the order of the rows, by nearness in all inputs, among
# the columns of a wide curve, and among the curves at one position. Results are saved with these.
ROWS, NEAR, COLUMNS, CURVES = "", "*", "**", "***"


@dataclass(frozen=True)
class Drift:
    block: int
    along: str  # an input, or one of the ways above
    is_within: bool  # tests that differ in that input alone
    correlation: float  # of neighbours


def _neighbours(model: ComponentModel, sites: Ints) -> Iterator[tuple[str, bool, Ints, Ints]]:
    """Pairs of positions among these of the block's sites, in each way that errors may drift."""
    inputs = model.data.sites.inputs[model.sites[sites]]
    for column, each in enumerate(model.data.inputs):
        if each.categories or not each.varies:
            continue
        others = np.delete(inputs, column, axis=1)
        series = np.unique(others, axis=0, return_inverse=True)[1].ravel()
        is_within = 0 < series.max() < len(sites) / 3
        order = np.lexsort((inputs[:, column], series * is_within))
        is_pair = np.diff(series[order] * is_within) == 0
        yield each.name, bool(is_within), order[:-1][is_pair], order[1:][is_pair]
    if model.x.shape[1] > 1 and not model.has_bias:
        x, own = model.x[sites], np.arange(len(sites))
        first, second = np.asarray(spatial.KDTree(x).query(x, 2)[1]).T
        pairs = np.sort([own, np.where(first == own, second, first)], axis=0)
        first, second = np.unique(pairs, axis=1)
        yield NEAR, False, first, second


def _ways(
    model: ComponentModel, tests: Ints, z: Floats
) -> list[tuple[str, bool, Ints, Ints, Floats]]:
    """As `_neighbours`, each with the values that it pairs. Errors that are smoother along a curve
    than its own drift have no better term."""
    if isinstance(model, CurveModel):
        first = np.flatnonzero(np.diff(model.points.curve[tests]) == 0)
        along = model.data.along.name if model.data.along else COLUMNS
        has_drift = any(each.along == along or each.from_runs for each in model.errors)
        order = np.argsort(position := model.points.position[tests], kind="stable")
        same = np.flatnonzero(np.diff(position[order]) == 0)
        is_free = bool(model.data.along) and not (model.has_bias or has_drift)
        is_free &= all(each.shared_by != along for each in model.errors)
        across = [(CURVES, False, order[same], order[same + 1], z)] * is_free
        return [(along, False, first, first + 1, z)] * (not has_drift) + across
    sites, site = np.unique(model.site_of_test[tests], return_inverse=True)
    of_sites = np.array([np.bincount(site, each) for each in z]) / np.sqrt(np.bincount(site))
    ways = [(*way, of_sites) for way in _neighbours(model, sites)] if len(sites) > 2 else []
    return [*ways, (ROWS, False, np.arange(len(tests) - 1), np.arange(1, len(tests)), z)]


def _correlation(z: Floats, first: Ints, second: Ints, *, ranked: bool) -> tuple[float, float]:
    """Of these pairs, and its sd by chance. Limits have scores of very unequal sizes, which ranks
    would hide, and fewer pairs then count."""
    scores = special.ndtri(stats.rankdata(z) / (len(z) + 1)) if ranked else z
    products = scores[first] * scores[second] / max(float(np.mean(scores**2)), 1e-300)
    variance = 1.0 if ranked else max(float(np.mean(products**2)), 1.0)
    return float(products.mean()), float(np.sqrt(variance / len(first)))


def drift_of(fit: LinearBlock, block: int, level: float) -> Drift | None:
    """The strongest correlation of neighbours, if it is beyond chance. Fitting, and correlations
    above 0 in the model, only push it below 0. What a stated covariance does is simulated."""
    model, tests = fit.model, np.flatnonzero(fit.z)
    if len(tests) <= _FEWEST_PAIRS:
        return None
    every = [fit.z, *(fit.standardised(fit.pulled(each)) for each in fit.by_chance)]
    z = (np.array(every) * np.sqrt(np.maximum(fit.counts, 0.0)))[:, tests]
    if not (ways := _ways(model, tests, z)):
        return None
    best, found = stats.norm.isf(level / len(ways)), None
    for along, is_within, first, second, values in ways:
        if len(first) < _FEWEST_PAIRS:
            continue
        each = [_correlation(own, first, second, ranked=not model.is_censored) for own in values]
        (correlation, sd), by_chance = each[0], [value for value, _ in each[1:]] or [0.0]
        correlation -= max(float(np.mean(by_chance)), 0.0)
        strength = correlation / max(sd, float(np.std(by_chance)))
        strength *= _BY_ROWS if found and along == ROWS else 1.0
        if correlation > _LEAST_CORRELATION and strength > best:
            best, found = strength, Drift(block, along, is_within, min(correlation, 0.99))
    return found
