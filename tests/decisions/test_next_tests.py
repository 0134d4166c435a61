"""Expected information, against the linear-Gaussian closed form and nested Monte Carlo."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import osscal
from osscal._cli import main
from populations import line
from untidy import X, calibrated, noisy, runs_of, settings_for

NORMAL = {"range": [-8, 8], "prior": "normal", "mean": 0, "sd": 1}
Y, NEW, SD = noisy(line(X, 0.6, 0.3), 0.1), np.array([0.5, 30.0, 29.0, -3.0, 0.9]), 0.1
BEFORE = np.linalg.inv(np.eye(2) + np.vander(X, 2, True).T @ np.vander(X, 2, True) / SD**2)


def with_sum(x, a, b):
    return line(x, a, b), a + b / 2 + 0 * x


@pytest.fixture(scope="module")
def linear():
    settings = settings_for(Y, SD, parameters={"a": NORMAL, "b": NORMAL}, unmeasured=["sum"])
    return calibrated(settings, runs_of(with_sum, settings), 4000)


def after(x):
    design = np.vander(x, 2, True)
    return np.linalg.inv(np.linalg.inv(BEFORE) + design.T @ design / SD**2)


def test_gains_and_sds_are_the_closed_form_and_no_test_is_made_twice(linear):
    rigs = pd.DataFrame({"rig": list("ABCDE"), "x": NEW}, index=range(10, 15))
    table = linear.next_tests(rigs, simulator=with_sum, vectorized=True, count=3)
    assert table.index[0] == 11 and table["rig"].tolist() == ["B", "C", "D"]
    covariances = np.array([after(table["x"][:count]) for count in range(4)])
    gains = -np.diff(np.linalg.slogdet(covariances)[1]) / 2
    np.testing.assert_allclose(table["gain"], gains, atol=0.05)
    sds = np.sqrt(np.einsum("nii->ni", covariances[1:]))
    np.testing.assert_allclose(table[["sd[a]", "sd[b]"]], sds, rtol=0.06)
    assert gains[0] > 3.4 and gains[1] < 0.4  # C alone would teach as much as B


def test_a_target_chooses_another_test(linear):
    table = linear.next_tests({"x": NEW}, simulator=with_sum, vectorized=True, target="sum")
    sds = np.sqrt([[1, 0.5] @ after(x) @ [1, 0.5] for x in ([], *NEW[:, None])])
    assert table["x"].item() == NEW[sds[1:].argmin()] == 0.5
    assert table["gain"].item() == pytest.approx(np.log(sds[0] / sds.min()), rel=0.15)
    assert table["sd[sum]"].item() == pytest.approx(sds.min(), rel=0.06)


def test_a_bias_takes_its_share_and_a_measured_target_learns_of_it():
    settings = settings_for(
        Y + np.sin(6 * X), SD, parameters={"a": NORMAL, "b": NORMAL}, discrepancy="gp"
    )
    result = calibrated(settings, runs_of(line, settings), 4000, hyperparameters="fixed")
    fitted, x = result.optimum.hyperparameters.iloc[0], np.append(X, [4.0, 4.1])
    size, coded = fitted["bias_sd"] * result._sampled.fitted.bases[0].scale[0], x / np.ptp(X)
    design = np.vander(x, 2, True)
    true = design @ design.T + size**2 * np.exp(
        -((coded[:, None] - coded) ** 2) / fitted["theta[x]"]
    )
    whole = np.block([[np.eye(2), design.T], [design, true + SD**2 * np.diag(x != 4.1)]])

    def gain(about):
        sizes = [
            np.linalg.slogdet(whole[np.ix_(own, own)])[1]
            for n in (10, 11)
            for own in (np.r_[2:n, about], np.r_[2:n])
        ]
        return (sizes[0] - sizes[1] - sizes[2] + sizes[3]) / 2

    how = {"simulator": line, "vectorized": True}
    assert result.next_tests({"x": [4]}, **how)["gain"].item() == pytest.approx(
        gain([0, 1]), abs=0.06
    )
    found = result.next_tests({"x": [4]}, target="y", at={"x": [4.1]}, **how)
    assert found["gain"].item() == pytest.approx(gain([11]), abs=0.08)


def test_a_row_is_a_point_of_a_curve_or_else_a_whole_one():
    t = np.tile(np.linspace(0, 1, 6), 2)
    x = np.repeat([1.0, 2.0], 6)

    def curve(x, t, a, b):
        return a + b * x * t

    field = {"x": x, "t": t, "y": noisy(curve(x, t, 0.6, 0.3), SD), "sd": [SD] * 12}
    settings = settings_for(Y, SD, parameters={"a": NORMAL, "b": NORMAL}, field=field, along="t")
    result = calibrated(settings, runs_of(curve, settings), 4000)

    def gain(new):
        designs = (np.vander(own, 2, True) for own in (x * t, np.append(x * t, new)))
        return (
            np.diff([np.linalg.slogdet(np.eye(2) + d.T @ d / SD**2)[1] for d in designs]).item() / 2
        )

    how = {"simulator": curve, "vectorized": True}
    point = result.next_tests({"x": [2, 2, 3], "t": [0.5, 4.0, 1.0]}, **how)
    whole = result.next_tests({"x": [1.5, 5.0]}, **how)
    assert point[["x", "t"]].to_numpy().tolist() == [[2, 4]] and whole["x"].item() == 5
    np.testing.assert_allclose(
        [*point["gain"], *whole["gain"]], [gain(8), gain(5 * t[:6])], atol=0.08
    )


def test_the_command_writes_a_table_and_a_figure(linear, tmp_path, capsys):
    linear.save(tmp_path / "calibration.npz")
    (tmp_path / "rigs.csv").write_text("rig,x\n=cmd,0.5\n007,1.0\nB,0.1\n")
    command = ["next-tests", str(tmp_path), "--candidates", str(tmp_path / "rigs.csv")]
    assert main([*command, "--count", "2"]) == 0
    table = pd.read_csv(tmp_path / "next_tests.csv", dtype={"rig": str})
    assert set(table["rig"]) == {"007", "B"} and (tmp_path / "next_tests.png").exists()
    assert "sd[a]" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("candidates", "options", "message"),
    [
        ({"x": [1, None, 2], "cost": [1, 2, 3]}, {}, "has no inputs"),
        ({"rig": ["a", "b", "Total"], "x": [1, 2.5, 3.5]}, {}, "the column's total"),
        ({"load": [1]}, {}, "candidates.*'x'"),
        ({"x": [1, 1]}, {"count": 2}, "1 distinct candidate"),
        ({"x": [1]}, {"target": "summ"}, "target.*sum"),
        ({"x": [1]}, {"at": {"x": [2]}}, "none is named"),
    ],
)
def test_mistakes_are_named(linear, candidates, options, message):
    with pytest.raises(osscal.InputError, match=message):
        linear.next_tests(candidates, **options)


def test_a_whole_number_has_only_its_entropy_to_give():
    whole = {"a": NORMAL, "b": {"range": [0, 6], "integer": True, "prior": "uniform"}}
    settings = settings_for([0.2, 0.4], 0.2, np.array([0.0, 0.1]), parameters=whole)
    result = calibrated(settings, runs_of(line, settings), 4000)
    shares = result.draws["b"].value_counts(normalize=True)
    of_a = np.log(1 + result.draws.groupby("b")["a"].var() @ shares / 0.04) / 2
    found = result.next_tests({"x": [50]}, simulator=line, vectorized=True)
    assert found["gain"].item() == pytest.approx(stats.entropy(shares) + of_a, abs=0.08)


def test_an_sd_on_a_log_scale_is_in_the_users_units():
    logged = {"a": NORMAL, "b": {"range": [1e-3, 10], "prior": "loguniform"}}
    settings = settings_for([0.2, 0.25], 0.1, np.array([0.0, 0.01]), parameters=logged)
    result, rng = calibrated(settings, runs_of(line, settings), 4000), np.random.default_rng(0)
    a, b = result.draws[["a", "b"]].to_numpy().T
    made = rng.normal(a + b, 0.1)[::10, None]
    weights = special.softmax(stats.norm.logpdf(made, a + b, 0.1), axis=1)
    due = np.sqrt(weights @ b**2 - (weights @ b) ** 2).mean()
    found = result.next_tests({"x": [1]}, simulator=line, vectorized=True)
    assert found["sd[b]"].item() == pytest.approx(due, rel=0.25) and due < b.std() / 10
