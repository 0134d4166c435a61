"""`emulator = "none"`: the chains call the simulator itself."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import osscal
from direct import SETTINGS, Y, run_directly
from osscal._cli import main
from simulators import stepped
from untidy import X, assert_is_the_posterior, codes, normal_likelihood, settings_for


@pytest.fixture(scope="module")
def result():
    return run_directly(SETTINGS, stepped)


def test_a_rough_simulator_gets_its_own_posterior(result):
    likelihood, draws = normal_likelihood(stepped, Y, 0.05), result.draws
    assert_is_the_posterior(result, likelihood)
    assert np.ptp(draws["lp"] - likelihood(draws[["a", "b"]].values)) < 1e-6
    assert result.settled
    assert set(codes(result)) <= {"separate_modes"}


def test_the_saved_result_predicts_and_reports_without_the_simulator(result, tmp_path):
    result.save(tmp_path / "saved.npz")
    loaded = pickle.loads(pickle.dumps(osscal.load(tmp_path / "saved.npz")))
    table, values = loaded.predict(), stepped(X, *result.draws[["a", "b"]].values.T[..., None])
    assert np.abs((table["mean"] - values.mean(axis=0)) / values.std(axis=0)).max() < 0.3
    assert table["sd"].values == pytest.approx(values.std(axis=0), rel=0.25)
    loaded.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The draws come from the simulator itself" in page
    assert "Round by round" not in page


def test_what_follows_it_does_not_pass_surrogates_off_as_the_simulator(result):
    others = osscal.compare(result, priors=["regular"], draws=200, starts=2)
    assert list(others.results)[:2] == ["joint", "joint by surrogates"]
    with pytest.raises(osscal.InputError, match="would not change them"):
        result.follow_up()


def test_whole_numbers_that_were_run_are_not_kept_again():
    whole = {"n": {"range": [0, 3], "integer": True, "prior": "uniform"}}
    found = run_directly(
        settings_for(np.cos(2 * X), 0.6, parameters=whole), lambda x, n: np.cos(n * x)
    )
    weights = np.exp(-((np.cos(np.arange(4)[:, None] * X) - np.cos(2 * X)) ** 2).sum(axis=1) / 0.72)
    assert np.bincount(found.draws.n.astype(int)) / 1600 == pytest.approx(
        weights / weights.sum(), abs=0.05
    )
    assert "runs_repeated" not in codes(found)


class Counted:
    """It stops, or else gives no value, from so many runs on."""

    def __init__(self, fuse=np.inf, is_away=False):
        self.runs, self.fuse, self.is_away = 0, fuse, is_away

    def __call__(self, x, a, b):
        if self.runs >= self.fuse and not self.is_away:
            raise KeyboardInterrupt
        self.runs += len(x)
        return stepped(x, a, b) + (np.nan if self.runs > self.fuse + len(x) and self.is_away else 0)


def test_it_goes_on_from_where_it_was_stopped(result, tmp_path):
    first, second, third, last = Counted(30_000), Counted(30_000, True), Counted(), Counted()
    with pytest.raises(KeyboardInterrupt):
        run_directly(SETTINGS, first, out=tmp_path)
    with (tmp_path / ".journal").open("ab") as file:
        file.write(bytes(range(40)))  # as a kill may leave it
    with pytest.raises(osscal.OsscalError, match="stopped working"):
        run_directly(SETTINGS, second, out=tmp_path)
    with pytest.raises(osscal.OsscalError, match="stopped working"):
        run_directly(SETTINGS, Counted(-1, True), out=tmp_path)
    for simulator in (third, last):
        pd.testing.assert_frame_equal(
            run_directly(SETTINGS, simulator, out=tmp_path).draws, result.draws
        )
    assert third.runs <= len(X) * result.rounds["runs"].iloc[-1] - 60_000
    assert last.runs == 0


def test_workers_share_the_batches_and_change_nothing(result):
    pd.testing.assert_frame_equal(run_directly(SETTINGS, stepped, jobs=2).draws, result.draws)


def test_what_it_cannot_do_is_refused_with_a_remedy():
    rng = np.random.default_rng(0)
    with pytest.raises(osscal.InputError, match="stochastic = true"):
        run_directly(SETTINGS, lambda x, a, b: rng.normal(stepped(x, a, b), 0.02))
    with pytest.raises(osscal.InputError, match="same outputs every time"):
        osscal.Study(**SETTINGS, emulator="none", stochastic=True)
    with pytest.raises(osscal.InputError, match="only `run` can"):
        osscal.calibrate(pickle.loads(pickle.dumps(osscal.Study(**SETTINGS, emulator="none"))))


STUDY = """
field = "field.csv"
inputs = ["x"]
outputs = ["y"]
discrepancy = "none"
noise = { y = 0.05 }
parameters = { a = [0, 1], b = [0, 1] }
simulator = { function = "model.py:solve", vectorized = true }
"""


def test_the_commands_suggest_it_and_use_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("osscal._cli.run.CHEAP_SECONDS", np.inf)
    SETTINGS["field"].to_csv("field.csv", index=False)
    Path("model.py").write_text("def solve(x, a, b):\n    return a * (1 - x * x) + b * (1 + x)\n")
    for key, name in (("", "on-site"), ('emulator = "none"', "none")):
        Path("study.toml").write_text(key + STUDY)
        for command in ("inspect study.toml", f"run study.toml --out {name} --draws 800 --no-loo"):
            assert main(command.split()) == 0
            assert ('emulator = "none"' in " ".join(capsys.readouterr().out.split())) == (not key)
        assert json.loads(Path(name, "summary.json").read_text())["emulator"] == name
