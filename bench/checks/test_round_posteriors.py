"""Rounds on wide ranges end on the simulator's own posterior."""

import numpy as np
import pandas as pd
import pytest

import osscal
from slivers import X, assert_is_right, folded, growth, quantiles_near, rates, run, study_of
from untidy import UNIT, codes, noisy, plane, settings_for


@pytest.mark.parametrize(
    ("model", "truth", "mirror", "options"),
    [
        (rates, (0.3, 2), (2, 0.3), {"ranges": (1e-5, 1e5), "known": False}),
        (folded, (20, 2), (49 / 20, 2), {}),
    ],
    ids=["an exchange", "a fold"],
)
def test_equal_peaks_get_half_of_the_draws_each(model, truth, mirror, options):
    settings = study_of(model, truth, 2e-4, **options)
    result = run(settings, model, seed=3)
    is_first = (result.draws.a > np.sqrt(truth[0] * mirror[0])) == (truth[0] > mirror[0])
    assert result.settled
    assert is_first.mean() == pytest.approx(0.5, abs=0.06)
    assert_is_right(result.draws[is_first], quantiles_near(model, settings, truth))
    assert_is_right(result.draws[~is_first], quantiles_near(model, settings, mirror))


def test_descents_keep_to_constraints_and_whole_numbers_and_go_round_failures():
    asked = []

    def model(x, a, b, n):
        asked.append(pd.DataFrame({"a": a, "b": b, "n": n}))
        return np.where(b > 2.5, np.nan, growth(x, a, b) + np.cos(n * x / 4))

    def at_three(x, a, b):
        return growth(x, a, b) + np.cos(3 * x / 4)

    settings = study_of(at_three, (0.9, 2), 2e-3, constraints=["a * b < 3"])
    settings["parameters"] |= {"n": {"range": [1, 5], "integer": True}}
    result, made = run(settings, model, budget=400), pd.concat(asked)
    assert (made.a * made.b < 3).all()
    assert made.n.dtype.kind == "i"
    assert result.settled
    assert (result.draws.n == 3).all()
    assert_is_right(result.draws, quantiles_near(at_three, settings, (0.9, 2)))


def test_descents_weigh_the_residuals_by_the_errors_of_the_study():
    """Under an offset that all the tests share, only their differences count."""

    def centred(x, a, b):
        return (y := growth(x, a, b)) - y.mean(axis=-1, keepdims=True)

    settings = study_of(growth, (0.9, 2), 1e-3, errors={"offset": {"shared_by": "rig", "sd": 1}})
    y = settings["field"]["y"] + 0.7
    settings["field"] |= {"y": y, "rig": ["A"] * len(X)}
    result, plain = run(settings, growth), settings | {"field": {"y": y - y.mean()}}
    assert result.settled
    assert_is_right(result.draws, quantiles_near(centred, plain, (0.9, 2)))


def test_a_random_simulator_on_wide_ranges():
    rng, settings = np.random.default_rng(0), study_of(growth, (0.9, 2), 0.05, stochastic=True)
    result = run(
        settings, lambda x, a, b: growth(x, a, b) + rng.normal(0, 0.02, len(x)), budget=400
    )
    assert_is_right(result.draws, quantiles_near(growth, settings, (0.9, 2)))


def test_a_rough_simulator_is_not_sent_for_more_runs_and_its_remedy_works():
    rng, x = np.random.default_rng(0), np.linspace(0.1, 1, 8)

    def jittery(x, a):
        return plane(x, a, 0.3) + rng.normal(0, 0.05, len(x))

    settings = settings_for(noisy(plane(x, 0.6, 0.3), 0.05), 0.05, parameters={"a": UNIT})
    said = codes(run(settings, jittery, budget=300))
    assert "stochastic = true" in said["rounds_stalled"]
    assert said.keys().isdisjoint({"budget_spent", "more_runs_needed"})
    assert run(settings | {"stochastic": True}, jittery, budget=300).settled


@pytest.fixture(scope="module")
def needle(tmp_path_factory):
    settings, folder = study_of(growth, (0.9, 2), 1e-3), tmp_path_factory.mktemp("needle")
    return settings, run(settings, growth, out=folder), folder


def test_a_noise_of_a_ten_thousandth_settles_on_seven_decades(needle):
    settings, result, _ = needle
    assert result.settled
    assert "wild_runs" not in codes(result)
    assert_is_right(result.draws, quantiles_near(growth, settings, (0.9, 2)))
    assert ", descents" in str(result.assess(loo=False))


def test_its_runs_and_its_saved_result_give_the_same_posterior(needle, tmp_path):
    settings, result, folder = needle
    again = osscal.calibrate(osscal.Study(**settings, runs=folder / "runs.csv"), draws=1600, seed=1)
    assert_is_right(again.draws, quantiles_near(growth, settings, (0.9, 2)))
    result.save(tmp_path / "saved.npz")
    draws, loaded = result.draws[::100], osscal.load(tmp_path / "saved.npz")
    assert loaded.log_posterior(draws) == pytest.approx(draws["lp"].values, abs=0.02)
    predicted, values = loaded.predict(), growth(X, *result.draws[["a", "b"]].values.T[..., None])
    assert np.abs((predicted["mean"] - values.mean(axis=0)) / values.std(axis=0)).max() < 0.25
    assert predicted["sd"].values == pytest.approx(values.std(axis=0), rel=0.15)


def test_descents_that_are_interrupted_go_on_to_the_same_result(needle, tmp_path):
    settings, whole, folder = needle
    calls, fuses = [], [9, 16]

    def counted(x, a, b):
        if len(calls) in fuses:
            fuses.remove(len(calls))
            raise KeyboardInterrupt
        calls.append(np.column_stack([x, a, b]))
        return growth(x, a, b)

    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            run(settings, counted, out=tmp_path)
    pd.testing.assert_frame_equal(run(settings, counted, out=tmp_path).draws, whole.draws)
    made = pd.read_csv(tmp_path / "runs.csv")
    pd.testing.assert_frame_equal(made, pd.read_csv(folder / "runs.csv"))
    assert sum(map(len, calls)) < len(made) + 10  # but for controls after failures


def test_descents_that_resume_with_another_budget_keep_to_it(tmp_path):
    settings, runs = study_of(rates, (0.3, 2), 1e-3), []

    def interrupted(x, a, b):
        runs.append(len(x) / len(X))
        if sum(runs) > 81:
            raise KeyboardInterrupt
        return rates(x, a, b)

    with pytest.raises(KeyboardInterrupt):
        run(settings, interrupted, out=tmp_path, budget=120)
    result = run(settings, rates, out=tmp_path, budget=130)
    assert result.rounds["runs"].max() <= 130
    assert "runs_repeated" not in codes(result)


def test_a_posterior_in_doubt_does_not_settle_by_being_run_again(tmp_path, monkeypatch):
    monkeypatch.setattr("osscal._analysis.unknowns.ends_in_doubt", lambda *_: True)
    settings = settings_for(noisy(plane(np.linspace(0.1, 1, 8), 0.6, 0.3), 0.05), 0.05)
    assert [run(settings, plane, out=tmp_path, budget=30).settled for _ in range(2)] == [False] * 2
