"""Runs that cannot support the answer are named: missing, failed, wild or too few."""

import numpy as np
import pytest
from scipy.stats import qmc

import osscal
from untidy import (
    X,
    assert_is_the_posterior,
    at_every_site,
    calibrated,
    codes,
    noisy,
    normal_likelihood,
    plane,
    settings_for,
)

Y = noisy(plane(X, 0.8, 0.75), 0.03)
SETTINGS = settings_for(Y, 0.03)
CUBE = qmc.LatinHypercube(2, seed=1).random(60)
LINE = np.linspace(0, 1, 6)


@pytest.mark.parametrize(
    ("points", "fails"),
    [
        (CUBE, lambda runs: runs.a > 0.55),
        (CUBE, lambda runs: np.hypot(runs.a - 0.8, runs.b - 0.75) < 0.25),
        (CUBE[CUBE.sum(axis=1) < 1.1], None),
        (np.r_[np.c_[LINE, 0 * LINE + 0.45], np.c_[0 * LINE + 0.45, LINE]], None),
    ],
    ids=["a region fails", "a hole fails", "constrained runs", "one at a time"],
)
def test_a_posterior_where_there_are_no_good_runs(points, fails):
    runs = at_every_site(plane, points)
    result = calibrated(SETTINGS, runs.assign(y=runs.y.mask(fails(runs))) if fails else runs, 400)
    message = codes(result)["posterior_beyond_runs"]
    assert ("the runs failed" if fails else "no run was made") in message
    low, high = (float(word.strip(",")) for word in message.split("a from ")[1].split()[:3:2])
    assert low < result.summary()["mean"].a < high


def test_a_follow_up_keeps_away_from_failures_and_a_constraint_gives_the_right_posterior():
    def ridge(x, a, b):
        return np.where(a < 0.5, (a + b) * np.sqrt(x), np.nan)

    y = noisy(1.2 * np.sqrt(X), 0.05)
    settings, runs = settings_for(y, 0.05), at_every_site(ridge, CUBE)
    result = calibrated(settings, runs, 400)
    assert (result.draws.a > 0.5).mean() > 0.5
    assert result.follow_up().a.max() < 0.6
    result = calibrated(settings | {"constraints": ["a < 0.5"]}, runs)
    likelihood = normal_likelihood(ridge, y, 0.05)
    assert_is_the_posterior(result, likelihood, [(0, 0.5), (0, 1)])
    assert "posterior_beyond_runs" not in codes(result)


def test_sound_runs_with_scattered_failures_draw_no_alarm():
    runs = at_every_site(plane, CUBE)
    runs.loc[np.random.default_rng(0).random(len(runs)) < 0.2, "y"] = np.nan
    assert set(codes(calibrated(SETTINGS, runs))) == {"runs_failed"}


@pytest.mark.parametrize(
    ("rows", "values"),
    [
        ([70], 1e20),
        (range(5, 480, 60), -9999),
        (range(0, 480, 3), -99),
        (np.flatnonzero(np.tile(CUBE[:, 0] < 0.6, 8)), -9999),
        ([3, 100, 222], [1e8, -3e15, 2e30]),
    ],
    ids=["one", "one a site", "a third", "a region", "blow-ups"],
)
def test_wild_runs_are_named_and_kept_until_they_are_listed(rows, values):
    runs = at_every_site(plane, CUBE)
    runs.loc[list(rows), "y"] = values
    study = osscal.Study(**SETTINGS, runs=runs)
    assert f"in {len(rows)} run" in codes(study)["wild_runs"]
    assert any(f"row {row + 1}" in codes(study)["wild_runs"] for row in rows)
    assert np.isfinite(study._data.sites.y).all()
    study = osscal.Study(
        **SETTINGS, runs=runs, failed_values=np.unique(np.float32(values)).tolist()
    )
    assert "wild_runs" not in codes(study)
    assert np.isnan(study._data.sites.y).sum() == len(rows)


