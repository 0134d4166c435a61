"""Every kind of term on curves, against dense algebra that is written from the manual."""

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, linalg, stats

import osscal
from osscal._emulators.protocol import Moments
from osscal._model.condition import level_values
from osscal._model.curve_block import Unmeasured
from osscal._model.curve_condition import CurveConditioner, Piece
from osscal._model.modular import Modular
from osscal._support.resources import Resources

RESOURCES = Resources.resolve(2)
X = (1.0, 1.4, 2.0)
ERRORS = {
    "drift": {"along": "t"},
    "known drift": {"along": "t", "sd": 0.05, "length": 0.7},
    "specimen": {"shared_by": "specimen"},
    "lab": {"shared_by": "lab"},
    "gain": {"shared_by": "lab", "scale": "model"},
    "share": {"scale": "model * t"},
    "ageing": {"along": "day", "shared_by": "lab"},
    "given": {"covariance": None},
}
CASES = [[], ["bias"], ["scaled"], *([name] for name in ERRORS), ["bias", *ERRORS]]


def simulator(x, t, a, k):
    return a * x * np.exp(-k * t) + np.sin(5 * k * t)


class Case:
    """Four curves at three sites, in shuffled rows. One is longer than a site has knots."""

    def __init__(self, names, limits=0):
        rng, tables = np.random.default_rng(1), []
        for i, (x, count) in enumerate(zip((*X, X[0]), (9, 60, 5, 7), strict=True)):
            t = np.sort(rng.uniform(0, 3, count))
            y = simulator(x, t, 2, 0.7) + 0.1 * rng.normal(size=count)
            columns = {"x": x, "t": t, "y": y, "specimen": i, "lab": i % 2, "day": i}
            tables.append(pd.DataFrame(columns))
        self.field = field = pd.concat(tables).sample(frac=1, random_state=0, ignore_index=True)
        root = 0.05 * rng.normal(size=(len(field), 3))
        self.given, self.limits = root @ root.T, np.arange(len(field)) < limits
        self.errors = {name: ERRORS[name] for name in names if name in ERRORS}
        self.errors |= {"given": {"covariance": self.given}} if "given" in names else {}
        self.kind = "scaled" if "scaled" in names else "gp" if "bias" in names else "none"
        cells = [f"<{y!r}" if low else y for y, low in zip(field.y, self.limits, strict=True)]
        settings = {"field": field.assign(y=cells), "inputs": ["x"], "along": "t", "outputs": ["y"]}
        settings |= {"parameters": {"a": [1, 3], "k": [0.2, 1.5]}, "curve": "specimen"}
        settings |= {"errors": self.errors, "discrepancy": self.kind}
        plan = osscal.Study(**settings)
        runs = osscal.simulate(plan, osscal.design(plan, runs=9), simulator)
        (self.block,) = osscal.fit(osscal.Study(**settings, runs=runs))._cache.models
        block, free = self.block, self.block.variables.smooth
        self.u, self.row = np.array([[0.45, 0.4]]), block.variables.usual.copy()
        self.row[free] = rng.uniform(0.02, 0.3, len(free))
        self.moments, self.unit = block.moments(self.u, RESOURCES), block.basis.scale[0]
        self.tests = field.iloc[block.tests]

    def term(self, name):
        return next(term for term in self.block.terms if term.name == name)

    def bias(self, sites, t):
        """Between these points, whose sites have the block's knots."""
        block, (of_x, of_t, variance) = self.block, self.row[:3]
        x = np.repeat(np.subtract(X, 1), list(map(len, block.knots)))
        knots = np.concatenate(block.knots) / np.ptp(self.field.t)
        k = np.exp(-((x[:, None] - x) ** 2) / of_x - (knots[:, None] - knots) ** 2 / of_t)
        k = k - k @ np.linalg.solve(k + 2 * np.eye(len(k)), k) * (self.kind == "scaled")
        splines = [interpolate.CubicSpline(own, np.eye(len(own))) for own in block.knots]
        w = np.hstack([spline(t) * np.c_[sites == x] for x, spline in zip(X, splines, strict=True)])
        return variance * self.unit**2 * w @ k @ w.T

    def emulator(self):
        """The mean and the covariance of the cells' part, and that of the remainder."""
        block, tests, z, centre, left = self.block, self.tests, [], [], []
        for x, shapes in zip(X, block.fits.shapes, strict=True):
            own = tests[tests.x == x]
            at, t, curve = (
                np.searchsorted(shapes.positions, own.t),
                own.t.values,
                own.specimen.values,
            )
            z.append(shapes.loadings[at])
            centre.append(shapes.centre[at])
            sd, length = shapes.remainder.sd[at], shapes.remainder.length
            along = np.exp(-np.abs(t[:, None] - t) / length) * (curve[:, None] == curve)
            left.append(np.outer(sd, sd) * along)
        z = self.unit * linalg.block_diag(*z)
        mean = block.basis.centre[0] + self.unit * np.concatenate(centre) + z @ self.moments.mean[0]
        return mean, z * self.moments.variance @ z.T, self.unit**2 * linalg.block_diag(*left)

    def error(self, name, model):
        tests, given = self.tests, self.errors[name]
        if "covariance" in given:
            return self.given[np.ix_(self.block.tests, self.block.tests)]
        given = given | self.block.stated(self.term(name), self.row)
        scale = given["sd"] * np.ones(len(tests))
        scale *= pd.eval(given.get("scale", "1"), local_dict={"model": model, "t": tests.t.values})
        level = tests[given.get("shared_by", "specimen")].values
        r = (level[:, None] == level) if {"shared_by", "along"} & set(given) else np.eye(len(level))
        if "along" in given:
            at = tests[given["along"]].values
            r = r * np.exp(-np.abs(at[:, None] - at) / given["length"])
        return np.outer(scale, scale) * r

    def normal(self):
        """The residuals and their covariance, in the user's units."""
        mean, cells, left = self.emulator()
        whole = cells + left + sum(self.error(name, mean) for name in self.errors)
        whole += self.row[self.block.noise_column] * self.unit**2 * np.eye(len(mean))
        if self.kind != "none":
            whole += self.bias(self.tests.x.values, self.tests.t.values)
        return self.tests.y.values - mean, whole

    def found(self):
        value = self.block.log_density(self.row[None], self.moments, RESOURCES)[0]
        return value - (~self.limits).sum() * np.log(self.unit)


