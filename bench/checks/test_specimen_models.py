"""Specimens together with each other part of the model."""

import numpy as np
import pandas as pd
import pytest

import osscal
from populations import QUICK, WIDE, codes, line, members, pooled, settings_of, table_of, with_runs


def test_an_error_that_follows_the_simulator_follows_the_new_specimen():
    table, errors = table_of(8, 0.4, 0.01), {"gain": {"scale": "model", "sd": 0.4}}
    table["y"] += 4 * (table["specimen"] == 0)
    result = osscal.calibrate(with_runs(settings_of(table, 0.01, errors=errors)), **QUICK)
    sds = result.loo(by="specimen").groupby("specimen")["sd"].mean()
    assert sds.idxmin() == 0


KINDS = {
    "joint": {"emulator": "joint"},
    "a bias": {"discrepancy": "gp"},
    "heavy tails": {"noise_tails": 4},
    "logarithms": {"log_outputs": ["y"], "errors": {"gain": {"scale": "model", "sd": 0.01}}},
    "a constraint": {"constraints": ["a > 0.55"]},
}


@pytest.mark.parametrize("kind", KINDS)
def test_it_goes_with_the_rest_of_the_model(kind):
    table = table_of(6, 0.3, 0.03, x=(0.0, 0.3, 0.6, 1.0))
    ranges = {"a": {"range": [0.1, 3], "varies_by": "specimen"}, "b": [1, 3]}
    settings = settings_of(table, 0.03, parameters=ranges, **KINDS[kind])
    result = osscal.calibrate(with_runs(settings), **QUICK)
    sites = pd.DataFrame({"x": 0.6, "specimen": [*range(6), 6]})
    found, means = result.predict(sites=sites), table.groupby("specimen")["y"].mean() + 0.25
    np.testing.assert_allclose(found["mean"][:6], means, atol=0.06)
    assert found["sd"][:6].max() < 0.04 < 0.1 < found["sd"][6]
    assert result.loo_summary(by="specimen")["rmse"].item() > 0.1
    if kind == "a constraint":
        assert result.predict_draws(sites={"x": [0.0]})["y"].min() > 0.54


def test_a_population_that_is_a_sliver_of_its_range_gets_local_surrogates():
    table = table_of(8, 0.0, 0.02, slopes=0.3).assign(specimen=lambda own: own["batch"])
    wide = {"range": [1e-3, 1e3], "prior": "loguniform", "varies_by": "specimen", "spread": 0.5}
    study = osscal.Study(**settings_of(table, 0.02, parameters={"a": [0, 3], "b": wide}))
    result = osscal.run(study, line, vectorized=True, **QUICK)
    assert result.settled and result._sampled.fitted.regions
    fitted = np.linalg.lstsq(
        np.column_stack([table["x"] ** 0, members(table["specimen"]) * table[["x"]].to_numpy()]),
        table["y"],
    )[0]
    found = result.summary().loc[["a", *(f"b[{s}]" for s in range(4))]]
    assert (np.abs(found["mean"] - fitted) < 0.4 * found["sd"]).all() and found["sd"].max() < 0.02


def test_a_limit_counts_as_one():
    table = table_of(6, 0.3, 0.03)
    table["y"] = table["y"].astype(object).mask(table["specimen"] == 0, ">1.3")
    draws = osscal.calibrate(with_runs(settings_of(table, 0.03)), **QUICK).draws
    assert 1.2 < draws["a[0]"].quantile(0.02) < 1.35 < draws["a[0]"].median()


def test_an_uncertain_input_matches_the_reference_of_pearson_and_york(shared):
    error = {"range": [-4, 4], "prior": "normal", "mean": 0, "sd": 1}
    study = osscal.Study(
        field=shared / "pearson_york" / "field.csv",
        inputs=["x", "x_sd"],
        outputs=["y"],
        noise={"y": "y_sd"},
        parameters={
            "a": WIDE | {"range": [3, 8]},
            "b": WIDE | {"range": [-1, 0]},
            "dx": error | {"varies_by": "test", "pooling": "none"},
        },
        discrepancy="none",
    )
    result = osscal.run(study, lambda x, x_sd, a, b, dx: a + b * (x + x_sd * dx), vectorized=True)
    found = result.summary().loc["b"]
    assert abs(found["mean"] + 0.471) < 0.2 * 0.056 and abs(found["sd"] / 0.056 - 1) < 0.2
    assert "dx" not in result.draws and not result.warnings
    assert result.to_datatree()["posterior"]["dx"].dims == ("chain", "draw", "test")


@pytest.mark.parametrize("noise", [None, 0.02], ids=["unknown", "understated"])
def test_mere_noise_blames_no_column(noise):
    for seed in range(3):
        assert "repeats_differ_by_column" not in codes(pooled(table_of(6, 0.0, 0.1, seed), noise))


def test_with_no_emulator_it_resumes_and_keeps_to_a_budget(tmp_path):
    calls = []

    def counted(x, a, b):
        calls.append(np.size(a))
        return line(x, a, b)

    study = osscal.Study(**settings_of(table_of(4, 0.5, 0.1), 0.1), emulator="none")
    first = osscal.run(study, counted, vectorized=True, out=tmp_path, **QUICK)
    assert sum(calls) == 3 * first.rounds["runs"].item() > 3 * 4 * 400
    calls.clear()
    again = osscal.run(study, counted, vectorized=True, out=tmp_path, **QUICK)
    assert again.draws.equals(first.draws) and not calls
    capped = osscal.run(study, counted, vectorized=True, budget=2000, **QUICK)
    assert "surrogates_used" in codes(capped) and sum(calls) <= 3 * 2000
