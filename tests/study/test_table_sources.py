"""Where a table comes from: other formats, sheets of a workbook, and several files."""

import bz2
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import osscal
from clean_tables import (
    FIELD,
    HEADER,
    ROWS,
    RUNS,
    TOML,
    assert_clean,
    frame,
    halves,
    messages,
    saved,
    study,
    workbook,
)
from osscal import InputError, Study


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_other_programs_files():
    Path("runs.bz2").write_bytes(bz2.compress(RUNS.encode(), compresslevel=1))
    assert_clean(study(runs="runs.bz2"))
    assert_clean(study(runs=saved("%" + RUNS.replace(",", "   "))))


def test_a_parquet_index_is_a_column():
    field, runs = (frame(text).assign(id=lambda t: t.id.map(ord)) for text in (FIELD, RUNS))
    field.drop(columns="id").set_axis(pd.RangeIndex(65, 70, name="id")).to_parquet("field.parquet")
    runs.set_index(["id", "k"]).to_parquet("runs.parquet")
    assert_clean(study(field="field.parquet", runs="runs.parquet"), field=field, runs=runs)


def test_tests_and_runs_share_a_workbook():
    book = workbook(runs=RUNS, tests=FIELD)
    assert_clean(study(field=book, runs=book))


def test_runs_given_as_tests_draw_a_warning():
    assert "('k')" in messages(study(field=saved(RUNS)))["field_has_parameters"]


def test_a_sheet_is_chosen_by_name():
    book = workbook(old=FIELD.replace("3.1", "9"), new=FIELD, runs=RUNS)
    assert "several_sheets" in messages(study(field=book))
    text = f'field = {{ file = "../{book}", sheet = "New" }}\nruns = [{{ file = "../{book}" }}]\n'
    assert_clean(Study.from_toml(saved(text + TOML, "inner/study.toml")))


def test_a_hidden_sheet_never_wins_over_a_visible_one():
    old = FIELD.replace("3.1", "9")
    assert_clean(study(field=workbook(["old"], old=old, new=FIELD)))
    book = workbook(["old"], old=FIELD, new=old.replace("load", "lod"))
    with pytest.raises(InputError, match="sheet 'new' has no column 'load'"):
        study(field=book)
    assert_clean(study(field={"file": book, "sheet": "old"}))
    assert_clean(study(field=workbook(["old"], old=FIELD, cover="Rig 2")), "several_sheets")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"file": "book.xlsx", "sheet": "test"}, "no sheet 'test': did you mean 'tests'"),
        ({"file": "book.xlsx", "sheet": 1}, "must be a name"),
        ({"file": "book.xlsx", "shet": "tests"}, "did you mean 'sheet'"),
        ({"sheet": "tests"}, "under 'file'"),
        ({"file": "table.csv", "sheet": "tests"}, "not a workbook"),
        ([], "empty list"),
        (["table.csv", 3], "a list of them, not int"),
        ("day_*.csv", r"day_\*.csv: no file matches"),
    ],
)
def test_bad_sources(source, message):
    workbook(tests=FIELD), saved(FIELD)
    with pytest.raises(InputError, match=message):
        study(field=source)


def test_a_column_may_be_called_file():
    assert_clean(study(field=frame(FIELD).to_dict("list") | {"file": "a.csv"}))


def test_runs_in_several_files_are_read_once_each():
    first, second = halves()
    saved(first, "rig [2]/part_1.csv")
    reordered = frame(second)[["z", "y", "k", "id"]]
    reordered.to_csv("rig [2]/part_2.csv", sep=";", decimal=",", index=False)
    for name in ("~$part_1.csv", ".part_1.csv", "old_part.csv/inner"):
        saved("not a table", f"rig [2]/{name}")
    saved(FIELD, "rig [2]/field.txt")
    text = 'field = "field.txt"\nruns = ["../rig [2]/part_2.csv", "*part*.csv"]\n'
    assert_clean(Study.from_toml(saved(text + TOML, "rig [2]/study.toml")))
    book = workbook(runs=RUNS)
    assert_clean(study(runs=[book, {"file": book, "sheet": "runs"}]))


def test_a_pattern_is_read_in_the_order_of_its_numbers():
    for day, row in zip((1, 2, 9, 10, 11), ROWS.splitlines(), strict=True):
        saved(f"{HEADER}{row}\n", f"day_{day}.csv")
    assert_clean(study(field="day_*.csv", site=None), site=None)


