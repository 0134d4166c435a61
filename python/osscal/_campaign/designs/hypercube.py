"""Maximin Latin hypercubes on the unit cube.

SciPy optimises a hypercube's discrepancy, not its least distance, and cannot extend one.
"""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..._support import Floats, Ints

_ROUNDS = 120
_SWAPS_A_ROUND = 192  # at least; a large design tries 8 for each of its most crowded 5%


def maximin_hypercube(count: int, fixed: Floats, rng: np.random.Generator) -> Floats:
    """(count, p) points that keep far from each other and from the (m, p) `fixed` ones.

    Each axis is cut into count + m slices, and each new point has a slice to itself. Swapping a
    coordinate between two new points keeps that so.
    """
    new = np.column_stack([_free_levels(count, taken, rng) for taken in fixed.T])
    points = np.vstack([new, fixed])
    if count < 2 or fixed.shape[1] < 2:
        return new
    best, widest = new, 0.0
    for _ in range(_ROUNDS):
        tree = KDTree(points)
        room = np.asarray(tree.query(points[:count], k=2)[0])[:, 1]
        if room.min() >= widest:
            best, widest = points[:count].copy(), room.min()
        if not _spread(points, tree, room, rng):  # a local optimum, which a random swap leaves
            pair, axis = rng.choice(count, 2, replace=False), rng.integers(points.shape[1])
            points[pair, axis] = points[pair[::-1], axis]
    return best


def farthest_points(
    candidates: Floats, fixed: Floats, count: int, metric: Floats | None = None
) -> Floats:
    """In turn, the candidate farthest from all points so far; fewer if the rest are repeats.

    Distances are taken after multiplying by `metric` (p, p).
    """
    x, fixed = (candidates, fixed) if metric is None else (candidates @ metric, fixed @ metric)
    room = np.asarray(KDTree(fixed).query(x)[0]) if len(fixed) else np.full(len(x), np.inf)
    chosen: list[int] = []
    while len(chosen) < count and room.max() > 1e-8:
        chosen.append(int(room.argmax()))
        room = np.minimum(room, np.linalg.norm(x - x[chosen[-1]], axis=1))
    return candidates[chosen]


def _free_levels(count: int, taken: Floats, rng: np.random.Generator) -> Floats:
    slices = count + len(taken)
    free = np.setdiff1d(np.arange(slices), np.floor(taken * slices))
    chosen = free[((np.arange(count) + 0.5) * len(free) / count).astype(np.int64)]
    # Off centre, or doubling the design would put every old point on the edge of a slice.
    return rng.permutation((chosen + rng.uniform(0.3, 0.7)) / slices)


def _spread(points: Floats, tree: KDTree, room: Floats, rng: np.random.Generator) -> bool:
    """In place, gives each of the most crowded new points the best of a few random swaps.

    `room` is each new point's distance to its nearest neighbour. False if no swap helps.
    """
    count = len(room)
    crowded = np.argsort(room, kind="stable")[: max(count // 20, min(count, 6))]
    tries = max(8, _SWAPS_A_ROUND // len(crowded))
    first = np.repeat(crowded, tries)
    pairs = np.column_stack([first, (first + rng.integers(1, count, len(first))) % count])
    swapped = np.arange(points.shape[1]) == rng.integers(points.shape[1], size=(len(first), 1, 1))
    moved = np.where(swapped, points[pairs[:, ::-1]], points[pairs])  # (swaps, 2, p)
    clearance = _clearance(tree, moved, pairs)
    best = clearance.reshape(-1, tries).argmax(axis=1) + tries * np.arange(len(crowded))
    best = best[clearance[best] > room[crowded] * (1 + 1e-9)]
    if not len(best):
        return False
    # Each swap was judged alone, so it gives way to an earlier one that it would interfere with.
    pairs, moved, size = pairs[best], moved[best], len(best)
    flat = moved.reshape(2 * size, -1)
    too_near = cdist(flat, flat).reshape(size, 2, size, 2).min(axis=(1, 3)) <= room[pairs[:, :1]]
    overlap = (pairs[:, :, None, None] == pairs).any(axis=(1, 3))
    kept = ~np.tril(too_near | overlap, -1).any(axis=1)
    points[pairs[kept]] = moved[kept]
    return True


def _clearance(tree: KDTree, moved: Floats, pairs: Ints) -> Floats:
    """For each swap, the least distance from its two points to each other and to all the rest."""
    distance, neighbour = map(np.asarray, tree.query(moved, k=3))
    has_left = (neighbour[..., None] == pairs[:, None, None, :]).any(axis=-1)
    others = np.where(has_left, np.inf, distance).min(axis=(1, 2))
    return np.asarray(np.minimum(others, np.linalg.norm(moved[:, 0] - moved[:, 1], axis=1)))
