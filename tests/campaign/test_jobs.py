"""Several runs at a time on one machine, with no executor."""

import inspect
import multiprocessing
import os
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import osscal
from osscal._cli import main
from simulators import FIELD, SETTINGS, has_ended, plain, wait_until, write_study

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork, signals or a shell")
STUDY = osscal.Study(field=FIELD, **SETTINGS)
DESIGN = osscal.design(STUDY, runs=2)
ECHO = [sys.executable, "-S", "-c", "print({a}, {b})"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("vectorized", [False, True])
def test_that_many_calls_are_made_at_once(vectorized):
    def meets(run, x, a, b):
        Path(f"began-{np.min(run)}").touch()
        wait_until(lambda: len(list(Path().glob("began-*"))) >= 3)
        return plain(x, a, b)

    runs = osscal.simulate(STUDY, DESIGN, meets, jobs=3, vectorized=vectorized)
    assert runs.equals(osscal.simulate(STUDY, DESIGN, plain))


@posix_only
def test_and_no_more():
    script = "touch on-$0; sleep 0.05; n=$(ls on-* | wc -l); rm on-$0; echo $n $OMP_NUM_THREADS"
    runs = osscal.simulate(STUDY, DESIGN, ["sh", "-c", script, "{run}"], jobs=2)
    assert runs.y.max() <= 2
    assert set(runs.w) == {float(os.environ.get("OMP_NUM_THREADS", "1"))}


def test_a_crash_costs_only_its_run():
    def crashes(run, x, a, b):
        if run == 2:
            os._exit(9)
        return plain(x, a, b)

    runs = osscal.simulate(STUDY, DESIGN, crashes, jobs=2)
    assert runs.failure.tolist() == ["", "exit status 9", "", "", "", ""]


def test_random_runs_differ_and_a_seed_repeats_them():
    def campaigns(**options):
        rng = np.random.default_rng(0)
        made = (
            osscal.simulate(STUDY, DESIGN, lambda a, b: (rng.random(), a), **options) for _ in "12"
        )
        return [y for runs in made for y in runs.y]

    assert len(set(campaigns(jobs=2))) == 12
    assert campaigns(jobs=2) == campaigns(jobs=3) == campaigns(timeout=60)


@posix_only
@pytest.mark.parametrize("ending", ["SIGINT", "SIGTERM", "SIGKILL"])
@pytest.mark.parametrize("kind", ["function", "deck"])
def test_no_solver_outlives_the_campaign(ending, kind, tmp_path):
    def hangs(run, a, b):
        Path(f"pid-{os.getpid()}").touch()
        signal.pause()

    command = ["sh", "-c", 'touch "$0/pid-$$"; sleep 600', tmp_path, "{run}"]
    table = {"function": hangs} if kind == "function" else {"command": command, "files": []}
    study = osscal.Study(field=FIELD, **SETTINGS, simulator=table)
    process = multiprocessing.get_context("fork").Process(
        target=lambda: osscal.simulate(study, DESIGN, out="runs.csv", jobs=2)
    )

    def solvers():
        return [int(path.name[4:]) for path in Path().glob("pid-*")]

    process.start()
    try:
        wait_until(lambda: len(solvers()) == 2)
        os.kill(process.pid, getattr(signal, ending))
        wait_until(lambda: all(map(has_ended, [process.pid, *solvers()])))
    finally:
        process.kill()
        process.join()
    assert len(solvers()) == 2
    assert not Path("runs.csv").exists()
    assert ending != "SIGINT" or not Path("runs.csv.work").exists()


def test_a_plain_command_side_by_side_is_warned_of():
    def codes(study, simulator, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            osscal.simulate(study, DESIGN[:2], simulator, **options)
        return [str(each.message).split()[-1] for each in caught]

    apart = osscal.Study(field=FIELD, **SETTINGS, simulator={"command": ECHO, "files": []})
    with ThreadPoolExecutor(2) as pool:
        assert codes(STUDY, ECHO, executor=pool) == ["[shared_folder]"]
    assert codes(STUDY, ECHO, jobs=2) == ["[shared_folder]"]
    assert codes(STUDY, ECHO, jobs=1) == codes(apart, None, jobs=2) == []


def test_jobs_that_cannot_be():
    with ThreadPoolExecutor(1) as pool, pytest.raises(osscal.InputError, match="one of the two"):
        osscal.simulate(STUDY, DESIGN, plain, jobs=2, executor=pool)
    with pytest.raises(osscal.InputError, match="jobs must be a whole number of at least 1"):
        osscal.simulate(STUDY, DESIGN, plain, jobs=0)


def test_jobs_after_command_go_to_the_program(tmp_path, capsys):
    DESIGN[:1].to_csv("design.csv", index=False)
    words = ["simulate", str(write_study(tmp_path)), "design.csv", "--out", "runs.csv", "--command"]
    assert main([*words, sys.executable, "-S", "-c", "print({a}, {b})", "--jobs", "2"]) == 0
    assert "includes --jobs" in capsys.readouterr().out


def test_workers_last_and_keep_what_a_call_set_up():
    runs = osscal.simulate(STUDY, DESIGN, lambda a, b: (os.getpid(), a), jobs=2)
    assert 1 <= runs.y.nunique() <= 2
    assert all(has_ended(int(pid)) for pid in runs.y)


def test_a_timeout_stops_a_function_and_a_command_with_their_children():
    def waits(run, a, b):
        if run == 2:
            child = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(600)"])
            Path("pid").write_text(str(child.pid))
            child.wait()
        return a, b

    code = f"import sys, subprocess; from pathlib import Path\nif 1:\n{inspect.getsource(waits)}"
    command = [sys.executable, "-S", "-c", code + "print(*waits({run}, 1, 2))"]
    for simulator in (waits, command):
        runs = osscal.simulate(STUDY, DESIGN[:3], simulator, timeout=4)
        assert runs.failure.tolist() == ["", "timed out after 4 s", ""]
        assert has_ended(int(Path("pid").read_text()))
        Path("pid").unlink()


OPENMP = f"""
import numpy as np, osscal, threading
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits
study = osscal.Study(field={FIELD}, **{SETTINGS})
points, lock = np.random.default_rng(0).random((3000, 2)), LOCK
def threaded(a, b):
    with threadpool_limits(2, "openmp"):
        return KMeans(3, random_state=0).fit(points).inertia_, bool(lock)
expected, _ = threaded(0, 0)
runs = osscal.simulate(study, osscal.design(study, runs=1)[:1], threaded, timeout=30)
assert np.allclose(runs.y, expected), runs
"""


@pytest.mark.parametrize("lock", ["None", pytest.param("threading.Lock()", marks=posix_only)])
def test_a_simulator_that_has_used_openmp_runs_under_a_timeout(lock):
    """A lock cannot be copied, so that worker is forked."""
    pytest.importorskip("sklearn")
    subprocess.run([sys.executable, "-c", OPENMP.replace("LOCK", lock)], check=True)


@posix_only
@pytest.mark.parametrize("way", [{"files": ["solver"]}, {"templates": {"solver": "solver"}}])
def test_a_program_in_the_runs_folder_is_never_busy(way):
    Path("solver").write_text("#!/bin/sh\necho $1 $2\n" + "# padding\n" * 20_000)
    Path("solver").chmod(0o755)
    table = {"command": ["./solver", "{a}", "{b}"]} | way
    study = osscal.Study(field=FIELD, **SETTINGS, simulator=table)
    assert not osscal.simulate(study, osscal.design(study, runs=300), jobs=16).failure.any()


def test_an_annotation_may_name_what_is_not_imported():
    future = "from __future__ import annotations\n" * (sys.version_info < (3, 14))
    Path("model.py").write_text(f"{future}def f(a: Quantity, b: Quantity) -> Pair: return a, b\n")
    assert not osscal.simulate(STUDY, DESIGN, "model.py:f").failure.any()
