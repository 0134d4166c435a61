"""The ellipsoids in which local surrogates serve."""

import numpy as np
import pytest
from scipy.stats import qmc

import osscal
from osscal._emulators.regions import regions_about
from untidy import UNIT, X, at_every_site, plane, settings_for

DESIGN, NONE = qmc.LatinHypercube(2, seed=0).random(40), np.zeros(2)
RIDGE = np.array([[4e-3, 3e-3], [0, 1e-5]])


def cloud(centre, count, seed=0):
    return centre + np.random.default_rng(seed).normal(size=(count, 2)) @ RIDGE


def test_a_thin_ridge_is_whitened_and_holds_new_points_of_it():
    (region,) = regions_about(good := cloud([0.3, 0.6], 60), np.vstack([DESIGN, good]), NONE)
    z = region.whitened(new := cloud([0.3, 0.6], 2000, seed=1))
    assert np.linalg.cond(np.cov(z.T)) < 3
    assert (region.weights(new)[0] == 1).mean() > 0.99
    assert not region.weights(DESIGN)[0].any()


def test_separate_peaks_get_a_region_each_and_a_stray_point_none():
    good = np.vstack([cloud([0.3, 0.6], 30), cloud([0.6, 0.3], 12, 1), [[0.9, 0.9]]])
    regions = regions_about(good, np.vstack([DESIGN, good]), NONE)
    centres = sorted(each.centre.tolist() for each in regions)
    assert np.allclose(centres, [[0.3, 0.6], [0.6, 0.3]], atol=0.005)


@pytest.mark.parametrize("second", [UNIT, {"range": [0, 1], "integer": True}])
@pytest.mark.parametrize("sd", [1e-4, 0.3])
def test_a_space_filling_design_has_no_region(second, sd):
    u = np.random.default_rng(0).random((120, 2))
    u[:, 1] = u[:, 1].round() if "integer" in second else u[:, 1]
    settings = settings_for(plane(X, 0.6, 1.0), sd, parameters={"a": UNIT, "b": second})
    assert not osscal.fit(osscal.Study(**settings, runs=at_every_site(plane, u)))._emulated.regions
