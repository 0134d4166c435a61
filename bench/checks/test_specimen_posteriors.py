"""Posteriors with specimens, against dense algebra and quadrature."""

import numpy as np
import pytest
from scipy import stats

import osscal
from osscal._inference.specimens import inference, warm_up
from osscal._inference.specimens.chains import SpecimenChains
from populations import (
    WIDE,
    assert_matches,
    by_dense_algebra,
    line,
    members,
    settings_of,
    table_of,
    with_runs,
)

NAMES = ["a", "b", "a.spread", "a[0]"]


def calibrated(settings, **options):
    return osscal.calibrate(with_runs(settings), starts=2, draws=2000, **options)


def exact(table, covariances):
    fixed = np.column_stack([np.ones(len(table)), table["x"]])
    return by_dense_algebra(table["y"].to_numpy(), fixed, [members(table["specimen"])], covariances)


def test_slow_chains_warm_up_for_longer_and_are_thinned(monkeypatch):
    sweeps, sweep = [], SpecimenChains.sweep

    def counted(self, rng, adapt=False):
        sweeps.append(adapt)
        sweep(self, rng, adapt=adapt)

    monkeypatch.setattr(SpecimenChains, "sweep", counted)
    monkeypatch.setattr(inference, "LEAST_WORTH", 100.0)  # so that any chains are slow
    monkeypatch.setattr(warm_up, "LEAST_WORTH", 100.0)
    monkeypatch.setattr(inference, "_MOST_THINNING", 2)
    table = table_of(8, 0.2, 0.3)
    result = calibrated(settings_of(table, 0.3))
    assert (sum(sweeps) > 500, sweeps.count(False), len(result.draws)) == (True, 125 + 124, 2000)
    assert_matches(result, NAMES, *exact(table, [(0.0, 0.09 * np.eye(len(table)))]))


def test_an_unknown_noise_is_integrated_with_the_spread():
    table = table_of(8, 0.3, 0.3, x=(0.0, 1.0))
    result = calibrated(settings_of(table))
    sds, scale = np.geomspace(0.03, 3, 40), result._sampled.fitted.bases[0].scale[0]
    weights = stats.halfcauchy.logpdf(sds, scale=scale) + np.log(sds)
    covariances = zip(weights, sds[:, None, None] ** 2 * np.eye(len(table)), strict=True)
    assert_matches(result, NAMES, *exact(table, list(covariances)))


def test_crossed_columns_have_a_spread_each():
    table = table_of(8, 0.4, 0.1, slopes=0.5)
    varying = {
        "a": WIDE | {"varies_by": "specimen", "spread": 1.0},
        "b": WIDE | {"varies_by": "batch", "spread": 1.0},
    }
    result, x = calibrated(settings_of(table, 0.1, parameters=varying)), table[["x"]].to_numpy()
    random = [members(table["specimen"]), members(table["batch"]) * x]
    errors = [(0.0, 0.01 * np.eye(len(table)))]
    found = by_dense_algebra(table["y"].to_numpy(), np.hstack([x**0, x]), random, errors)
    assert_matches(result, ["a", "b", "a.spread", "b.spread", "a[0]"], *found)


def test_a_bias_and_an_offset_tie_the_specimens_together():
    table = table_of(8, 0.4, 0.05, x=(0.0, 0.25, 0.5, 0.75, 1.0))
    table["y"] += 0.3 * np.cos(12 * table["x"]) + 0.2 * (table["batch"] - 1.5)
    more = {"discrepancy": "gp", "errors": {"batch": {"shared_by": "batch", "sd": 0.2}}}
    result = calibrated(settings_of(table, 0.05, **more), hyperparameters="fixed")
    fitted, x = result.optimum.hyperparameters.iloc[0], table["x"].to_numpy()
    size = fitted["bias_sd"] * result._sampled.fitted.bases[0].scale[0]
    errors = size**2 * np.exp(-((x[:, None] - x) ** 2) / fitted["theta[x]"])
    errors += 0.04 * members(table["batch"]) @ members(table["batch"]).T + 0.0025 * np.eye(len(x))
    assert_matches(result, NAMES, *exact(table, [(0.0, errors)]))


