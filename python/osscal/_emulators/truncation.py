"""The few components that stand for a wide group, and the variance of what they leave out."""

from dataclasses import replace

import numpy as np

from .._support import Floats
from .basis import Basis, Remainder
from .pairs import Pairs

MOST_COMPONENTS = 20  # of a truncated basis, unless more are asked for
EMPTY_SHARE = 1e-12  # a component this small holds only rounding error


def leading(root: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues and vectors of ZᵀZ that are not zero, ascending, by the smaller product."""
    is_tall = len(root) >= root.shape[1]
    values, vectors = np.linalg.eigh(root.T @ root if is_tall else root @ root.T)
    kept = values > EMPTY_SHARE * values.sum()
    values, vectors = values[kept], vectors[:, kept]
    return values, vectors if is_tall else np.linalg.qr(root.T @ vectors[:, ::-1])[0][:, ::-1]


def without_noise(pairs: Pairs, scale: Floats) -> tuple[Floats, int]:
    """The gaps (R, k), kept only in directions that are not their noise; and how many of those
    directions the runs do not show.

    With more outputs than tests each test's noise would become a component, and pass for a bias.
    Noise of sd σ has no singular value much over σ·(√R + √k), and a median one near σ·√max(R, k).
    """
    gaps, (values, vectors) = pairs.gaps / scale, leading(pairs.run_variances() / scale)
    values, vectors = values[-MOST_COMPONENTS:], vectors[:, -MOST_COMPONENTS:]
    if pairs.has_known_noise:
        sd = np.sqrt(((pairs.noise_sd / scale) ** 2).mean(axis=1).max())
    else:
        singular = np.linalg.svd(gaps - gaps @ vectors @ vectors.T, compute_uv=False)
        sd = np.median(singular) / np.sqrt(max(gaps.shape))
    moved = vectors[:, values > sd**2]
    along = gaps @ moved @ moved.T
    left, singular, right = np.linalg.svd(gaps - along, full_matrices=False)
    is_bias = singular > 1.2 * sd * np.sqrt(gaps.shape).sum()
    return (along + (left * singular * is_bias) @ right) * scale, int(is_bias.sum())


def truncated(basis: Basis, pairs: Pairs, gaps: Floats, from_tests: int) -> Basis:
    """The leading components, and one for the mean gap: a bias that all sites share."""
    count = max(basis.calibrated, MOST_COMPONENTS - 1)
    kept = replace(basis, vectors=basis.vectors[:, :count], shares=basis.shares[:count])
    mean_gap = np.average(gaps, axis=0, weights=pairs.weights)
    shared = kept.left_out(mean_gap[None] / basis.scale)[0] / basis.scale
    if (size := np.linalg.norm(shared)) > 1e-6:
        share = np.einsum("k,kc->c", shared / size, basis.vectors) ** 2 @ basis.shares
        vectors = np.column_stack([kept.vectors, shared / size])
        kept = replace(kept, vectors=vectors, shares=np.append(kept.shares, share))
    missed = kept.left_out(pairs.run_variances() / basis.scale)
    of_runs = pairs.signal(missed)
    of_runs += ((missed**2).sum(axis=0) - of_runs) / pairs.weights.mean()  # scatter in a mean run
    known = np.nan_to_num((pairs.noise_sd**2).mean(axis=0))
    squares = (kept.left_out(pairs.gaps / basis.scale) ** 2).mean(axis=0)
    excess = (squares - of_runs - known * (1 - (kept.vectors**2).sum(axis=1))) / basis.scale**2
    # Chance alone puts half of the outputs above zero, so those share only the whole excess.
    above = np.maximum(excess, 0.0)
    of_tests = above * basis.scale**2 * max(excess.sum(), 0.0) / max(above.sum(), 1e-300)
    # A direction that was read from the tests carries their noise.
    of_tests += from_tests / len(gaps) * known
    remainder = Remainder(of_runs, of_tests)
    return replace(kept, vectors=np.ascontiguousarray(kept.vectors), remainder=remainder)
