"""The measured values of the field table, with their known noise and their limits."""

import numpy as np

from .._support import Floats, Ints
from .data import Tests
from .errors import OWN_GROUP, may_be_exact
from .settings import Settings
from .sites import SiteList
from .tables import Table


def read_tests(field: Table, tested: SiteList, settings: Settings) -> Tests:
    for name in settings.outputs:
        problem = "the measurement is infinite; correct it, or write NA if it is missing"
        field.refuse(np.isinf(field.numbers[name]), name, problem)
    for name in settings.log_outputs:
        problem = "it is one of log_outputs, so it must be above zero; correct it, or write NA"
        field.refuse(field.numbers[name] <= 0, name, problem)
    y = np.column_stack([field.numbers[name] for name in settings.outputs])
    noise_sd = np.column_stack([_noise_sd(field, name, settings) for name in settings.outputs])
    return Tests(field.rows, tested.of_row, y, noise_sd, _censored(field, y, settings))


def _noise_sd(field: Table, output: str, settings: Settings) -> Floats:
    given = settings.noise.get(output, np.nan)
    if not isinstance(given, str):
        return np.full(len(field), given)
    sd = field.numbers[given]
    is_valid = np.isfinite(sd) & (sd >= 0 if may_be_exact(output, settings.errors) else sd > 0)
    problem = f"{output!r} was measured, so its noise sd must be a positive number; fill it in"
    field.refuse(~is_valid & ~np.isnan(field.numbers[output]), given, problem)
    return np.where(is_valid, sd, np.nan)


def _censored(field: Table, y: Floats, settings: Settings) -> Ints | None:
    position = {row: i for i, row in enumerate(field.rows.tolist())}
    sides = np.zeros(y.shape, dtype=np.int64)
    for row, name, side in (limit for limit in field.limits if limit[0] in position):
        sides[position[row], settings.outputs.index(name)] = side
    sides[np.isnan(y)] = 0
    for group in (group for group in settings.groups if len(group.columns) > 1):
        problem = f"it is a limit, but the group {group.name!r} mixes several outputs; {OWN_GROUP}"
        for k in group.columns:
            field.refuse(sides[:, k] != 0, settings.outputs[k], problem)
    return sides if sides.any() else None
