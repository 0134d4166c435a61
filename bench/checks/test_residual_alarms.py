"""Correlated residuals are found where they are, and nowhere else, and the remedy works."""

import numpy as np
import pandas as pd
import pytest

from residuals import X, advice, calibrated, noise, said


def test_a_drift_is_found_along_its_input_and_its_remedy_widens_the_intervals():
    drift = np.linalg.cholesky(0.9 ** np.abs(np.subtract.outer(range(60), range(60)))) @ noise(
        60, 1
    )
    field = pd.DataFrame({"x": X, "y": X + drift}).sample(frac=1, random_state=0)
    result = calibrated(field)
    assert list(said(result)) == ["residuals_correlated"]
    assert result.assess().verdict.startswith("Do not rely")
    lines = advice(said(result)["residuals_correlated"])
    assert lines == {"errors": {"drift": {"along": "x"}}}
    mended = calibrated(field, **lines)
    assert "residuals_correlated" not in said(mended)
    assert mended.draws.a.std() > 2.5 * result.draws.a.std()


def test_batches_in_the_order_of_the_rows_are_found_beside_a_bias():
    x, batch = np.random.default_rng(2).permutation(X), np.arange(60) // 10
    field = {"x": x, "batch": batch, "y": x + 3 * noise(6, 3)[batch] + noise(60, 4)}
    assert "from one row" in said(calibrated(field, discrepancy="gp"))["residuals_correlated"]
    assert "residuals_correlated" not in said(
        calibrated(field, errors={"b": {"shared_by": "batch"}})
    )


@pytest.mark.parametrize("seed", range(4))
def test_neither_limits_nor_a_stated_negative_correlation_pass_for_a_drift(seed):
    x = np.linspace(0, 1, 150)
    y = 0.3 * x + noise(150, seed)
    limited = {"x": x, "y": [value if value > 0.15 else "<0.15" for value in y]}
    assert said(calibrated(limited, noise={"y": 0.05})) == {}
    covariance = np.eye(60) - 0.45 * (np.eye(60, k=1) + np.eye(60, k=-1))
    field = {"x": X, "y": X + np.linalg.cholesky(covariance) @ noise(60, seed)}
    errors = {"known": {"covariance": 0.05**2 * covariance}}
    assert said(calibrated(field, noise={"y": 0}, errors=errors)) == {}


@pytest.mark.parametrize(("count", "is_unknown"), [(2, True), (4, True), (7, False)])
def test_a_noise_that_the_tests_cannot_show_makes_no_usable_answer(count, is_unknown):
    field = {"x": (x := np.linspace(0, 1, count)), "y": x + noise(count, 8)}
    assert ("noise_unknown" in said(calibrated(field))) == is_unknown
    assert "noise_unknown" not in said(calibrated(field, noise={"y": 0.05}))
