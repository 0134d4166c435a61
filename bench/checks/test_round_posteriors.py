"""Rounds on wide ranges end on the simulator's own posterior."""

import numpy as np
import pandas as pd
import pytest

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
