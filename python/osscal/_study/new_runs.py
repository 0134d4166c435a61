"""Whether the runs at new sites can support a prediction."""

from collections.abc import Iterator
from itertools import compress, pairwise

import numpy as np

from .._support import Floats, Notice, counted, listed
from .data import Sites, StudyData
from .priors import snapped
from .review import (
    far_outside,
    prior_columns,
    range_text,
    runs_outside_ranges,
    span_text,
    uncovered_share,
)
from .run_curves import simulated


def review_new_runs(data: StudyData, new: Sites, draws: Floats) -> Iterator[Notice]:
    """`draws` (S, p) are the posterior's, coded."""
    yield from runs_outside_ranges(data.parameters, new.u)
    if not data.sites.is_joint:  # else the study's runs serve there too
        yield from list(_uncovered_posterior(data, new, draws)) or _uncovered_priors(data, new)
    yield from _far_outputs(data, new)


def _uncovered_posterior(data: StudyData, new: Sites, draws: Floats) -> Iterator[Notice]:
    """Site by site, since each has its own surrogates."""
    low, high = np.quantile(snapped(data.parameters, draws), [0.1, 0.9], axis=0)
    succeeded = np.isfinite(new.y).sum(axis=1) > 0
    runs = [new.u[start:end][succeeded[start:end]] for start, end in pairwise(new.offsets)]
    missed = np.zeros((len(runs), len(low)), dtype=bool)
    for row, u in zip(missed, runs, strict=True):
        if len(u):
            # A sound design of n runs may stop up to about 3 / n short of a range's end.
            slack = min(3 / len(u), 0.25) * np.minimum(np.ptp(u, axis=0), 1.0)
            row[:] = (low < u.min(axis=0) - slack) | (high > u.max(axis=0) + slack)
    if missed.any():
        site, j = np.argwhere(missed)[0]
        parameter, where = data.parameters[j], missed.sum(axis=1) > 0
        yield Notice(
            "posterior_outside_runs",
            f"The runs do not cover the posterior at {counted(int(where.sum()), 'new site')} "
            f"({listed(compress(new.keys, where))}): at {new.keys[site]} they have "
            f"{parameter.name!r} from {span_text(parameter, runs[site][:, j])}, and the middle 80% "
            f"of the posterior is {span_text(parameter, np.array([low[j], high[j]]))}. These "
            "predictions and their sds cannot be trusted: check the units, or add runs there.",
        )


def _uncovered_priors(data: StudyData, new: Sites) -> Iterator[Notice]:
    for parameter, u, prior in zip(data.parameters, new.u.T, prior_columns(data), strict=True):
        if outside := uncovered_share(prior, u):
            yield Notice(
                "prior_wider_than_runs",
                f"{outside:.0%} of the prior of {parameter.name!r} lies outside the new sites' "
                f"runs, which cover {span_text(parameter, u)} of {range_text(parameter)}. They do "
                "cover most of the posterior; add runs if its tails matter.",
            )


def _far_outputs(data: StudyData, new: Sites) -> Iterator[Notice]:
    found = []
    for k, (name, values) in enumerate(zip(data.outputs, new.y.T, strict=True)):
        count, row = far_outside(values, known := simulated(data.sites, k))
        if count:
            found.append(
                f"{name!r} in {counted(count, 'run')} (as far as {values[row]:.4g}; the study's "
                f"give {np.nanmin(known):.4g} to {np.nanmax(known):.4g})"
            )
    if found:
        yield Notice(
            "new_runs_outside_runs",
            f"The new sites' runs lie far outside all the study's for {listed(found, 3)}. Check "
            "that both use the same units and the same simulator.",
        )
