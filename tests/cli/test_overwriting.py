"""No command destroys what it did not write, or what was edited since."""

import os
import shutil
import stat
from pathlib import Path

import pandas as pd
import pytest

import osscal
import synthetic
from osscal._cli import main

SAVED = Path(__file__).parents[1] / "fixtures" / "release_0_1_0" / "calibration.npz"
CALIBRATE = ["calibrate", "study.toml", "--out", "out", "--draws", "200", "--starts", "2"]
CALIBRATE += ["--hyperparameters", "fixed"]
DESIGN = ["design", "study.toml", "--out"]
posix_only = pytest.mark.skipif(os.name != "posix", reason="links, pipes and modes of POSIX")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda self, to, **_: write_figure(to))
    synthetic.write_study(tmp_path, *synthetic.tables(5, 4))  # so few runs call for a follow-up
    shutil.copy(SAVED, tmp_path)


def write_figure(to):
    """Drawing is most of a command's time, and is not tested here."""
    to.write_bytes(os.urandom(8)) if isinstance(to, Path) else to.write(b"png")


def kept(folder="."):
    return {path.name: path.read_bytes() for path in Path(folder).glob("*.kept-*")}


def test_calibrate_keeps_an_edited_follow_up_and_a_foreign_report(capsys):
    Path("out").mkdir()
    Path("out/report.html").write_text("my own page")
    assert main(CALIBRATE) == 0
    assert kept("out") == {"report.kept-1.html": b"my own page"}
    assert "report.kept-1.html" in capsys.readouterr().out

    pd.read_csv("out/followup.csv").assign(y1=1.5).to_csv("out/followup.csv", index=False)
    solved = Path("out/followup.csv").read_bytes()
    assert main([*CALIBRATE, "--seed", "1", "--no-loo"]) == 0
    assert kept("out") == {"report.kept-1.html": b"my own page", "followup.kept-1.csv": solved}
    assert "y1" not in pd.read_csv("out/followup.csv")
    assert not Path("out/loo.csv").exists()  # its own, and unedited

    Path("out/followup.csv").write_text("solved again")
    synthetic.write_study(Path(), *synthetic.tables(5, 60))
    assert main([*CALIBRATE, "--no-loo"]) == 0
    assert not Path("out/followup.csv").exists()
    assert kept("out")["followup.kept-2.csv"] == b"solved again"
    assert kept("out")["followup.kept-1.csv"] == solved


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ([*DESIGN, "a.csv"], "a.csv"),
        (["followup", "calibration.npz", "--out", "a.csv"], "a.csv"),
        (["check", "calibration.npz", "--out", "a.csv"], "a.csv"),
        (["predict", "calibration.npz", "--out", "a.csv"], "a.csv"),
        (["predict", "calibration.npz", "--out", "b.csv", "--draws-out", "a.csv"], "a.csv"),
        (["report", "calibration.npz", "--no-loo", "--out", "a.html"], "a.html"),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_every_command_keeps_its_own_file_once_edited(command, name, capsys):
    assert main(command) == 0
    edited = Path(name).read_bytes() + b"my remark\n"
    Path(name).write_bytes(edited)
    assert main(command) == 0
    assert kept() == {name.replace(".", ".kept-1."): edited}
    assert "Kept" in capsys.readouterr().out


def test_compare_keeps_what_it_would_clear_away():
    Path("comparison_loo.csv").write_text("mine")
    Path("intervals.png").write_text("mine too")
    command = ["compare", "calibration.npz", "--out", ".", "--no-discrepancy", "--no-loo"]
    assert main(command) == 0
    assert kept() == {"comparison_loo.kept-1.csv": b"mine", "intervals.kept-1.png": b"mine too"}


def test_its_own_file_is_replaced_and_a_lost_record_loses_nothing():
    for seed in "12":
        assert main([*DESIGN, "a.csv", "--seed", seed]) == 0
    assert kept() == {}
    second = Path("a.csv").read_bytes()
    Path(".osscal-written.json").write_text("[damaged")
    assert main([*DESIGN, "a.csv"]) == 0
    assert kept() == {"a.kept-1.csv": second}


@posix_only
def test_a_link_stays_a_link_and_a_private_file_stays_private():
    Path("store").mkdir()
    Path("a.csv").symlink_to("store/real.csv")
    assert main([*DESIGN, "a.csv", "--runs", "2"]) == 0
    Path("store/real.csv").chmod(0o600)
    assert main([*DESIGN, "a.csv", "--runs", "3"]) == 0
    assert Path("a.csv").is_symlink()
    assert len(pd.read_csv("store/real.csv")) == 15
    assert stat.S_IMODE(Path("store/real.csv").stat().st_mode) == 0o600
    assert os.listdir("store") == ["real.csv"]

    Path("calibration.npz").chmod(0o640)
    osscal.load("calibration.npz").save("calibration.npz")
    assert stat.S_IMODE(Path("calibration.npz").stat().st_mode) == 0o640


@posix_only
def test_a_pipe_is_written_into():
    os.mkfifo("pipe.csv")
    reader = os.open("pipe.csv", os.O_RDONLY | os.O_NONBLOCK)
    assert main([*DESIGN, "pipe.csv", "--runs", "2"]) == 0
    received = os.read(reader, 1 << 16).decode().splitlines()
    os.close(reader)
    assert Path("pipe.csv").is_fifo()
    assert (received[0], len(received)) == ("run,site,x,z,a,b", 11)


def test_a_campaign_keeps_what_was_typed_into_its_file():
    def sometimes(x, z, a, b):
        return synthetic.simulator(x, z, a, b) if a < limit else None

    design, limit = osscal.design("study.toml", runs=4), 2.5
    osscal.simulate("study.toml", design, sometimes, out="made.csv")
    osscal.simulate("study.toml", design, sometimes, out="made.csv", retry=True)
    assert kept() == {}

    remarked, limit = Path("made.csv").read_bytes() + b"# the mesh was too coarse\n", 3
    Path("made.csv").write_bytes(remarked + b"99,1,0.5,0.5,2,0,1,1,1,")
    with pytest.warns(osscal.CalibrationWarning, match="made.kept-"):
        runs = osscal.simulate("study.toml", design, sometimes, out="made.csv", retry=True)
    assert not runs.failure.any()
    assert set(kept().values()) == {b"99,1,0.5,0.5,2,0,1,1,1,", remarked}


def test_a_design_passes_on_the_warnings_of_its_table_of_sites(capsys):
    Path("new.csv").write_text("x,z\n0.2,0.3\n0.4,0.5\nNote: ask the lab about these\n")
    assert main([*DESIGN, "a.csv", "--sites", "new.csv", "--runs", "2"]) == 0
    assert "notes_skipped" in capsys.readouterr().out
    assert len(pd.read_csv("a.csv")) == 4


def test_a_closed_pipe_costs_no_result_and_is_not_blamed_on_a_file(monkeypatch, capsys):
    def closed(_):
        raise BrokenPipeError(32, "Broken pipe")

    assert main([*DESIGN, "design.csv"]) == 0
    whole = Path("design.csv").read_bytes()
    Path("design.csv").write_bytes(whole + b"# mine\n")
    monkeypatch.setattr("sys.stdout.write", closed)
    assert main([*DESIGN, "design.csv"]) == 141
    assert capsys.readouterr().err == ""
    assert Path("design.csv").read_bytes() == whole
    assert kept() == {"design.kept-1.csv": whole + b"# mine\n"}
