"""Tests that lie far from the rest, found so that none can hide another."""

import copy
from dataclasses import dataclass

import numpy as np
from scipy import special

from .linear import LinearBlock

_MOST, _FEWEST_FREE = 60, 5  # tests set aside; degrees of freedom left for the scale
_GAP = 1.7  # from the nearest outlier to the furthest of the rest, as a factor
_TRUST = 10  # the tests that a known noise counts as, in the scale that outliers are judged on
_LEAST_SCALE = 0.02  # of the fitted one: tests that fit exactly make no outlier of a rounded one


@dataclass(frozen=True)
class Outlier:
    test: int  # position among the tests
    block: int
    residual: float  # in sds of the tests that are less far out


def _trimmed_sd(share: float) -> float:
    """Of a standard normal without this share of its furthest values."""
    cut = -special.ndtri(share / 2)
    return float(np.sqrt(1 - cut * np.exp(-(cut**2) / 2) * np.sqrt(2 / np.pi) / (1 - share)))


def _limit(fit: LinearBlock, level: float) -> tuple[float, float]:
    """The scale of the tests that are left, and the multiple of it that makes an outlier."""
    model, trust = fit.model, _TRUST * fit.model.known_noise
    free = fit.free + trust
    scale = max(np.sqrt((max(fit.squares, 0.0) + trust) / free), 1.0 if trust else _LEAST_SCALE)
    # With several sizes estimated, C's shape is in doubt too, and the tails are heavier.
    free /= 2 if len(model.variables.smooth) > 1 else 1
    share = level / 2 / (len(model.tests) - len(fit.aside) + 1)
    return float(scale), -float(special.stdtrit(free, share))


def without_outliers(whole: LinearBlock, level: float) -> tuple[LinearBlock, dict[int, float]]:
    """Rosner's (1983) generalised extreme studentised deviate: the furthest tests are set aside in
    turn, up to the last that stands out from the rest, so that none can hide another. Those that
    the rest then explain were only led astray, and are not named.

    Setting tests aside shrinks the scale. Where errors differ in size, each next one would then
    stand out in its turn. So the last must be far on the model's own scale too, or be parted from
    the rest by a gap, on a scale that allows for as much trimming of normal errors."""
    model, fit, clean = whole.model, copy.copy(whole), whole
    most = 0 if len(model.weight_columns) else min(len(model.tests) // 3, _MOST)
    while len(fit.aside) < most and fit.free + _TRUST * model.known_noise >= 1 + _FEWEST_FREE:
        if not (z := fit.z).any() or fit.free < 2:
            break
        fit.set_aside(furthest := int(np.abs(z).argmax()))
        (scale, limit), size = _limit(fit, level), abs(z[furthest])
        untrimmed = scale / _trimmed_sd(len(fit.aside) / len(z))
        is_parted = size > max(_GAP * np.abs(fit.z).max(), limit * untrimmed)
        if is_parted or size > limit * max(scale, 1.0):
            clean = copy.copy(fit)
    if not clean.aside:
        return clean, {}
    scale, limit = _limit(clean, level)
    sizes = zip(clean.aside, (clean.aside_z() / scale).tolist(), strict=True)
    return clean, {test: size for test, size in sizes if abs(size) > limit}
