"""The core's algebra of curves, against dense algebra and finite differences."""

import numpy as np
import pytest
from scipy import linalg, stats

from osscal._support.native import core

INDEPENDENT, MARKOV, LATENT = range(3)
NONE, EMPTY = np.empty((0, 0)), np.empty(0)
TERMS = ("bias", "drift", "offset", "lab", "given")


class Problem:
    """Sites of unequal lengths, one of them shorter than its columns, with rows in any order."""

    def __init__(self, names, seed=0, counts=(30, 3, 17, 0), cells=(3, 4, 0, 2)):
        rng = np.random.default_rng(seed)
        self.n = n = sum(counts)
        self.rows = np.split(rng.permutation(n), np.cumsum(counts)[:-1])
        level, position = np.empty((2, n))
        for s, rows in enumerate(self.rows):
            level[rows] = 2 * s + (np.arange(len(rows)) > 10)
            position[rows] = np.sort(rng.random(len(rows)))
        self.terms, self.loadings, column = [], [], 0
        for name in ("noise", *names):
            widths = {"bias": (5, 4, 5, 3), "lab": (2, 1, 1, 0), "given": (3, 3, 2, 1)}.get(name)
            size = sum(widths) if widths else n
            x = {"bias": rng.random((size, 2)), "drift": position[:, None]}.get(name)
            x = np.empty((size, 0)) if x is None else x
            levels = {"lab": np.array([0.0, 1, 0, 1]), "drift": level, "offset": level}
            root = rng.standard_normal((size, 4))
            given = root @ root.T if name == "given" else NONE
            kind = LATENT if widths else INDEPENDENT if name == "noise" else MARKOV
            self.terms.append((kind, (column, False, x, levels.get(name, EMPTY), given, 0)))
            pairs = zip(counts, widths or [0] * 4, strict=True)
            self.loadings.append([rng.standard_normal(shape) for shape in pairs])
            column += x.shape[1] + 1
        self.z = [rng.standard_normal(shape) for shape in zip(counts, cells, strict=True)]
        own = list(zip(*self.loadings, strict=True))
        sites = [
            (rows, np.hstack([*w, z]), [each.shape[1] for each in w])
            for rows, w, z in zip(self.rows, own, self.z, strict=True)
        ]
        self.core, points = core.Curves(self.terms, sites), 3
        self.batch = [
            rng.uniform(0.2, 1.5, (points, column)),
            rng.standard_normal((points, sum(cells))),
            rng.uniform(0, 0.5, (points, sum(cells))),
            [rng.uniform(0.5, 1.5, (points, n)) for _ in self.terms],
            rng.standard_normal((points, n)),
        ]

    def whole(self, blocks):
        return linalg.block_diag(*blocks)[np.argsort(np.concatenate(self.rows))]

    def dense(self, b, batch=None):
        """The residual, the signal's covariance, and the diagonal that is added to it."""
        rows, rho, v, scales, rest = batch or self.batch
        rows, v, rest, z = *(each[b % len(each)] for each in (rows, v, rest)), self.whole(self.z)
        signal, own = z * v @ z.T, np.zeros(self.n)
        for (kind, term), scale, w in zip(self.terms, scales, self.loadings, strict=True):
            column, _, x, level, given, _ = term
            scale = scale[b % len(scale)] * np.sqrt(rows[column + x.shape[1]])
            squares = ((x[:, None] - x) ** 2 / rows[column : column + x.shape[1]]).sum(axis=2)
            r = given if given.size else np.exp(-(squares ** (0.5 if kind == MARKOV else 1)))
            r = r * (level[:, None] == level) if level.size else r
            r = self.whole(w) @ r @ self.whole(w).T if kind == LATENT else r
            signal = signal + np.outer(scale, scale) * r * (kind != INDEPENDENT)
            own += scale**2 * (1 if kind == INDEPENDENT else core.JITTER)
        return rest + z @ rho[b], signal, own

    def value(self, b, batch=None):
        r, signal, own = self.dense(b, batch)
        seen = np.isfinite(r)
        return stats.multivariate_normal.logpdf(r[seen], cov=(signal + np.diag(own))[seen][:, seen])


