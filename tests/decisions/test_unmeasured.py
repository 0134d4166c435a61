"""Outputs with no tests, and predictions that make their own runs, against the simulator itself."""

import numpy as np
import pandas as pd
import pytest

import osscal
from osscal._cli import main
from unmeasured import Y, assert_is_pushed_through
from untidy import X, calibrated, codes, plane, runs_of, settings_for

SETTINGS = settings_for(Y, 0.05, unmeasured=["peak"], log_outputs=["peak"])


def peak(x, a, b):
    return 500 * np.exp(2 * a * np.sin(5 * x) - b)


def both(x, a, b):
    return {"y": plane(x, a, b), "peak": peak(x, a, b)}


@pytest.fixture(scope="module")
def result():
    return calibrated(SETTINGS, runs_of(both, SETTINGS))


def test_it_changes_no_posterior_and_is_predicted_without_a_bias(result):
    alone = calibrated(plain := settings_for(Y, 0.05), runs_of(plane, plain))
    pd.testing.assert_frame_equal(result.draws, alone.draws)
    table = result.predict(noise=True)
    assert table["bias_unknown"].tolist() == (table["output"] == "peak").tolist()
    assert_is_pushed_through(table[table["bias_unknown"]], result, peak)
    assert set(result.loo()["output"]) == {"y"} and result.study.unmeasured == ("peak",)


def test_a_joint_draw_has_one_set_of_parameters_in_every_output(result):
    drawn, (a, b) = (
        result.predict_draws(draws=1000).xs(1, level="site"),
        result.draws[["a", "b"]].to_numpy().T,
    )
    due = np.corrcoef(plane(X[0], a, b), peak(X[0], a, b))[0, 1]
    assert abs(due) > 0.5 and drawn.corr().iloc[0, 1] == pytest.approx(due, abs=0.06)


def test_it_is_saved_and_reported(result, tmp_path):
    result.save(tmp_path / "saved.npz")
    opened = osscal.load(tmp_path / "saved.npz")
    pd.testing.assert_frame_equal(opened.predict(), result.predict())
    opened.report(tmp_path / "report.html")
    assert "No test measured peak" in (tmp_path / "report.html").read_text()
    assert list(opened.to_datatree()["observed_data"]) == ["y"]
    assert (
        osscal.compare(opened, priors=["regular"], draws=200)
        .results["prior regular"]
        .predict()
        .notna()
        .all(axis=None)
    )


def test_own_runs_serve_far_from_the_tested_sites(result, recwarn):
    table = result.predict(sites={"x": [0.33, 1.6]}, simulator=both, vectorized=True)
    assert_is_pushed_through(table[table["output"] == "y"], result, plane)
    assert_is_pushed_through(table[table["output"] == "peak"], result, peak)
    assert [str(each.message)[-15:] for each in recwarn] == ["[extrapolation]"]


def test_a_file_of_runs_is_resumed_and_serves_other_sites(result, tmp_path):
    calls, out = [], tmp_path / "runs.csv"

    def counted(x, a, b):
        calls.append(x)
        return both(x, a, b)

    first = result.predict(sites={"x": [0.5]}, simulator=counted, out=out)
    result.predict_draws(sites={"x": [0.7]}, simulator=counted, out=out, draws=5)
    made, again = len(calls), result.predict(sites={"x": [0.5]}, simulator=counted, out=out)
    assert len(calls) == made == len(pd.read_csv(out))
    pd.testing.assert_frame_equal(first, again)


def test_a_rough_simulator_gets_more_runs_up_to_the_budget(result):
    def rough(x, a, b):
        return both(x, a, b) | {"y": np.sin(150 * a) * np.sin(90 * b)}

    counts = [
        len(result.simulate({"x": [0.5]}, f, vectorized=True, budget=40)) for f in (both, rough)
    ]
    assert counts[0] == 15 and 15 < counts[1] <= 40


