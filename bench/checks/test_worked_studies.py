"""Each worked study is run as its page prints it, and held to what the page says."""

from pathlib import Path

import pandas as pd
import pytest

import osscal
from manual import BLOCK, DOCS, follow
from osscal.examples import worked


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def followed(name):
    """The summary of its last study, which must be usable and hold the truth."""
    follow(page := f"studies/{name}.md")
    shipped = (Path(worked.__file__).parent / name / "study.toml").read_text("utf-8")
    for language, _, content in BLOCK.findall((DOCS / page).read_text("utf-8")):
        assert language != "toml" or content in shipped
    result = osscal.load("results")
    assert result.settled and result.assess().verdict.startswith("This answer can be used")
    summary = result.summary()
    for parameter, truth in worked.STUDIES[name][1].items():
        assert abs(summary.loc[parameter, "mean"] - truth) < 2.5 * summary.loc[parameter, "sd"]
    return summary


def codes(folder):
    return {each.code for each in osscal.load(folder).warnings}


def test_a_solvers_curves():
    assert followed("deck").eval("sd / mean").max() < 0.1
    assert Path("deck.png").exists()


def test_laboratories():
    summary, plain = followed("laboratories"), osscal.load("plain").summary()
    assert "suspect_tests" in codes("plain")
    assert summary.loc["slope", "sd"] < plain.loc["slope", "sd"] / 4
    assert 0.01 < summary.loc["at_40", "sd"] / 42 < 0.03  # 4% over the root of seven


def test_specimens():
    spread = followed("specimens").loc["rate.spread"]
    assert spread.q05 < 0.3 < spread.q95
    new, known = (pd.read_csv(name).iloc[0] for name in ("next.csv", "known.csv"))
    assert new.new_coupon and not known.new_coupon and new.sd > 10 * known.sd


def test_missing_physics():
    scaled = followed("missing-physics").loc["gravity"]
    none, free = (osscal.load(name).summary().loc["gravity"] for name in ("no_bias", "any_bias"))
    assert none["mean"] < 9.81 - 10 * none.sd and "noise_understated" in codes("no_bias")
    assert scaled.sd < free.sd


def test_rivals():
    followed("rivals")
    scores = pd.read_csv("compared/comparison_scores.csv", index_col=0).loc["neo-hookean"]
    assert scores.log_bayes_factor < -3 and scores.loo_difference < 0
    assert osscal.load("results").draws[["c1", "c2"]].corr().iloc[0, 1] < -0.9
    assert pd.read_csv("next/next_tests.csv")["stretch"][0] < 1
