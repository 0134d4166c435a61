"""A simulator gets each value as the table has it, or as it was written to get it."""

import datetime
import pickle
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import osscal

TABLE = """\
well,fan,fins,power,y
007,TRUE,3,50,1.0
010,FALSE,4,62.5,2.0
"""
INPUTS = {"site": "well", "inputs": ["fan", "fins", "power"]}
PYTHON = [sys.executable, "-S", "-E"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("field.csv").write_text(TABLE)


def study(field="field.csv", **changes):
    return osscal.Study(field=field, **{"parameters": {"k": [1, 2]}, "outputs": ["y"]} | changes)


def outputs(simulator, plan=None, **options):
    """One for each site, and the codes of any warnings."""
    plan = plan or study(**INPUTS)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", osscal.CalibrationWarning)
        runs = osscal.simulate(plan, osscal.design(plan, runs=1), simulator, **options)
    own = [each for each in caught if each.category is osscal.CalibrationWarning]
    return runs.y.tolist(), [str(each.message).rsplit("[")[-1][:-1] for each in own]


def deck(text, solver="print(1)", plan=INPUTS, **keys):
    Path("case.tmpl").write_text(text)
    Path("solver.py").write_text(solver)
    table = {"command": [*PYTHON, "solver.py"], "templates": {"case.inp": "case.tmpl"}}
    return study(**plan, simulator=table | keys)


def written(text, **plan):
    """The first word of each site's deck is a number that no test needs."""
    solver = f"open({str(Path('seen').resolve())!r}, 'a').write(open('case.inp').read()); print(1)"
    Path("seen").unlink(missing_ok=True)
    outputs(None, deck(f"{{k}}|{text}\n", solver, plan or INPUTS))
    return [line.partition("|")[2] for line in Path("seen").read_text().splitlines()]


@pytest.mark.parametrize("source", ["field.csv", "field.xlsx", "frame", "saved"])
def test_a_function_gets_the_tables_values(source):
    frame = pd.read_csv("field.csv", dtype={"well": str})
    frame.to_excel("field.xlsx", index=False)
    plan = study(source if "." in source else frame, **INPUTS)
    plan = pickle.loads(pickle.dumps(plan)) if source == "saved" else plan
    seen = []
    outputs(lambda well, fan, fins, power, k: seen.append((well, fan, fins, power)) or k, plan)
    assert repr(seen) == "[('007', True, 3, 50.0), ('010', False, 4, 62.5)]"


def test_in_a_worker_and_vectorized_too():
    def cooling(well, fan, k):
        return np.where(fan, 2, 1) + 10 * (well == "007")

    assert outputs(cooling, jobs=2) == outputs(cooling, vectorized=True) == ([12, 1], [])


@pytest.mark.parametrize("kind", [pd.Timestamp, datetime.date.fromisoformat, str])
@pytest.mark.parametrize("role", [{"inputs": ["day"]}, {"site": "day", "inputs": ["x"]}])
def test_dates_keep_their_type(kind, role):
    days, seen = [kind("2024-03-01"), kind("2024-11-30")], []
    plan = study({"day": days, "x": [0.5, 1.5], "y": [1, 2]}, **role)
    outputs(lambda day, k: seen.append(day) or k, plan)
    assert repr(seen) == repr(days)


def test_a_date_with_dots_is_text():
    plan = study({"day": ["01.03.2024", "30.11.2024"], "y": [1, 2]}, inputs=["day"])
    assert osscal.design(plan, runs=1).day.tolist() == ["01.03.2024", "30.11.2024"]


def test_designs_and_runs_keep_the_keys():
    Path("field.csv").write_text("well;x;y\n1,10;0,5;1\n2,50;1,5;2\n")
    plan = study(site="well", inputs=["x"])
    design = osscal.design(plan, runs=2)
    for _ in range(2):
        runs = osscal.simulate(plan, design, lambda k: k, out="runs.csv")
        assert list(map(str, runs.well)) == ["1.10", "1.10", "2.50", "2.50"]
    assert pd.read_csv("runs.csv", dtype=str).well.tolist() == ["1.10", "1.10", "2.50", "2.50"]
    new = osscal.design(plan, runs=1, sites={"well": ["009"], "x": [1.0]})
    assert str(new.well[0]) == "009"
    assert not study(site="well", inputs=["x"], runs="runs.csv").sites[2:]


def test_a_design_serves_old_comparisons_and_new_ones():
    design = osscal.design(study(**INPUTS), runs=1)
    for first in (design.well == 7, design.well == "007", design.fan == "True", design.fan):
        assert [bool(each) for each in first] == [True, False]


def test_two_keys_that_are_one_number_are_refused_by_name():
    with pytest.raises(osscal.InputError, match=r"'1\.10' and '1\.1' are one number"):
        study({"well": ["1.1", "1.10"], "x": [1, 2], "y": [1, 2]}, site="well", inputs=["x"])


DEPTHS, ON = {7: 2, 10: 1}, "True"
OFFSETS = pd.DataFrame({"well": [7, 10], "offset": [2, 1]})


def halves(fins, k):
    shape = np.array([fins, 0])
    shape[0] *= 0.5
    return 2 if shape[0] == 1.5 else 1


def annotated(fan: str, k):
    return 2 if fan[:1] == "T" else 1


@pytest.mark.parametrize(
    "simulator",
    [
        lambda fan, k: 2 if fan == "True" else 1,
        lambda fan, k: 2 if fan.startswith("T") else 1,
        lambda well, k: DEPTHS.get(well, 0),
        lambda well, k: 1 + well % 2,
        lambda fins, k: 2 if f"{fins}".split(".")[1] and fins == 3 else 1,
        lambda fins, k: np.array([5 - len(range(fins))]),
        lambda fan, k: 2 if fan == ON else 1,
        lambda well, k: OFFSETS.offset[OFFSETS.well.isin([well])].sum(),
        lambda well, k: {"mesh_7": 2, "mesh_10": 1}[f"mesh_{well}"] if well == 7 else 1,
        lambda fins, k: 2 if np.reciprocal(fins) > 0.3 else 1,
        lambda fins, k: 2 if np.diag([fins]).dtype.kind == "f" and fins == 3 else 1,
        halves,
        annotated,
    ],
)
def test_a_function_written_for_other_forms_keeps_working(simulator):
    assert outputs(simulator) == ([2, 1], [])


def test_other_constants_do_not_bring_the_former_values_back():
    def fresh(well, fan, k):
        options = {"verbose": "true", "shape": (2, 2)}
        return len(options) if str(well)[0] * 2 == "00" and fan is True else 1

    assert outputs(fresh) == ([2, 1], [])


def test_a_deck_gets_the_tables_values():
    assert written("{well} {fan} {fins} {power} {well:2d} mesh_{power}.dat") == [
        "007 TRUE 3 50.0  7 mesh_50.dat",
        "010 FALSE 4 62.5 10 mesh_62.5.dat",
    ]


FORMATS = ["", ":10.5g", ":<10.5g", ":10.4G", ":10.0e", ":010.5g"]
VALUES = [-3.0, 1e-5, 1.234567890123e-5, 50.0, 2e20]


def as_f10_3(field):
    """Fortran's rule: with no point, the last three digits before any exponent are decimals."""
    digits, _, exponent = field[:10].strip().lower().partition("e")
    return float(digits) / (1 if "." in digits else 1000) * 10 ** int(exponent or 0)


@pytest.mark.parametrize("form", FORMATS)
def test_a_real_number_reads_as_itself_in_fortran(form):
    field = {"power": VALUES, "y": range(5)}
    lines = written(f"{{power{form}}}", field=field, inputs=["power"])
    assert not form or {len(line) for line in lines} == {10}
    tolerance = 0.2 if ".0" in form else 1e-3
    np.testing.assert_allclose(list(map(as_f10_3, lines)), VALUES, rtol=tolerance)


@pytest.mark.skipif(
    not shutil.which("gfortran") or sys.platform == "win32", reason="needs gfortran"
)
def test_with_a_real_fortran_reader():
    source = "open(1, file='case.inp')\nread(1, '(F10.3)') x\nprint *, x\nend\n"
    Path("reader.f90").write_text(source)
    subprocess.run(["gfortran", "reader.f90", "-o", "reader"], check=True)
    for form in ("", ":10.5g"):
        plan = {"field": {"power": VALUES, "y": range(5)}, "inputs": ["power"]}
        found, _ = outputs(None, deck(f"{{power{form}}}\n{{k}}", "", plan, command=["./reader"]))
        np.testing.assert_allclose(found, VALUES, rtol=1e-3)

    source = "open(1, file='case.inp')\nread(1, '(I5/F10.3)') n, x\nprint *, n * x\nend\n"
    Path("reader.f90").write_text(source)
    subprocess.run(["gfortran", "reader.f90", "-o", "reader"], check=True)
    Path("field.csv").write_text(TABLE.replace("62.5", "60"))  # both columns are whole
    for form in ("", ":10g"):
        plan = deck(f"{{fins}}\n{{power{form}}}\n{{k}}", "", command=["./reader"])
        assert outputs(None, plan) == ([150, 240], [])


def test_a_solver_written_for_other_forms_keeps_working():
    reads = "fan, power, k = open('case.inp').read().split()\n"
    plan = deck("{fan} {power} {k}", reads + "print(2 if fan == 'True' else 1)")
    assert outputs(None, plan) == ([2, 1], [])
    Path("field.csv").write_text(TABLE.replace("62.5", "60.0"))
    plan = deck("{fan} {power} {k}", reads + "print(int(power))")
    assert outputs(None, plan) == ([50, 60], ["written_as_whole"])


@pytest.mark.parametrize(("form", "is_coarse"), [("10.6f", True), ("10.3E", False)])
def test_rounding_is_judged_on_the_parameters_scale(form, is_coarse):
    wide = {"parameters": {"k": {"range": [1e-9, 1e-2], "prior": "loguniform"}}}
    plan = deck(f"{{k:{form}}}", "print(open('case.inp').read())", INPUTS | wide)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        osscal.simulate(plan, osscal.design(plan, runs=8)[:8])
    assert any("coarse_format" in str(each.message) for each in caught) == is_coarse


def test_fortrans_three_digit_exponent_in_a_table():
    Path("runs.csv").write_text("well,k,y\n7,1.2,0.1234-105\n7,1.4,-0.1234+105\n10,1.2,1\n")
    found = study(**INPUTS, runs="runs.csv")._data.sites.y[:, 0]
    assert found.tolist() == [0.1234e-105, -0.1234e105, 1]
    Path("runs.csv").write_text("well,k,y\n7,1.2,1.5-100\n")
    with pytest.raises(osscal.InputError, match="not a number"):
        study(**INPUTS, runs="runs.csv")
