"""`emulator = "none"`: the chains call the simulator itself."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import osscal
from osscal._cli import main
from osscal._inference.exploring import Explored
from slivers import assert_is_right, growth, quantiles_near, rates, study_of
from untidy import UNIT, X, assert_is_the_posterior, codes, noisy, normal_likelihood, settings_for

QUICK = {"vectorized": True, "draws": 1600}


def run(settings, model, **options):
    return osscal.run(osscal.Study(**settings, emulator="none"), model, **QUICK | options)


def stepped(x, a, b):
    """No smooth surrogate follows it."""
    return np.floor(40 * a) / 40 * np.cos(2 * x) + b * (1 + x) + 0.05 * np.sin(150 * a * x)


Y = noisy(stepped(X, 0.6, 0.3), 0.05)
SETTINGS = settings_for(Y, 0.05)


@pytest.fixture(scope="module")
def result():
    return run(SETTINGS, stepped)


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


def test_wide_ranges_with_unknown_noise():
    settings = study_of(growth, (0.9, 2), 1e-3, known=False)
    assert_is_right(run(settings, growth).draws, quantiles_near(growth, settings, (0.9, 2)))


@pytest.mark.parametrize(("found", "known"), [((0.3, 2), True), ((1e-3, 30), False)])
def test_tempering_finds_the_peaks_that_descents_miss(monkeypatch, found, known):
    """They are made to find one of two, or only a plateau."""
    peak = (np.log10([found]) + 4) / 7
    monkeypatch.setattr("osscal._running.job.explore", lambda *_: Explored(peak, peak, 1.0))
    settings = study_of(rates, (0.3, 2), 2e-3, known=known)
    draws = run(settings, rates).draws
    assert (draws.a < draws.b).mean() == pytest.approx(0.5, abs=0.06)
    assert_is_right(draws[draws.a > draws.b], quantiles_near(rates, settings, (2, 0.3)))


def test_a_bias_and_an_error_term_give_what_exact_surrogates_give():
    def line(x, a, b):
        return a * x + b * x**2

    y = noisy(line(X, 0.6, 0.3) + 0.1 * np.sin(5 * X), 0.02)
    settings = settings_for(y, discrepancy="gp", errors={"gain": {"sd": 0.02, "scale": "model"}})
    ours = run(settings, line).summary()
    theirs = osscal.run(osscal.Study(**settings), line, **QUICK).summary()
    assert np.abs((ours["mean"] - theirs["mean"]) / theirs["sd"]).max() < 0.2
    assert ours["sd"].values == pytest.approx(theirs["sd"].values, rel=0.15)


@pytest.mark.parametrize("tails", [None, 4])
def test_curves_with_a_gap(tails):
    def decay(x, t, a):
        return x * np.exp(-a * t)

    field = pd.DataFrame({"x": [1.0, 2.0]}).merge(pd.DataFrame({"t": np.arange(12) / 3}), "cross")
    field = field.assign(y=noisy(decay(field.x, field.t, 0.6), 0.05)).drop(index=5)
    settings = SETTINGS | {"field": field, "along": "t", "noise": {"y": 0.05}, "noise_tails": tails}
    found = run(settings | {"parameters": {"a": UNIT}}, decay, draws=800)
    noise = stats.t(tails, scale=0.05) if tails else stats.norm(scale=0.05)
    x, t, y = field.values.T
    assert_is_the_posterior(found, lambda u: noise.logpdf(y - decay(x, t, u)).sum(axis=1), [(0, 1)])
    assert len(found.loo()) == len(field)


@pytest.mark.parametrize("end", [0.1, 3.0])
def test_a_run_gains_nothing_by_ending_early(end):
    def cut(x, t, a):
        return np.where((a > 0.4) & (t > end), np.nan, x * np.exp(-a * t))

    field = pd.DataFrame({"x": [1.0, 2.0]}).merge(pd.DataFrame({"t": np.arange(12) / 3}), "cross")
    field["y"] = noisy(field.x * np.exp(-0.4 * field.t), 0.05, seed=1)
    settings = SETTINGS | {"field": field, "along": "t", "noise": {"y": 0.05}}
    found, (x, t, y) = run(settings | {"parameters": {"a": UNIT}}, cut), field.values.T
    grid = np.linspace(0.3, 0.4 if end < 1 else 0.5, 500)
    weights = np.exp(-((y - x * np.exp(-grid[:, None] * t)) ** 2).sum(axis=1) / 0.005)
    assert abs(found.draws.a.mean() - np.average(grid, weights=weights)) < 0.3 * found.draws.a.std()


def test_failures_by_chance_cost_only_their_points():
    rng = np.random.default_rng(0)
    found = run(
        SETTINGS, lambda x, a, b: np.where(rng.random(len(x)) < 0.03, np.nan, stepped(x, a, b))
    )
    assert_is_the_posterior(found, normal_likelihood(stepped, Y, 0.05))


def test_whole_numbers_that_were_run_are_not_kept_again():
    whole = {"n": {"range": [0, 3], "integer": True, "prior": "uniform"}}
    found = run(settings_for(np.cos(2 * X), 0.6, parameters=whole), lambda x, n: np.cos(n * x))
    weights = np.exp(-((np.cos(np.arange(4)[:, None] * X) - np.cos(2 * X)) ** 2).sum(axis=1) / 0.72)
    assert np.bincount(found.draws.n.astype(int)) / 1600 == pytest.approx(
        weights / weights.sum(), abs=0.05
    )
    assert "runs_repeated" not in codes(found)


def test_values_at_which_it_fails_are_ruled_out_and_named():
    def brittle(x, a, b):
        return np.where((b > 0.3) & (x > 0.9), np.nan, stepped(x, a, b))

    found = run(SETTINGS, brittle)
    assert_is_the_posterior(found, normal_likelihood(stepped, Y, 0.05), [(0, 1), (0, 0.3)])
    assert "cut off" in codes(found)["posterior_meets_failures"]
    assert "posterior_meets_failures" not in codes(
        run(SETTINGS | {"constraints": ["b <= 0.3"]}, brittle)
    )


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
        run(SETTINGS, first, out=tmp_path)
    with (tmp_path / ".journal").open("ab") as file:
        file.write(bytes(range(40)))  # as a kill may leave it
    with pytest.raises(osscal.OsscalError, match="stopped working"):
        run(SETTINGS, second, out=tmp_path)
    with pytest.raises(osscal.OsscalError, match="stopped working"):
        run(SETTINGS, Counted(-1, True), out=tmp_path)
    for simulator in (third, last):
        pd.testing.assert_frame_equal(run(SETTINGS, simulator, out=tmp_path).draws, result.draws)
    assert third.runs <= len(X) * result.rounds["runs"].iloc[-1] - 60_000
    assert last.runs == 0


def test_workers_share_the_batches_and_change_nothing(result):
    pd.testing.assert_frame_equal(run(SETTINGS, stepped, jobs=2).draws, result.draws)


@pytest.mark.parametrize(("budget", "why"), [(300, "is too small"), (13_000, "ran out")])
def test_a_budget_caps_the_calls_and_leaves_the_answer_to_surrogates(budget, why):
    settings, calls = study_of(growth, (0.9, 2), 1e-3), []

    def counted(x, a, b):
        calls.append(len(x))
        return growth(x, a, b)

    found = run(settings, counted, budget=budget)
    assert sum(calls) <= 12 * budget + 10  # but for controls after failures
    assert why in codes(found)["surrogates_used"]
    assert_is_right(found.draws, quantiles_near(growth, settings, (0.9, 2)))


def test_what_it_cannot_do_is_refused_with_a_remedy():
    rng = np.random.default_rng(0)
    with pytest.raises(osscal.InputError, match="stochastic = true"):
        run(SETTINGS, lambda x, a, b: rng.normal(stepped(x, a, b), 0.02))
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
