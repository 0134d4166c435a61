"""The checks of the residuals: what each finds, and that the lines that it gives mend it."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import osscal
import synthetic
from osscal._analysis.assessment.linear import LinearBlock
from osscal._analysis.assessment.sentences import suspects_overview
from osscal._model.influence import bias_freedom
from residuals import X, advice, calibrated, noise, said


def test_scatter_beyond_the_stated_noise_is_found_without_repeats_and_mended():
    field = {"x": X[::3], "y": X[::3] + 2 * noise(20, 5)}
    result = calibrated(field, noise={"y": 0.05})
    assert list(said(result)) == ["noise_understated"]
    slope, level = np.polyfit(field["x"], field["y"], 1)
    ratio = np.sqrt(((field["y"] - slope * field["x"] - level) ** 2).sum() / 18) / 0.05
    assert f"{ratio:.3g} times" in said(result)["noise_understated"]
    assert (
        said(calibrated(field, noise={"y": 0.05}, **advice(said(result)["noise_understated"])))
        == {}
    )


@pytest.mark.parametrize("rows", [[], [20], [5, 13, 20, 27], [22, 23, 24, 25, 26, 2]])
@pytest.mark.parametrize("settings", [{}, {"noise": {"y": 0.05}}], ids=["unknown", "known"])
def test_outliers_do_not_hide_one_another_or_pass_for_anything_else(rows, settings):
    y = X[::2] + noise(30, 6) + 1.5 * np.isin(np.arange(30), rows)
    result = calibrated({"x": X[::2], "y": y}, **settings)
    found = result._sampled.findings.residuals.outliers
    assert sorted(each.test for each in found) == sorted(rows)
    assert all(20 < each.residual < 40 for each in found)
    assert list(said(result)) == ["suspect_tests"] * bool(rows)
    assert not rows or f"{rows[0] + 1} with x = {X[::2][rows[0]]:g} (" in repr(said(result))
    assert sorted(result.assess().suspect_sites) == sorted(row + 1 for row in rows)
    assert [each.code for each in result.assess().warnings].count("suspect_tests") == bool(rows)


def test_subjects_that_merely_differ_are_not_peeled_off_one_test_after_another(shared):
    field = pd.read_csv(shared / "theophylline" / "field.csv").query("subject <= 6")
    ranges = {"ke": [-3.2, -1.8], "ka": [-0.5, 1.5], "cl": [-4, -2.5]}  # of their logarithms
    design = qmc.scale(qmc.LatinHypercube(3, seed=1).random(50), *np.transpose([*ranges.values()]))
    runs = (
        field[["dose", "time"]]
        .drop_duplicates()
        .merge(pd.DataFrame(design, columns=[*ranges]), "cross")
    )
    ke, ka, cl = np.exp(runs[[*ranges]].to_numpy().T)
    runs["conc"] = (
        runs.dose * ke * ka * (np.exp(-ke * runs.time) - np.exp(-ka * runs.time)) / (cl * (ka - ke))
    )
    names = {"inputs": ["dose", "time"], "outputs": ["conc"], "parameters": ranges}
    errors = {"gain": {"scale": "model", "shared_by": "subject"}}
    study = osscal.Study(field=field, runs=runs, discrepancy="none", errors=errors, **names)
    result = osscal.calibrate(study, draws=200, starts=4, hyperparameters="fixed")
    assert "suspect_tests" not in said(result)


def test_one_bad_repeat_is_named_and_not_its_site_s_other_tests():
    x = X[::6].repeat(4)
    y = x + noise(40, 7) + 0.6 * (np.arange(40) == 13)
    result = calibrated({"x": x, "y": y}, discrepancy="gp")
    assert [each.test for each in result._sampled.findings.residuals.outliers] == [13]


def test_an_output_of_one_test_draws_no_warning_if_others_settle_the_answer():
    field, runs = synthetic.tables(12, 15, bias=0)
    field.loc[1:, "w"] = np.nan
    result = osscal.calibrate(synthetic.study(field, runs, discrepancy="none"), draws=400, starts=3)
    assert "noise_unknown" not in said(result)


@pytest.mark.parametrize(
    "changes", [{}, {"errors": {"e": {"along": "z"}}, "discrepancy": "scaled"}]
)
def test_residuals_given_the_others_are_those_of_dense_algebra(changes):
    """The parameters' prior adds J·Jᵀ/12 to C. Repeats are averaged only in the first case."""
    study = synthetic.study(*synthetic.tables(9, 8, [3, 2] + [1] * 7), outputs=["y1"], **changes)
    result = osscal.calibrate(study, draws=8, starts=2, hyperparameters="fixed")
    model = result._cache.models[0]
    u = result._sampled.optima.points[:1]
    resources = result._resources
    row = result._sampled.optima.hyperparameters[0, 0]
    at = model.moments(u, resources)
    site = model.site_of_test
    bias = np.exp(-((model.x[:, None] - model.x) ** 2 / row[:2]).sum(axis=2))
    drift = 0
    if changes:
        bias = bias - bias @ np.linalg.solve(bias + 2 * np.eye(9), bias)
        drift = row[5] * np.exp(
            -np.abs(np.subtract.outer(*[model.x[site, 1]] * 2)) / np.sqrt(row[4])
        )
    c = (row[2] * bias + np.diag(at.variance[0]))[np.ix_(site, site)] + row[3] * np.eye(12) + drift
    if not changes:
        expected = np.trace(row[2] * bias[np.ix_(site, site)] @ np.linalg.inv(c))
        assert bias_freedom(model, row, at, resources) == pytest.approx(expected, rel=1e-5)
    slopes = model.response.means(u, 1, slopes=True).mean_slope[0, site]
    c, r = c + slopes @ slopes.T / 12, model.scores - at.mean[0, site]
    fit, kept = LinearBlock(model, u[0], row, at, resources), np.delete(np.arange(12), [1, 7])
    fit.set_aside(7)
    fit.set_aside(1)
    q = np.linalg.inv(c[np.ix_(kept, kept)])
    np.testing.assert_allclose(fit.z[kept], q @ r[kept] / np.sqrt(q.diagonal()), atol=1e-4)
    assert fit.squares == pytest.approx(r[kept] @ q @ r[kept], rel=1e-4)
    gain = c[np.ix_([7, 1], kept)] @ q
    left = c[[7, 1], [7, 1]] - (gain * c[np.ix_([7, 1], kept)]).sum(axis=1)
    np.testing.assert_allclose(
        fit.aside_z(), (r[[7, 1]] - gain @ r[kept]) / np.sqrt(left), atol=1e-4
    )


def test_a_site_that_is_only_hard_to_predict_is_not_said_to_be_explained():
    scores = pd.DataFrame({"site": [7], "score": [58.2], "limit": [26.0], "suspect": [False]})
    assert "site 7 is predicted poorly" in suspects_overview(scores, True)
    assert "at 0 of 1 site" in suspects_overview(scores.assign(score=2.0), True)
