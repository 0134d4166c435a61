"""`varies_by`, `spread` and `pooling`, as a user meets them."""

import json

import numpy as np
import pandas as pd
import pytest

import osscal
from coupons import TIMES, curves, decay
from osscal._cli import main
from populations import QUICK, WIDE, line, pooled, settings_of, table_of, with_runs


def test_each_site_is_run_where_its_own_specimens_lie():
    rates = {1: 0.4, 2: 1.0, 3: 2.5, 4: 1.5}
    table = pd.DataFrame([(s, s, t) for s in rates for t in TIMES], columns=["coupon", "load", "t"])
    table["y"] = decay(table["load"], table["t"], 2.0, table["coupon"].map(rates))
    study = with_runs(curves(field=table, noise={"y": 0.02}), decay)
    design = osscal.calibrate(study, **QUICK).follow_up(runs=12)
    for load, runs in design.groupby("load"):
        assert (np.abs(runs["rate"] / rates[load] - 1) < 0.04).sum() >= 3
        assert runs["rate"].min() < 0.6 and runs["rate"].max() > 2  # and over the population


def test_a_range_that_cuts_specimens_off_is_named():
    table = table_of(6, 0.5, 0.05)
    highest = (own := (table["y"] - 2 * table["x"]).groupby(table["specimen"]).mean()).idxmax()
    cut = {"range": [-2, own.max() - 0.15], "varies_by": "specimen"}
    result = osscal.calibrate(
        with_runs(settings_of(table, 0.05, parameters={"a": cut, "b": WIDE})), **QUICK
    )
    assert any(f"a[{highest}] on" in each.message for each in result.warnings)


def test_a_study_file_is_calibrated_and_summarised(tmp_path):
    study = with_runs(settings := settings_of(table_of(5, 0.5, 0.1), 0.1))
    settings["field"].to_csv(tmp_path / "field.csv", index=False)
    osscal.simulate(study, osscal.design(study, runs=30), line).to_csv(
        tmp_path / "runs.csv", index=False
    )
    (tmp_path / "study.toml").write_text(
        'field = "field.csv"\nruns = "runs.csv"\ninputs = ["x"]\noutputs = ["y"]\n'
        'discrepancy = "none"\n'
        '[parameters]\nb = [-10, 10]\na = { range = [-10, 10], varies_by = "specimen" }\n'
    )
    out = tmp_path / "out"
    assert not main(
        ["calibrate", str(tmp_path / "study.toml"), "--out", str(out), "--draws", "200"]
    )
    assert list(json.loads((out / "summary.json").read_text())["parameters"])[:4] == [
        "b",
        "a",
        "a.spread",
        "a[0]",
    ]
    assert "specimen" in pd.read_csv(out / "loo.csv")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"varies_by": "specimn"}, "varies_by: .* no column 'specimn'.*'specimen'"),
        ({"varies_by": "y"}, "'y' is measured"),
        ({"varies_by": "gaps"}, "row 5, column 'gaps': the level is missing"),
        ({"varies_by": "two"}, "'two' has 2 levels.*at least 3.*pooling"),
        ({"varies_by": 3}, "varies_by of parameter 'a'"),
        ({"spread": 1}, "spread needs the column"),
        ({"varies_by": "specimen", "spread": 0}, "spread must be above 0"),
        ({"varies_by": "specimen", "spread": 1, "pooling": "none"}, "remove spread"),
        ({"varies_by": "specimen", "pooling": "full"}, "pooling.*'partial'"),
        ({"varies_by": "specimen", "integer": True}, "whole number"),
    ],
)
def test_mistakes_are_named(change, message):
    table = table_of(5, 0.5, 0.1)
    table = table.assign(two=table["specimen"] % 2, gaps=table["specimen"].mask(table.index == 4))
    with pytest.raises(osscal.InputError, match=message):
        osscal.Study(**settings_of(table, parameters={"a": WIDE | change, "b": WIDE}))


def test_repeats_that_differ_by_an_unused_column_name_it_and_the_remedy():
    result = pooled(table_of(6, 0.5, 0.05))
    (notice,) = (each for each in result.warnings if each.code == "repeats_differ_by_column")
    assert 'varies_by = "specimen"' in notice.message and "; a" in notice.message
    assert "batch" not in notice.message and "Do not rely" in result.assess(loo=False).verdict
    alike = curves(parameters={"size": [1, 3], "rate": [0.3, 3]})
    (notice,) = (
        e
        for e in osscal.calibrate(with_runs(alike, decay), **QUICK).warnings
        if "by_column" in e.code
    )
    assert 'varies_by = "coupon"' in notice.message and "; rate" in notice.message
