"""Whether repeats differ by a column that the study does not use."""

import json
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._study.data import StudyData
from ..._support import Floats, Ints, Notice, listed
from .linear import LinearBlock

_MOST_LEVELS = 40  # that are tried; more would add only time
_LEAST_RATIO = 2.0  # of variances: between levels, over within them
_FEWEST_WITHIN = 3  # degrees of freedom


@dataclass(frozen=True)
class Parting:
    block: int
    column: str
    parameters: tuple[int, ...]  # those whose varying would explain it, the best first
    ratio: float  # the differences over what the errors allow, as sds


def _f_test(fit: LinearBlock, level: Ints, shape: Floats) -> tuple[float, float]:
    """The ratio and its p-value, for an effect of this `shape` at the tests with a size for each
    level. Only contrasts within a site count, so no fault of the simulator can pass for one."""
    site, levels = fit.model.site_of_test, np.unique(level)[:_MOST_LEVELS]
    members = 1.0 * (level == levels[:, None])
    counts = np.maximum(np.bincount(site), 1)
    shares = np.array([np.bincount(site, each) for each in members]) / counts
    effects = (members - shares[:, site]) * shape
    if not len(effects := effects[effects.any(axis=1)]):
        return 0.0, 1.0
    gram = np.einsum("lt,mt->lm", effects, np.array([fit.pulled(each) for each in effects]))
    values, axes = np.linalg.eigh((gram + gram.T) / 2)
    count = int((is_seen := values > 1e-8 * max(values.max(), 1e-100)).sum())
    between = float(
        ((np.einsum("lt,t->l", effects, fit.pull) @ axes[:, is_seen]) ** 2 / values[is_seen]).sum()
    )
    if not count or (free := fit.free - count) < _FEWEST_WITHIN:
        return 0.0, 1.0
    within = max((fit.squares - between) / free, 1.0 * fit.model.known_noise, 1e-12)
    return (ratio := between / count / within), float(special.fdtrc(count, free, ratio))


def partings(fit: LinearBlock, block: int, level: float) -> Iterator[Parting]:
    """Each column is tried as an offset, and as a change in each parameter."""
    columns, shapes = fit.model.data.tests.unused, [np.ones(len(fit.pull)), *fit.slopes]
    for each in columns:
        found = np.array([_f_test(fit, each.level[fit.model.tests], own) for own in shapes])
        is_clear = (found[:, 0] > _LEAST_RATIO) & (found[:, 1] < level / len(columns) / len(shapes))
        if is_clear.any():
            order = [
                k for k in np.argsort(-found[1:, 0], kind="stable").tolist() if is_clear[1 + k]
            ]
            yield Parting(block, each.name, tuple(order), float(np.sqrt(found[:, 0].max())))


def parting_notice(data: StudyData, found: tuple[Parting, ...], outputs: list[str]) -> Notice:
    worst = max(found, key=lambda each: each.ratio)
    column = json.dumps(worst.column, ensure_ascii=False)
    free = [data.parameters[k].name for k in worst.parameters if not data.parameters[k].varies_by]
    levels = next(each for each in data.tests.unused if each.name == worst.column).level.max() + 1
    pooling = ' and `pooling = "none"`' * bool(levels < 3)
    can_vary = bool(free) and not any(each.integer for each in data.parameters)
    others = [name for name in dict.fromkeys(each.column for each in found) if name != worst.column]
    vary = (
        f"If specimens differ, add `varies_by = {column}`{pooling} to the parameters in which they "
        f"do; {listed(free, 3)} would explain the most. A label then means the same specimen at "
        "every site. "
    )
    message = (
        f"Repeats of {listed(dict.fromkeys(outputs))} differ by the column {worst.column!r}, "
        f"{float(f'{worst.ratio:.2g}'):g} times as much as their errors explain, and the model "
        "does not allow for that. The intervals are too narrow, above all for a new specimen. "
        f"{vary * can_vary}If the measuring differs, add `[errors.offset]` with "
        f"`shared_by = {column}`."
    )
    also = f" They also differ by {listed(map(repr, others))}." * bool(others)
    return Notice("repeats_differ_by_column", message + also)
