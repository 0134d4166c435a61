"""Limits on a curve, by parallel expectation propagation (van Gerven et al. 2009).

Each limit is a cell that loads on its row alone. That cell's residual and variance make the row a
stand-in: a normal measurement with the same effect on the others.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from .._support import Floats, Ints

_SWEEPS, _TOLERANCE, _DAMPING = 60, 1e-3, 0.7
_WEAKEST = 1e-8  # of a stand-in's precision, as a share of that of its row given the others


def propagate(
    solve: Callable[[Floats, Floats], tuple[Floats, Floats]], side: Ints, points: int
) -> Floats:
    """(B,): the limits' log probability, less their stand-ins' log density.

    `solve` takes each stand-in's distance from its limit and its further variance (B, limits), and
    gives C⁻¹r and the diagonal of C⁻¹ at those rows. Its last call has the final values.
    """
    shift, variance = np.zeros((2, points, len(side)))
    for sweep in range(_SWEEPS):
        w, precision = solve(shift, variance)
        # The cavity: a row's mean, as a distance from its limit, and its variance, given the others
        gap, doubt = shift - w / precision, np.maximum(1 / precision - variance, 1e-300)
        z = side * gap / np.sqrt(doubt)
        hazard = np.sqrt(2 / np.pi) / special.erfcx(-np.minimum(z, 25) / np.sqrt(2))
        shrink = np.clip(hazard * (z + hazard), _WEAKEST, 1 - 1e-12)
        # What w and the precision would be if the stand-in matched the truncated moments
        to_w, to_precision = side * hazard / np.sqrt(doubt) - w, shrink / doubt - precision
        if not (np.abs(to_w) * np.sqrt(doubt) + np.abs(to_precision) * doubt > _TOLERANCE).any():
            break
        step = 1.0 if sweep < 2 else _DAMPING
        total = 1 / (precision + step * to_precision)
        shift, variance = gap + (w + step * to_w) * total, np.maximum(total - doubt, 0.0)
    own = (w**2 / precision + np.log(2 * np.pi / precision)) / 2
    return np.asarray((special.log_ndtr(z) + own).sum(axis=1))
