"""Reading tests with `where`, `along` and `long`."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest

import osscal
from osscal._study.data import Along
from osscal._study.positions import as_positions, for_users

NAN = np.nan
LONG = {"name": "what", "value": "value"}
FIELD = pd.DataFrame(
    {
        "id": list("AAAABBBB"),
        "x": [1, 1, 1, 1, 2, 2, 2, 2],
        "t": [0, 0.1, 0.2, 0.1 + 0.2] * 2,
        "day": [f"{day:02}.01.2024" for day in range(1, 9)],
        "y": np.arange(1.0, 9),
    }
)


def study(field=FIELD, **changes):
    return osscal.Study(field=field, **{"outputs": ["y"], "parameters": {"a": [0, 2]}} | changes)


def table(text):
    return pd.read_csv(io.StringIO(text.replace(" ", "\n")), dtype=str)


def codes(found):
    return [notice.code for notice in found.warnings]


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ("0.1 <= t <= 0.3", [1, 2, 3, 5, 6, 7]),
        ("t == 0.3", [3, 7]),
        (["id != 'A'", "y / x > 3"], [6, 7]),
        ("'2024-01-02' < day <= '04.01.2024'", [2, 3]),
    ],
)
def test_where_keeps_the_rows_that_meet_it(where, rows):
    found = study(where=where)
    assert found._data.tests.row.tolist() == rows
    assert codes(found) == ["rows_excluded"]
    assert f"{8 - len(rows)} rows of 8" in found.warnings[0].message


@pytest.mark.parametrize("site", ["id", None])
def test_rows_left_out_are_not_judged_and_keep_their_runs_and_their_covariance(site):
    field = table("id,x,y,ok A,1,1,1 B,2,broken,0 C,,inf,0 D,4,4,1")
    runs = pd.DataFrame({"id": list("ABD"), "x": [1, 2, 4]}).merge(
        pd.DataFrame({"a": np.linspace(0, 2, 5), "y": np.linspace(0, 5, 5)}), how="cross"
    )
    errors = {"e": {"covariance": np.diag([1.0, 2, 3, 4])}}
    keys = {"site": site, "inputs": "x", "errors": errors, "discrepancy": "none"}
    found = study(field, runs=runs, where="ok == 1", **keys)
    assert codes(found) == ["rows_excluded"]
    assert found._data.errors[0].covariance.diagonal().tolist() == [1, 4]
    assert found._data.sites.offsets.tolist() == [0, 5, 10]
    with pytest.raises(osscal.InputError, match="row 2, column 'y': 'broken' is not a number"):
        study(field, where="id != 'C'", **keys)


@pytest.mark.parametrize(
    "dates",
    [
        ["2012-01-02", "2012-01-13T12:00"],
        ["2012-01-02T01:00+01:00", "2012-01-13 12:00:00Z"],
        ["02.01.2012", "13.1.2012 12:00"],
        ["2/1/2012", "13/01/2012 12:00"],
        ["1/2/2012", "1/13/2012 12:00 PM"],
        ["2012/01/02", "13 Jan 2012 12:00"],
        pd.to_datetime(["2012-01-02 01:00", "2012-01-13 13:00"]).tz_localize("Etc/GMT-1"),
        np.array(["2012-01-02", "2012-01-13T12"], "datetime64[s]"),
    ],
)
def test_dates_count_days(dates):
    data = study(pd.DataFrame({"t": dates, "y": [1, 2]}), along="t")._data
    assert data.along == Along("t", is_date=True)
    assert data.tests.position.tolist() == as_positions(dates).tolist() == [15341, 15352.5]
    assert str(for_users(data.tests.position, data.along)[1]) == "2012-01-13T12:00:00.000000"


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_typed_dates_in_files(tmp_path, suffix):
    pytest.importorskip("pyarrow")
    field = pd.DataFrame(
        {"t": pd.to_datetime(["1970-01-02 00:00", "1970-01-03 06:00"]), "y": [1, 2]}
    )
    (field.to_excel if suffix == "xlsx" else field.to_parquet)(path := tmp_path / f"f.{suffix}")
    assert study(path, along="t")._data.tests.position.tolist() == [1, 2.25]


@pytest.mark.parametrize(
    ("positions", "curves"),
    [
        ([0, 1, 2, 3, 0, 1, 2], "0000111"),
        ([3, 2, 1, 3, 2, 1], "000111"),
        ([0, 1, 2, 3, 4, 3, 2, 1, 0], "000001111"),
        ([0.1, 1, 2, 3, 0.2, 1.1, 2.1, 3.1], "00001111"),
        ([0, 0, 1, 1, 2, 2, 3], "0101010"),
        ([1, 2, 0, 1, 0, 2], "000111"),
        ([4, 1, 5, 0, 2, 7, 3, 6], "00000000"),
        ([4, 5, 6, 7, 0, 1, 2, 3], "00000000"),
        ([0, 1, 2, 3, 4, 2.5], "000000"),
        ([0, 1, 1, 2, 3, 0, 1, 2, 2, 3], "0000011111"),
    ],
)
def test_repeated_curves_are_told_apart_by_their_order(positions, curves):
    found = study({"t": positions, "y": np.arange(len(curves))}, along="t")
    assert "".join(map(str, found._data.tests.curve)) == curves
    assert (len(found.sites), codes(found)) == (1, [])


def test_a_column_may_tell_the_curves_and_a_drift_stays_within_each():
    field = FIELD.assign(rig=list("ppqqpppp"), peak=[9, 9, 8, 8, 7, 7, 7, 7])
    found = study(
        field,
        site="id",
        along="t",
        curve="rig",
        outputs={"both": ["y", "peak"]},
        log_outputs="both",
        units={"both": "m", "t": "s"},
        components=2,
        errors={"drift": {"along": "t", "outputs": "both"}, "gain": {"scale": "1 + t"}},
    )
    data = pickle.loads(pickle.dumps(found))._data
    assert [(g.name, g.is_curve) for g in data.groups] == [("y", True), ("peak", False)]
    np.testing.assert_array_equal(data.tests.y[:, 1], [9, NAN, 8, NAN, 7, NAN, NAN, NAN])
    drift, gain = data.errors
    assert drift.level.tolist() == data.tests.curve.tolist() == [0, 0, 1, 1, 2, 2, 2, 2]
    assert (drift.levels, drift.shared_by) == (("A (p)", "A (q)", "B"), "")
    assert drift.positions.tolist() == data.tests.position.tolist() == FIELD.t.tolist()
    assert (drift.outputs, gain.outputs, gain.level, data.tests.columns) == (
        ("y",),
        ("y",),
        None,
        (),
    )
    assert (data.log_outputs, data.components) == (("y", "peak"), 1)
    assert found.units == {"t": "s", "y": "m", "peak": "m"}
    assert codes(found) == ["one_value_a_curve"]
    assert repr(found).startswith("Study: 8 points of 3 curves along t at 2 sites, 0 runs")


def test_a_long_table_keeps_its_rows_apart():
    field = table(
        "what,t,value,sd total,0,1,0.1 total,1,<0.5,0.2 note,0,fine, v,1,3,0.3 v,2,NA, life,,7,1"
    )
    found = study(field, along="t", long=LONG | {"sd": "sd"}, outputs=["total", "v", "life"])
    tests = found._data.tests
    assert tests.row.tolist() == [0, 1, 3, 4, 5]
    assert np.argwhere(np.isfinite(tests.y)).tolist() == [[0, 0], [1, 0], [2, 1], [4, 2]]
    assert tests.y[np.isfinite(tests.y)].tolist() == [1, 0.5, 3, 7]
    assert tests.noise_sd[np.isfinite(tests.y)].tolist() == [0.1, 0.2, 0.3, 1]
    assert (np.argwhere(tests.censored).tolist(), tests.curve.tolist()) == ([[1, 0]], [0] * 5)
    assert [group.is_curve for group in found._data.groups] == [True, True, False]
    assert codes(found) == ["names_unused", "field_gaps"]
    assert "gaps in 1 row of 5, first on row 5" in found.warnings[1].message


def test_the_rows_of_a_group_are_joined_in_tests_and_in_runs():
    field = table("x,what,value,sd 1,p,1,.1 1,p,2,.2 2,q,5,.5 1,q,3,.3 1,r,9,.9 1,q,4,.4 2,p,6,.6")
    runs = table("x,a,what,value 1,0,p,1 1,1,p,2 1,1,q,3 1,0,q,4 1,0,r,9 1,1,r,8 2,0,q,5 2,0,p,6")
    keys = {"outputs": {"pair": ["p", "q"], "r": ["r"]}, "long": LONG | {"sd": "sd"}}
    found = study(field, runs=runs, inputs="x", **keys)
    tests, sites = found._data.tests, found._data.sites
    assert (tests.row.tolist(), tests.site.tolist()) == ([0, 1, 2, 4], [0, 0, 1, 0])
    np.testing.assert_array_equal(tests.y, [[1, 3, NAN], [2, 4, NAN], [6, 5, NAN], [NAN, NAN, 9]])
    assert tests.noise_sd[:3, :2].tolist() == [[0.1, 0.3], [0.2, 0.4], [0.6, 0.5]]
    np.testing.assert_array_equal(sites.y, [[1, 4, 9], [2, 3, 8], [6, 5, NAN]])
    assert not {"field_gaps", "runs_failed", "sites_without_runs"} & set(codes(found))


def test_a_study_file_has_the_keys(tmp_path):
    FIELD.assign(what="y").rename(columns={"y": "value"}).to_csv(tmp_path / "f.csv", index=False)
    text = """field = "f.csv"\nalong = "day"\nlong = { name = "what", value = "value" }
        outputs = ["y"]\n[errors.drift]\nalong = "day"\n[parameters]\na = [0, 1]\n"""
    (path := tmp_path / "study.toml").write_text("where = ['x == 2']\n" + text)
    assert osscal.Study.from_toml(path)._data.errors[0].positions[0] == 19727
    path.write_text(text + "where = ['x == 2']")
    with pytest.raises(osscal.InputError, match="'where' stands under"):
        osscal.Study.from_toml(path)


ALONG = {"along": "t"}
MIXED = ALONG | {"field": table("t,y,w 0,1, 1,2, ,,3"), "outputs": ["y", "w"]}
DRIFTING = {"noise": {"y": 0}, "errors": {"e": ALONG}}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"where": "t > 9"}, "no row of the field table meets it"),
        ({"where": "tt > 0"}, "no column 'tt'.*'t'"),
        ({"where": "id == A"}, "'id' holds no numbers"),
        ({"where": "id != 'a'"}, "no row has 'id' at 'a'.*'A'"),
        ({"where": "id < 'B'"}, "== or !="),
        ({"where": "day < 2024-10-10"}, "such as '2024-01-31'"),
        ({"where": "t > 0 and t < 1"}, "each comparison on its own"),
        ({"where": "t = 0"}, "cannot be read"),
        ({"where": "len(t) > 0"}, "cannot be read"),
        ({"constraints": "a == 1"}, "cannot be read"),
        ({"curve": "id"}, "under along"),
        (ALONG | {"inputs": "t"}, "'t' is named in inputs and along"),
        (ALONG | {"emulator": "joint"}, "remove the key emulator"),
        (ALONG | {"site": "id", "inputs": "day"}, "row 2, column 'day'.*out of inputs"),
        (ALONG | {"inputs": ["x", "day"]}, "row 2, column 'day': the input changes along 't'"),
        (ALONG | {"field": table("t,y 0,1 ,2 2,3")}, "row 2, column 't': the position"),
        (ALONG | {"field": table("t,y 0,1 1,1")}, "no output has values that change"),
        (ALONG | {"field": table("t,y 1/1/2020,1 1/2/2020,2")}, "row 2.*day or the month first"),
        (ALONG | {"field": table("t,y 13/1/2020,1 1/13/2020,2")}, "row 2.*has the month first"),
        (ALONG | {"field": table("t,y 1.1.2020,1 30.2.2020,2")}, "row 2.*'30.2.2020' is no date"),
        (ALONG | {"field": table("t,y 1.1.20,1 2.1.20,2")}, "row 1.*four digits"),
        (ALONG | DRIFTING | {"field": table("t,y 0,1 1,2 1,3 2,4")}, "row 3.*its noise is 0"),
        (MIXED | {"errors": {"e": ALONG | {"outputs": "w"}}}, "'w' has one value a site"),
        (MIXED | {"discrepancy_scale": "t"}, "'w' has one value a site"),
        ({"long": {"name": "what"}}, "long lacks 'value'"),
        ({"long": LONG, "field": table("what,value yy,1")}, "no row with 'y'.*'yy'"),
        ({"long": LONG, "field": table("what,values y,1")}, "no column 'value'.*'values'"),
        ({"long": LONG, "field": table("what,value y,1 ,2")}, "row 2, column 'what'"),
        ({"long": LONG, "field": table("what,value z,1 y,oops")}, "row 2, column 'value'"),
        ({"long": LONG, "field": table("what,value y,0"), "log_outputs": "y"}, "column 'value'"),
    ],
)
def test_a_mistake_is_refused_with_its_place(changes, cause):
    with pytest.raises(osscal.InputError, match=cause):
        study(**changes)


def test_a_drift_stands_in_for_noise_on_repeated_curves():
    assert study(**ALONG | DRIFTING)._data.errors[0].levels == ("1 (1)", "1 (2)")
