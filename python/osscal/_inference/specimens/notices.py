"""What the draws show of the specimens that their centres do not."""

from collections.abc import Iterator

import numpy as np

from ..._study.hierarchy import Hierarchy
from ..._study.priors import to_units
from ..._support import Floats, Notice, listed
from ..multistart import Optima

_PRESSED = (1.2, 0.2)  # a mean gap, in its sds and the spread's; an exponential pile has 1
_RIVAL, _APART = 3.0, 5.0  # log units below the highest peak, and sds from it


def rival_notices(h: Hierarchy, optima: Optima, draws: Floats) -> Iterator[Notice]:
    own, sd = h.reported, np.maximum(draws.std(axis=0), 1e-300)
    far = (np.abs(optima.points - draws.mean(axis=0)) / sd)[:, own]
    far[:, np.isin(own, h.spreads)] = 0.0
    is_rival = (far.max(axis=1) > _APART) & (optima.objective > optima.objective[0] - _RIVAL)
    for i in np.flatnonzero(is_rival)[:1]:
        values = to_units(h.unknowns, optima.points[i])
        columns = [k for k, size in zip(own, far[i], strict=True) if size > _APART]
        place = listed((f"{h.unknowns[k].name} = {values[k]:.4g}" for k in columns), 4)
        yield Notice(
            "peak_left_out",
            f"Other values fit the tests about as well: {place}. With varies_by the draws stay on "
            "one peak. Keep to the one that you mean, with the ranges or `constraints`.",
        )


def bound_notices(h: Hierarchy, draws: Floats) -> Iterator[Notice]:
    """A value against a bound is no fault where its population presses there as much. So it must
    lie far nearer than the population's sd, and be densest there."""
    pressed = []
    for k, spread in zip(h.pooled.tolist(), draws[:, h.spreads].mean(axis=0), strict=True):
        own, each = draws[:, h.values[k]], h.prior.parameters[k]
        for gaps, end in ((own, each.low), (1 - own, each.high)):
            mean = gaps.mean(axis=0)
            is_pressed = (mean < _PRESSED[0] * gaps.std(axis=0)) & (mean < _PRESSED[1] * spread)
            pressed += [f"{h.unknowns[i].name} on {end:.10g}" for i in h.values[k][is_pressed]]
    message = (
        f"Specimens are piled on a bound: {listed(pressed, 6)}. The other parameters make up for "
        "a range that does not hold every specimen: if values beyond it are possible, widen it."
    )
    yield from [Notice("posterior_on_bound", message)] * bool(pressed)