def test_failed_values_give_the_right_posterior():
    runs = at_every_site(plane, CUBE)
    runs.loc[5::37, "y"] = -9999
    result = calibrated(SETTINGS | {"failed_values": [-9999]}, runs)
    assert_is_the_posterior(result, normal_likelihood(plane, Y, 0.03))
    assert abs(result.predict(runs.assign(x=runs.x - 1e-3))["mean"] - Y).max() < 0.15


@pytest.mark.parametrize(
    "simulator",
    [
        lambda x, a, b: plane(x, a, b) + 50 * (a > 0.9),
        lambda x, a, b: plane(x, a, b) + 5000 * (a + b > 1.6),
        lambda x, a, b: plane(x, a, b) + 30 * x * (a == a.max()),
        lambda x, a, b: np.where(a < 0.2, 0, 50 + plane(x, a, b)),
        lambda x, a, b: np.exp(25 * a * x),
        lambda x, a, b: np.maximum(a * x - 0.4, 0) + 1e-9 * b,
    ],
    ids=["jump", "vast jump", "jump in a corner", "stall", "steep", "threshold"],
)
def test_a_real_jump_is_not_wild(simulator):
    assert "wild_runs" not in codes(osscal.Study(**SETTINGS, runs=at_every_site(simulator, CUBE)))


def test_small_errors_at_many_sites_add_up_to_an_alarm():
    def wavy(x, a, b):
        return np.sin(4 * a + 5 * x) + np.sin(3 * b * (1 + x))

    x = np.linspace(0, 1, 120)
    y = noisy(wavy(x, 0.6, 0.4), 0.1)
    few, many = (
        calibrated(settings_for(y, 0.1, x), at_every_site(wavy, CUBE[:n], x), 400) for n in (16, 60)
    )
    assessment = few.assess(loo=False)
    assert assessment.surrogate_share < 0.1
    assert "may be wrong" in codes(few)["more_runs_needed"]
    assert "more_runs_needed" not in codes(many)

    # Against brute force: draw the surrogates' errors, and see the log-likelihood move.
    model, u = few._cache.models[0], few._sampled.inference.pooled[::10]
    moments, changes = model.moments(u, few._resources), []
    r, total = model.mean - moments.mean, model.noise + moments.variance
    for seed in range(200):
        errors = noisy(0 * r, np.sqrt(moments.variance), seed)
        changes.append(((r**2 - (r - errors) ** 2) / total).sum(axis=1) / 2)
    expected = np.sqrt(np.var(changes, axis=0).mean())
    assert assessment.log_likelihood_error == pytest.approx(expected, rel=0.1)


def test_one_stray_group_among_three_is_the_only_one_blamed():
    def simulator(x, a, b):
        return {
            "first": 2 * a * np.cos(9 * x),
            "second": 2 * b * np.sin(8 * x),
            "stray": 6 * a * np.sin(11 * x) + 7 * b * np.cos(10 * x),
        }

    x = np.linspace(0, 1, 30)
    tests = simulator(x, 0.75, 0.25) | {"stray": simulator(x, 0.45, 0.55)["stray"]}
    field = {name: noisy(y, 0.04, seed) for seed, (name, y) in enumerate(tests.items())} | {"x": x}
    runs = at_every_site(plane, CUBE[:20], x)
    settings = settings_for(x, x=x, field=field, outputs=list(tests), discrepancy="gp")
    result = calibrated(
        settings, runs.assign(**simulator(runs.x, runs.a, runs.b)), 400, hyperparameters="fixed"
    )
    assert result.assess(loo=False).groups["conflict"].tolist() == [False, False, True]


@pytest.mark.parametrize("seed", range(4))
def test_a_constraint_on_runs_that_fill_the_ranges_draws_no_alarm(seed):
    settings = settings_for(noisy(plane(X, 0.2, 0.15), 0.03), 0.03, constraints=["a + b < 0.5"])
    runs = at_every_site(plane, qmc.LatinHypercube(2, seed=seed).random(20))
    assert "posterior_beyond_runs" not in codes(calibrated(settings, runs, 200))
