"""A line's evidence, by a sum over a grid."""

import numpy as np
from scipy import special, stats

from untidy import X, calibrated, noisy, plane, runs_of

GRID = (np.indices([150, 150]).reshape(2, -1).T + 0.5) / 150
Y = noisy(plane(X, 0.6, 0.3), 0.05)
SHARES = special.expit(LOGITS := np.linspace(-9, 5, 57))  # of a prior, and their weights
WEIGHTS = special.log_softmax(stats.logistic.logpdf(LOGITS)) + np.log(np.ptp(SHARES))


def mean_of(logs, axis=None):
    return special.logsumexp(logs, axis=axis) - np.log(
        np.size(logs) if axis is None else logs.shape[axis]
    )


def assert_evidence(settings, simulator, due, **options):
    found = calibrated(settings, runs_of(simulator, settings), **options).evidence()
    assert abs(found.log - due) < min(0.1, 4 * found.error) and found.error < 0.1, (found, due)
    return found


def residuals(simulator=plane, y=Y):
    return y - simulator(X, *GRID.T[..., None])
