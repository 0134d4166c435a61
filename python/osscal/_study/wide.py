"""Groups that have a column for each point of a curve."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._support import Floats
from .data import Group, StudyData

FEWEST_POINTS = 9
# From 20 tests a component shows its own noise well enough: Student's t is then 5% wider than the
# normal. With a bias, that sets the width, and components are kept from the 5 sites that it needs.
_ENOUGH_TESTS = {False: 20, True: 5}
_NUMBER = re.compile(r"((?:(?<![^\W_])-)?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?)")


def numbered(names: Sequence[str]) -> Floats | None:
    """The one number in which the names differ, as t_0.5 and t_1.0 do."""
    pieces = [_NUMBER.split(name) for name in names]
    if len({len(each) for each in pieces}) > 1:
        return None
    varying = [(i, own) for i, own in enumerate(zip(*pieces, strict=True)) if len(set(own)) > 1]
    if len(varying) != 1 or varying[0][0] % 2 == 0:
        return None
    values = np.array(varying[0][1], dtype=float)
    return values if len(np.unique(values)) == len(values) else None


def _as_curve(data: StudyData, group: Group) -> Group:
    """Components need whole tests, and enough of them to show each one's noise. Where they lack
    either, the points are modelled one by one. Numbered names show that they are one quantity."""
    names, y = [data.outputs[k] for k in group.columns], data.tests.y[:, group.columns]
    logged = len(set(names) & set(data.log_outputs))
    has_terms = any(names[0] in each.outputs for each in data.errors)
    if len(names) < FEWEST_POINTS or (positions := numbered(names)) is None or has_terms:
        return group
    counts = np.isfinite(y).sum(axis=1)
    has_gaps = (counts % len(names)).any()
    is_few = np.count_nonzero(counts) < _ENOUGH_TESTS[data.has_bias]
    is_unknown = np.isnan(data.tests.noise_sd[:, group.columns]).all()
    if counts.any() and not logged % len(names) and (has_gaps or (is_few and is_unknown)):
        return replace(group, is_curve=True, positions=tuple(positions.tolist()))
    return group


def with_wide_curves(data: StudyData) -> StudyData:
    """The paper's model, on one component of each group, stays as it is."""
    is_leading = data.components == 1 and not data.auto_components and data.variance_share is None
    if is_leading or data.sites.is_joint:
        return data
    return replace(data, groups=tuple(_as_curve(data, group) for group in data.groups))
