"""Runs the manual's tutorials as they are printed."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

from manual import follow


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    sys.modules.pop("ball", None)


def assert_predicts_the_ball(file):
    height = np.array([12, 38])
    truth = np.arccosh(np.exp(0.03 * height)) / np.sqrt(9.81 * 0.03)
    np.testing.assert_allclose(pd.read_csv(file).sort_values("height")["mean"], truth, atol=0.02)


def test_your_own_simulator_and_the_guides_that_go_on_from_it():
    drag = follow("own-simulator.md")["result"].summary().loc["drag"]
    assert drag.q05 < 0.03 < drag.q95 < 0.04
    assert "time (s)" in Path("results/report.html").read_text("utf-8")
    assert_predicts_the_ball("predicted.csv")

    Path("study.toml").write_text('runs = "runs.csv"\n' + Path("study.toml").read_text())
    Path("new.csv").write_text("drop,height\nlow,12\nhigh,38\n")
    follow("campaigns.md", end="## Designs")
    follow("prediction.md", "## With runs at the new site", "## With no runs")
    assert_predicts_the_ball("prediction.csv")


def made_up_welds():
    def diameter(load, current, thickness, tuning):
        return 0.4 * current - 0.8 * load + 0.5 * thickness + 0.1 * tuning

    rng, inputs = np.random.default_rng(0), ["load", "current", "thickness"]
    settings = pd.MultiIndex.from_product([[4, 5.3], [21, 24, 27], [1, 2]], names=inputs)
    field = settings.repeat(10).to_frame(index=False)
    design = qmc.scale(qmc.LatinHypercube(4, seed=rng).random(35), [3.8, 20, 1, 1], [5.5, 28, 2, 8])
    runs = pd.DataFrame(design, columns=[*inputs, "tuning"]).round({"thickness": 0})
    field["diameter"] = rng.normal(diameter(**field, tuning=4), 0.1)
    field.to_csv("field.csv", index=False)
    runs.assign(diameter=diameter(**runs)).to_csv("runs.csv", index=False)
    return diameter(4.5, np.array([22, 24, 26]), 1, 4)


def test_runs_that_you_already_have():
    truth = made_up_welds()
    follow("scattered.md")
    np.testing.assert_allclose(pd.read_csv("diameters.csv")["mean"], truth, atol=0.1)
    assert set(pd.read_csv("both/comparison.csv").analysis) == {"joint", "no discrepancy"}
    assert Path("current.png").exists()
