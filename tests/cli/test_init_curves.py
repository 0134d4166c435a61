"""`osscal init` on curves, long tables, dates and columns of sds."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import osscal
from osscal._cli import main

TIMES = [0, 0.5, 1, 2, 3, 4, 6, 8]


@pytest.fixture
def guessed(tmp_path, monkeypatch, capsys):
    """The keys that lay out the tables, of a study that loads as it is."""
    monkeypatch.chdir(tmp_path)

    def guess(field, runs=None):
        field.to_csv("field.csv", index=False)
        if runs is not None:
            runs.to_csv("runs.csv", index=False)
        assert main(["init", "field.csv", *["--runs", "runs.csv"] * (runs is not None)]) == 0
        assert "needs an edit" not in capsys.readouterr().out
        entries = tomllib.loads(Path("study.toml").read_text(encoding="utf-8"))
        entries |= {key: list(entries[key]) for key in ("outputs", "parameters")}
        return {key: own for key, own in entries.items() if own and key not in ("field", "runs")}

    return guess


def crossed(**levels):
    return pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)


def noisy(values):
    return values * (1 + 0.02 * np.random.default_rng(0).normal(size=len(values)))


@pytest.mark.parametrize("order", [["load", "device", "time"], ["time", "load", "device"]])
def test_curves_with_their_inputs_repeats_and_sds(guessed, order):
    field = crossed(load=[1.5, 2.5], device=["a", "b", "c"], time=TIMES).sort_values(order)
    field = field.assign(flow=noisy(field.load * np.exp(-field.time / 3)), flow_sd=0.1)
    assert guessed(field[field.columns[::-1]]) == {
        "inputs": ["load"],
        "along": "time",
        "curve": "device",
        "outputs": ["flow"],
        "noise": {"flow": "flow_sd"},
    }


def test_growth_curves_with_rs_row_names(guessed):
    field = crossed(Seed=[301, 303, 305], age=[3, 5, 10, 15, 20, 25])
    field = field.assign(rownames=14 * field.index % 17 + field.index, height=noisy(field.age**0.9))
    assert guessed(field) == {"along": "age", "curve": "Seed", "outputs": ["height"]}


def test_a_petab_table(guessed):
    field = crossed(simulationConditionId=["c1", "c2"], time=TIMES, observableId=["p", "q"])
    field["measurement"] = noisy((1 + (field.observableId == "p")) * np.exp(-field.time / 3))
    field["noiseParameters"] = 0.1 * field.measurement
    assert guessed(field) == {
        "site": "simulationConditionId",
        "along": "time",
        "long": {"name": "observableId", "value": "measurement", "sd": "noiseParameters"},
        "outputs": ["p", "q"],
    }


def test_a_dated_record_leaves_out_what_drives_it(guessed):
    days = pd.date_range("2024-01-01", periods=120)
    rain = np.random.default_rng(1).exponential(size=120)
    field = pd.DataFrame({"when": days.strftime("%d.%m.%Y"), "rain": rain})
    field["flow"] = field.rain.ewm(span=20).mean()
    assert guessed(field) == {"along": "when", "outputs": ["flow"]}


@pytest.mark.parametrize("in_lists", [False, True])
def test_runs_of_curves_give_the_parameters_and_a_copied_output(guessed, in_lists):
    field, runs = (
        crossed(x=[1.0, 2.0, 3.0], k=rates, t=TIMES).eval("y = x * exp(-k * t)\npeak = x * k")
        for rates in ([0.33], np.linspace(0.1, 0.5, 9))
    )
    if in_lists:
        runs = runs.groupby(["x", "k", "peak"], as_index=False).agg(lambda own: str(own.to_numpy()))
    found = guessed(field.drop(columns="k"), runs)
    assert found == {"inputs": ["x"], "along": "t", "outputs": ["y", "peak"], "parameters": ["k"]}
    assert len(osscal.Study.from_toml("study.toml").sites) == 3


def test_a_long_table_without_curves_takes_its_names_from_the_runs(guessed):
    runs = crossed(x=[1.0, 2.5, 3.0, 7.0], k=np.linspace(1.1, 2, 9)).eval("p = x * k\nq = x + k")
    field = runs.iloc[4::9].melt("x", ["p", "q"], "what", "amount")
    assert guessed(field, runs) == {
        "inputs": ["x"],
        "long": {"name": "what", "value": "amount"},
        "outputs": ["p", "q"],
        "parameters": ["k"],
    }


def test_a_regular_setting_is_the_input_wherever_it_stands(guessed):
    field = pd.DataFrame({"level": noisy(9 * np.exp(-np.array(TIMES) / 3)), "depth": TIMES})
    assert guessed(field) == {"inputs": ["depth"], "outputs": ["level"]}
    assert '# along = "depth"' in Path("study.toml").read_text()


def separate_tests():
    x, z = np.linspace(1, 2, 120), np.random.default_rng(2).uniform(size=120)
    yield pd.DataFrame({"x": x, "z": z, "y": 4 * x + z}), ["x", "z"]
    design = crossed(species=["oak", "ash"], dose=TIMES)
    yield design.assign(y=noisy(1 + design.dose)), ["species", "dose"]
    design = crossed(heat=[20.5, 40.5], time=TIMES).rename_axis("test").reset_index()
    yield design.assign(y=noisy(design.heat + design.time)), ["heat", "time"]


@pytest.mark.parametrize(("field", "inputs"), list(separate_tests()))
def test_sorted_tests_are_no_curves(guessed, field, inputs):
    found = guessed(field)
    assert (found["inputs"], found["outputs"]) == (inputs, ["y"])
    assert not {"along", "long"} & set(found)


def test_a_file_for_each_curve(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for load in (1.5, 2, 4):
        curve = pd.DataFrame({"time": TIMES, "y": noisy(load * np.exp(-np.array(TIMES) / 3))})
        curve.to_csv(f"at_{load}kN.csv", index=False, header=False)
    assert main(["init", "at_{load}kN.csv"]) == 1
    assert "after --columns" in capsys.readouterr().err
    assert main(["init", "at_{load}kN.csv", "--columns", "time", "y"]) == 0
    entries = tomllib.loads(Path("study.toml").read_text(encoding="utf-8"))
    assert [entries[key] for key in ("field", "inputs", "along")] == [
        {"file": "at_{load}kN.csv", "columns": ["time", "y"]},
        ["load"],
        "time",
    ]
