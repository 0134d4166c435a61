"""Two stages against one calibration of all the tests."""

import pickle

import numpy as np
import pytest

import osscal
from populations import line
from synthetic import assert_agree
from untidy import UNIT, X, calibrated, codes, noisy, runs_of, settings_for

FIRST, SECOND = np.zeros(4), np.ones(1)  # the inputs of each stage


def ridge(x, a, b):
    """At x = 0 only the distance from a corner shows."""
    return (1 - x) * np.hypot(a, b) + x * a


Y = noisy(ridge(np.append(FIRST, SECOND), 0.35, 0.7), 0.02)
SD = np.append(0.02 + FIRST, 0.08)


def staged(rows, simulator=ridge, **changes):
    settings = settings_for(Y[rows], SD[rows], np.append(FIRST, SECOND)[rows]) | changes
    return calibrated(settings, runs_of(simulator, settings, 80), 4000)


@pytest.fixture(scope="module")
def first():
    return staged(slice(4))


@pytest.mark.parametrize(
    "parameters",
    [{"a": UNIT, "b": UNIT}, {"b": {"range": [1e-4, 3], "prior": "loguniform"}, "a": [-1, 1]}],
    ids=["the same ranges", "another order, scale and ranges"],
)
def test_two_stages_are_one_calibration_on_a_bent_ridge(first, parameters):
    both, second = staged(slice(None)), staged(slice(4, 5), prior_from=first, parameters=parameters)
    assert_agree(second, both, ["a", "b"])
    radii = [np.hypot(each.draws["a"], each.draws["b"]).std() for each in (second, both)]
    assert radii[0] == pytest.approx(radii[1], rel=0.15)
    assert first.evidence().log + second.evidence().log == pytest.approx(
        both.evidence().log, abs=0.15
    )
    assert "tests_used_twice" not in codes(second)


def test_both_peaks_are_inherited_beside_a_new_parameter():
    def folded(x, a, b):
        return 3 * (a - 0.45) ** 2 + b * x

    def later(x, a, c):
        return c + 0 * x + 0 * a

    settings = settings_for(noisy(folded(X, 0.8, 0.5), 0.02), 0.02)
    earlier = calibrated(settings, runs_of(folded, settings), 4000)
    study = osscal.Study(
        **settings_for(noisy(0 * X + 0.5, 0.1), 0.1, parameters={"c": UNIT, "a": UNIT}),
        prior_from=earlier,
    )
    result = osscal.run(study, later, vectorized=True, starts=4)
    assert_agree(result, earlier, ["a"])
    assert result.draws["a"].between(0.25, 0.65).mean() < 0.002


def test_it_is_saved_with_the_result_and_read_from_a_folder(first, tmp_path):
    (tmp_path / "coupons").mkdir()
    first.save(tmp_path / "coupons" / "calibration.npz")
    (tmp_path / "tests.csv").write_text("x,y\n1,0.3\n")
    (tmp_path / "study.toml").write_text(
        'field = "tests.csv"\ninputs = ["x"]\noutputs = ["y"]\nprior_from = "coupons"\n'
        'discrepancy = "none"\nnoise.y = 0.1\nparameters = { a = [0, 1], b = [0, 1] }\n'
    )
    result = osscal.run(tmp_path / "study.toml", ridge, vectorized=True, draws=400, starts=2)
    (tmp_path / "coupons" / "calibration.npz").unlink()
    opened = pickle.loads(pickle.dumps(result))
    np.testing.assert_allclose(opened.log_posterior(result.draws), result.draws["lp"], atol=0.02)
    opened.report(tmp_path / "report.html")
    assert "the posterior of an earlier result" in (tmp_path / "report.html").read_text()


def test_the_same_tests_twice_are_named(first):
    study = osscal.Study(**settings_for(Y, SD, np.append(FIRST, SECOND)), prior_from=first)
    assert "4 of this study's 5" in codes(study)["tests_used_twice"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"parameters": {"a": [0.6, 1], "b": [0, 1]}},
            "of the earlier posterior of 'a' lies outside",
        ),
        ({"parameters": {"c": [0, 1]}}, "has the parameters a, b"),
        ({"parameters": {"a": {"range": [0, 1], "integer": True}}}, "whole number in only one"),
        ({"prior_from": "nowhere"}, "prior_from: cannot read nowhere"),
        ({"prior_from": 3}, "takes a result"),
    ],
)
def test_mistakes_are_named(first, changes, message):
    with pytest.raises(osscal.InputError, match=message):
        osscal.Study(**settings_for(Y[4:], 0.1, SECOND, prior_from=first) | changes)


def test_tests_that_pull_away_from_the_earlier_draws_are_named(first):
    for y, is_named in ((0.78, False), (1.0, True)):
        settings = settings_for([y], 0.01, np.zeros(1), prior_from=first)
        result = calibrated(settings, runs_of(ridge, settings), 400)
        assert ("posterior_beyond_prior" in codes(result)) == is_named


def test_a_whole_value_that_was_ruled_out_stays_so_and_a_narrower_range_is_no_fault():
    wide = {"a": [-100, 100], "b": {"range": [0, 6], "integer": True}}
    settings = settings_for(noisy(line(X, 0.5, 3), 0.05), 0.05, parameters=wide)
    earlier = calibrated(settings, runs_of(line, settings))
    later = settings_for(
        [4.5], 0.2, np.ones(1), parameters=wide | {"a": [0, 1]}, prior_from=earlier
    )
    result = calibrated(later, runs_of(line, later), 400)
    assert set(result.draws["b"]) == {3} and "prior_outside_range" not in codes(result)
