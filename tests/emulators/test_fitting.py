"""The basis, and the schedule of surrogate fits."""

import numpy as np
import pytest

import dense
import osscal
import synthetic
from osscal._emulators.onsite import successful_runs
from osscal._support.native import core
from osscal._support.resources import Resources
from osscal._support.workers import Workers


def test_basis_is_the_pca_of_every_test_minus_every_run_at_its_site():
    field, runs = synthetic.tables(5, [4, 9, 6, 7, 5], [2, 1, 1, 3, 1])
    runs.loc[2, "w"] = np.nan
    names = ["y1", "y2", "w"]
    basis = osscal.fit(synthetic.study(field, runs, outputs={"all": names}))._emulated.bases[0]
    pairs = field.merge(runs.dropna(), on="site", suffixes=("", "_run"))
    gaps = pairs[names].to_numpy() - pairs[[f"{name}_run" for name in names]].to_numpy()
    _, singular, vectors = np.linalg.svd((gaps - gaps.mean(0)) / gaps.std(0), full_matrices=False)
    np.testing.assert_allclose(basis.shares, singular**2 / (singular**2).sum())
    np.testing.assert_allclose(np.abs(vectors @ basis.vectors), np.eye(3), atol=1e-9)
    np.testing.assert_allclose(basis.scale, gaps.std(0))
    np.testing.assert_allclose(basis.centre, runs.dropna()[names].mean())


@pytest.mark.parametrize(("share", "count"), [(0.5, 1), (0.9999999, 2), (1.0, 2)])
def test_variance_share_picks_the_components(share, count):
    study = synthetic.study(*synthetic.tables(4, 6), variance_share=share)
    assert [basis.calibrated for basis in osscal.fit(study)._emulated.bases] == [count, 1]


@pytest.fixture(scope="module")
def shared_design():
    field, runs = synthetic.tables(40, 90, shared=True)
    rng = np.random.default_rng(1)
    runs[["y1", "y2", "w"]] += 0.01 * rng.standard_normal((len(runs), 3))
    runs.loc[rng.random(len(runs)) < 0.02, ["y1", "y2", "w"]] = np.nan
    return synthetic.study(field, runs)


def test_shared_starts_reach_the_cold_optimum_with_less_work(shared_design):
    emulated = osscal.fit(shared_design)._emulated
    sites, fits, basis = emulated.data.sites, emulated.fits[0], emulated.bases[0]
    runs = [(sites.u[r], dense.scores(basis, sites.y[r], 0)) for r in successful_runs(sites, basis)]
    cold = core.fit(runs, np.full((40, 3), np.nan), 2, None)
    assert (fits.log_likelihood > cold[:, 3] - 0.5).mean() >= 0.95
    assert fits.evaluations.mean() < 0.5 * cold[:, 4].mean()


def test_large_warm_fits_reach_the_optimum_on_estimated_gradients():
    rng = np.random.default_rng(3)
    u = rng.random((400, 2))
    waves = [np.sin(u @ rng.uniform(2, 7, 2)) + u[:, 0] ** 2 for _ in range(10)]
    runs = [(u, rng.normal(y, 0.02)) for y in waves]
    cold = core.fit(runs, np.full((10, 3), np.nan), 2, None)
    starts = cold[:, :3] * np.exp(rng.choice([-0.5, 0.5], (10, 3)))
    at_start = np.array(
        [core.profile_likelihood(*r, np.log(s), 1)[0] for r, s in zip(runs, starts, strict=True)]
    )
    warm = core.fit(runs, starts, 2, None)
    assert (cold[:, 3] - warm[:, 3]).max() < 0.3 and np.median(cold[:, 3] - at_start) > 2
    assert not np.allclose(3 * warm[:, 4], np.rint(3 * warm[:, 4]))  # exact work comes in thirds


def test_the_usual_variance_is_the_median_of_leaving_out_each_run(shared_design):
    surrogates = osscal.fit(shared_design)
    emulated, emulator = surrogates._emulated, surrogates._cache.models[0].response
    k = dense.site_block(emulated.data.sites, emulated.bases[0], emulated.fits[0], 5, np.zeros(2))[
        1
    ]
    precision = np.sort(np.diag(np.linalg.inv(k[:-1, :-1])))
    assert emulator.usual_variance(1)[0, 5] == pytest.approx(1 / precision[len(precision) // 2])


def test_results_do_not_depend_on_threads_or_memory(shared_design):
    options = {"draws": 200, "starts": 3, "seed": 5}
    one = osscal.calibrate(shared_design, threads=1, memory_gb=0.01, **options)
    three = osscal.calibrate(shared_design, threads=3, **options)
    assert one.draws.equals(three.draws)
    assert one.summary().equals(three.summary())
    points = one.draws[:5]
    assert (one.log_posterior(points) == three.log_posterior(points)).all()
    cached = [r.surrogates._cache.models[0].response.bank.cached_bytes() for r in (one, three)]
    assert cached[0] == 0 < cached[1]


def test_one_bad_fit_leaves_the_rest():
    u = np.random.default_rng(0).random((20, 1))
    y = np.sin(3 * u[:, 0])
    rows = core.fit([(u, y), (u, y * np.inf), (u, y)], np.full((3, 2), np.nan), 2, None)
    assert rows[:, 4].tolist() == [0, 2, 0]
    assert rows[0, 2] == rows[2, 2] > 0


def test_components_that_only_predict_share_hyperparameters_and_factors():
    field, runs = synthetic.tables(90, 70, shared=True)
    rng = np.random.default_rng(2)
    runs[["y1", "y2"]] += 0.01 * rng.standard_normal((len(runs), 2))
    runs.loc[rng.random(len(runs)) < 0.02, "y1"] = np.nan
    runs.loc[runs.site == 3, "a"] += 1e-3  # one site has a design of its own
    surrogates = osscal.fit(synthetic.study(field, runs))
    (fits,) = surrogates._cache.trailing(Workers(Resources.resolve()))
    sites, basis, u = surrogates._emulated.data.sites, surrogates._emulated.bases[0], rng.random(2)
    assert len(np.unique(fits.hyperparameters, axis=0)) <= 30
    assert (surrogates._emulated.fits[0].evaluations >= 1).all()
    found = fits.at(sites, basis, fits.sites).moments(u[None], 2)
    for site in fits.sites:
        y, k = dense.site_block(sites, basis, fits, site, u)
        gain = np.linalg.solve(k[:-1, :-1], k[-1, :-1])
        expected = gain @ y, k[-1, -1] - gain @ k[-1, :-1]
        np.testing.assert_allclose(
            [found.mean[0, site], found.variance[0, site]], expected, rtol=1e-6
        )
    runs = [(sites.u[r], dense.scores(basis, sites.y[r], 1)) for r in successful_runs(sites, basis)]
    own = core.fit(runs, np.full((90, 3), np.nan), 2, None)[:, 3]
    assert np.median(own - fits.log_likelihood) < 2