@pytest.fixture(params=[(), *zip(TERMS), TERMS], ids=lambda names: "+".join(names) or "noise")
def problem(request):
    found = Problem(request.param)
    found.batch[4][:, [2, 11, 12, 40]] = np.nan
    return found


@pytest.mark.parametrize("shared", [(), (0, 3, 4), (0, 2, 3, 4)])
def test_the_density_and_the_cells_are_those_of_dense_algebra(problem, shared):
    batch = list(problem.batch)
    for k in shared:
        batch[k] = [each[:1] for each in batch[k]] if k == 3 else batch[k][:1]
    values = problem.core.log_density(tuple(batch), 2)
    weights, precision = problem.core.solve(tuple(batch), 2)
    for b in range(3):
        r, signal, own = problem.dense(b, batch)
        seen = np.isfinite(r)
        inverse, z = np.linalg.inv((signal + np.diag(own))[seen][:, seen]), problem.whole(problem.z)
        assert values[b] == pytest.approx(problem.value(b, batch), abs=1e-8)
        assert weights[b] == pytest.approx(z[seen].T @ inverse @ r[seen], abs=1e-8)
        assert precision[b] == pytest.approx(np.diag(z[seen].T @ inverse @ z[seen]), abs=1e-8)


def test_the_smoother_gives_the_dense_conditional_at_every_row(problem):
    weights, precision, mean, variance = problem.core.smooth(tuple(problem.batch), 2)
    for b in range(3):
        r, signal, own = problem.dense(b)
        seen = np.isfinite(r)
        inverse = np.linalg.inv((signal + np.diag(own))[seen][:, seen])
        assert weights[b, seen] == pytest.approx(inverse @ r[seen], abs=1e-8)
        assert precision[b, seen] == pytest.approx(inverse.diagonal(), abs=1e-8)
        assert mean[b] == pytest.approx(signal[:, seen] @ inverse @ r[seen], abs=1e-8)
        left = signal - signal[:, seen] @ inverse @ signal[seen]
        assert variance[b] == pytest.approx(left.diagonal(), abs=1e-8)


def test_every_slope_is_that_of_finite_differences(problem):
    value, _, of_rows, of_rho, of_scales = problem.core.gradient(tuple(problem.batch), True, 2)
    assert value[1] == pytest.approx(problem.value(1), abs=1e-8)
    rows, rho, _, scales, _ = problem.batch
    found = [(rows, of_rows / rows), (rho, of_rho), *zip(scales, of_scales, strict=True)]
    for values, slopes in found:
        for i in range(0, values.shape[1], 1 + values.shape[1] // 16):
            values[1, i] += 1e-5
            above = problem.value(1)
            values[1, i] -= 2e-5
            below = problem.value(1)
            values[1, i] += 1e-5
            assert slopes[1, i] == pytest.approx((above - below) / 2e-5, abs=1e-5, rel=1e-5)


def test_draws_have_the_signals_covariance():
    problem, count = Problem(TERMS), 20_000
    rows, _, v, scales, rest = problem.batch
    batch = rows[:1], np.zeros((count, v.shape[1])), v[:1], [each[:1] for each in scales], rest[:1]
    draws, signal = problem.core.draw_signal(batch, range(count), 2), problem.dense(0)[1]
    sd = np.sqrt(signal.diagonal())
    assert np.abs((draws.T @ draws / count - signal) / np.outer(sd, sd)).max() < 6 / count**0.5


def test_a_drift_serves_with_no_noise_and_threads_change_nothing():
    problem = Problem(("bias", "drift"))
    problem.batch[0][:, 0] = 1e-12
    values = [problem.core.log_density(tuple(problem.batch), threads) for threads in (1, 2)]
    assert values[0][0] == pytest.approx(problem.value(0), rel=1e-8)
    assert np.array_equal(*values)
