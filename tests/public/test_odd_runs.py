"""One odd value, in a campaign's runs or in the tests, does not ruin the rest."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import osscal

T = np.linspace(1, 8, 8)
NOISE = np.random.default_rng(0).normal(size=8)
QUICK = {"draws": 800, "starts": 3, "vectorized": True}
LINE = {"inputs": ["t"], "outputs": ["y"], "discrepancy": "none", "noise": {"y": 0.1}}
LINE |= {"parameters": {"k": {"range": [0, 4], "prior": "uniform"}}}


def codes(result):
    return {each.code: each.message for each in result.warnings}


def assert_is_least_squares(result, t, y):
    found, sd = result.summary().loc["k"], 0.1 / np.sqrt(t @ t)
    assert abs(found["mean"] - t @ y / (t @ t)) < 0.25 * sd
    assert abs(found["sd"] / sd - 1) < 0.2


def test_a_run_that_underflows_under_a_logarithm():
    y = np.exp(-0.5 * T + 0.1 * NOISE)
    wide = {"parameters": {"k": {"range": [1e-3, 1e3], "prior": "loguniform"}}}
    settings = LINE | wide | {"log_outputs": ["y"], "noise": {"y": "sd"}}
    study = osscal.Study(field={"t": T, "y": y, "sd": 0.1 * y}, **settings)
    result = osscal.run(study, lambda t, k: np.exp(-k * t), **QUICK)
    assert "as far as 0" in codes(result)["runs_set_aside"]
    assert_is_least_squares(result, T, -np.log(y))


@pytest.mark.parametrize("odd", [1e30, -1e30, 1e300, 99999.0])
def test_a_blow_up_is_named_at_once_and_the_rounds_settle(odd, tmp_path):
    y, calls = 1.5 * T + 0.1 * NOISE, []

    def solver(t, k):
        calls.append(len(caught))
        return np.where(k > 3.6, odd, k * t)

    study = osscal.Study(field={"t": T, "y": y}, **LINE)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", osscal.CalibrationWarning)
        result = osscal.run(study, solver, out=tmp_path, **QUICK)
    assert f"as far as {odd:g} (line" in str(caught[0].message)
    assert caught[0].filename == __file__
    assert calls[-1] == 1
    assert result.settled
    assert result.assess(loo=False).verdict.startswith("This answer can be used:")
    assert_is_least_squares(result, T, y)
    assert (pd.read_csv(tmp_path / "runs.csv").y == odd).any()


def test_steep_runs_and_another_unit_are_kept():
    study = osscal.Study(field={"t": T, "y": T}, **LINE)
    for solver in (lambda t, k: t * np.exp(2 * k), lambda t, k: 1e9 * k * t):
        runs = osscal.simulate(study, osscal.design(study), solver)
        assert "runs_set_aside" not in codes(
            osscal.Study(field={"t": T, "y": T}, runs=runs, **LINE)
        )


def test_nists_mgh10_overflows_and_is_not_refused(shared):
    problem = json.loads((shared / "nist" / "problems.json").read_text())["MGH10"]
    settings = {"inputs": ["x"], "outputs": ["y"], "parameters": problem["parameters"]}
    study = osscal.Study(field=shared / "nist" / "MGH10.csv", discrepancy="none", **settings)
    with np.errstate(over="ignore"):
        result = osscal.run(
            study, lambda x, b1, b2, b3: b1 * np.exp(b2 / (x + b3)), budget=40, **QUICK
        )
    assert "runs_set_aside" in codes(result)
    assert np.nanmax(result.study._data.sites.y) < 1e12


def test_a_loggers_code_is_a_gap_in_the_tests():
    y = 1.5 * T + 0.1 * NOISE
    is_read = np.arange(8) % 3 > 0
    field = {"t": T, "y": np.where(is_read, y, -9.99)}
    study = osscal.Study(field=field, failed_values=[-9.99], **LINE)
    assert "3 values under `failed_values` counted as missing: -9.99" in codes(study)["field_gaps"]
    assert_is_least_squares(osscal.run(study, lambda t, k: k * t, **QUICK), T[is_read], y[is_read])
    assert "field_gaps" in codes(
        osscal.Study(field=field, failed_values=[-9.99], log_outputs="y", **LINE)
    )
