"""`osscal.run`, against the simulator's own posterior."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import osscal
import settling
from osscal._analysis.rounds import with_round
from osscal._cli import main
from untidy import (
    UNIT,
    X,
    assert_is_the_posterior,
    codes,
    noisy,
    normal_likelihood,
    plane,
    runs_of,
    settings_for,
)

Y = noisy(plane(X, 0.6, 0.3), 0.05)
SETTINGS = settings_for(Y, 0.05)
QUICK = {"vectorized": True, "draws": 400, "starts": 3}


def run(settings, simulator, **options):
    return osscal.run(osscal.Study(**settings), simulator, **QUICK | options)


def rough(x, a, b):
    return plane(x, a, b) + 0.3 * np.sin(40 * a * b + 9 * x)


def test_a_peak_that_the_opening_design_misses_is_found():
    """The first surrogates see only the lesser peak at a = 0.2."""

    def dip(x, a):
        return x + (0.12 + 3 * (a - 0.2) ** 2) * (1 - np.exp(-(((a - 0.75) / 0.08) ** 2)))

    settings = settings_for(X, 0.05, parameters={"a": UNIT})
    few = pd.DataFrame({"x": X}).merge(pd.DataFrame({"a": np.linspace(0, 0.55, 10)}), how="cross")
    settings["runs"] = few.assign(y=dip(few.x, few.a))
    assert osscal.optimize(osscal.fit(osscal.Study(**settings))).parameters["a"] < 0.5
    result = run(settings, dip, draws=2000)
    assert_is_the_posterior(result, normal_likelihood(dip, X, 0.05), [(0, 1)])


def test_the_error_of_a_round_is_that_of_the_surrogates_that_chose_it():
    settings = SETTINGS | {"runs": runs_of(rough, SETTINGS, 20)}
    before = osscal.calibrate(osscal.Study(**settings), draws=400, starts=3)
    result = run(settings, rough, budget=30)
    added = before.follow_up()[["a", "b"]].drop_duplicates().to_numpy()
    made = result._sampled.data.sites.u[:30]
    assert np.abs(made[:, None] - added).max(axis=2).min(axis=0).max() < 1e-12
    own, believed = normal_likelihood(rough, Y, 0.05)(added), before.log_posterior(added)
    own -= len(X) * np.log(0.05 / before._sampled.fitted.bases[0].scale[0] * np.sqrt(2 * np.pi))
    peak = before.log_posterior(before.optimum.parameters)[0]
    near = np.maximum(own, believed) > max(peak, believed.max()) - 9.21 / 2
    assert result.rounds["error"][1] == pytest.approx((own - believed)[near].std(ddof=1), rel=1e-3)
    assert not result.settled
    assert "30 runs a site was spent" in codes(result)["budget_spent"]


def test_overconfident_surrogates_delay_settling():
    first = with_round((), 20, np.nan, np.nan, claimed=0.2)
    assert not first[-1].looks_settled
    assert with_round(first, 30, error=0.2, moved=0.1, claimed=0.1)[-1].looks_settled
    assert not with_round(first, 30, error=2.0, moved=0.1, claimed=0.1)[-1].looks_settled
    assert not with_round(first, 30, error=0.2, moved=0.4, claimed=0.1)[-1].looks_settled


def test_a_log_scale_a_whole_number_and_a_constraint():
    asked = []

    def model(x, k, n, g):
        asked.append(pd.DataFrame({"k": k, "n": n, "g": g}))
        return np.log1p(x / k) / 3 + 0.3 * g * np.cos(n * x)

    parameters = {
        "k": {"range": [1e-6, 1], "prior": "loguniform"},
        "n": {"range": [1, 6], "prior": "uniform", "integer": True},
        "g": {"value": 2},
    }
    y = noisy(model(X, np.full(8, 1e-3), 3, 2), 0.05)
    settings = settings_for(y, 0.05, parameters=parameters, constraints=["k * n < 0.5"])
    result, made = run(settings, model, draws=2000), pd.concat(asked[1:])
    assert made.n.dtype.kind == "i"
    assert (made.k * made.n < 0.5).all()
    assert result.settled
    assert (result.draws.n == 3).mean() > 0.99
    z = np.linspace(-8, -6, 400)
    squares = sum((own - model(x, np.exp(z), 3, 2)) ** 2 for x, own in zip(X, y, strict=True))
    exact = np.average(z, weights=np.exp(-squares / 0.05**2 / 2))
    assert abs(np.log(result.draws.k).mean() - exact) < 0.2 * np.log(result.draws.k).std()


def test_whole_numbers_alone_are_never_run_twice():
    settings = settings_for(
        np.cos(3 * X), 0.3, parameters={"n": {"range": [1, 6], "integer": True}}
    )
    result = run(settings, lambda x, n: np.cos(n * x))
    assert (result.settled, result.rounds["runs"].max()) == (True, 6)
    assert codes(result).keys().isdisjoint({"budget_spent", "runs_repeated"})


def test_a_random_simulator_takes_runs_until_its_mean_is_known():
    rng = np.random.default_rng(0)
    settings = SETTINGS | {"stochastic": True}
    result = run(settings, lambda x, a, b: rng.normal(plane(x, a, b), 0.05), draws=2000)
    assert result.settled
    assert result.rounds["runs"].iloc[-1] > 30
    centre, sds = settling.by_quadrature(lambda t, a, b: plane(0.1 + 0.9 * t, a, b), Y, 0.05)
    assert (abs(result.summary()["mean"] - centre) < 0.4 * sds).all()


def test_rounds_are_saved_and_failures_are_explained(tmp_path):
    def brittle(x, a, b):
        if a < 0.1:
            raise ValueError("too thin")
        return plane(x, a, b)

    result = run(SETTINGS, brittle, vectorized=False)
    assert "too thin" in codes(result)["runs_failed"]
    result.save(tmp_path / "saved.npz")
    again = osscal.load(tmp_path / "saved.npz")
    pd.testing.assert_frame_equal(again.rounds, result.rounds)
    assert again.settled is True


MODEL = """
import os
import numpy as np

