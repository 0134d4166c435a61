"""Whether the components that only predict would clearly sharpen a parameter.

They have no surrogates yet. So near the posterior's mean each is taken as linear, r − J·δ, from the
nearest runs at each site, and its information JᵀJ/variance is added to the posterior's precision.
"""

import numpy as np

from ..._emulators.basis import Basis
from ..._emulators.truncation import MOST_COMPONENTS
from ..._study.data import StudyData, code_inputs, with_ranges
from ..._support import Floats

CLEARLY = 0.5  # of a parameter's sd
_MOST_SITES, _MOST_RUNS = 200, 500


def _linearised(data: StudyData, basis: Basis, centre: Floats) -> list[Floats] | None:
    """For S sites and c dropped components: r (S, c), J (S, c, p), and the variances (S, c) of the
    regression's error and of the known noise."""
    sites, tests, p = data.sites, data.tests, len(centre)
    dropped = slice(basis.calibrated, basis.calibrated + MOST_COMPONENTS)
    vectors, measured = basis.vectors[:, dropped], basis.complete(tests.y)
    known = np.nan_to_num(basis.score_variances(basis.noise_sd(tests) ** 2))[:, dropped]
    tested, found = np.unique(tests.site[measured]), []
    for site in tested[:: -(-len(tested) // _MOST_SITES)]:
        rows = slice(*sites.pools[sites.pool_of[site] :][:2])
        good, here = basis.complete(sites.y[rows]), measured & (tests.site == site)
        steps, y = sites.u[rows][good] - centre, sites.y[rows][good]
        if sites.run_inputs is not None:
            inputs = with_ranges(data.inputs, sites.run_inputs)
            x = code_inputs(inputs, np.vstack([sites.inputs[site], sites.run_inputs[good]]))
            steps = np.hstack([steps, x[1:] - x[0]])
        size = steps.shape[1]
        count = max(3 * (size + 1), min(len(steps) // 4, _MOST_RUNS))
        near = np.argsort((steps**2).sum(axis=1))[:count]
        if len(near) < size + 3:
            continue
        terms = np.column_stack([np.ones(len(near)), steps[near]])
        scores = np.einsum("nk,kc->nc", basis.standard(y[near]), vectors)
        fit = np.linalg.lstsq(terms, scores, rcond=1e-8)[0]
        error = ((scores - terms @ fit) ** 2).sum(axis=0) / (len(near) - size - 1)
        residual = basis.standard(tests.y[here]).mean(axis=0) @ vectors - fit[0]
        found.append((residual, fit[1 : p + 1].T, error, known[here].mean(axis=0) / here.sum()))
    return list(map(np.array, zip(*found, strict=True))) if found else None


def sharpening(data: StudyData, basis: Basis, draws: Floats) -> Floats:
    """(p,): each parameter's sd with the group's other components, as a share of its sd now."""
    p = draws.shape[1]
    has_more = basis.calibrated < len(basis.shares) and len(draws) > 10 * p
    if not has_more or (parts := _linearised(data, basis, draws.mean(axis=0))) is None:
        return np.ones(p)
    residuals, slopes, error, known = parts
    covariance = np.atleast_2d(np.cov(draws.T)) + 1e-18 * np.eye(p)
    has_bias = data.has_bias
    is_estimated = has_bias or not known.any()
    if is_estimated and residuals.size < p + 3:
        return np.ones(p)
    step, precision = np.zeros(p), (now := np.linalg.inv(covariance))
    for _ in range(8):
        variance = known
        if is_estimated:  # from few sites a misfit may be small by chance, so the median is a floor
            misfit = ((residuals - slopes @ step) ** 2).mean(axis=0) / (1 - p / residuals.size)
            variance = np.maximum(np.maximum(misfit, np.median(misfit)), known)
        # A bias may have the very shape of a parameter's effect: then all sites count as one.
        weights = 1 / (variance + error + 1e-18) / (len(residuals) if has_bias else 1)
        precision = now + np.einsum("sc,scp,scq->pq", weights, slopes, slopes)
        step = np.linalg.pinv(precision) @ np.einsum("sc,scp,sc->p", weights, slopes, residuals)
    return np.asarray(np.sqrt(np.diag(np.linalg.pinv(precision)) / np.diag(covariance)))