def test_a_population_is_cut_to_its_range():
    """Specimens crowd against a bound, so the centre may lie well outside them."""
    rng, noise = np.random.default_rng(3), 0.08
    y = np.abs(rng.normal(0.1, 0.3, 10)) + noise * rng.normal(size=10)
    varying = {"a": {"range": [0, 1], "varies_by": "specimen"}, "b": {"value": 0.0}}
    table = {"specimen": range(10), "x": np.zeros(10), "y": y}
    result = calibrated(settings_of(table, noise, parameters=varying))
    centre, spread = np.meshgrid((np.arange(100) + 0.5) / 100, (np.arange(150) + 0.5) / 100)
    z = (np.arange(300)[:, None, None] + 0.5) / 300
    population = stats.norm.pdf(z, centre, spread) + 1e-300
    population /= population.sum(axis=0)
    each = np.einsum("zj,zsc->jsc", stats.norm.pdf(y, z[:, 0], noise), population)
    weights = each.prod(axis=0) * centre * (1 - centre) * stats.norm.pdf(spread, 0, 0.25)
    mean, square = (
        np.array([np.average(own**k, weights=weights) for own in (centre, spread)]) for k in (1, 2)
    )
    assert_matches(result, ["a", "a.spread"], mean, np.sqrt(square - mean**2))


def test_paths_turn_back_at_a_constraint_that_binds_in_several_specimens():
    """Each value lies below a shared one, and the tests say nothing. With n values that are not
    pooled, b is then Beta(n + 1, 1)."""
    unit = {"range": [0, 1], "prior": "uniform"}
    free = unit | {"varies_by": "specimen", "pooling": "none"}
    table = {"specimen": range(4), "x": np.ones(4), "y": np.ones(4)}
    settings = settings_of(table, 100.0, parameters={"a": free, "b": unit}, constraints=["a < b"])
    result, b = calibrated(settings), stats.beta(5, 1)
    sds = [b.std(), np.sqrt(b.moment(2) / 3 - b.mean() ** 2 / 4)]
    assert_matches(result, ["b", "a[0]"], np.array([b.mean(), b.mean() / 2]), np.array(sds))
    assert np.isfinite(result.log_posterior(result.draws)).all()


def test_the_simulator_itself_judges_what_surrogates_cannot_follow():
    def rippled(x, a, b):
        return line(x, a, b) + 0.12 * np.sin(90 * a)

    table, noise = {"specimen": ["A", "B"], "x": [0.0, 0.0], "y": [0.3, 0.6]}, 0.1
    free = {"range": [0, 1], "prior": "uniform", "varies_by": "specimen", "pooling": "none"}
    settings = settings_of(table, noise, parameters={"a": free, "b": {"value": 0.0}})
    study = osscal.Study(**settings, emulator="none")
    draws = osscal.run(study, rippled, vectorized=True, draws=2000, starts=2).draws
    grid = np.linspace(0, 1, 4001)
    for name, y in zip(("a[A]", "a[B]"), table["y"], strict=True):
        weights = stats.norm.pdf(y, rippled(0, grid, 0), noise)
        for shape in (lambda a: 10 * a, lambda a, y=y: 10 * (a - y) * np.sin(90 * a)):
            expected = np.average(shape(grid), weights=weights)
            assert shape(draws[name]).mean() == pytest.approx(expected, abs=0.2)
        assert expected < -0.45  # with no ripple it would be 0


@pytest.mark.parametrize(
    ("spread", "noise"),
    [(0.0, 0.3), (0.2, 0.3), (1.0, 0.05)],
    ids=["no spread", "half shrunk", "sharp specimens"],
)
def test_it_mixes_whatever_the_tests_say_of_a_specimen(spread, noise):
    table = table_of(20, spread, noise)
    result = calibrated(settings_of(table, noise))
    assert_matches(result, NAMES, *exact(table, [(0.0, noise**2 * np.eye(len(table)))]))


def test_a_wrong_jacobian_is_seen(monkeypatch):
    table, taken = table_of(20, 0.2, 0.3), SpecimenChains._take

    def leaning(self, rng, t, rows, patch, gain):
        return taken(self, rng, t, rows, patch, gain + 3 * (t - self.t)[:, 2])

    monkeypatch.setattr(SpecimenChains, "_take", leaning)
    result = calibrated(settings_of(table, 0.3))
    with pytest.raises(AssertionError):
        assert_matches(result, NAMES, *exact(table, [(0.0, 0.09 * np.eye(len(table)))]))