def solve(x, a, b):
    with open("calls.txt", "a") as file:
        file.write(f"{x!r} {a!r} {b!r}\\n")
    if os.path.exists("fuse") and len(open("calls.txt").readlines()) == int(open("fuse").read()):
        os.kill(os.getpid(), 9)
    return a * np.cos(2 * x) + b * (1 + x) + 0.2 * np.sin(9 * a * b + 3 * x)
"""
STUDY = """
field = "field.csv"
runs = "out/runs.csv"
inputs = ["x"]
outputs = ["y"]
discrepancy = "none"
noise = { y = 0.05 }
parameters = { a = [0, 1], b = [0, 1] }
simulator = { function = "model.py:solve" }
"""
COMMAND = ["run", "study.toml", "--out", "out", "--draws", "400", "--starts", "3", "--no-loo"]


def project(folder):
    folder.mkdir()
    SETTINGS["field"].to_csv(folder / "field.csv", index=False)
    (folder / "model.py").write_text(MODEL)
    (folder / "study.toml").write_text(STUDY)
    return folder


def test_the_command_resumes_after_kills_to_the_same_result(tmp_path, monkeypatch, capsys):
    whole, broken = project(tmp_path / "whole"), project(tmp_path / "broken")
    monkeypatch.chdir(whole)
    assert main(COMMAND) == 0
    assert "Round 1: 30 runs a site" in capsys.readouterr().out
    assert "Round by round" in Path("out/report.html").read_text(encoding="utf-8")
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["settled"] is True
    assert [each["runs"] for each in summary["rounds"]][:3] == [20, 30, 50]

    monkeypatch.chdir(broken)
    for fuse in (100, 300):  # in the opening design, and in the second round
        Path("fuse").write_text(str(fuse))
        assert subprocess.run([sys.executable, "-m", "osscal", *COMMAND]).returncode == -9
    for _ in range(2):  # the second call finds nothing to run
        assert main(COMMAND) == 0
        for name in ("runs.csv", "draws.csv"):
            assert Path("out", name).read_bytes() == (whole / "out" / name).read_bytes()
        calls = Path("calls.txt").read_text().splitlines()
        assert len(calls) - len(set(calls)) == 2  # only those that the kills cut short
    assert len(osscal.Study.from_toml("study.toml")._data.sites.u) == len(set(calls))


def test_a_folder_that_no_longer_suits_the_study_is_not_trusted_in_silence(tmp_path):
    keyed = SETTINGS | {"field": SETTINGS["field"].assign(id=range(8)), "site": "id"}
    first = run(keyed, plane, out=tmp_path)
    sharper = run(keyed | {"noise": {"y": 1e-4}}, plane, out=tmp_path)
    assert sharper.rounds["runs"][0] >= first.rounds["runs"].iloc[-1]  # the rounds began anew
    assert "simulator_changed" not in codes(sharper)
    assert "simulator_changed" in codes(run(keyed, rough, out=tmp_path, budget=4))
    with pytest.raises(osscal.InputError, match=r"'x' is not that of the site.*Delete"):
        run(keyed | {"field": keyed["field"].assign(x=X[::-1])}, plane, out=tmp_path)


def test_the_full_analysis_has_the_last_word(monkeypatch):
    monkeypatch.setattr("osscal._analysis.rounds.LARGEST_ERROR", np.inf)
    monkeypatch.setattr("osscal._analysis.rounds.LARGEST_MOVE", np.inf)
    result = run(SETTINGS, lambda x, a, b: rough(x, 9 * a, b) - plane(x, 8 * a, 0), budget=50)
    assert result.rounds["runs"].tolist() == [20, 30, 50]
    assert not result.settled


def test_a_higher_budget_goes_on_from_the_runs_so_far(tmp_path):
    first = run(SETTINGS, rough, budget=30, out=tmp_path)
    kept, planned = pd.read_csv(tmp_path / "runs.csv"), first.follow_up(runs=20)
    second = run(SETTINGS, rough, budget=50, out=tmp_path)
    runs = pd.read_csv(tmp_path / "runs.csv")
    pd.testing.assert_frame_equal(runs[:240], kept)
    np.testing.assert_allclose(runs[240:][["x", "a", "b"]], planned[["x", "a", "b"]])
    assert second.rounds["runs"].tolist() == [15, 25, 30, 50]


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"budget": 3}, "budget"), ({"draws": 0}, "draws"), ({"hyperparameters": "x"}, "hyperp")],
)
def test_a_bad_option_is_refused_before_any_run(options, cause):
    with pytest.raises(osscal.InputError, match=cause):
        run(SETTINGS, pytest.fail, **options)