def test_scattered_runs_serve_it_too():
    plan = osscal.Study(**SETTINGS, emulator="joint")
    design = osscal.design(plan, scattered=True, runs=150)
    result = calibrated(SETTINGS, osscal.simulate(plan, design, both, vectorized=True), 1000)
    table = result.predict(sites={"x": [0.33]})
    assert_is_pushed_through(table[table["output"] == "peak"], result, peak)


def test_the_command_finds_the_study_and_keeps_its_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    SETTINGS["field"].to_csv("tests.csv", index=False)
    (tmp_path / "model.py").write_text("def solve(x, a, b):\n    return a + b * x, 7 * x * b\n")
    (tmp_path / "study.toml").write_text(
        'field = "tests.csv"\ninputs = ["x"]\noutputs = ["y"]\nunmeasured = ["peak"]\n'
        "[parameters]\na = [-2, 2]\nb = [-2, 2]\n[simulator]\nfunction = 'model.py:solve'\n"
    )
    assert main(["run", "study.toml", "--out", "results", "--draws", "200", "--no-loo"]) == 0
    monkeypatch.chdir(tmp_path / "results")
    command = ["predict", ".", "--at", "x=4", "--simulate", "--out", "far.csv"]
    assert main([*command, "--draws-out", "far_draws.csv"]) == 0
    mean = pd.read_csv("far.csv").set_index("output")["mean"]["peak"]
    # So few draws are all used, which leaves only the error of the surrogates.
    assert mean == pytest.approx(28 * osscal.load(".").draws["b"].mean(), abs=0.1)
    assert (
        "bias there is unknown" in capsys.readouterr().out
        and len(pd.read_csv("far_runs.csv")) == 16
    )
    (tmp_path / "study.toml").unlink()
    assert main(command) != 0
    assert "study.toml is neither here nor beside" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"unmeasured": ["y"], "log_outputs": []}, "'y' is named in outputs and unmeasured"),
        ({"runs": runs_of(plane, settings_for(Y), 5)}, "peak"),
        ({"runs": runs_of(plane, settings_for(Y), 5).assign(peak=np.nan)}, "no run gives 'peak'"),
    ],
)
def test_mistakes_in_the_study_are_named(changes, message):
    with pytest.raises(osscal.InputError, match=message):
        osscal.Study(**SETTINGS | changes)


def test_mistakes_in_a_prediction_are_named(result):
    with pytest.raises(osscal.InputError, match="give sites"):
        result.predict(simulator=both)
    with pytest.raises(osscal.InputError, match="jobs would apply to a simulator"):
        result.predict(sites={"x": [1]}, jobs=2)
    with pytest.raises(TypeError, match="levle"):
        result.predict(levle=0.9)


def test_another_simulator_is_named_and_its_old_runs_are_not_used(result, tmp_path):
    how = {"sites": {"x": [0.5]}, "out": tmp_path / "runs.csv", "bias": False}
    before = result.predict(simulator=both, **how)["mean"][0]
    with pytest.warns(osscal.CalibrationWarning, match="other values of y.*simulator_changed"):
        after = result.predict(
            simulator=lambda x, a, b: (plane(x, a, b) + 0.1, peak(x, a, b)), **how
        )
    assert after["mean"][0] == pytest.approx(before + 0.1, abs=1e-3)


def test_a_site_that_always_fails_takes_no_further_runs(result):
    def fragile(x, a, b):
        return both(x, a, b) if x < 2 else 1 / 0

    assert len(result.simulate({"x": [0.5, 3]}, fragile)) == 30


def test_an_output_that_runs_lack_near_the_posterior_is_named(result):
    def partly(x, a, b):
        return both(x, a, b) | {"peak": np.where(a < 0.6, np.nan, peak(x, a, b))}

    found = osscal.run(osscal.Study(**SETTINGS), partly, vectorized=True, draws=400, starts=2)
    assert "unmeasured_fails" in codes(found) and "unmeasured_fails" not in codes(result)