@pytest.fixture(params=CASES, ids=lambda names: "+".join(names) or "noise", scope="module")
def case(request):
    return Case(request.param)


def test_the_density_is_that_of_the_measured_points(case):
    r, whole = case.normal()
    assert len(r) == len(case.field)
    assert case.found() == pytest.approx(stats.multivariate_normal.logpdf(r, cov=whole), abs=1e-5)


def test_the_objective_has_the_slopes_of_finite_differences(case):
    block, modular = case.block, Modular(case.block)
    variables = np.append(case.u, modular.phi_of(case.row))

    def height(at):
        means = block.response.means(at[None, :2], 1, slopes=True)
        found = modular(at[2:], means, 1)
        slope = block.slope(at[:2], found.row, means, found.gradient, 1)
        return found.value, np.append(slope, found.phi_gradient)

    steps = 1e-5 * np.eye(len(variables))
    expected = [(height(variables + h)[0] - height(variables - h)[0]) / 2e-5 for h in steps]
    assert height(variables)[1] == pytest.approx(expected, rel=1e-4, abs=1e-4)


def test_a_site_is_left_out_as_dense_algebra_has_it(case):
    (r, whole), block = case.normal(), case.block
    given = CurveConditioner(block, case.moments, case.row[None], RESOURCES)
    _, mean, variance = given.left_out(np.arange(1), given=True)
    variance = case.unit**2 * (variance + block.own_variances(case.row[None], case.moments))
    for own in (case.tests.x.values == x for x in X):
        gain = np.linalg.solve(whole[~own][:, ~own], whole[~own][:, own]).T
        missed = case.unit * (block.y - mean[0])[own]
        assert missed == pytest.approx(r[own] - gain @ r[~own], abs=1e-6)
        left = whole[own][:, own] - gain @ whole[~own][:, own]
        assert variance[0, own] == pytest.approx(left.diagonal(), rel=1e-5)


@pytest.mark.parametrize("names", [["drift"], ["bias", "drift", "lab"], ["scaled"]])
def test_a_true_curve_is_the_dense_conditional_and_so_are_its_draws(names):
    case = Case(names)
    (r, whole), block, count = case.normal(), case.block, 4000
    own, shapes = case.tests.x.values == X[1], block.fits.shapes[1]
    true = case.emulator()[1] + (
        case.kind != "none" and case.bias(*case.tests[["x", "t"]].values.T)
    )
    gain = np.linalg.solve(whole, true[:, own]).T
    left = true[own][:, own] - gain @ true[:, own]
    rows = Unmeasured(block.data.sites.x[1], shapes.positions, shapes.loadings, 1)
    piece = Piece(rows, np.array(X[1:2]), np.zeros((count, 60)), np.empty(0), shapes.remainder)
    moments = Moments(
        *(each.repeat(count, 0) for each in (case.moments.mean, case.moments.variance))
    )
    given = CurveConditioner(block, moments, case.row[None], RESOURCES)
    mean, variance = given.true_values([piece], np.arange(1))
    assert case.unit * mean[0] == pytest.approx(gain @ r, abs=1e-6)
    assert case.unit**2 * variance[0] == pytest.approx(left.diagonal(), rel=1e-4)
    draws = given.true_values([piece], np.arange(count), np.random.default_rng(0))[0]
    sd = np.sqrt(left.diagonal())
    assert np.abs((case.unit * draws.mean(axis=0) - gain @ r) / sd).max() < 5 / count**0.5
    assert np.abs((np.cov(case.unit * draws.T) - left) / np.outer(sd, sd)).max() < 7 / count**0.5


@pytest.mark.parametrize("name", ["specimen", "lab"])
def test_each_levels_offset_is_the_dense_conditional(name):
    case, count = Case(["drift", name]), 3000
    (r, whole), sd = case.normal(), case.block.stated(case.term(name), case.row)["sd"]
    moments, rows = case.moments[np.zeros(count, int)], np.tile(case.row, (count, 1))
    levels, mean, variance = level_values(case.block, 1, rows, moments, RESOURCES)
    names = np.array(case.block.errors[1].levels, dtype=int)[levels]
    cross = sd**2 * (case.tests[name].values == names[:, None])
    assert mean[0] == pytest.approx(cross @ np.linalg.solve(whole, r), abs=1e-6)
    left = sd**2 - np.diag(cross @ np.linalg.solve(whole, cross.T))
    assert variance.mean(axis=0) == pytest.approx(left, rel=0.12)


@pytest.mark.parametrize("names", [[], ["bias", "drift"]])
def test_limits_count_by_their_probability(names):
    case = Case(names, limits=5)
    (r, whole), low = case.normal(), case.limits[case.block.tests]
    gain = np.linalg.solve(whole[~low][:, ~low], whole[~low][:, low]).T
    left = whole[low][:, low] - gain @ whole[~low][:, low]
    below = stats.multivariate_normal(gain @ r[~low], left, seed=0).cdf(r[low])
    seen = stats.multivariate_normal.logpdf(r[~low], cov=whole[~low][:, ~low])
    assert case.found() == pytest.approx(seen + np.log(below), abs=0.01)
