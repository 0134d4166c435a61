"""Peaks and bent ridges in studies with specimens, against quadrature."""

import numpy as np
import pytest
from scipy import special, stats

import osscal
from osscal._inference.specimens.reference import Normal
from populations import WIDE, assert_matches, members, settings_of, table_of, with_runs

UNIT = {"range": [0, 1], "prior": "uniform"}
VARYING = {"a": WIDE | {"varies_by": "specimen", "spread": 1.0}}


def by_quadrature(table, noise, gains, slopes, values):
    """Of y = gain·a + slope·x over a grid: the means and sds of these values, and of the spread."""
    spreads, z, weights = np.geomspace(0.02, 4, 50), members(table["specimen"]), []
    sizes, axes = np.linalg.eigh(z @ z.T)
    ones, y, x = (axes.T @ each for each in (z.sum(axis=1), table["y"], table["x"]))
    for spread in spreads:  # the centre is flat, and is integrated out with the values
        v, r = noise**2 + np.outer((gains * spread) ** 2, sizes), y - np.outer(slopes, x)
        precision, pull = (ones**2 / v).sum(axis=1), (ones * r / v).sum(axis=1)
        fit = pull**2 / precision - (r**2 / v + np.log(v)).sum(axis=1)
        fit -= np.log(precision * gains**2)
        weights.append(fit / 2 + stats.halfnorm.logpdf(spread) + np.log(spread))
    weights = special.softmax(weights)
    parts = [(weights.sum(axis=0), each) for each in values] + [(weights.sum(axis=1), spreads)]
    mean, square = (np.array([w @ each**k for w, each in parts]) for k in (1, 2))
    return mean, np.sqrt(square - mean**2)


def two_peaks():
    """The slope is met at b = 0.2 and 0.8, where the specimens' values count for 1.2 and 1.8."""
    table, b = table_of(12, 0.5, 0.05), np.linspace(0, 1, 1001)

    def slope(b):
        return 1.1 + 10 * (b - 0.5) ** 2

    settings = settings_of(table, 0.05, parameters=VARYING | {"b": UNIT})
    study = with_runs(settings, lambda x, a, b: (1 + b) * a + slope(b) * x, 80)
    exact = by_quadrature(table, 0.05, 1 + b, slope(b), [b])
    return osscal.calibrate(study, draws=2000), ["b", "a.spread"], *exact


def test_each_peak_has_its_share():
    result, *exact = two_peaks()
    assert_matches(result, *exact)
    assert "separate_modes" in {each.code for each in result.warnings}


def test_a_jump_that_forgets_the_volume_of_the_values_is_seen(monkeypatch):
    monkeypatch.setattr(Normal, "log_volume_given", lambda self, p: 0.0)
    with pytest.raises(AssertionError):
        assert_matches(*two_peaks())


def test_a_thin_ridge_is_followed_round_its_bend():
    """Half a circle, a hundred times as long as it is wide."""
    table = table_of(10, 0.3, 0.05)
    radii, angles = np.meshgrid(np.linspace(0.37, 0.43, 41), (np.arange(60) + 0.5) * np.pi / 60)
    b, c = (0.5 + radii * np.cos(angles)).ravel(), (radii * np.sin(angles)).ravel()

    def slope(b, c):
        return 12.5 * ((b - 0.5) ** 2 + c**2)

    settings = settings_of(table, 0.05, parameters=VARYING | {"b": UNIT, "c": UNIT})
    study = with_runs(settings, lambda x, a, b, c: a + slope(b, c) * x, 80)
    exact = by_quadrature(table, 0.05, np.ones(len(b)), slope(b, c), [b, c])
    assert_matches(osscal.calibrate(study, draws=2000), ["b", "c", "a.spread"], *exact)
