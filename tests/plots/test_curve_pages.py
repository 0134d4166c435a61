"""What users see of a study with curves: its figures, its report and its commands."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import ConciseDateFormatter
from scipy.stats import qmc

import awkward
import osscal
from osscal import plots
from osscal._cli import main
from osscal.plots._curves import curves_shown

pytestmark = pytest.mark.filterwarnings("ignore::osscal.CalibrationWarning")


def decay(x, t, a):
    return a * x * np.exp(-t)


def tables(sites, repeats=1, points=12):
    rng = np.random.default_rng(0)
    field, runs = (
        pd.MultiIndex.from_product(levels, names=["x", name, "t"]).to_frame(index=False)
        for name, levels in {
            "repeat": [sites, range(repeats), np.linspace(0, 5.5, points)],
            "a": [sites, 1 + 2 * qmc.LatinHypercube(1, seed=0).random(8)[:, 0], np.arange(13) / 2],
        }.items()
    )
    field["y"] = decay(field.x, field.t, 2) * np.exp(0.03 * rng.normal(size=len(field)))
    return field, runs.assign(y=decay(runs.x, runs.t, runs.a), peak=runs.x * runs.a)


def calibrated(field, runs, **settings):
    usual = {"inputs": ["x"], "along": "t", "outputs": ["y"], "parameters": {"a": [1, 3]}}
    return awkward.quick(osscal.Study(field=field, runs=runs, **usual | settings))


@pytest.fixture(scope="module")
def mixed():
    """Two curves at each of three sites, with a limit, and an output of one value."""
    field, runs = tables([1.0, 2.0, 3.0], repeats=2)
    field["y"] = field["y"].astype(object).mask(field.index == 10, "<0.02")
    peaks = pd.DataFrame({"x": [1.0, 2.0, 3.0], "peak": [2.1, 3.9, 6.0]})
    settings = {"outputs": ["y", "peak"], "where": ["t != 5.5"], "units": {"t": "$s", "y": "mV"}}
    return calibrated(pd.concat([field, peaks]), runs, **settings)


@pytest.mark.parametrize("loo", [False, True])
def test_a_panel_has_the_prediction_the_repeats_and_their_residuals(mixed, loo):
    figure = plots.curves(mixed, loo=loo)
    axes, (strip,) = figure.axes[0], figure.axes[0].child_axes
    assert len(figure.axes) == 3
    assert (axes.get_ylabel(), strip.get_xlabel()) == ("y (mV)", "t ($s)")
    mean, alone, first, limit, second = axes.lines
    for line, bias in ((mean, True), (alone, False)):
        table = (mixed.loo if loo else mixed.predict)(bias=bias).query("site == 1 & output == 'y'")
        np.testing.assert_allclose(line.get_ydata(), table.groupby("t")["mean"].mean())
    assert first.get_color() != second.get_color()
    assert (limit.get_marker(), limit.get_xydata().tolist()) == ("v", [[5.0, 0.02]])
    tested = tables([1.0], repeats=2)[0]["y"][12:23]
    np.testing.assert_allclose(strip.lines[-1].get_ydata(), tested - mean.get_ydata())


def test_plots_that_need_one_value_a_site_refuse_a_curve(mixed):
    assert [axes.get_ylabel() for axes in plots.response(mixed).axes] == ["peak"]
    assert [axes.get_xlabel() for axes in plots.discrepancy(mixed).axes] == ["t ($s)", "x", "x"]
    for draw, words in [
        (lambda: plots.response(mixed, outputs=["y"]), "'y' is a curve"),
        (lambda: plots.curves(mixed, groups=["peak"]), "'peak' has one value"),
        (lambda: plots.correlations(mixed), "point by point"),
    ]:
        with pytest.raises(osscal.InputError, match=words):
            draw()


def test_the_report_counts_curves_and_says_what_was_left_out(mixed, tmp_path):
    mixed.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    first_screen = page[: page.index("<nav>")]
    assert "66 points of 6 curves and 3 single values at 3 sites" in first_screen
    assert "6 rows of 75" in first_screen
    assert page.count("Shown are all 6 curves.") == 2
    assert "Correlations" not in page


def test_one_dated_curve_that_spans_decades(tmp_path):
    field, runs = (
        each.assign(t=pd.Timestamp("2024-01-01") + pd.to_timedelta(each.t * 100, "D"))
        for each in tables([1.0])
    )
    result = calibrated(field, runs, log_outputs=["y"], discrepancy="none")
    (axes,) = plots.curves(result, loo=True).axes
    (strip,), loo = axes.child_axes, result.loo()
    assert axes.get_yscale() == "log"
    assert isinstance(strip.xaxis.get_major_formatter(), ConciseDateFormatter)
    np.testing.assert_allclose(strip.lines[-1].get_ydata(), np.log(loo.observed / loo["mean"]))
    np.testing.assert_array_equal(strip.lines[-1].get_xdata(), field.t)
    result.report(tmp_path / "report.html")
    assert "5 stretches of each curve" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_caption_says_how_many_of_many_curves_are_shown():
    field, runs = tables(np.linspace(1, 2, 40), repeats=2)
    study = osscal.Study(
        field=field, runs=runs, inputs=["x"], along="t", outputs=["y"], parameters={"a": [1, 3]}
    )
    assert curves_shown(study._data).startswith("Shown are 32 of 40 panels, with 64 curves")


def test_the_commands_count_curves_and_predict_at_positions(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, table in zip(("field", "runs"), tables([1.0, 2.0]), strict=True):
        table.assign(rig=table.x.map({1: "A", 2: "B"})).to_csv(f"{name}.csv", index=False)
    (tmp_path / "study.toml").write_text(
        'field = "field.csv"\nruns = "runs.csv"\nsite = "rig"\ninputs = ["x"]\nalong = "t"\n'
        'outputs = ["y"]\ndiscrepancy = "none"\nparameters = { a = [1, 3] }'
    )
    assert main(["inspect", "study.toml"]) == 0
    assert "curves: y (24 points of 2 curves), along t" in capsys.readouterr().out
    quick = ["--draws", "100", "--starts", "2", "--hyperparameters", "fixed", "--no-loo"]
    assert main(["calibrate", "study.toml", "--out", "out", *quick]) == 0
    assert re.search("To predict: .* x=VALUE t=VALUE", capsys.readouterr().out)
    counts = json.loads((tmp_path / "out" / "summary.json").read_text())["counts"]
    assert (counts["curves"], counts["points"]) == (2, 24)

    predict = ["predict", "out", "--out", "p.csv", "--at"]
    for _ in range(2):  # the second replaces the first's files
        assert main([*predict, "t=0.5,1", "--draws-out", "d.csv", "--draws", "3"]) == 0
    assert main([*predict, "t=99"]) == 1
    table = pd.read_csv("p.csv")
    assert table["site"].tolist() == ["A", "A", "B", "B"]
    np.testing.assert_allclose(table["mean"], decay(table.x, table.t, 2), rtol=0.05)
    assert list(pd.read_csv("d.csv")) == ["draw", "site", "t", "y"]