@pytest.mark.parametrize(
    ("pattern", "content"),
    [
        ("{id}/at {load} kN.csv", "y,z\n2.5,3\n"),
        ("{ID}/* {Load (kN)} kN.*", "y;z\n2,5;3\n"),
        ("**/{id}/at?{load} kN.csv", "y z\n2.5 3\n"),
    ],
)
def test_a_pattern_makes_columns_of_the_path(pattern, content):
    for key, load in (("A", "1.5"), ("B", "-2e1")):
        Path(key).mkdir()
        saved(content, f"{key}/at {load} kN.csv")
    data = study(field=pattern, runs=None)._data
    assert (list(data.sites.keys), data.sites.inputs.tolist()) == (["A", "B"], [[1.5], [-20]])
    assert data.tests.y.tolist() == [[2.5, 3]] * 2


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        ("{id}_{load}.csv", "does not fit A_1_2.csv in just one way"),
        ("{id}*2.csv", "in just one way"),
        ("{id}_{load}_{y}.csv", "has a column 'y', which .* also takes from its name"),
        ("{id}_{load}_{load}.csv", "both stand for 'load'"),
        ("{id}_{lode}_2.csv", "no column 'load'"),
        ("{id}-{load}.csv", "no file matches"),
    ],
)
def test_a_path_is_not_read_by_guessing(pattern, message):
    saved("y,z\n2,3\n", "A_1_2.csv")
    with pytest.raises(InputError, match=message):
        study(field=pattern, runs=None)


@pytest.mark.parametrize(
    "content",
    [
        "1.5 2 3\n2.5 NA 4\n",
        "# load (kN), y, z\n1.5 2 3\n2.5 NA 4\n",
        "rate=3;T=160;\nload\ty\t\nkN\tm\t\n1.5 2 3 0 200\n2.5 NA 4 0 200",
        "1,5;2;3\n2,5;;4\n",
        "1,5 2 3\n2,5 NA 4\n",
        "a,b,c\n1.5, 2, 3\n2.5, , 4\n",
    ],
)
def test_the_study_may_name_the_columns(content):
    source = {"file": saved(content), "columns": ["load", "y", "z"]}
    data = study(field=source, site=None, runs=None)._data
    assert data.sites.inputs.tolist() == [[1.5], [2.5]]
    np.testing.assert_array_equal(data.tests.y, [[2, 3], [np.nan, 4]])


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        ("1 2 3\n", [], "has no header.*columns = "),
        ("# load, y, z\n1 2 3\n", [], "1 cells where the header has 3.*columns = "),
        ("1 2\n", ["load", "y", "z"], "no row of 3 cells"),
        ("1 2 3\n4 5 6 7\n", ["load", "y", "z"], "line 2: 4 cells"),
        ("#DIV/0!,2,3\n4,5,6\n", ["load", "y", "z"], "line 1, column 'load'"),
        ("#rate 3 Hz\n#N/A 2 3\n4 5 6\n", ["load", "y", "z"], "line 2, column 'load'"),
        ("1 2 3\n", "load", "must be a list"),
    ],
)
def test_columns_that_do_not_fit_are_refused(content, columns, message):
    with pytest.raises(InputError, match=message):
        study(field={"file": saved(content), "columns": columns}, site=None, runs=None)


def test_the_tests_files_are_a_label():
    for name in ("a", "b", "c"):
        Path("all", name).mkdir(parents=True)
        saved("load,y,z\n1,2,3\n2,3,4\n", f"all/{name}/test.csv")
    varying = {"k": {"range": [0, 1], "varies_by": "file"}}
    found = study(field="all/*/test.csv", site=None, runs=None, parameters=varying)
    assert found._data.tests.levels[0].labels == ("a/test.csv", "b/test.csv", "c/test.csv")
    own = study(field=saved("file,load,y,z\nA,1,2,3\nB,2,3,4\n"), site="file", runs=None)
    assert own.sites == ("A", "B")


def test_braces_that_files_have_in_their_names_are_no_column():
    assert_clean(study(runs=saved(RUNS, "{k}1.csv").replace("1", "*")))


def test_files_may_differ_in_their_decimal_mark():
    parts = [saved("load;y;z\n1,5;2;3\n", "a.csv"), saved("load,y,z\n2.5,2,3\n", "b.csv")]
    found = study(field=parts, site=None, runs=None)
    assert found._data.sites.inputs.tolist() == [[1.5], [2.5]]


def test_a_file_that_exists_is_no_pattern():
    saved("not a table", "runs1.csv")
    assert_clean(study(runs=[saved(RUNS, "runs[1].csv")]))


def test_messages_name_the_file_of_the_row():
    first, second = halves()
    parts = [saved(first, "a.csv"), saved(second + "Q,9,2,1,1\n", "b.csv")]
    assert "first on line 17 of b.csv" in messages(study(runs=parts))["runs_unmatched"]
    saved(second.replace("C,3,1.5", "C,3,"), "b.csv")
    with pytest.raises(InputError, match=r"^b\.csv, line 3, column 'k'"):
        study(runs=parts)


def test_a_design_may_be_in_several_files_and_skips_nothing():
    planned = study(runs=None)
    for i, half in enumerate(halves()):
        saved(half, f"design_{i}.csv")
    extended = osscal.design(planned, runs=6, extend="design_?.csv")
    pd.testing.assert_frame_equal(extended, osscal.design(planned, runs=6, extend=frame(RUNS)))
    with pytest.raises(InputError, match="line 27"):
        osscal.design(planned, runs=6, extend=saved(RUNS + "Note: more to come"))


def test_workbooks_need_no_extra():
    text = (Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8")
    project = tomllib.loads(text)["project"]
    assert "openpyxl>=3.1.5" in project["dependencies"]
    assert "excel" in project["optional-dependencies"]
