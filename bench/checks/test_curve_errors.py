"""Curves with a misfit, a bias or a far point."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from decays import (
    X,
    assert_matches,
    calibrated,
    codes,
    decay,
    measured,
    residuals,
)

pytestmark = pytest.mark.filterwarnings("ignore::osscal.CalibrationWarning")


@pytest.mark.parametrize("size", [0.0, 0.03])
def test_a_misfit_that_all_curves_share_is_found_and_its_remedy_works(size):
    x, t = np.repeat(np.linspace(1, 2, 12), 6), np.tile([0.3, 0.6, 1, 1.5, 2.2, 3], 12)
    y = decay(x, t, 0.7) + size * np.tile([1, -1, 1, -1, 1, -1], 12)
    field = pd.DataFrame({"x": x, "t": t, "y": np.random.default_rng(0).normal(y, 0.02)})
    found = [n.message for n in calibrated(field).warnings if n.code == "residuals_correlated"]
    assert ['`shared_by = "t"`' in each for each in found] == [True] * bool(size)
    mended = calibrated(field, errors={"shape": {"shared_by": "t"}})
    assert "residuals_correlated" not in codes(mended)


def test_a_far_point_is_named_and_heavy_tails_discount_it():
    field = measured(X[:2])
    field.loc[7, "y"] += 0.5
    (notice,) = (n for n in calibrated(field).warnings if n.code == "suspect_tests")
    line = f"t != {float(field.t[7])!r}"
    assert f'where = ["{line}"]' in notice.message
    assert "suspect_tests" not in codes(calibrated(field, where=[line]))
    result = calibrated(field, noise_tails=4, noise={"y": 0.02})
    assert_matches(result, stats.t.logpdf(residuals(field) / 0.02, 4).sum(axis=1), 0.2, 0.12)


def test_a_prediction_does_not_depend_on_the_other_wanted_positions():
    field = measured(np.linspace(1, 2, 12), 30, error=lambda _, x, t: 0.1 * np.sin(2 * t))
    grid = np.linspace(0, 40, 801)
    result = calibrated(
        field,
        lambda x, k: {"t": grid, "y": decay(x, grid, k)},
        {"hyperparameters": "fixed"},
        discrepancy="gp",
    )
    few, many = (result.predict(sites={"x": 1.0, "t": t}).set_index("t") for t in ([1, 2], grid))
    columns = ["mean", "sd"]
    assert many.loc[[1, 2], columns].values == pytest.approx(few[columns].values, rel=0.03)
    assert few["mean"][1] == pytest.approx(decay(1, 1, 0.7) + 0.1 * np.sin(2), abs=0.015)
    assert many["sd"][40] > 5 * many["sd"][1]
