"""Tables as people keep them: with units, notes and summaries, and in other shapes."""

import json
import pickle
import re
from pathlib import Path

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
    assert_same,
    frame,
    halves,
    messages,
    parquet,
    saved,
    study,
    workbook,
)
from osscal import InputError, Study
from osscal._cli import main

UNITS = {"load": "kN", "y": "m/s", "z": "°C"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=[saved, frame, lambda text: workbook(tests=text), parquet])
def kept(request):
    """The same cells in each kind of source."""
    return request.param


@pytest.mark.parametrize("site", ["id", None])
@pytest.mark.parametrize(
    "top",
    [
        HEADER + ",kN,m/s,°C\n",
        HEADER + "[-],[kN],[m/s],(°C)\n",
        HEADER + "Units:,kN,m/s,°C\n",
        "id,Load （kN）,y [m/s],z_(°C)\n",
    ],
)
def test_units_in_a_table_become_labels(kept, top, site):
    found = study(field=kept(top + ROWS), site=site)
    assert_clean(found, site=site)
    assert found.units == UNITS


def test_doubtful_units_are_announced():
    found = study(field=saved(HEADER + ",stone,knots,\n" + ROWS))
    assert_clean(found, "units_assumed")
    assert found.units == {"load": "stone", "y": "knots"}
    assert_clean(study(field=saved(HEADER + ",-,-,-\n" + ROWS)), "units_assumed")


@pytest.mark.parametrize(
    "first", ["F,7,n.m.,n.m.", "F,tbd,tbd,tbd", "F,,n/m,n/m", ",7,m,K", ",7O,m,K", "F,7,9.l,14"]
)
def test_a_first_row_of_data_is_not_taken_for_units(kept, first):
    with pytest.raises(InputError, match="is not a number"):
        study(field=kept(f"{HEADER}{first}\n{ROWS}"))


def test_an_exact_name_beats_one_with_a_unit():
    table = frame(FIELD).assign(**{"y (sd)": 0.1})
    assert_clean(study(field=table))
    assert_clean(study(field=workbook(tests="ID,Load (kN),Y (m),Z (K)\n" + FIELD)))
    with pytest.raises(InputError, match="both stand for 'y'"):
        study(field=table.rename(columns={"y": "y (mean)"}))


def test_a_renamed_column_may_have_a_unit():
    rename = {"v": "y", "T (inlet)": "z"}
    found = study(field=saved("id,load,v (m/s),T (inlet)\n" + ROWS), rename=rename)
    assert_clean(found)
    assert found.units == {"y": "m/s"}


def test_units_of_the_study_file_come_first():
    saved("id,load (kN),y (m/s),z (K)\n" + ROWS, "field.csv")
    saved(RUNS.replace(",k,", ",k [1/s],"), "runs.csv")
    text = f'field = "field.csv"\nruns = "runs.csv"\n{TOML}[units]\ny = "m s⁻¹"\nz = ""\n'
    found = Study.from_toml(saved(text, "study.toml"))
    assert found.units == {"load": "kN", "k": "1/s", "y": "m s⁻¹"}
    assert pickle.loads(pickle.dumps(found)).units == found.units
    with pytest.raises(InputError, match=r"'discrepancy' stands under \[units\]"):
        Study.from_toml(saved(text + 'discrepancy = "none"', "study.toml"))


@pytest.mark.parametrize(
    ("units", "message"), [({"laod": "N"}, "did you mean 'load'"), ({"y": 1}, "must be text")]
)
def test_bad_units(units, message):
    with pytest.raises(InputError, match=message):
        study(units=units)


def test_tables_that_differ_in_units_draw_a_warning():
    field = saved("id,load,y (mW),z (degC)\n" + ROWS, "field.csv")
    runs = saved(RUNS.replace("y,z", "y (MW),z (°C)"), "runs.csv")
    message = messages(study(field=field, runs=runs))["units_differ"]
    assert "'y' is in mW in field.csv and in MW in runs.csv" in message and "'z'" not in message
    first, second = halves()
    parts = [
        saved(first.replace(",y,", ",y (m),"), "a.csv"),
        frame(second.replace(",y,", ",y (s),")),
    ]
    assert_clean(study(runs=parts), "units_differ")


def test_units_reach_the_results_and_their_variants():
    saved(HEADER + ",kN,m/s,°C\n" + ROWS, "field.csv"), saved(RUNS, "runs.csv")
    saved(f'field = "field.csv"\nruns = "runs.csv"\ndiscrepancy = "none"\n{TOML}', "study.toml")
    assert main(["calibrate", "study.toml", "--out", "out", "--draws", "100", "--no-loo"]) == 0
    assert json.loads(Path("out/summary.json").read_text(encoding="utf-8"))["units"] == UNITS
    result = osscal.load("out")
    assert result.study.units == UNITS
    assert result.surrogates.variant(groups=["z"]).study.units == {"load": "kN", "z": "°C"}

    for i, half in enumerate(halves(RUNS.replace(",y,", ",y (ft/s),"))):
        saved(half, f"new_{i}.csv")
    with pytest.warns(osscal.CalibrationWarning) as caught:
        predicted = result.predict("new_*.csv", sites={"file": workbook(s=FIELD), "sheet": "s"})
    assert any("units_differ" in str(each.message) for each in caught)
    pd.testing.assert_frame_equal(predicted, result.predict(frame(RUNS)))


