"""Principal components of the observed discrepancy, test − run, for each group."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._study.data import Group, StudyData
from .._support import Floats, InputError, Notice, listed
from .basis import Basis, modelled
from .pairs import Pairs
from .truncation import EMPTY_SHARE, MOST_COMPONENTS, leading, truncated, without_noise

WIDEST_WHOLE_GROUP = 32  # outputs; a wider one is truncated
_ROUNDING = 1e-14  # a spread below this share of a value is rounding error
_LARGEST_SCALE = 10.0  # times the tests: on a far larger one their noise would round to nothing
_RATIOS_VARY = 1.5  # fold, between two outputs' noise sds, from one test to another


def _informative(basis: Basis, pairs: Pairs) -> int:
    """The components up to the last whose runs vary, over all tests, by more than its noise.

    Unknown noise is judged by the tests' gaps in all the later directions, from the first component
    that fails by that measure: before it, the gaps are mostly the parameters' doing.
    """
    moved = np.einsum("nk,kc->nc", pairs.run_variances() / basis.scale, basis.vectors)
    signal = len(pairs.gaps) * pairs.signal(moved)
    if pairs.has_known_noise:
        noise = 1 / (1 / basis.score_variances(pairs.noise_sd**2)).mean(axis=0)
    else:
        gaps = pairs.gaps / basis.scale
        own = (np.einsum("nk,kc->nc", gaps, basis.vectors) ** 2).mean(axis=0)
        later = (gaps**2).sum(axis=1).mean() - (own.cumsum() - own)
        levels = later / (len(basis.scale) - np.arange(len(own)))
        noise = levels[np.argmax(signal <= levels)] if (signal <= levels).any() else 0.0
    return int(np.max(1 + np.flatnonzero((signal > noise)[:MOST_COMPONENTS]), initial=1))


def fit_basis(data: StudyData, group: Group, is_local: bool) -> tuple[Basis, list[Notice]]:
    """`is_local` says that only the runs near the tests matter, however far off the rest are."""
    names = [data.outputs[column] for column in group.columns]
    logged = tuple(i for i, name in enumerate(names) if name in data.log_outputs)
    pairs, is_wide = Pairs(data, group, logged), len(names) > WIDEST_WHOLE_GROUP
    moments = pairs.root(pairs.gaps) if is_wide else pairs.covariance()
    sd = np.sqrt(np.einsum("nk,nk->k", moments, moments) if is_wide else np.diag(moments))
    if not np.isfinite(sd).all():
        raise InputError(
            f"the outputs of group {group.name!r} are too large to square; rescale them"
        )
    varies = sd > _ROUNDING * np.maximum(np.abs(pairs.centre), np.abs(pairs.mean_gap))
    # An output whose discrepancy never varies has no scale of its own, and a component to itself.
    scale = np.where(varies, sd, np.maximum(np.abs(pairs.mean_gap), 1e-6 * np.abs(pairs.centre)))
    scale[scale == 0] = 1.0
    if is_local:
        size = np.fmax.reduce(np.abs(modelled(data.tests.y, group, logged)))
        scale = np.where(size > 0, np.minimum(scale, _LARGEST_SCALE * size), scale)
    if len(names) > 1 and pairs.has_known_noise:
        # On the scale of the noise, any orthogonal components have independent noise.
        typical = np.exp(np.log(pairs.noise_sd).mean(axis=0))
        scale = typical * np.sqrt(np.mean((scale / typical) ** 2))

    if is_wide:
        gaps, from_tests = without_noise(pairs, scale)
        values, vectors = leading(pairs.root(gaps) * (varies / scale))
        if not len(values):
            values, vectors = np.zeros(1), np.eye(len(names), 1)
    else:
        values, vectors = np.linalg.eigh(
            moments / np.outer(scale, scale) * np.outer(varies, varies)
        )
    values, vectors = np.maximum(values[::-1], 0.0), vectors[:, ::-1]
    # The first sizeable entry is positive. The largest would not do: two entries often tie.
    sizeable = np.abs(vectors) > 0.3 * np.abs(vectors).max(axis=0)
    vectors = vectors * np.sign(vectors[sizeable.argmax(axis=0), np.arange(len(values))])
    shares = values / values.sum() if values.any() else np.eye(len(values))[0]
    basis = Basis(group, pairs.centre, scale, np.ascontiguousarray(vectors), shares, 1, logged)

    wanted, filled = min(data.components, len(names)), int((shares > EMPTY_SHARE).sum())
    if data.variance_share is not None:
        wanted = 1 + int(np.searchsorted(np.cumsum(shares), data.variance_share - EMPTY_SHARE))
        wanted = min(wanted, len(shares))
    elif data.auto_components:
        wanted = min(_informative(basis, pairs), filled)
    basis = replace(basis, calibrated=min(wanted, filled))

    notices = list(_noise_notices(group, names, pairs.noise_sd))
    if not varies.all():
        constant = listed((name for name, own in zip(names, varies, strict=True) if not own), 12)
        message = (
            f"Test minus run never varies for {constant}: it says nothing about the parameters."
        )
        notices.append(Notice("constant_output", message))
    if basis.calibrated < wanted:
        message = (
            f"Group {group.name} has only {basis.calibrated} independent components, so it is "
            f"calibrated on those and not on {wanted}."
        )
        notices.append(Notice("empty_components", message))
    return truncated(basis, pairs, gaps, from_tests) if is_wide else basis, notices


def _noise_notices(group: Group, names: list[str], sd: Floats) -> Iterator[Notice]:
    if not (sd > 0).all():
        return
    relative = np.log(sd) - np.log(sd).mean(axis=0)
    worst = relative[np.ptp(relative, axis=1).argmax()]
    first, second = worst.argmin(), worst.argmax()
    if (factor := np.exp(np.ptp(relative[:, first] - relative[:, second]))) > _RATIOS_VARY:
        yield Notice(
            "noise_ratios_vary",
            f"In group {group.name}, the ratio of the noise of {names[first]} to that of "
            f"{names[second]} varies {factor:.3g}-fold between tests. No components then have "
            "independent noise, so intervals and predictions are approximate. Give each output a "
            "group of its own or, if the noise is a share of the reading, use log_outputs.",
        )
