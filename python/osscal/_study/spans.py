"""Whether the runs' positions and the tests' can be in the same units."""

from collections.abc import Iterator

import numpy as np

from .._support import Floats, Notice
from .data import Along, StudyData
from .packed import packed
from .positions import for_users

_MOST_BEYOND = 1 / 3  # of the measured positions
_FEWEST_WITHIN, _WIDER = 4, 5.0  # points of a grid among the tests; and its span over theirs


def _span(positions: Floats, along: Along) -> str:
    ends = for_users(np.array([positions.min(), positions.max()]), along)
    return " to ".join(packed(each) if along.is_date else f"{each:.4g}" for each in ends)


def mismatched_spans(data: StudyData) -> Iterator[Notice]:
    """By each site's longest run: it misses much of the tests, or has them in a step or two."""
    if not (along := data.along) or not (curves := data.sites.curves):
        return
    pairs, counts = [], np.diff(curves.starts)
    for site, (first, last) in enumerate(
        zip(data.sites.offsets, data.sites.offsets[1:], strict=False)
    ):
        if counts[first:last].any() and len(tested := data.positions_at(site)):
            run = first + counts[first:last].argmax()
            pairs.append((tested, curves.positions[slice(*curves.starts[run : run + 2])]))
    if not pairs:
        return
    beyond = np.concatenate([~np.isclose(t, np.clip(t, grid[0], grid[-1])) for t, grid in pairs])
    is_squeezed = [
        np.ptp(grid) > _WIDER * np.ptp(t) > 0
        and np.ptp(np.searchsorted(grid, t)) < min(_FEWEST_WITHIN, len(t) - 1)
        for t, grid in pairs
    ]
    if beyond.mean() > _MOST_BEYOND or np.mean(is_squeezed) > 0.5:
        tests, runs = (_span(np.concatenate(own), along) for own in zip(*pairs, strict=True))
        yield Notice(
            "positions_mismatch",
            f"The tests have {along.name!r} from {tests}, and the runs from {runs}. Check that "
            "both use the same units. If they do, let the simulator cover the tests closely, or "
            "keep only those that it covers with `where`.",
        )
