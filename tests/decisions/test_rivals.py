"""Rival models, and leave-one-out scores against fits that really leave each test out."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import osscal
from osscal._cli import main
from untidy import X, calibrated, noisy, plane, runs_of, settings_for

GRID = (np.indices([120, 120]).reshape(2, -1).T + 0.5) / 120
Y = noisy(plane(X, 0.6, 0.3), 0.03)


def sloping(x, a, b):
    return 2 * a - b * x


def of(simulator, y=Y, **changes):
    settings = settings_for(y, 0.03 * (y if "log_outputs" in changes else 1)) | changes
    return calibrated(settings, runs_of(simulator, settings))


@pytest.fixture(scope="module")
def rivals():
    return osscal.Comparison({"straight": of(sloping), "bent": of(plane)})


def left_out(each):
    """From log densities (grid, tests)."""
    total = each.sum(axis=1, keepdims=True)
    return special.logsumexp(total) - special.logsumexp(total - each, axis=0)


def test_scores_are_those_of_leaving_each_test_out(rivals):
    each = [stats.norm.logpdf(Y, f(X, *GRID.T[..., None]), 0.03) for f in (sloping, plane)]
    table, due = rivals.scores(), np.array(list(map(left_out, each)))
    assert table.loc["bent", "loo"] == pytest.approx(due[1].sum(), abs=0.25)
    assert table.loc["straight", "difference_se"] == pytest.approx(
        np.diff(due, axis=0).std(ddof=1) * 8**0.5, rel=0.25
    )
    factor = np.subtract(*(special.logsumexp(own.sum(axis=1)) for own in each))
    np.testing.assert_allclose(table["log_bayes_factor"], [factor, 0], atol=0.1)


def test_logs_heavy_tails_and_limits_have_scores_in_the_same_units():
    means = plane(X, *GRID.T[..., None])
    limited = stats.norm.logpdf(Y, means, 0.03)
    limited[:, 0] = stats.norm.logsf(0.95, means[:, 0], 0.03)
    for result, each in [
        (
            of(lambda x, a, b: np.exp(plane(x, a, b)), np.exp(Y), log_outputs=["y"]),
            stats.lognorm.logpdf(np.exp(Y), 0.03, scale=np.exp(means)),
        ),
        (of(plane, noise_tails=3), stats.t.logpdf(Y, 3, means, 0.03)),
        (of(plane, [">0.95", *Y[1:]]), limited),
    ]:
        found = osscal.Comparison({"only": result}).scores()["loo"].item()
        assert found == pytest.approx(left_out(each).sum(), abs=0.3)


def test_the_verdict_and_the_bias(rivals):
    said, bias = rivals.verdict(), rivals.bias()
    assert said.startswith("The tests favour bent") and "ranges of bent alone" in said
    a, b = rivals.results["straight"].draws[["a", "b"]].mean()
    rms = np.sqrt(np.mean((Y - sloping(X, a, b)) ** 2))
    assert bias.loc[("straight", "y"), "rms"] == pytest.approx(rms, rel=0.05)
    twins = osscal.Comparison(dict.fromkeys("AB", rivals.results["bent"])).verdict()
    assert "cannot tell A from B" in twins and "does not clearly predict" in twins


def test_other_tests_are_refused_and_still_stand_side_by_side(rivals):
    mixed = osscal.Comparison({"all": rivals.results["bent"], "some": of(plane, where=["x > 0.2"])})
    assert len(mixed.summary()) == 4
    with pytest.raises(osscal.InputError, match=r"different tests.*8 of y.*7 of y"):
        mixed.scores()


def test_the_command(rivals, tmp_path, capsys):
    for label, result in rivals.results.items():
        (tmp_path / label).mkdir()
        result.save(tmp_path / label / "calibration.npz")
    command = [
        "compare",
        str(tmp_path / "straight"),
        str(tmp_path / "bent"),
        "--out",
        str(tmp_path),
    ]
    assert main(command) == 0
    assert "The tests favour bent" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "comparison_scores.csv", index_col="analysis")
    pd.testing.assert_frame_equal(table, rivals.scores())
    assert all((tmp_path / name).exists() for name in ("scores.png", "comparison_bias.csv"))
    assert main([*command, "--no-discrepancy"]) != 0
