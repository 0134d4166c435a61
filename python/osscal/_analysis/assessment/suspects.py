"""Tests that the model cannot explain, from their leave-one-out residuals."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from ..._support import Floats
from ..prediction.frames import standardised

LEVEL = 0.005  # the chance that a sound study has any suspect
_LEAST_LIMIT = 4.0  # a test within two sds is explained, however well the others are


def _largest_eigenvalue(z: Floats) -> float:
    """Of the outputs' correlations. Clipping keeps a wild test from setting it."""
    clipped = np.clip(np.nan_to_num(z), -2.5, 2.5)
    lengths = np.sqrt((clipped**2).sum(axis=0))
    return max(float(np.linalg.norm(clipped / np.maximum(lengths, 1e-300), 2)) ** 2, 1.0)


def _limits(z: Floats, scores: Floats) -> Floats:
    """The score that each test passes with a chance of LEVEL / tests.

    The mean of k squares whose correlations have a largest eigenvalue λ has a far tail no heavier
    than that of χ²_ν/ν with ν = k/λ. Among few tests a wild one inflates the fitted noise, and so
    hides itself; the F ratio to the other tests' scores undoes that.
    """
    count = len(scores)
    freedom = np.maximum(np.isfinite(z).sum(axis=1) / _largest_eigenvalue(z), 1.0)
    limits = stats.chi2.isf(LEVEL / count, freedom) / freedom
    if count > 2:
        others = (scores.sum() - scores) / (count - 1)
        ratio = stats.f.isf(LEVEL / count, freedom, freedom * (count - 1) / 2)
        limits = np.minimum(limits, others * ratio)
    return np.asarray(np.maximum(limits, _LEAST_LIMIT))


def site_scores(
    loo: pd.DataFrame, outlying: Sequence[int] = (), judged: Sequence[str] = ()
) -> pd.DataFrame:
    """A row for each site, the worst first. A site with repeats is judged by its worst test.

    The `outlying` rows are suspect already: they may hide one another from these scores. Outputs
    that are `judged` already make no other row suspect.
    """
    loo = loo.assign(z=standardised(loo)).dropna(subset="z")
    if loo.empty:
        columns = ["site", "row", "score", "limit", "suspect", "output", "residual"]
        return pd.DataFrame(columns=columns).astype({"suspect": bool})
    table = loo.pivot(index="row", columns="output", values="z")
    z = table.to_numpy()
    scores, worst = np.nanmean(z**2, axis=1), np.nanargmax(np.abs(z), axis=1)
    limits = _limits(z, scores)
    tests = pd.DataFrame(
        {
            "site": loo.groupby("row")["site"].first().to_numpy(),
            "row": table.index,
            "score": scores,
            "limit": limits,
            "suspect": ((scores > limits) & ~table.columns[worst].isin(judged))
            | table.index.isin(outlying),
            "output": table.columns[worst],
            "residual": z[np.arange(len(z)), worst],
        }
    )
    ranked = tests.sort_values(["suspect", "score"], ascending=False, kind="stable")
    return ranked.drop_duplicates("site").reset_index(drop=True)
