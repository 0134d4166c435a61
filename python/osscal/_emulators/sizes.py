"""The size of a study's emulators, known before any is fitted."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._study.data import StudyData
from .curves.shapes import MOST_SHAPES
from .joint import MOST_EXACT
from .pca import WIDEST_WHOLE_GROUP
from .protocol import Flops
from .truncation import MOST_COMPONENTS

_USUAL_PATCH, _SHAPES_A_PARAMETER = 1000, 4


@dataclass(frozen=True)
class Sizes:
    leading: int  # components; a guess where the data choose them
    trailing: int
    cost: Flops  # of one
    is_shared: bool  # many sites have one design
    curves: tuple[tuple[int, int], ...] = ()  # each one's points, and a guess at a site's shapes

    @classmethod
    def of(cls, data: StudyData, planned: int = 0) -> Self:
        """With `planned` runs at each site, in place of those that it has."""
        widths = [len(group.columns) for group in data.groups if not group.is_curve]
        kept = [k if k <= WIDEST_WHOLE_GROUP else MOST_COMPONENTS for k in widths]
        is_chosen = data.auto_components or data.variance_share is not None
        leading = sum(min(k, 10 if is_chosen else data.components) for k in kept)
        sites, total = data.sites, max(len(data.sites.u), planned * len(data.sites.keys))
        n = np.maximum(np.diff(sites.offsets), planned).astype(float)
        factor = (n**3).sum() / 3
        if sites.is_joint:
            n[:] = total if total <= MOST_EXACT else _USUAL_PATCH
            factor = n[0] ** 3 / 3 * (1 if total <= MOST_EXACT else len(n))
        has_one_design = planned > 0 or len(np.unique(sites.u[:, 0])) < 2 * n.max()
        cost = Flops(45 * n.sum(), (n**2).sum(), factor, total)
        points = (
            int(np.isfinite(data.tests.y[:, g.columns]).sum()) for g in data.groups if g.is_curve
        )
        most = min(_SHAPES_A_PARAMETER * len(data.parameters), MOST_SHAPES)
        curves = tuple((each, min(-(-each // len(n)), most)) for each in points)
        is_shared = has_one_design and (leading + sum(shapes for _, shapes in curves)) * len(n) > 32
        return cls(leading, sum(kept) - leading, cost, is_shared, curves)
