"""Every kind of term, alone and summed, against dense algebra and finite differences.

The dense side is written in the user's units, from the study's keys as the manual explains them.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dense
import osscal
from osscal._analysis.prediction.components import emulator_moments
from osscal._emulators.protocol import Moments
from osscal._inference.multistart import JointObjective
from osscal._model.condition import Conditioner, level_values
from osscal._model.terms import output_values
from osscal._support.resources import Resources

RNG, RESOURCES = np.random.default_rng(0), Resources.resolve()
SITES, TESTS = 27, 40  # more than a panel of every instruction set
X = np.linspace(0.5, 2, SITES)
SITE = RNG.permutation(np.append(np.arange(SITES), RNG.integers(SITES, size=TESTS - SITES)))
FIELD = pd.DataFrame(
    {
        "site": SITE,
        "x": X[SITE],
        "lab": np.array(list("ABCDEFGHIJKL"))[SITE % 12],
        "day": RNG.uniform(0, 50, TESTS),
        "load": RNG.uniform(1, 3, TESTS),
        "y_sd": RNG.uniform(0.05, 0.2, TESTS),
        "y": 2 + 1.5 * X[SITE] + 0.1 * RNG.standard_normal(TESTS),
    }
)
ROOT = 0.1 * RNG.standard_normal((TESTS, 3))
ERRORS = {
    "extra": {},
    "stated": {"sd": "y_sd", "scale": "sqrt(load)"},
    "lab": {"shared_by": "lab"},
    "gain": {"sd": 0.03, "scale": "model", "shared_by": "lab"},
    "share": {"scale": "model * x"},
    "drift": {"along": "day"},
    "lab_drift": {"along": "day", "shared_by": "lab", "length": 12, "scale": "load"},
    "systematic": {"covariance": ROOT @ ROOT.T},
    "chance": {"from_runs": True},
}
NO_BIAS = {"discrepancy": "none"}
CASES = {
    "noise": NO_BIAS,
    "known noise": NO_BIAS | {"noise": {"y": "y_sd"}},
    "bias": {},
    "bias times": {"discrepancy_scale": "x * model"},
    "scaled bias": {"discrepancy": "scaled"},
    "tails": NO_BIAS | {"noise_tails": 4},
    **{name: NO_BIAS | {"errors": {name: term}} for name, term in ERRORS.items()},
    "no noise": NO_BIAS | {"errors": {"drift": ERRORS["drift"]}, "noise": {"y": 0}},
    "all": {"errors": ERRORS, "noise_tails": "estimated"},
    "all, jointly": {"errors": ERRORS, "emulator": "joint", "noise": {"y": "y_sd"}},
    "all, scaled": {"errors": ERRORS, "discrepancy": "scaled", "discrepancy_scale": "x"},
    "logarithms": {"errors": ERRORS, "log_outputs": ["y"], "noise": {"y": "y_sd"}},
}
U = np.array([[0.4, 0.6], [0.55, 0.45], [0.2, 0.8]])


def fitted(field=FIELD, **settings):
    rng = np.random.default_rng(1)
    runs = pd.DataFrame(rng.uniform(1, 3, (SITES * 14, 2)), columns=["a", "b"])
    runs = runs.assign(site=np.arange(SITES).repeat(14), x=X.repeat(14))
    runs["y"] = runs.a + runs.b * runs.x + 0.03 * runs.a * rng.standard_normal(len(runs))
    names = {
        "site": "site",
        "inputs": ["x"],
        "outputs": ["y"],
        "parameters": {"a": [1, 3], "b": [1, 3]},
    }
    return osscal.fit(osscal.Study(field=field, runs=runs, **names, **settings))


class Case:
    """A row of hyperparameters for each point of U, and the covariances that they should give."""

    def __init__(self, settings, field=FIELD):
        self.settings, self.surrogates = settings, fitted(field, **settings)
        self.block = block = self.surrogates._cache.models[0]
        self.rows = np.tile(block.variables.usual, (len(U), 1))
        free = np.append(block.variables.smooth, block.weight_columns)
        self.rows[:, free] *= np.random.default_rng(2).uniform(0.05, 0.6, (len(U), len(free)))
        self.moments, self.is_log = block.moments(U, RESOURCES), "log_outputs" in settings
        self.unit, self.site = block.basis.scale[0], block.site_of_test
        self.y = np.log(FIELD.y.to_numpy()) if self.is_log else FIELD.y.to_numpy()

    def simulator(self, b):
        """At the sites: its mean as it is modelled, its value, and its error's covariance."""
        value, v = output_values(self.block, self.moments.mean[b]), self.moments.variance[b]
        return (
            np.log(value) if self.is_log else value,
            value,
            self.unit**2 * (np.diag(v) if v.ndim == 1 else v),
        )

    def stated(self, name, b):
        term = next(term for term in self.block.terms if term.name == name)
        return self.block.stated(term, self.rows[b])

    def scale(self, text, columns, model):
        scale = eval(text or "1", {"sqrt": np.sqrt, "model": model, **columns}) * np.ones(
            len(model)
        )
        return scale / model if self.is_log and "model" in text else scale

    def bias(self, b):
        """At the sites."""
        if self.settings.get("discrepancy") == "none":
            return np.zeros((SITES, SITES))
        x = self.block.x
        r = dense.correlation(x, x, self.rows[b, :1])
        if self.settings.get("discrepancy") == "scaled":  # Gu and Wang's, at λ = n/2
            r = r - r @ np.linalg.solve(r + 2 * np.eye(SITES), r)
        inputs = {"x": self.block.data.sites.inputs[:, 0]}
        d = self.scale(self.settings.get("discrepancy_scale", ""), inputs, self.simulator(b)[1])
        return self.stated("bias", b)["sd"] ** 2 * np.outer(d, d) * r

    def noise(self, b):
        sd = self.settings.get("noise", {}).get("y")
        if sd is None:
            sd = self.stated("noise", b)["sd"]
        elif sd:
            sd = FIELD[sd].to_numpy() / (FIELD.y.to_numpy() if self.is_log else 1)
        return np.ones(TESTS) * sd**2 / self.weights(b)

    def weights(self, b):
        return self.rows[b, self.block.weight_columns] if "noise_tails" in self.settings else 1

    def error(self, name, b):
        term, unknown = self.settings["errors"][name], self.stated(name, b)
        columns = {key: values.to_numpy() for key, values in FIELD.items()}
        d = self.scale(term.get("scale", ""), columns, self.simulator(b)[1][self.site])
        if "from_runs" in term:
            return np.diag((self.unit * self.moments.scatter[b, self.site]) ** 2 / self.weights(b))
        if (
            self.is_log
            and {"sd", "covariance"} & set(term)
            and "model" not in term.get("scale", "")
        ):
            d = d / columns["y"]
        r = (
            np.ones((TESTS, TESTS))
            if {"shared_by", "along"} & set(term)
            else np.eye(TESTS) / self.weights(b)
        )
        if "shared_by" in term:
            r = r * (columns["lab"][:, None] == columns["lab"])
        if "along" in term:
            gaps = np.abs(np.subtract.outer(columns["day"], columns["day"]))
            r = r * np.exp(-gaps / (term.get("length") or unknown["length"]))
        sd = term.get("sd", unknown.get("sd", 1.0))
        d = d * columns.get(sd, sd)
        return np.outer(d, d) * term.get("covariance", r)

    def normal(self, b):
        """The residuals, the covariance of the sites' true values, and that of the tests."""
        mean, _, errors = self.simulator(b)
        true = self.bias(b) + errors
        whole = true[np.ix_(self.site, self.site)] + np.diag(self.noise(b))
        whole += sum(self.error(name, b) for name in self.settings.get("errors", ()))
        return self.y - mean[self.site], true, whole

    def conditioner(self, where):
        emulated = self.surrogates._emulated
        sites = emulated.data.sites
        ((draws, _),) = emulator_moments(sites, emulated, emulated.fits, U, RESOURCES)
        return Conditioner(self.block, draws, self.rows, draws, sites, where, RESOURCES)


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return Case(CASES[request.param])


