"""The low-rank factor of a block, against dense algebra in NumPy."""

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from osscal._support.native import core

N, TOLERANCE = 700, 1e-4
NONE, ONES = np.empty(0), np.empty((0, 0))


class Case:
    """A scaled bias, an offset for each of five laboratories, uneven noise, and the emulator."""

    def __init__(self, row, kernel=0, **limits):
        rng, self.kernel = np.random.default_rng(3), kernel
        self.x, self.level = rng.random((N, 2)), rng.integers(5, size=N) * 1.0
        self.scales = [rng.uniform(0.5, 2, (1, N)), rng.uniform(0.5, 2, (1, N)), ONES]
        self.row, self.v = np.array([row]), row[3] * rng.random((1, N))
        terms = [
            (0, False, self.x, NONE, ONES, kernel),
            (3, True, self.x[:, :0], NONE, ONES, 0),
            (4, False, self.x[:, :0], self.level, ONES, 0),
        ]
        limits = {"most_rank": N // 3} | limits
        self.block = core.Block(terms, np.arange(N), np.zeros(N, dtype=int), False, **limits)
        self.c = self.covariance(self.row[0], self.scales[0][0])
        self.r = rng.standard_normal((30, N)) @ np.linalg.cholesky(self.c).T
        self.batch = self.row, self.r, self.v, self.scales

    def bias(self, row, a, b):
        s = cdist(a / np.sqrt(row[:2]), b / np.sqrt(row[:2]), "sqeuclidean")
        r = np.sqrt(5 * s)
        return row[2] * ((1 + r + r**2 / 3) * np.exp(-r) if self.kernel else np.exp(-s))

    def covariance(self, row, scale):
        tied = np.outer(scale, scale) * self.bias(row, self.x, self.x)
        tied += row[4] * (self.level[:, None] == self.level)
        own = 1e-10 * tied.diagonal() + row[3] * self.scales[1][0] ** 2 + self.v[0]
        return tied + np.diag(own)


@pytest.fixture(
    scope="module",
    params=[
        ([0.3, 0.6, 1.0, 0.05, 0.2], 0),
        ([2.0, 1.0, 1.0, 1e-6, 0.2], 0),
        ([0.1, 0.1, 1e-12, 1.0, 1e-12], 0),
        ([5.0, 5.0, 1e-4, 1.0, 0.2], 1),
    ],
    ids=["usual", "hardly any noise", "no bias", "matern"],
)
def case(request):
    case = Case(*request.param)
    assert 0 <= case.block.rank(case.batch) < N // 3
    return case


def test_the_density_is_within_the_tolerance(case):
    values, misfits = case.block.log_density(case.batch, 2, None)[:2]
    exact = np.einsum("bi,ib->b", case.r, np.linalg.solve(case.c, case.r.T))
    np.testing.assert_allclose(misfits, exact, rtol=TOLERANCE)
    log_determinants = -2 * values - misfits - N * np.log(2 * np.pi)
    np.testing.assert_allclose(log_determinants, np.linalg.slogdet(case.c)[1], atol=TOLERANCE)
    np.testing.assert_allclose(misfits, exact, atol=10 * TOLERANCE)  # under the model itself


def test_a_point_is_the_same_in_any_batch_and_on_any_threads(case):
    shared = case.block.log_density(case.batch, 2, None)[0]
    for rows, v in [(case.row.repeat(30, 0), case.v), (case.row, case.v.repeat(30, 0))]:
        found = case.block.log_density((rows, case.r, v, case.scales), 1, None)[0]
        np.testing.assert_array_equal(found, shared)


def test_every_slope(case):
    _, _, of_row, of_residuals, of_scales = case.block.gradient(case.batch, 0, 1, 0, 2)
    inverse, row, scale = np.linalg.inv(case.c), case.row[0], case.scales[0][0]
    a = (np.outer(w := inverse @ case.r[0], w) - inverse) / 2
    steps = np.exp(1e-3 * np.eye(5))
    changes = [case.covariance(row * e, scale) - case.covariance(row / e, scale) for e in steps]
    np.testing.assert_allclose(of_row[0], (a * changes).sum(axis=(1, 2)) / 2e-3, atol=5e-3)
    np.testing.assert_allclose(of_residuals[0], -w, atol=1e-3 * w.std())
    of_bias = 2 * (a * case.bias(row, case.x, case.x)) @ scale
    np.testing.assert_allclose(of_scales[0][0], of_bias, atol=1e-3 * of_bias.std() + TOLERANCE)
    of_noise = 2 * row[3] * a.diagonal() * case.scales[1][0]
    np.testing.assert_allclose(of_scales[1][0], of_noise, atol=1e-3)


def test_leaving_out_and_the_inverse(case):
    inverse = np.linalg.inv(case.c)
    _, precision, surprise, _ = case.block.solve(case.batch, 2)
    np.testing.assert_allclose(precision[7], inverse.diagonal(), rtol=TOLERANCE)
    z = inverse @ case.r[7] / np.sqrt(inverse.diagonal())
    np.testing.assert_allclose(surprise[7] * np.sqrt(precision[7]), z, atol=10 * TOLERANCE)
    ((_, diagonal, factor),) = case.block.inverse(case.batch, 1)
    np.fill_diagonal(found := -factor @ factor.T, diagonal)
    np.testing.assert_allclose(found, inverse, atol=TOLERANCE * inverse.max())


def test_targets_within_and_beyond_the_rows(case):
    x, cells = np.vstack([case.x[:3], [[0.5, 0.5], [1.3, -0.2]]]), np.array([0, 1, 2, -1, -1])
    scale = np.append(case.scales[0][0, :3], [1.5, 0.7])
    mean, variance = case.block.condition(case.batch, 0, x, NONE, scale[None], cells, 2)
    cross = np.outer(scale, case.scales[0]) * case.bias(case.row[0], x, case.x)
    cross[range(3), range(3)] += case.v[0, :3]
    prior = scale**2 * case.row[0, 2] + np.append(case.v[0, :3], [0, 0])
    weights = np.linalg.solve(case.c, cross.T)
    exact = prior - np.einsum("gi,ig->g", cross, weights)
    np.testing.assert_allclose(variance[0], exact, rtol=0.01)
    assert (np.abs(mean - case.r @ weights) < 0.02 * np.sqrt(exact)).all()


@pytest.mark.parametrize("row", [[0.3, 0.6, 1.0, 0.05, 0.2], [0.002, 0.002, 1.0, 0.05, 0.2]])
def test_targets_whose_errors_are_weighted_sums_of_the_rows(row):
    case, rng = Case(row), np.random.default_rng(3)
    x, weights, scale = rng.random((30, 2)), rng.normal(0, 0.3, (30, N)), np.ones((1, 30))
    own = weights**2 @ case.v[0] + 0.01
    batch = case.row, case.r, np.append(case.v, own)[None], case.scales
    found = case.block.condition(batch, 0, x, NONE, scale, N + np.arange(30), 2, weights=weights)
    cross = case.scales[0] * case.bias(case.row[0], x, case.x) + weights * case.v
    solved = np.linalg.solve(case.c, cross.T)
    exact = case.row[0, 2] + own - np.einsum("gi,ig->g", cross, solved)
    np.testing.assert_allclose(found[1][0], exact, rtol=1e-3)
    assert (np.abs(found[0] - case.r @ solved) < 0.002 * np.sqrt(exact)).all()


def test_draws_have_the_covariance(case):
    root = case.block.correlate((case.row, np.eye(N), case.v, case.scales), 2)
    white = np.linalg.solve(np.linalg.cholesky(case.c), root.T)
    np.testing.assert_allclose(white @ white.T, np.eye(N), atol=TOLERANCE)


def test_a_rough_bias_is_factored_densely_unless_that_is_ruled_out():
    rough, smooth = [0.002, 0.002, 1.0, 0.05, 0.2], [0.3, 0.6, 1.0, 0.05, 0.2]
    case = Case(rough)
    batch = np.array([smooth, rough]), case.r[:2], case.v, case.scales
    assert case.block.rank(case.batch) == -1
    values = case.block.log_density(batch, 2, None)[0]
    assert values[1] == pytest.approx(stats.multivariate_normal(cov=case.c).logpdf(case.r[1]))
    capped = Case(rough, is_rank_capped=True).block.log_density(batch, 2, None)[0]
    np.testing.assert_array_equal(capped, [values[0], np.nan])
    with pytest.raises(MemoryError, match="no room"):
        Case(rough, refusal="no room").block.log_density(batch, 2, None)
