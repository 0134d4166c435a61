"""The commands that start from a saved result."""

import shutil

import numpy as np
import pandas as pd
import pytest

import awkward
import osscal
import synthetic
from osscal._cli import main


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "calibration.npz"
    awkward.quick(synthetic.study(*synthetic.tables())).save(path)
    return path


@pytest.fixture(autouse=True)
def folder(saved, tmp_path, monkeypatch):
    shutil.copy(saved, tmp_path)
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    assert (tmp_path / saved.name).read_bytes() == saved.read_bytes()


def run(line):
    return main(line.split())


def kept_fits(folder):
    return sorted((folder / ".fits").glob("*"))


def test_predict_writes_what_python_gives_and_keeps_its_fits(saved, folder, capsys):
    assert run("predict . --out p.csv") == 0
    result, fits = osscal.load(saved), kept_fits(folder)
    synthetic.assert_written(pd.read_csv("p.csv"), result.predict())
    assert f"{result.predict()['mean'][0]:.5g}" in capsys.readouterr().out
    assert run("predict calibration.npz --out p.csv --no-bias --noise --basis --level 0.5") == 0
    expected = result.predict(bias=False, noise=True, basis=True, level=0.5)
    synthetic.assert_written(pd.read_csv("p.csv"), expected)
    assert fits
    assert kept_fits(folder) == fits


def test_predict_at_new_sites_prints_warnings(saved, capsys):
    sites = pd.DataFrame({"site": ["=near", "far"], "x": [0.5, 1.4], "z": [0.5, 0.5]})
    sites.to_csv("sites.csv", index=False)
    synthetic.run_table(sites, 15, np.random.default_rng(1)).to_csv("runs.csv", index=False)
    options = "--runs runs.csv --sites sites.csv --draws 7 --draws-out d.csv --seed 2"
    assert run(f"predict . --out p.csv {options}") == 0
    assert capsys.readouterr().out.count("[extrapolation]") == 1
    assert set(pd.read_csv("p.csv").site) == {"'=near", "far"}
    with pytest.warns(osscal.CalibrationWarning):
        draws = osscal.load(saved).predict_draws("runs.csv", sites="sites.csv", draws=7, seed=2)
    np.testing.assert_allclose(pd.read_csv("d.csv", index_col=["draw", "site"]), draws)


def test_compare(folder, capsys):
    (folder / "mine.toml").write_text('[parameters]\na = {prior = "normal", mean = 2, sd = 0.01}')
    assert run("compare . --out c --levels groups --prior-file mine.toml") == 0
    assert "prior mine" in capsys.readouterr().out
    summary = pd.read_csv("c/comparison.csv", index_col=["analysis", "parameter"])
    assert list(summary.index.unique(0)) == ["joint", "group pair", "group lone", "prior mine"]
    assert summary.loc[("prior mine", "a"), "mean"] == pytest.approx(2, abs=0.03)
    means = pd.read_csv("c/comparison_draws.csv").groupby("analysis", sort=False).a.mean()
    np.testing.assert_allclose(means, summary.xs("a", level=1)["mean"])
    assert len(pd.read_csv("c/comparison_loo.csv")) == 3 + 2 + 1 + 3
    assert len(list(folder.glob("c/*.png"))) == 3

    assert run("compare . --out c --no-discrepancy --no-loo") == 0
    assert not list(folder.glob("c/*loo*"))


def test_check(saved, capsys):
    synthetic.tables(runs=12)[1].to_csv("second.csv", index=False)
    assert run("check . --runs second.csv --out checks.csv") == 0
    assert "test_rmse" in capsys.readouterr().out
    expected = osscal.load(saved).surrogates.check("second.csv")
    synthetic.assert_written(pd.read_csv("checks.csv"), expected)


@pytest.mark.parametrize(
    "line",
    [
        "followup . --out",
        "predict . --out",
        "predict . --out p.csv --draws-out",
        "check . --out",
        "report . --no-loo --out",
    ],
)
def test_only_a_file_of_the_same_kind_is_replaced(folder, capsys, monkeypatch, line):
    monkeypatch.setattr("osscal.plots._report.markup.png", lambda figure: b"")
    path = folder / "mine.csv"
    for content in (b"run,site,x,z,a,b,y1\n1,1,0,0,2,0,5\n", b"chain,draw,a,b,lp\n", b"\xff\0"):
        path.write_bytes(content)
        assert run(f"{line} mine.csv") == 1
        assert "mine.csv exists and is not" in capsys.readouterr().err
        assert path.read_bytes() == content
    assert not kept_fits(folder)
    assert run(f"{line} own.csv") == run(f"{line} own.csv") == 0


def test_a_report_without_loo_fits_nothing(folder, monkeypatch):
    monkeypatch.delattr("osscal._emulators.schedule.fit_tasks")
    assert run("report . --out new/page.html --no-loo") == 0
    page = (folder / "new" / "page.html").read_text(encoding="utf-8")
    assert "How far to trust it" in page
    assert "Predicted against observed" not in page


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("predict absent --out p.csv", "absent"),
        ("predict . --out calibration.npz", "already used"),
        ("predict . --out p.csv --draws-out p.csv", "already used"),
        ("predict . --out p.csv --draws 5", "--draws-out"),
        ("predict . --out p.csv --level 95", "level"),
        ("predict . --out calibration.npz/p.csv", "cannot write"),
        ("predict . --out p.xlsx", "name a .csv"),
        ("report . --out .", "is a folder"),
        ("check . --out c.csv --runs absent.csv", "absent.csv"),
        ("compare . --out c", "nothing to compare"),
        ("compare . --out calibration.npz --levels outputs", "cannot write"),
        ("compare . --out c --prior-file bad.toml", "bad.toml: a parameter"),
    ],
)
def test_mistakes_give_one_line_before_the_work(folder, capsys, line, cause):
    (folder / "bad.toml").write_text("[parameters]\nc = [0, 1]")
    assert run(line) == 1
    message = capsys.readouterr().err
    assert cause in message
    assert message.count("\n") == 1
    assert not kept_fits(folder)
