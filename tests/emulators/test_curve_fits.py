"""A site's shapes, the completing of short runs, and the two levels about a crowd of runs."""

import numpy as np
import pytest
from scipy.stats import qmc

import osscal
from osscal._emulators.curves.points import interpolated
from osscal._emulators.curves.shapes import Wander, completed, shapes_of
from osscal._inference import crowds

T = np.linspace(0, 4, 60)
CENTRE = np.array([0.3, 0.6])


def waves(u):
    return np.sin((1 + 9 * u[:, :1]) * T) * np.exp(-u[:, 1:] * T)


def crowded(seed=0):
    near = CENTRE + np.random.default_rng(seed).normal(size=(60, 2)) @ [[4e-3, 3e-3], [0, 1e-3]]
    return np.vstack([qmc.LatinHypercube(2, seed=seed).random(40), near])


def test_a_grid_is_interpolated_and_never_extrapolated():
    grid = np.linspace(0, 1, 41)
    found = interpolated(grid, np.exp(grid)[None], np.array([-0.01, 0.333, 1 + 1e-8, 1.01]))[0]
    assert found == pytest.approx([np.nan, np.exp(0.333), np.e, np.nan], abs=1e-6, nan_ok=True)


def test_a_short_run_goes_on_as_its_neighbours_do():
    u = qmc.LatinHypercube(2, seed=0).random(50)
    whole = (1 + u[:, :1]) * np.exp(-(0.3 + u[:, 1:]) * T)
    short = np.where(3 + 1.5 * u[:, :1] < T, np.nan, whole)
    assert np.abs(completed(short) - whole).max() < 1e-3


def test_runs_that_plunge_to_a_cut_off_go_on_within_the_range_of_the_others():
    u = qmc.LatinHypercube(3, seed=0).random(50)
    whole = 4 - 0.2 * (1 + u[:, :1]) * T - np.exp((4 + 8 * u[:, 1:2]) * (T - 2.5 - 2.5 * u[:, 2:]))
    found = completed(np.where(whole > 2, whole, np.nan))
    assert (whole[:, -1] < 2).sum() > 10
    assert 1.9 < found.min() < found.max() < 4.1


def test_a_decay_goes_on_below_the_level_at_which_all_runs_are_cut_off():
    whole = np.exp(-np.linspace(0.2, 0.8, 30)[:, None] * T)
    assert completed(np.where(whole > 0.1, whole, np.nan)) == pytest.approx(whole, abs=0.02)


def test_the_remainder_is_what_the_shapes_miss_of_new_runs():
    rng, count = np.random.default_rng(0), 150
    steps = rng.normal(size=(2 * count, 300)).cumsum(axis=1)
    shapes = shapes_of(steps[:count], np.arange(300.0), np.arange(count), np.ones(count), 0.0)
    new = steps[count:] - shapes.centre
    missed = new - new @ shapes.loadings @ shapes.loadings.T / 300
    assert np.linalg.norm(shapes.remainder.sd) == pytest.approx(
        np.sqrt((missed**2).sum() / count), rel=0.15
    )


def test_a_wander_has_the_length_of_its_errors():
    t = np.sort(np.random.default_rng(0).uniform(0, 10, 80))
    root = np.linalg.cholesky(np.exp(-np.abs(t[:, None] - t) / 2.0))
    errors = np.random.default_rng(1).normal(size=(500, 80)) @ root.T * (1 + t)
    found = Wander.of(errors, np.ones(500), t)
    assert found.length == pytest.approx(2.0, rel=0.1)
    assert found.sd == pytest.approx(1 + t, rel=0.15)


def test_a_wander_takes_its_length_from_where_it_is_large():
    t = np.linspace(0, 10, 400)
    bumps = np.exp(-(((t - np.linspace(4, 5, 20)[:, None]) / 0.25) ** 2)) + 1e-9 * np.exp(-t)
    assert Wander.of(bumps, np.ones(20), t).length < 10


def crowded_study():
    u = crowded()
    runs = {"a": u[:, 0], "b": u[:, 1], "t": [T] * len(u), "y": list(waves(u))}
    return osscal.Study(
        field={"t": T, "y": waves(CENTRE[None])[0]},
        noise={"y": 0.05},
        runs=runs,
        along="t",
        outputs=["y"],
        parameters={"a": [0, 1], "b": [0, 1]},
        discrepancy="none",
    )


@pytest.fixture(scope="module")
def nested():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(crowds, "_FORESEEN", 0.0)
        return osscal.fit(crowded_study())


def test_a_crowd_that_the_other_runs_foresee_needs_no_local_fit(nested):
    assert nested._emulated.regions and not osscal.fit(crowded_study())._emulated.regions


def test_a_crowd_is_matched_closely_and_the_rest_does_not_look_like_it(nested):
    (model,) = nested._cache.models
    assert len(model.fits.cells.local) == 1
    near, far = crowded(1)[40:], crowded(1)[:40]
    errors = [
        model.basis.scale[0] * model.at_rows(model.response.means(u, 1).mean)
        + model.basis.centre[0]
        - waves(u)
        for u in (near, far)
    ]
    assert np.sqrt(np.mean(errors[0] ** 2)) < 1e-4
    assert np.sqrt(np.mean(errors[1] ** 2)) < 0.5 * np.std(waves(far) - waves(CENTRE[None]))


def test_the_levels_join_smoothly(nested):
    response = nested._cache.models[0].response
    u = CENTRE + np.linspace(0, 0.04, 40)[:, None] * [1, 0.7]
    share = nested._emulated.regions[0].weights(u)[0]
    assert {0.0, 1.0} < set(share)
    found, step = response.moments(u, 1, slopes=True), np.array([1e-6, 0])
    above, below = (response.moments(u + sign * step, 1) for sign in (1, -1))
    for name, slope in (("mean", found.mean_slope), ("variance", found.variance_slope)):
        change = (getattr(above, name) - getattr(below, name)) / 2e-6
        assert slope[..., 0] == pytest.approx(change, abs=1e-3 * np.abs(change).max())


def test_other_ranges_keep_the_same_surrogate(nested):
    other = nested.variant(priors={"a": [-1, 2]})
    u = crowded(2)[::10]
    moved = np.column_stack([(u[:, 0] + 1) / 3, u[:, 1]])
    old, new = (each._cache.models[0].response for each in (nested, other))
    assert new.means(moved, 1).mean == pytest.approx(old.means(u, 1).mean, abs=1e-5)
