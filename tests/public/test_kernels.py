"""The Matérn kernels, against scikit-learn's values and finite differences."""

import pickle

import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

import dense
import osscal
from osscal._study.data import KERNELS
from osscal._support.native import core
from untidy import X, calibrated, noisy, plane, runs_of, settings_for

pytestmark = pytest.mark.parametrize(("kernel", "nu"), [("matern52", 2.5), ("matern32", 1.5)])
RNG = np.random.default_rng(0)
U, POINTS = RNG.random((70, 3)), RNG.random((30, 3))
Y, THETA = np.abs(U[:, 0] - 0.4) + np.sin(4 * U[:, 1]) * U[:, 2], np.array([0.3, 1.2, 2.0])


def differences(function, at, step=1e-6):
    return (
        np.array([function(at + h) - function(at - h) for h in step * np.eye(len(at))]) / step / 2
    )


def test_values_are_scikit_learns(kernel, nu):
    ours = pickle.loads(pickle.dumps(osscal.GP(U, Y, theta=THETA, nugget=1e-3, kernel=kernel)))
    covariance = ConstantKernel(ours.scale) * (Matern(THETA**0.5, nu=nu) + WhiteKernel(1e-3))
    theirs = GaussianProcessRegressor(covariance, alpha=0, optimizer=None).fit(U, Y)
    mean, sd = theirs.predict(POINTS, return_std=True)
    np.testing.assert_allclose(ours.predict(POINTS), [mean, sd**2], rtol=1e-9)
    assert ours.log_likelihood == pytest.approx(theirs.log_marginal_likelihood_value_, abs=1e-8)
    assert osscal.GP.fit(U, Y, kernel=kernel).log_likelihood > ours.log_likelihood


def test_slopes_match_differences(kernel, nu):
    number, phi = KERNELS.index(kernel), np.log([*THETA, 1e-3])
    field = dense.papers_block(core, U, number)

    def of_the_bias(at):
        row = np.insert(np.exp(at), -1, 1.0)[None]
        batch = row, Y[None], np.zeros((1, 70)), dense.ONES
        value, _, slopes, *_ = field.gradient(batch, 1e-12, 70, 0, 1)
        return value[0], np.delete(slopes[0], -2)

    for both in (lambda at: core.profile_likelihood(U, Y, at, 1, number), of_the_bias):
        expected = differences(lambda at, both=both: both(at)[0], phi)
        np.testing.assert_allclose(both(phi)[1], expected, rtol=1e-5)
    bank = core.SurrogateBank([(U, Y)], np.exp(phi)[None], number)
    expected = differences(
        lambda at: np.ravel(bank.moments(at[None], False, 0, 1, None)[:2]), POINTS[0]
    )
    found = np.vstack(bank.moments(POINTS[:1], True, 0, 1, None)[2:])
    np.testing.assert_allclose(found, expected.T, rtol=1e-5)


def test_a_study_fits_with_its_kernel_whatever_is_in_the_checkpoint(kernel, nu, tmp_path):
    settings = settings_for(noisy(plane(X, 0.5, 0.5), 0.05), 0.05)
    runs = runs_of(lambda x, a, b: plane(x, a, b) + np.abs(a - 0.45), settings, 20)
    osscal.fit(osscal.Study(**settings, runs=runs), checkpoint=tmp_path)
    result = calibrated(settings | {"kernel": kernel}, runs, 8, checkpoint=tmp_path)
    sites, basis = result._sampled.data.sites, result._sampled.fitted.bases[0]
    alone = osscal.GP.fit(sites.u[:20], basis.scores(sites.y[:20], 0), kernel=kernel)
    assert result.surrogates.check()["log_likelihood"][0] == pytest.approx(
        alone.log_likelihood, abs=0.02
    )
    found = result._cache.models[0].means(POINTS[:, :2], result._resources).mean[:, 0]
    np.testing.assert_allclose(found, alone.predict(POINTS[:, :2])[0], atol=0.01)
