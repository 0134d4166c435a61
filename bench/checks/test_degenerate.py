"""Degenerate studies, and posteriors that have a closed form."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import osscal
import synthetic
from quadrature import assert_matches_quadrature
from synthetic import OUTPUTS, QUICK, assert_finds_the_truth, assert_sound, sd_ratios


def duplicate_runs(field, runs):
    nearly = runs.assign(a=runs.a + 1e-12)
    return field, pd.concat([runs, runs, nearly]), {}


def constant_at_a_site(field, runs):
    runs.loc[runs.site == 2, OUTPUTS] = field.loc[field.site == 2, OUTPUTS].to_numpy()[0]
    return field, runs, {}


def constant_everywhere(field, runs):
    outputs = {"pair": ["y1", "y2", "k"], "lone": ["w"], "zero": ["o"]}
    return field.assign(k=5.0, o=0.0), runs.assign(k=5.0, o=0.0), {"outputs": outputs}


def exactly_linear(field, runs):
    x = field.set_index("site").x[runs.site].to_numpy()
    return (
        field.assign(w=1.6 * field.x + 0.2 + 0.01 * np.sin(field.site**2)),
        runs.assign(w=runs.a * x - runs.b),
        {},
    )


def identical_columns(field, runs):
    return field.assign(y2=field.y1), runs.assign(y2=runs.y1), {"components": 2}


def three_runs(field, runs):
    return field, runs[(runs.site != 3) | (runs.groupby("site").cumcount() < 3)], {}


def infinities(field, runs):
    runs.loc[[1, 40], "y1"], runs.loc[7, "w"] = np.inf, -np.inf
    return field, runs, {}


def odd_inputs(field, runs):
    field = field.assign(fixed=7, rig=np.where(field.site % 2, "V", "H"))
    return field, runs, {"inputs": ["x", "z", "fixed", "rig"]}


def two_sites(field, runs):
    return field[field.site <= 2], runs[runs.site <= 2], {}


@pytest.mark.parametrize(
    "change",
    [
        duplicate_runs,
        constant_at_a_site,
        constant_everywhere,
        exactly_linear,
        identical_columns,
        three_runs,
        infinities,
        odd_inputs,
        two_sites,
    ],
)
def test_awkward_studies(change):
    field, runs, changes = change(*synthetic.tables(8, 15, bias=0.05))
    result = osscal.calibrate(synthetic.study(field, runs, **changes), draws=600, starts=3)
    assert_sound(result)
    assert_finds_the_truth(result, widest=0.85 if change is two_sites else 0.6)


def test_a_parameter_that_changes_nothing_keeps_its_prior():
    ranges = synthetic.RANGES | {"idle": [0.0, 10.0]}

    def model(x, z, a, b, idle=0):
        return synthetic.simulator(x, z, a, b)

    field, runs = synthetic.tables(8, 160, model=model, ranges=ranges)
    result = osscal.calibrate(synthetic.study(field, runs, parameters=ranges), draws=800, starts=4)
    idle, prior = result.summary().loc["idle"], stats.beta(2, 2, scale=10)
    assert abs(idle["mean"] - prior.mean()) < 4 * prior.std() / np.sqrt(idle["ess"])
    assert abs(idle["sd"] - prior.std()) < 4 * prior.std() / np.sqrt(2 * idle["ess"])
    assert_finds_the_truth(result)


def test_fifteen_parameters_match_the_linear_normal_posterior():
    rng = np.random.default_rng(0)
    names, slopes = [f"u{i}" for i in range(15)], rng.standard_normal((24, 15))
    design = rng.random((120, 15))
    y = slopes @ np.full(15, 0.5) + 0.1 * rng.standard_normal(24)
    runs = pd.DataFrame(np.tile(design, (24, 1)), columns=names)
    runs = runs.assign(site=np.repeat(range(24), 120), y=(slopes @ design.T).ravel())
    study = osscal.Study(
        field=pd.DataFrame({"site": range(24), "y": y}),
        runs=runs,
        site="site",
        parameters={name: {"range": [0, 1], "prior": "uniform"} for name in names},
        outputs=["y"],
        discrepancy="none",
        noise={"y": 0.1},
    )
    result = osscal.calibrate(study, draws=2000, starts=2)
    # The surrogates are not exactly linear, so the linear answer is reweighted to their posterior.
    linear = stats.multivariate_normal(
        np.linalg.lstsq(slopes, y)[0], 0.01 * np.linalg.inv(slopes.T @ slopes)
    )
    points = linear.rvs(8000, random_state=rng)
    weights = special.softmax(result.log_posterior(points) - linear.logpdf(points))
    mean = weights @ points
    sd, summary = np.sqrt(weights @ (points - mean) ** 2), result.summary()
    error = sd * np.sqrt(1 / summary["ess"] + weights @ weights)
    assert weights @ weights < 1 / 4000
    assert (abs(summary["mean"] - mean) < 4.5 * error).all()
    assert (abs(summary["sd"] - sd) < 4.5 * error / np.sqrt(2)).all()


def test_integrating_over_the_discrepancy_agrees_with_dense_monte_carlo():
    """The simulator is linear, so the reference needs no surrogate: it averages over the prior."""

    def line(x, z, a, b):
        return {"y": a * (1 + np.sin(6 * x))}

    field, runs = synthetic.tables(6, 15, model=line, bias=0.4, noise=0.2)
    study = synthetic.study(field, runs, inputs=["x"], outputs=["y"], parameters={"a": [1, 3]})
    # A chain for each seed, since those of one seed share the error of its integral.
    results = [osscal.calibrate(study, draws=250, chains=1, starts=4, seed=i) for i in range(4)]
    chains = np.concatenate([synthetic.chains_of(each) for each in results])
    unit, x = results[0]._calibration.fitted.bases[0].scale[0], study._data.sites.x[:, 0]
    unit_cube = stats.qmc.Sobol(3, seed=0).random(2**13)
    prior = stats.gamma(1.5, scale=1 / 0.78)
    theta = prior.ppf(unit_cube[:, :1, None] * prior.cdf(5))
    bias, noise = stats.halfcauchy(scale=unit).ppf(unit_cube[:, 1:].T)[:, :, None, None] ** 2
    covariance = bias * np.exp(-(np.subtract.outer(x, x) ** 2) / theta) + noise * np.eye(6)
    precision, log_determinant = np.linalg.inv(covariance), np.linalg.slogdet(covariance)[1]

    def log_density(a):
        r = field.y.to_numpy() - a * (1 + np.sin(6 * field.x.to_numpy()))
        squares = (r[:, :, None] * r[:, None]).reshape(-1, 36) @ precision.reshape(-1, 36).T
        likelihood = np.exp(-(squares + log_determinant) / 2).mean(axis=1)
        return np.log(likelihood) + stats.beta(2, 2, 1, 2).logpdf(a[:, 0])

    assert_matches_quadrature(chains, log_density, [(1, 3)], cells=600)


def test_building(shared):
    inputs = {f"x{table}{i}": f"x{i}" for table in "fc" for i in (1, 2, 3)}
    study = osscal.Study(
        field=shared / "building/DATAFIELD.csv",
        runs=shared / "building/DATACOMP.csv",
        inputs=["x1", "x2", "x3"],
        parameters=["tc1", "tc2", "tc3"],
        outputs=["y"],
        rename={"yf": "y", "yc": "y", **inputs},
    )
    result = osscal.calibrate(study, starts=4)
    assert_sound(result)
    assert (result.summary()["rhat"] <= 1.01).all()
    assert sd_ratios(result)[["tc1", "tc2"]].max() < 0.8  # the tests say little of tc3


@cache
def reference():
    tables = synthetic.tables(10, 20, [1, 2] * 5)
    return tables, osscal.calibrate(synthetic.study(*tables), **QUICK)


# (factor, offset in units of the factor)
affine = st.tuples(
    st.sampled_from([1e-12, -1e-3, 1.0, -7.0, 1e12]), st.sampled_from([0, -3.5, 1e6])
)
COLUMNS = ["x", "z", "a", "b", *OUTPUTS]


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(st.fixed_dictionaries(dict.fromkeys(COLUMNS, affine)), st.integers(0, 1000))
def test_units_origins_and_row_order_change_nothing(maps, shuffle):
    tables, original = reference()
    assert_finds_the_truth(original)
    expected = original.summary()

    def mapped(name, values):
        return maps[name][0] * (values + maps[name][1])

    field, runs = (
        t.assign(**{c: mapped(c, t[c]) for c in COLUMNS if c in t}).sample(
            frac=1, random_state=shuffle
        )
        for t in tables
    )
    ranges = {name: sorted(mapped(name, np.array(ends))) for name, ends in synthetic.RANGES.items()}
    found = osscal.calibrate(synthetic.study(field, runs, parameters=ranges), **QUICK).summary()
    factor, offset = np.array([maps[name] for name in ranges]).T
    error = expected["sd"] * np.sqrt(1 / expected["ess"] + 1 / found["ess"])
    assert (abs(found["mean"] / factor - offset - expected["mean"]) < 4.5 * error).all()
    assert (abs(found["sd"] / abs(factor) - expected["sd"]) < 4.5 * error).all()