def test_the_log_density_is_the_dense_one(case):
    expected = [
        dense.log_normal(*case.normal(b)[::2]) + TESTS * np.log(case.unit) for b in range(3)
    ]
    np.testing.assert_allclose(
        case.block.log_density(case.rows, case.moments, RESOURCES), expected, atol=1e-5
    )
    np.testing.assert_allclose(
        case.block.gradient(case.rows, case.moments, 1).value, expected, atol=1e-5
    )


def test_a_batch_that_shares_its_hyperparameters_or_its_factor_gets_the_same(case):
    block, frozen = case.block, case.moments.frozen(case.moments.variance[:1])
    for moments in (case.moments, frozen):
        apart = moments.frozen(np.broadcast_to(moments.variance, case.moments.variance.shape))
        for method in (block.log_density, block.solve):
            own = method(case.rows[[0, 0, 0]], apart, RESOURCES)
            for found, expected in zip(method(case.rows[:1], moments, RESOURCES), own, strict=True):
                np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9)


def assert_slopes_match_differences(case):
    block, slopes = case.block, case.block.gradient(case.rows, case.moments, 1).rows
    for column in [*block.variables.smooth, *block.weight_columns[:3]]:
        step = 1e-4 * np.eye(case.rows.shape[1])[column]
        ahead, behind = (
            block.log_density(case.rows * np.exp(h), case.moments, RESOURCES) for h in (step, -step)
        )
        np.testing.assert_allclose(slopes[:, column], (ahead - behind) / 2e-4, rtol=1e-4, atol=1e-4)
    objective = JointObjective(block.data.prior, [block])
    at = objective.at(U[0], case.rows[:1])
    value, slopes = objective(at, 1)
    for step, slope in zip(1e-4 * np.eye(len(at))[:16], slopes, strict=False):
        expected = (objective(at + step, 1)[0] - objective(at - step, 1)[0]) / 2e-4
        assert slope == pytest.approx(expected, rel=1e-3, abs=1e-3)
    # The row that it gives, with any profiled variance, has that very density.
    row, means = objective.rows(at, 1), block.means(U[:1], RESOURCES)
    prior = objective.blocks[0].log_prior(row[0])[0] + objective.space.log_prior(U[0])[0]
    assert -value == pytest.approx(block.log_density(row, means, RESOURCES)[0] + prior, abs=1e-6)


