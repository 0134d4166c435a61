"""What differs on Windows. `.ci/windows` runs these under Wine."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

import osscal
from _osscal_worker import watchdog
from osscal._cli import main
from osscal._support import machine
from simulators import FIELD, SETTINGS, plain, write_study

windows_only = pytest.mark.skipif(os.name != "nt", reason="needs Windows")
STUDY = osscal.Study(field=FIELD, **SETTINGS)
DESIGN = osscal.design(STUDY, runs=4)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (home := tmp_path / "my rig").mkdir()
    monkeypatch.chdir(home)
    return home


def test_a_program_whose_dead_parent_had_the_runs_id_is_left_alone(monkeypatch):
    # id: the parent's id, and the time of its start
    table = {100: (1, 50.0), 101: (100, 51.0), 102: (101, 52.0), 200: (100, 7.0), 201: (200, 60.0)}

    class Process:
        def __init__(self, pid):
            self.pid, self.born = pid, table[pid][1]
            self.ppid, self.environ = lambda: table[pid][0], dict
            self.create_time, self.is_running = (
                lambda: self.born,
                lambda: table[pid][1] == self.born,
            )

    mock = SimpleNamespace(Process=Process, Error=psutil.Error, pids=table.keys)
    mock.pid_exists = table.__contains__
    monkeypatch.setattr(watchdog, "psutil", mock)
    monkeypatch.setattr(watchdog, "sys", SimpleNamespace(platform="win32"))
    runs = {"mark": watchdog.Leader(100)}
    assert [each.pid for each in watchdog._members(runs)] == [100, 101, 102]
    table[100] = (1, 90.0)  # the run has ended, and another program has its id
    assert watchdog._members(runs) == []


@windows_only
@pytest.mark.parametrize("name", ["launch", "launch.bat", "tools/launch.bat", "beside"])
def test_a_batch_file_launches_the_solver(name, folder, monkeypatch):
    Path("tools").mkdir()
    for path in ("tools/launch.bat", "beside.cmd"):
        Path(path).write_text(f'@"{sys.executable}" -S "{folder}\\solver.py" %*\n')
    Path("solver.py").write_text("import sys; print(sys.argv[1][4:], len(sys.argv[3]))")
    monkeypatch.setenv("PATH", str(folder / "tools"), prepend=os.pathsep)

    def simulated(gases, **table):
        settings = SETTINGS | {"field": FIELD | {"gas": gases}, "inputs": ["x", "gas"]}
        table["command"] = [name, "job={a}", "{b}", "{gas}"]
        study = osscal.Study(**settings, simulator=table)
        return osscal.simulate(study, osscal.design(study, runs=1))

    for table in ({}, {"files": []}):
        runs = simulated(["air", "dry air", "a,b;c"], **table)
        assert (runs.y.tolist(), runs.w.tolist()) == (runs.a.tolist(), [3, 7, 5])
    with pytest.raises(osscal.InputError, match=r"cmd\.exe.*would act on its '&'"):
        simulated(["air", "dry air", "oil & gas"])


@pytest.fixture
def excel(monkeypatch):
    """Opens and closes a file as Excel does: others may read it, and no more."""
    held = {}
    if os.name == "nt":
        import _winapi

        def toggle(name):
            if name in held:
                return _winapi.CloseHandle(held.pop(name))
            held[name] = _winapi.CreateFile(name, _winapi.GENERIC_READ, 1, 0, 3, 0, 0)

    else:
        usual = Path.open

        def toggle(name):
            held.pop(name, None) or held.update({name: True})

        def guarded(path, mode="r", *others, **options):
            if path.name in held and mode.strip("rbt"):
                raise PermissionError(13, "Permission denied", str(path))
            return usual(path, mode, *others, **options)

        monkeypatch.setattr(Path, "open", guarded)
    yield toggle
    for name in list(held):
        toggle(name)


@pytest.mark.parametrize("is_closed_in_time", [True, False])
def test_runs_wait_while_their_file_is_held_open(excel, is_closed_in_time):
    calls = []

    def watched(x, a, b):
        calls.append(a)
        if len(calls) == 3 or (len(calls) == 9 and is_closed_in_time):
            excel("runs.csv")
        return plain(x, a, b)

    with pytest.warns(osscal.CalibrationWarning, match="file_in_use"):
        runs = osscal.simulate(STUDY, DESIGN, watched, out="runs.csv")
    if not is_closed_in_time:
        with pytest.raises(osscal.InputError if os.name == "nt" else OSError, match=r"runs\.csv"):
            osscal.simulate(STUDY, DESIGN, watched, out="runs.csv")
        excel("runs.csv")
        osscal.simulate(STUDY, DESIGN, watched, out="runs.csv")
    assert len(calls) == 12
    assert runs.equals(osscal.simulate(STUDY, DESIGN, plain, out="whole.csv"))
    assert Path("runs.csv").read_bytes() == Path("whole.csv").read_bytes()
    assert sorted(os.listdir()) == ["runs.csv", "whole.csv"]  # and no lock


@windows_only
def test_a_result_held_open_is_never_mixed_with_a_new_one(excel, capsys):
    osscal.simulate(STUDY, osscal.design(STUDY, runs=8), plain, out="runs.csv")
    words = ["calibrate", str(write_study(".")), "--out", "out", "--no-loo", "--starts", "2"]
    assert main([*words, "--draws", "200"]) == 0
    before = {path: path.read_bytes() for path in Path("out").glob("[!.]*")}
    excel("out/draws.csv")
    assert main([*words, "--draws", "400"]) == 1
    assert "draws.csv is open in another program" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in before} == before
    assert len(osscal.load("out/new.kept-1").draws) == 400


@windows_only
def test_init_across_drives_and_the_command_that_it_prints(folder, capsys):
    field = Path(__file__).parents[1] / "fixtures" / "release_0_2_0" / "rounds" / "field.csv"
    if field.drive == folder.drive:
        pytest.skip("needs the sources and the temporary folder on two drives")
    assert main(["init", str(field), "--out", str(folder / "study.toml")]) == 0
    assert f'field = "{field.as_posix()}"' in Path("study.toml").read_text()
    quoted = capsys.readouterr().out.split("osscal run ")[1].split(" --out")[0]
    shown = subprocess.run(f"type {quoted}", shell=True, capture_output=True, text=True)
    assert "[parameters]" in shown.stdout


@pytest.mark.skipif(sys.platform == "darwin", reason="its free memory is not what it reports")
def test_free_memory_is_asked_of_the_system(monkeypatch):
    memory = SimpleNamespace(total=64 * 10**9, available=123_456_789)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
    assert machine.available_memory() == 123_456_789
