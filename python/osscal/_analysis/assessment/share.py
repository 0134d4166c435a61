"""The surrogates' share of the likelihood's variance, and their error in the log-likelihood."""

from dataclasses import dataclass

import numpy as np

from ..._support import Floats, Ints

LARGEST_ERROR = 0.5  # log units; bench/surrogate_alarm.py measures what it misses
_LARGEST_SHARE = (
    0.25  # in any one group: the rule for a result of release 0.1.0, which has no error
)


@dataclass(frozen=True, eq=False)
class SurrogateShare:
    overall: float
    by_group: Floats  # (groups,)
    by_site: Floats  # (F,) NaN at a site that the likelihood does not use
    errors: Floats | None = None  # (groups,) the sd of the error in each one's log-likelihood

    @property
    def error(self) -> float:
        return np.nan if self.errors is None else float(np.linalg.norm(self.errors))

    @property
    def matters(self) -> bool:
        if self.errors is None:
            return bool(self.by_group.max() >= _LARGEST_SHARE)
        return self.error >= LARGEST_ERROR


def pooled_shares(shares: Floats, variances: Floats, group_of: Ints, site: Ints) -> SurrogateShare:
    """`shares` is (components, units), with NaN where a component lacks one, and each is at its
    `site`. `variances` are those of the errors in the components' log-likelihoods."""
    used = np.isfinite(shares)
    filled = np.where(used, shares, 0.0)
    by_group = np.bincount(group_of, filled.sum(axis=1)) / np.bincount(group_of, used.sum(axis=1))
    counts = np.bincount(site, used.sum(axis=0))
    by_site = np.bincount(site, filled.sum(axis=0)) / np.where(counts > 0, counts, np.nan)
    errors = np.sqrt(np.bincount(group_of, variances))
    return SurrogateShare(float(shares[used].mean()), by_group, by_site, errors)