def test_slopes_in_hyperparameters_and_parameters_match_differences(case):
    assert_slopes_match_differences(case)


def test_leaving_out_a_site_is_the_dense_conditional(case):
    block, found = case.block, case.block.solve(case.rows, case.moments, RESOURCES)
    r, _, whole = case.normal(1)
    precision = np.linalg.inv(whole)
    for site in range(SITES):
        own = case.site == site
        gain = np.linalg.solve(whole[np.ix_(~own, ~own)], whole[np.ix_(~own, own)]).T
        mean, left = gain @ r[~own], whole[np.ix_(own, own)] - gain @ whole[np.ix_(~own, own)]
        if block.is_averaged:
            shares = 1 / case.noise(1)[own] / (1 / case.noise(1)[own]).sum()
            mean, left = shares @ mean, np.atleast_2d(shares @ left @ shares)
        np.testing.assert_allclose(case.unit * found.mean[1, block.cell == site], mean, atol=1e-6)
        np.testing.assert_allclose(
            case.unit**2 * found.variance[1, block.cell == site], left.diagonal(), rtol=1e-5
        )
        assert found.weights[1, site] / case.unit == pytest.approx(
            (precision @ r)[own].sum(), rel=1e-4, abs=1e-4
        )
        assert found.precision[1, site] / case.unit**2 == pytest.approx(
            precision[np.ix_(own, own)].sum(), rel=1e-5
        )


