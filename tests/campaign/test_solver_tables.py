"""Curves from a command: as a table among all else that it prints, or as JSON."""

import io
import sys

import numpy as np
import pandas as pd
import pytest

import osscal
from osscal._campaign.columns import Columns
from osscal._campaign.outcomes import RunFailure
from osscal._campaign.simulators.printed_table import in_table

PYTHON = [sys.executable, "-S", "-E"]
FIELD = pd.read_csv(io.StringIO("time,y,w,peak\n0,1,1,\n0.5,2,1,\n1,3,2,\n,,,3\n"))
SETTINGS = {"field": FIELD, "along": "time", "parameters": {"a": (1.0, 3.0)}}
STUDY = osscal.Study(**SETTINGS, outputs=["y", "w"], rename={"vd#branch": "w", "Tip gap": "y"})
DESIGN = osscal.design(STUDY, runs=2)
SPICE = """
Circuit: time against y
No. of Data Rows : 3
------------------------------
Index   time     v(1)     y
------------------------------
0\t0.0e+00\t9.0\t1.5e+00\t
1\t5.0e-01\t9.0\t-2.0e+00\t
\f
Index   time     v(1)     y
------------------------------
2\t1.0e+00\t9.0\t3.0e+00\t
\f
          time  against  y
Index   time     v(2)
0\t0.0e+00\t9.0\t
\f
Index   time     vd#branch
0\t0.0e+00\t4.0\t
1\t5.0e-01\t5.0\t
2\t1.0e+00\t6.0\t

Total analysis time (seconds) = 0.001
"""
FORTRAN = """ *** SOLVER 2.1 ***
     TIME   TIP GAP   WALL CLOCK    W
      (S)      (MM)          (S)  (A)
  0.0D+00   1.5D+00   0.1   0.4+001
 Reducing the step size
  0.5D+00-2.0D+00     0.2   0.5+001
 3 warnings were issued
  1.0D+00   3.0D+00   0.3   0.6+001
 Mean       0.8D+00   0.2   0.5+001

 NODE   X   U   V
    9   7   7   7
"""


@pytest.mark.parametrize(
    "text",
    [
        SPICE,
        FORTRAN,
        'Solving\n"","time","y","w","phase"\n1,0,1.5,4,a\n2,.5,-2,5,b\n3,1,3,6,c\ndone, 3, 4\n',
        "\x1b[1mtime;y;w\x1b[0m\n0;1,5;4\n0,5;-2;5\n1;3;6\n",
        "time\tnote\ty\tw\n0\t\t1.5\t4\n0.5\tlate\t-2\t5\n1\t\t3\t6\n",
        "# time (s) y [mm] w\n0 1.5 4\n# 0.2 9 9\n0.5 -2 5\n\n1 3 6\n42\n",
        "| time | y | w |\n|---|---|---|\n| 0 | 1.5 | 4 |\n| 0.5 | -2 | 5 |\n| 1 | 3 | 6 |\n",
        "   time    y  w\n0   0.0  1.5  4\n1   0.5 -2.0  5\n2   1.0  3.0  6\n",
    ],
)
def test_tables_as_solvers_print_them(text):
    found = in_table(text, Columns.of(STUDY._data), "out")
    expected = {"time": [0, 0.5, 1], "y": [1.5, -2, 3], "w": [4, 5, 6]}
    assert {name: own.tolist() for name, own in found.items()} == expected


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("time y w\n0 1 2\n1 ***** 3\n", "'y' is .* on line 3 of out: stars"),
        ("time,y,w\n0,1,2\n1,high,3\n", "'y' is 'high' on line 3"),
        ("time y w\n0 1 2\n1 2", "line 3 of out has 2 cells under a header of 3"),
        ("time y w\n0 1,234 2\n1 1.5 2\n", "both points and commas"),
        ("time y w\n0 1 2\n... ... ...\n9 1 2\n", "rows that were left out"),
        ("time y y\n0 1 2\n", "several columns for 'y'"),
        ("Index v-sweep y\n0 1 2\n", "names 'time' .* map the solver's 'Index', 'v-sweep'"),
    ],
)
def test_a_table_that_cannot_be_trusted_fails_its_run(text, reason):
    with pytest.raises(RunFailure, match=reason):
        in_table(text, Columns.of(STUDY._data), "out")


@pytest.mark.parametrize("patterns", [{"peak": r"PEAK (\S+)"}, {}])
def test_a_deck_gets_the_positions_and_writes_a_table(tmp_path, monkeypatch, patterns):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.py").write_text(
        "print('time y peak')\n"
        "for t in '{time:.2f}'.split(): print(t, {a} * float(t), {a})\n"
        "print('PEAK', 2 * {a})\n"
    )
    table = {"command": [*PYTHON, "-"], "stdin": "case.py", "table": True, "patterns": patterns}
    runs = osscal.simulate(osscal.Study(**SETTINGS, outputs=["y", "peak"], simulator=table), DESIGN)
    assert runs.time.tolist() == [0, 0.5, 1] * 2
    np.testing.assert_array_equal(runs.y, runs.a * runs.time)
    np.testing.assert_array_equal(runs.peak, runs.a * (1 + len(patterns)))


def test_json_with_lists():
    code = """print('{"time": [0, 2], "y": [{a}, null], "w": [1, 2]}')"""
    runs = osscal.simulate(STUDY, DESIGN, [*PYTHON, "-c", code])
    np.testing.assert_array_equal(runs.y, runs.a.where(runs.time == 0))
    with pytest.raises(osscal.OsscalError, match=r"JSON with lists, unless simulator\.table"):
        osscal.simulate(STUDY, DESIGN, [*PYTHON, "-c", "print({a}, 1)"])


@pytest.mark.parametrize(
    ("changes", "entries", "problem"),
    [
        ({"along": None, "field": FIELD[:3]}, {"table": True}, "the study has none"),
        ({}, {"patterns": {"y": "(.*)"}}, "'y' is a curve; set table = true"),
        ({}, {"table": "yes"}, "must be true or false"),
    ],
)
def test_a_way_of_reading_that_cannot_work_is_refused(changes, entries, problem):
    table = {"command": [*PYTHON, "{a}"], **entries}
    with pytest.raises(osscal.InputError, match=problem):
        osscal.simulate(osscal.Study(**SETTINGS | changes, outputs=["y"], simulator=table), DESIGN)


def test_a_table_that_follows_is_no_part_of_the_curve():
    text = "time y w\n0 1.5 4\n1 3 6\n\nsteps calls errors\n2 7 8\n"
    assert in_table(text, Columns.of(STUDY._data), "out")["y"].tolist() == [1.5, 3]


@pytest.mark.parametrize(
    "row", ["0.5 -2 5 *", "* 0.5 -2 5", "0.5 -2 5 (not converged)", "nan -2 5"]
)
def test_a_row_with_a_flag_or_with_no_position_is_not_passed_over(row):
    with pytest.raises(RunFailure, match="line 3 of out"):
        in_table(f"time y w\n0 1.5 4\n{row}\n1 3 6\n", Columns.of(STUDY._data), "out")
