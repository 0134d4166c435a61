import tomllib
from pathlib import Path

import pandas as pd
import pytest

from osscal._cli import main
from osscal.examples import seal


def test_demo_goes_on_in_a_folder_of_the_first_release(tmp_path):
    seal.build_study(tmp_path, runs=12)
    study_file, runs = tmp_path / "study.toml", pd.read_csv(tmp_path / "runs.csv")
    untitled = study_file.read_text("utf-8").partition("\n")[2]
    study_file.write_text(untitled.partition("\n[units]")[0], newline="\n")
    quick = ["--budget", "14", "--draws", "8", "--starts", "1", "--no-loo"]
    assert main(["demo", "--out", str(tmp_path), *quick]) == 0
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "runs.csv")[: len(runs)], runs)
    assert len(pd.read_csv(tmp_path / "design.csv")) == 14 * 24


@pytest.mark.parametrize("how", ["--runs", "--budget"])
@pytest.mark.parametrize(
    "name", ["study.toml", "field.csv", "runs.csv", "design.csv", "report.html"]
)
def test_demo_overwrites_nothing_of_the_users(tmp_path, capsys, name, how):
    (tmp_path / name).write_text("mine")
    assert main(["demo", "--out", str(tmp_path), how, "8"]) == 1
    assert name in capsys.readouterr().err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "mine"}


def test_the_published_tests_give_the_reference_study(shared, tmp_path):
    study = seal.build_study(tmp_path, field=shared / "honeycomb" / "field.csv", runs=2)
    ours, reference = (
        tomllib.loads((folder / "study.toml").read_text("utf-8"))
        | dict.fromkeys(["runs", "title", "units"])
        for folder in (tmp_path, shared / "honeycomb")
    )
    assert ours == reference
    assert len(study.sites) == 292
    assert (pd.read_csv(tmp_path / "runs.csv").observation.value_counts() == 2).all()


def test_a_worked_study_overwrites_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    words = ["demo", "--study", "rivals", "--out", "."]
    assert main(words) == main(words) == 0
    Path("candidates.csv").unlink()
    Path("study.toml").write_text("mine")
    assert main(words) == 1 and "would overwrite study.toml" in capsys.readouterr().err
    assert Path("study.toml").read_text() == "mine" and not Path("candidates.csv").exists()
    assert main([*words, "--field", "tests.csv"]) == 1