def test_true_values_and_their_joint_draws_are_the_dense_conditional(case):
    if case.block.has_dense_errors:  # as prediction sees it without its ties, which test_joint has
        case = Case(case.settings | {"emulator": "on-site"})
    r, true, whole = case.normal(2)
    gain = np.linalg.solve(whole, true[case.site]).T
    mean, covariance = gain @ r, true - gain @ true[case.site]
    given, sd = case.conditioner("tested"), np.sqrt(covariance.diagonal())
    found, variance = given.true_values(np.arange(SITES))
    np.testing.assert_allclose(case.unit * (found - case.moments.mean)[2], mean, atol=1e-6)
    np.testing.assert_allclose(case.unit * np.sqrt(variance[2]), sd, rtol=1e-4)
    draws = case.unit * (
        given.joint(np.full(3000, 2), np.random.default_rng(3)) - case.moments.mean[2]
    )
    assert (abs(draws.mean(axis=0) - mean) < 4.5 * sd / 3000**0.5).all()
    assert (abs(np.cov(draws.T) - covariance) < 0.13 * np.outer(sd, sd)).all()


@pytest.mark.parametrize("name", ["lab", "gain"])
@pytest.mark.parametrize("discrepancy", ["none", "scaled"])
def test_each_level_s_offset_is_the_dense_conditional(name, discrepancy):
    case = Case({"errors": {name: ERRORS[name]}, "discrepancy": discrepancy})
    levels, mean, variance = level_values(case.block, 0, case.rows, case.moments, RESOURCES)
    r, _, whole = case.normal(0)
    sd, d = (
        (0.03, case.simulator(0)[1][case.site])
        if name == "gain"
        else (case.stated(name, 0)["sd"], 1)
    )
    labs = np.array(case.block.errors[0].levels)[levels]
    cross = sd**2 * d * (labs[:, None] == FIELD.lab.to_numpy())
    gain = np.linalg.solve(whole, cross.T).T
    np.testing.assert_allclose(mean[0], gain @ r, atol=1e-7)
    np.testing.assert_allclose(variance[0], sd**2 - (gain * cross).sum(axis=1), rtol=1e-5)


@pytest.mark.parametrize("name", ["noise", "bias", "lab", "all", "all, scaled"])
def test_limits_have_the_probability_of_the_dense_normal(name):
    """Expectation propagation is not exact for correlated limits. It is held to 0.02 log units."""
    side = np.zeros(TESTS)
    side[[1, 4, 9]], side[[17, 30, 31]] = 1, -1
    signs = np.array(["", ">", "<"])[side.astype(int)]
    case = Case(
        CASES[name], FIELD.assign(y=[s + repr(y) for s, y in zip(signs, FIELD.y, strict=True)])
    )
    found = case.block.log_density(case.rows, case.moments, RESOURCES)
    seen = side == 0
    hidden = side != 0
    r, _, whole = case.normal(0)
    gain = np.linalg.solve(whole[np.ix_(seen, seen)], whole[np.ix_(seen, hidden)]).T
    left = whole[np.ix_(hidden, hidden)] - gain @ whole[np.ix_(seen, hidden)]
    sign = side[hidden]
    beyond = stats.multivariate_normal(cov=np.outer(sign, sign) * left, seed=0).cdf(
        sign * (gain @ r[seen] - r[hidden])
    )
    expected = dense.log_normal(r[seen], whole[np.ix_(seen, seen)]) + seen.sum() * np.log(case.unit)
    assert found[0] == pytest.approx(expected + np.log(beyond), abs=0.02)
    assert_slopes_match_differences(case)


@pytest.mark.parametrize("z", [-300.0, -30.0, -8.01, -7.99, -1.0, 0.0, 3.0, 40.0])
def test_an_independent_limit_is_exact_however_far_out(z):
    field = FIELD.drop_duplicates("site").astype({"y": object})
    field.iloc[0, -1] = ">3.0"
    block = fitted(field, discrepancy="none", noise={"y": 0.1})._cache.models[0]
    sd, mean = 0.1 / block.basis.scale[0], np.zeros((1, SITES))
    mean[0, block.cell] = block.y + z * sd * block.side
    found = block.log_density(block.variables.usual[None], Moments(mean, 0 * mean), RESOURCES)
    expected = stats.norm.logcdf(z) + (SITES - 1) * stats.norm.logpdf(0, scale=sd)
    assert found[0] == pytest.approx(expected, rel=1e-8)
