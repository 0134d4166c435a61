"""Designs for the joint emulator: runs scattered over the inputs as well as the parameters."""

import numpy as np
import pandas as pd
from scipy.stats import qmc

from ..._study.data import Sites, StudyData
from ..._study.priors import to_coded, to_units
from ..._support import Floats, InputError
from ..._support.arguments import whole_number
from ..columns import Columns, parameter_columns
from .hypercube import maximin_hypercube

RUNS_A_VARIABLE = 20
_MOST_TO_SPREAD, _MOST_RUNS = 2000, 10_000_000  # a larger hypercube gains little from swaps


def scattered_runs(
    data: StudyData, also: Sites, earlier: pd.DataFrame | None, runs: int | None, seed: int
) -> pd.DataFrame:
    """What brings `earlier` up to `runs` in all, over the inputs of the tested sites and `also`."""
    columns, p = Columns.of(data), len(data.parameters)
    covered = np.vstack([data.sites.inputs, also.inputs])
    low, high = covered.min(axis=0), covered.max(axis=0)
    has_levels = np.array([len(each.categories) > 1 for each in data.inputs], dtype=bool)
    low, high = low - 0.5 * has_levels, high + 0.5 * has_levels
    varies, old = high > low, np.empty((0, p + len(low)))
    if earlier is not None:
        inputs = [
            earlier[e.name].map(e.categories.index) if e.categories else earlier[e.name]
            for e in data.inputs
        ]
        old = np.column_stack([earlier[list(columns.parameters)], *inputs]).astype(np.float64)
    x = (old[:, p:] - low)[:, varies] / (high - low)[varies]
    fixed = np.hstack([to_coded(data.parameters, old[:, :p]), x])
    default = 2 * len(old) or RUNS_A_VARIABLE * fixed.shape[1]
    total = default if runs is None else whole_number("runs", runs, len(old) + 1)
    if total > _MOST_RUNS:
        raise InputError(f"runs is {total:,}, and a design may have {_MOST_RUNS:,} at most")
    points = _points(data, total - len(old), fixed, np.random.default_rng([seed, len(old)]))
    values = np.tile(low, (len(points), 1))
    values[:, varies] += points[:, p:] * (high - low)[varies]
    first = 1 if earlier is None else earlier[columns.run].max() + 1
    ids = first + np.arange(len(points), dtype=np.int64)
    table = {columns.run: ids} | {key: [f"new-{i}" for i in ids] for key in columns.site}
    for each, own in zip(data.inputs, values.T, strict=True):
        levels = np.array(each.categories)
        table[each.name] = levels[own.round().astype(int)] if each.categories else own
    return pd.DataFrame(table | parameter_columns(data, to_units(data.parameters, points[:, :p])))


def _points(data: StudyData, count: int, fixed: Floats, rng: np.random.Generator) -> Floats:
    p, size = len(data.parameters), fixed.shape[1]
    if data.constraints:
        u = data.prior.allowed(qmc.Halton(p, seed=rng).random, count)
        return np.hstack([u, qmc.LatinHypercube(size, seed=rng).random(count)[:, p:]])
    if count + len(fixed) > _MOST_TO_SPREAD:
        return qmc.LatinHypercube(size, seed=rng).random(count)
    return maximin_hypercube(count, fixed, rng)
