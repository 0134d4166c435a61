"""Runs of curves: a row for each point, lists in a line, or arrays in a DataFrame."""

import csv
import pickle

import numpy as np
import pandas as pd
import pytest

import osscal
from osscal._study.more_runs import has_runs_of, read_second_set, with_runs
from osscal._study.new_sites import read_new_sites
from osscal._study.packed import packed, point_by_point, unpacked

NAN = np.nan
FIELD = pd.DataFrame(
    {
        "x": [1, 1, 1, 1, 2, 2, 2, 2],
        "t": [0, 1, 2, NAN] * 2,
        "y": [0, 1, 2, NAN, 0, 2, 4, NAN],
        "peak": [NAN, NAN, NAN, 1, NAN, NAN, NAN, 2],
    }
)
KEYS = {"along": "t", "inputs": "x", "outputs": ["y", "peak"], "parameters": {"a": [0, 2]}}
LONG = {"name": "what", "value": "value"}


def study(runs, field=FIELD, **changes):
    return osscal.Study(field=field, runs=runs, **KEYS | {"discrepancy": "none"} | changes)


def codes(found):
    return [notice.code for notice in found.warnings]


def arrays(values=(2.0, 0.0, 1 / 3, 1.0, 1.5)):
    """Each run has a grid of its own."""
    grids = [np.linspace(0, 2, 3 + i) for i in range(len(values))]
    pairs = list(zip(values, grids, strict=True))
    rows = [
        {"x": x, "a": a, "t": t, "y": a * x * t, "peak": a * x} for x in (2, 1) for a, t in pairs
    ]
    return pd.DataFrame(rows)


def as_text(runs):
    return runs.assign(t=runs.t.map(packed), y=runs.y.map(packed))


def melted(runs):
    points = point_by_point(runs, ["t", "y"]).assign(what="y", value=lambda own: own.y)
    peaks = runs.assign(t=NAN, what="peak", value=runs.peak)
    return pd.concat([peaks, points])[["x", "a", "t", "what", "value"]]


FORMS = {
    "arrays": lambda runs: runs,
    "lists": lambda runs: runs.assign(t=runs.t.map(list), y=[str(y.tolist()) for y in runs.y]),
    "packed": as_text,
    "points": lambda runs: point_by_point(as_text(runs), ["t", "y"]),
    "shuffled": lambda runs: point_by_point(runs, ["t", "y"]).sample(frac=1, random_state=0),
    "names": melted,
    "two": lambda runs: [as_text(runs[:3]), point_by_point(runs[3:], ["t", "y"])],
}


def check(sites, runs):
    expected = runs.sort_values(["x", "a"])
    assert (2 * sites.u[:, 0]).tolist() == expected.a.tolist()
    assert np.diff(sites.curves.starts).tolist() == expected.t.map(len).tolist()
    assert sites.curves.positions.tolist() == np.concatenate(expected.t.tolist()).tolist()
    assert sites.curves.values[:, 0].tolist() == np.concatenate(expected.y.tolist()).tolist()
    assert np.isnan(sites.curves.values[:, 1]).all()
    np.testing.assert_allclose(sites.y, np.column_stack([expected.peak] * 2))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_curves(form):
    found = study(FORMS[form](arrays()), long=LONG)
    check(pickle.loads(pickle.dumps(found))._data.sites, arrays())
    assert codes(found) == []


@pytest.mark.parametrize("form", ["packed", "points", "names", "arrays"])
def test_files_give_the_same_curves(tmp_path, form):
    runs, path = FORMS[form](arrays()), tmp_path / "runs"
    if form == "arrays":
        pytest.importorskip("pyarrow")
    (runs.to_parquet if form == "arrays" else runs.to_csv)(path)
    check(study(path, long=LONG)._data.sites, arrays())


def test_curves_follow_their_runs_when_more_are_added():
    old, more = study(arrays())._data, arrays([2.0, 0.7, 0.1])
    data = with_runs(old, as_text(more))
    check(data.sites, pd.concat([arrays(), more[more.a < 2]]))
    assert has_runs_of(data.sites, old.sites)
    assert not has_runs_of(old.sites, data.sites)
    check(with_runs(study(None)._data, more).sites, more)
    check(read_new_sites(old, more)[0], more)
    check(read_second_set(old, more)[0], more)


def test_repeats_failures_and_events_among_points():
    a, t = [1] * 9 + [2] * 5, [0, 1, 2, 3, 0, 1, 2, 3, NAN, 0, 1, 1, 2, 3]
    y = [1, 2, 3, 4, 2, 3, 4, 7, NAN, 0, 5, 6, -9999, np.inf]
    keys = {"inputs": [], "outputs": "y", "failed_values": -9999, "log_outputs": "y"}
    found = study({"a": a, "t": t, "y": y}, {"t": [1, 2], "y": [2, 3]}, **keys)
    sites = found._data.sites
    np.testing.assert_array_equal(sites.y[:, 0], [2.5, 4, NAN, 6])
    assert sites.curves.starts.tolist() == [0, 4, 8, 8, 12]
    np.testing.assert_array_equal(sites.curves.values[8:, 0], [NAN, 6, NAN, NAN])
    assert found._data.stochastic
    assert {"runs_infinite", "runs_repeated", "runs_failed"} <= set(codes(found))