@pytest.mark.parametrize("site", ["id", None])
@pytest.mark.parametrize("note", ["Note: rig moved,,,", "Rig moved after B,,,", "Operator:,Ann,,"])
def test_a_note_is_skipped_and_named(kept, note, site):
    found = study(field=kept(f"{FIELD}\n{note}\n"), site=site)
    assert_clean(found, "notes_skipped", site=site)
    assert note[:8] in messages(found)["notes_skipped"]


def test_a_row_with_nothing_that_is_read_is_named_unless_it_is_blank(kept):
    found = study(field=kept(f"{FIELD}Q7,,,\n"), site=None)
    assert_clean(found, "notes_skipped", site=None)
    assert "'Q7' on" in messages(found)["notes_skipped"]
    assert_clean(study(field=kept(f"{FIELD},,,\n"), site=None), site=None)


@pytest.mark.parametrize("note", ["Rig moved", "Note: a, b, 3, d, e", "Ambient:,21"])
@pytest.mark.parametrize("separator", ",;")
def test_a_note_may_have_any_width(note, separator):
    found = study(field=saved(f"{FIELD}{note}".replace(",", separator)))
    assert_clean(found, "notes_skipped")
    assert "on line 7" in messages(found)["notes_skipped"]


@pytest.mark.parametrize(
    "last", ["F", "F,7", "F,7,9.", "Test 6", "Rig two,7", "Rig two,7,9.l,14", "F,,,", ",N,m,K"]
)
def test_a_broken_row_is_not_taken_for_a_note(last):
    with pytest.raises(InputError, match="line 7"):
        study(field=saved(FIELD + last))


def test_a_test_with_a_wordy_key_and_no_measurements_stays():
    found = study(field=saved(FIELD + "Rig two,7,,\nRig: three,8,,\n"))
    assert {"Rig two", "Rig: three"} < set(found.sites)


@pytest.mark.parametrize("site", ["id", None])
def test_summary_rows_are_left_out_and_named(kept, site):
    summaries = "Mean,3.2,5.26,6.44\nStd. dev.,,1.9,3.94\nMAX,6,8.1,12.3\n"
    found = study(field=kept(FIELD + summaries), site=site)
    assert_clean(found, "summary_rows", site=site)
    assert re.search("left out 3 rows.*'Mean'.*'MAX'", messages(found)["summary_rows"])


def test_means_of_repeats_are_not_tests(kept):
    rows = (f"1,{x},{x + 1.9},2\n2,{x},{x + 2.1},3\nAverage,{x},{x + 2},2.5\n" for x in (1, 2, 3))
    found = study(field=kept("repeat,load,y,z\n" + "".join(rows)), site=None, runs=None)
    assert repr(found).startswith("Study: 6 tests at 3 sites")
    assert "left out 3 rows" in messages(found)["summary_rows"]


def test_a_summary_under_the_runs_is_no_run():
    assert_clean(study(runs=saved(RUNS + "Mean,3.2,2,5.2,6.4\n")), "summary_rows")


def test_a_site_really_called_max_stays():
    field, runs = (saved(t.replace("E,", "Max,"), n) for t, n in [(FIELD, "f"), (RUNS, "r")])
    found = study(field=field, runs=runs)
    assert "Max" in found.sites and len(found._data.sites.u) == 25 and not found.warnings


@pytest.mark.parametrize("site", ["id", None])
def test_a_summary_that_does_not_add_up_is_kept_and_named(site):
    found = study(field=saved(FIELD + "Mean,3.2,5.5,6.0\n"), site=site)
    assert re.search("kept 1 .*'Mean' on line 7", messages(found)["summary_rows"])


def test_a_category_called_max_hides_no_summary():
    text = "fan,repeat,y,z\nmin,1,1,1\nmin,2,3,3\nmin,Mean,2,2\nmax,1,5,5\n"
    found = study(field=saved(text), site=None, inputs=["fan"], runs=None)
    assert any("'Mean' on line 4" in notice.message for notice in found.warnings)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,load,Outputs,\n,,y,z\n" + ROWS, r"two header rows, \w+ (1 and 2|0 and 1)"),
        (frame(FIELD).T.to_csv(header=False), "is transposed.*Transpose"),
        (frame(FIELD).melt(["id", "load"]).to_csv(index=False), "long form.*column 3.*long ="),
    ],
)
@pytest.mark.parametrize("source", [saved, frame, lambda text: workbook(tests=text)])
def test_other_shapes_are_named(source, text, message):
    with pytest.raises(InputError, match=message):
        study(field=source(text))


def test_names_split_over_two_header_rows_are_named():
    with pytest.raises(InputError, match="two header rows, lines 1 and 2"):
        study(field=saved("id,load,T,\n,,in,out\n" + ROWS), outputs=["T_in", "T_out"])


@pytest.mark.parametrize("cell", ["********", "-nan(ind)", "1.#QNAN0", "-1.#IND", "#DIV/0!"])
def test_what_a_solver_writes_on_failure_is_a_failed_run(cell):
    found = study(runs=saved(RUNS.replace("A,1,2.0,3.0", f"A,1,2.0,{cell}")))
    assert_same(found, study(runs=frame(RUNS.replace("A,1,2.0,3.0", "A,1,2.0,"))))
    assert f"{cell!r} for 'y' on line 4" in messages(found)["failed_cells"]
    assert "1 run of 25" in messages(found)["runs_failed"]
    with pytest.raises(InputError, match="line 4, column 'k'"):
        study(runs=saved(RUNS.replace("A,1,2.0", f"A,1,{cell}")))


@pytest.mark.parametrize("top", ["z\n", "z\n,kN,-,m,K\n"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_files_joined_end_to_end(top, mark):
    assert_clean(study(runs=saved("".join(mark + h.replace("z\n", top) for h in halves()))))
