"""Where else to start, given a peak. Descents from random starts often step over a near twin.

Equal peaks have two usual causes: two parameters can be exchanged, or the response to one of them
turns back, so that the same outputs come again. A higher peak may lie beside a plateau, or at the
next whole number.
"""

from collections.abc import Generator
from itertools import combinations, product

import numpy as np

from .._study.priors import Prior, snapped, to_coded, to_units
from .._support import Floats
from .descent import Descent, allowed_towards

Start = tuple[Floats, Floats]  # a point and its values
_EXCHANGES = 2  # at most, for each parameter
_REACHES, _BISECTIONS = (0.25, 1.0), 4  # along an axis of the unit cube
_APART, _HIGHER = 1e-3, 0.1  # in the unit cube; log units
_FLAT, _SCAN = 0.05, 10  # the sd in a direction, in the unit cube; and the runs along it


def _exchanged(peak: Descent, prior: Prior) -> Floats:
    """Within the ranges. Pairs whose effects are most alike come first."""
    values, p = to_units(prior.parameters, peak.u), len(peak.u)
    sds = np.sqrt(peak.curvature.diagonal())
    likeness = np.abs(peak.curvature / np.outer(sds, sds))
    pairs = sorted(combinations(range(p), 2), key=lambda pair: -likeness[pair])
    images = np.tile(values, (len(pairs), 1))
    for image, (i, j) in zip(images, pairs, strict=True):
        image[[i, j]] = values[[j, i]]
    low, high = np.array([(each.low, each.high) for each in prior.parameters]).T
    images = images[((images >= low) & (images <= high)).all(axis=1)]
    u = snapped(prior.parameters, to_coded(prior.parameters, images))
    return np.asarray(u[prior.allows(u)][: _EXCHANGES * p] if len(u) else u)


def mirror_starts(
    peak: Descent, prior: Prior, found: list[Start]
) -> Generator[Floats, Floats, None]:
    """Asks for runs as a descent does, and adds the promising ones to `found`."""
    steps = np.vstack([np.eye(len(peak.u)), -np.eye(len(peak.u))])
    if len(images := _exchanged(peak, prior)):
        images = images[np.abs(images - peak.u).max(axis=1) > _APART]
    if len(images):
        found += zip(images, (yield images), strict=True)
    for reach in _REACHES:
        far = np.array([allowed_towards(prior, peak.u, peak.u + reach * each) for each in steps])
        if not (is_new := np.abs(far - peak.u).max(axis=1) > max(reach / 4, _APART)).any():
            return
        steps, far = steps[is_new], far[is_new]
        values = yield far
        has_turned = peak.has_turned(far, values)
        near, far, values = (
            np.tile(peak.u, (has_turned.sum(), 1)),
            far[has_turned],
            values[has_turned],
        )
        for _ in range(_BISECTIONS if len(far) else 0):
            middle = np.array(
                [allowed_towards(prior, a, (a + b) / 2) for a, b in zip(near, far, strict=True)]
            )
            is_beyond = peak.has_turned(middle, there := (yield middle))
            near[~is_beyond], far[is_beyond] = middle[~is_beyond], middle[is_beyond]
            values[is_beyond] = there[is_beyond]
        found += zip(far, values, strict=True)
        if not len(steps := steps[~has_turned]):
            return


def whole_neighbours(
    peak: Descent, prior: Prior, found: list[Start]
) -> Generator[Floats, Floats, None]:
    """Each whole number one up and one down, with the other parameters making up for it."""
    points, values = [], to_units(prior.parameters, peak.u)
    covariance = np.linalg.pinv(peak.curvature)
    for (i, each), step in product(enumerate(prior.parameters), (-1, 1)):
        if each.integer and each.low <= values[i] + step <= each.high:
            change = each.coding.to_coded(values[i] + step) - peak.u[i]
            target = peak.u + change * covariance[i] / covariance[i, i]
            points.append(allowed_towards(prior, peak.u, target))
    if points:
        found += zip(points, (yield np.array(points)), strict=True)


def off_the_plateau(
    peak: Descent, prior: Prior, found: list[Start]
) -> Generator[Floats, Floats, None]:
    """A descent cannot move in a direction that has no effect where it stands, as when some rates
    are all far too high. So each such is tried over the ranges, and then all that gain together."""
    curvatures, axes = np.linalg.eigh(peak.curvature)
    if not len(flat := axes.T[curvatures * _FLAT**2 < peak.heat]):
        return
    steps = (np.arange(_SCAN) + 0.5) / _SCAN
    pairs = zip(flat, np.abs(flat).argmax(axis=1), strict=True)
    targets = [peak.u + np.outer(steps - peak.u[i], axis / axis[i]) for axis, i in pairs]
    points = np.array([allowed_towards(prior, peak.u, u) for u in np.vstack(targets)])
    gains = peak.gains(points, values := (yield points))
    best = gains.reshape(len(flat), _SCAN).argmax(axis=1) + _SCAN * np.arange(len(flat))
    if len(best := best[gains[best] > _HIGHER]):
        both = allowed_towards(prior, peak.u, peak.u + (points[best] - peak.u).sum(axis=0))
        points, values = np.vstack([points, both]), np.vstack([values, (yield both[None])])
        found.append((points[i := peak.gains(points, values).argmax()], values[i]))