def test_a_run_column_tells_runs_apart_unless_it_counts_the_rows():
    runs, field = {"a": 1, "t": [0, 1, 2, 3], "y": [1, 2, 3, 4]}, {"t": [1, 2], "y": [2, 3]}
    for ids, means in (([1, 2, 1, 2], [2, 3]), ([1, 2, 3, 4], [2.5])):
        found = study(runs | {"run": ids}, field, inputs=[], outputs="y")
        assert found._data.sites.y[:, 0].tolist() == means


def test_a_run_need_not_give_what_its_site_never_measured():
    runs = arrays().assign(peak=lambda own: own.peak.where(own.x == 1))
    found = study(runs, FIELD[:-1])
    assert codes(found) == []
    assert read_second_set(found._data, runs)[2] == ()
    assert codes(study(runs)) == ["runs_failed", "sites_without_runs"]


def test_tests_are_compared_with_the_points_and_not_with_the_means():
    t = np.arange(-2.0, 3)
    runs = pd.DataFrame([{"a": a, "t": t, "y": a * t} for a in (0, 0.5, 1, 2)])
    keys = {"inputs": [], "outputs": "y"}
    assert codes(study(runs, {"t": t, "y": t}, **keys)) == []
    assert codes(study(runs, {"t": t, "y": 100 * t}, **keys)) == ["field_outside_runs"]
    assert codes(study(runs, {"t": t, "y": t}, **keys, discrepancy="gp")) == ["few_sites"]


def test_a_run_that_is_set_aside_loses_its_points():
    runs = arrays().assign(run=range(10), failure="")
    runs["y"] = [y + 1e200 * (i == 5) for i, y in enumerate(runs.y)]
    found = study(as_text(runs))
    sites = found._data.sites
    assert np.argwhere(np.isnan(sites.y)).tolist() == [[4, 0]]
    assert np.isnan(sites.curves.values[:, 0]).sum() == 3
    assert "runs_set_aside" in codes(found)


def test_packing_keeps_every_digit():
    assert packed([0, 0.5, 10, NAN, 1e-7, 1 / 3]) == "[0 0.5 10 NA 1e-07 0.3333333333333333]"
    assert (packed(NAN), packed([])) == ("NA", "[]")
    np.testing.assert_array_equal(unpacked("[2.0 1.25 NA]"), [2, 1.25, NAN])
    dates = np.array(["2024-01-31", "2024-02-01T06:00:00.000001"], "datetime64[us]")
    assert packed(dates) == "[2024-01-31 2024-02-01T06:00:00.000001]"
    assert unpacked(packed(dates)).tolist() == dates.tolist()
    runs = pd.DataFrame({"t": [packed(dates), "NA"], "y": ["[1 2]", NAN]})
    assert point_by_point(runs, ["t", "y"]).isna().sum().tolist() == [1, 1]


def test_very_long_cells_of_dates(tmp_path):
    dates = np.datetime64("1970-01-01") + np.arange(20_000)
    y, limit = np.random.default_rng(0).random(len(dates)), csv.field_size_limit()
    lines = ["id,a,t,y", f'"A,1",1,{packed(dates)},{packed(y)}', '"A,1",2,NA,NA', ""]
    (path := tmp_path / "runs.csv").write_text("\n".join(lines))
    field = {"id": "A,1", "t": dates[:3], "y": y[:3]}
    curves = study(path, field, site="id", inputs=[], outputs="y")._data.sites.curves
    assert curves.starts.tolist() == [0, 20_000, 20_000]
    assert (curves.positions == np.arange(20_000)).all()
    assert (curves.values[:, 0] == y).all()
    assert csv.field_size_limit() == limit


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1,1,[0 1 2],[1 2],1", "line 3, column 'y': the list has 2 values for 3 positions"),
        ("1,1,NA,[1 2],1", "line 3, column 'y': the list has 2 values for 0 positions"),
        ("1,1,[0 1],[1 x],1", "line 3, column 'y': 'x' is neither a number"),
        ("1,1,[0 1],[1 2,1", "line 3, column 'y': the list has no closing"),
        ("1,1,[0 1],oops,1", "line 3, column 'y': 'oops' is not a number"),
        ("1,1,[0 1],2,1", "line 3, column 'y': 'y' is a curve"),
        ("1,1,NA,2,1", "line 3, column 'y': 'y' is a curve"),
        ("1,1,[0 NA],[1 2],1", "line 3, column 't': a position is missing"),
        ("1,1,[2024-01-01],[1],1", "line 3, column 't': the tests have numbers"),
        ("1,1,[0 1],[1 2],[1 2]", "line 3, column 'peak': 'peak' changes within this run"),
    ],
)
def test_a_mistaken_run_is_refused_with_its_line(tmp_path, line, cause):
    (path := tmp_path / "runs.csv").write_text(f"x,a,t,y,peak\n1,0,[0 1],[1 2],1\n{line}\n")
    with pytest.raises(osscal.InputError, match=cause):
        study(path)


def test_runs_at_no_site_are_refused():
    with pytest.raises(osscal.InputError, match=r"osscal design`; with `along`, each site"):
        study(arrays().assign(x=1.5))
