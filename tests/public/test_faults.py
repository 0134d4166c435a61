"""Interruptions, kills, full disks, forks and threads."""

import errno
import json
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import dense
import osscal
import synthetic
from osscal._cli import main
from osscal._emulators import schedule
from osscal._model.component import fingerprint
from osscal._model.modular import Modular
from osscal._support.native import core

QUICK = {"draws": 200, "starts": 2, "hyperparameters": "fixed"}
FLAGS = ["--draws", "200", "--starts", "2", "--hyperparameters", "fixed", "--no-loo"]
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and POSIX signals")


@pytest.fixture(scope="module")
def study():
    return synthetic.study(*synthetic.tables(20, 64, shared=True))


@pytest.fixture(scope="module")
def result(study):
    return osscal.calibrate(study, threads=2, **QUICK)


@pytest.fixture
def fits_made(monkeypatch):
    """The number of fits in each call of the core."""
    counts, real = [], core.fit

    def counting(runs, *rest):
        counts.append(len(runs))
        return real(runs, *rest)

    monkeypatch.setattr(schedule.core, "fit", counting)
    return counts


def long_calls():
    """Each would take minutes."""
    rng = np.random.default_rng(0)
    u, y = rng.random((1200, 2)), rng.random(1200)
    rows = np.tile([0.1, 0.1, 0.01], (600, 1))
    bank = core.SurrogateBank([(u, y)] * 600, rows)
    field, many = dense.papers_block(core, u), np.ones((6000, 1200))
    return {
        "fit": lambda watch: core.fit([(u, y)] * 600, rows * np.nan, 2, watch),
        "score": lambda watch: core.score_candidates(u, many, rows, 2, watch),
        "moments": lambda watch: bank.moments(rng.random((9000, 2)), False, 0, 2, watch),
        "schur": lambda watch: field.log_density(
            (np.ones((1, 4)), many, many, dense.ONES), 2, watch
        ),
    }


@pytest.mark.parametrize("name", ["fit", "score", "moments", "schur"])
def test_ctrl_c_ends_a_call_of_the_core_at_its_next_look(name):
    looks, started = [], threading.Event()

    def interrupt():  # runs only if the core has released the GIL
        started.wait()
        signal.raise_signal(signal.SIGINT)
        looks.clear()

    thread = threading.Thread(target=interrupt)
    thread.start()
    with pytest.raises(KeyboardInterrupt):
        long_calls()[name](lambda done: (looks.append(done), started.set()))
    thread.join()
    assert len(looks) <= 1


def test_ctrl_c_ends_the_optimiser_and_its_threads(study, monkeypatch):
    surrogates, before = osscal.fit(study), set(threading.enumerate())
    real, calls = Modular.__call__, []

    def interrupting(*arguments):
        calls.append(1)
        if len(calls) == 20:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.005)
        return real(*arguments)

    monkeypatch.setattr(Modular, "__call__", interrupting)
    with pytest.raises(KeyboardInterrupt):
        osscal.optimize(surrogates, starts=200)
    assert len(calls) < 200
    assert set(threading.enumerate()) <= before


KILLED_AFTER_SOME_FITS = """
import os, signal, sys
from osscal import _cli
from osscal._support.workers import FitFolder
put = FitFolder.put
def put_and_die(self, keys, rows):
    put(self, keys, rows)
    os.kill(os.getpid(), signal.{name})
FitFolder.put = put_and_die
sys.exit(_cli.main(sys.argv[1:]))
"""


@posix_only
@pytest.mark.parametrize(("name", "status"), [("SIGKILL", -9), ("SIGINT", 130)])
def test_the_same_command_resumes(tmp_path, result, fits_made, name, status):
    path = synthetic.write_study(tmp_path, *synthetic.tables(20, 64, shared=True))
    command = ["calibrate", str(path), "--out", str(tmp_path / "out"), *FLAGS]
    script = KILLED_AFTER_SOME_FITS.format(name=name)
    ended = subprocess.run([sys.executable, "-c", script, *command], capture_output=True, text=True)
    assert ended.returncode == status
    assert "Traceback" not in ended.stderr

    assert main(command) == 0
    resumed = sum(fits_made)
    unbroken = osscal.calibrate(osscal.Study.from_toml(path), **QUICK)
    assert sum(fits_made) - resumed == resumed + 16
    assert osscal.load(tmp_path / "out").draws.equals(unbroken.draws)


def test_changed_data_and_damaged_checkpoints_are_never_reused(tmp_path, fits_made):
    field, runs = synthetic.tables()
    osscal.fit(synthetic.study(field, runs), checkpoint=tmp_path)
    osscal.fit(synthetic.study(field, runs), checkpoint=tmp_path)
    assert sum(fits_made) == 16

    runs.loc[0, "w"] += 1
    wider = {"a": [0.5, 3.0], "b": [-1.0, 1.0]}
    for changed in (synthetic.study(field, runs), synthetic.study(field, runs, parameters=wider)):
        fresh = fingerprint(osscal.fit(changed)._emulated)
        assert fingerprint(osscal.fit(changed, checkpoint=tmp_path)._emulated) == fresh
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-40])
    assert fingerprint(osscal.fit(changed, checkpoint=tmp_path)._emulated) == fresh


def test_a_full_disk_leaves_the_earlier_results_whole(tmp_path, monkeypatch, capsys):
    out = tmp_path / "out"
    command = ["calibrate", str(synthetic.write_study(tmp_path, *synthetic.tables())), *FLAGS]
    assert main([*command, "--out", str(out)]) == 0
    before = {path: path.read_bytes() for path in out.iterdir() if path.is_file()}

    def write_half(file, **arrays):
        file.write(b"PK")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(np, "savez", write_half)
    assert main([*command, "--out", str(out), "--seed", "1"]) == 1
    assert f"{out / 'calibration.npz'}: No space left" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in out.iterdir() if path.is_file()} == before
    assert json.loads(before[out / "summary.json"])["seed"] == 0


def test_an_unwritable_folder_fails_before_the_work(tmp_path, fits_made, capsys):
    path = synthetic.write_study(tmp_path, *synthetic.tables())
    assert main(["calibrate", str(path), "--out", str(path / "below")]) == 1
    assert "cannot write" in capsys.readouterr().err
    assert not fits_made


def test_too_little_memory_is_refused_with_the_estimate(monkeypatch, fits_made):
    large = synthetic.study(*synthetic.tables(1, 9000))
    monkeypatch.setattr("osscal._support.resources.available_memory", lambda: 2 * 10**8)
    with pytest.raises(osscal.InputError, match=r"9,000 runs needs about 0.7 GB.* 0.2 GB is free"):
        osscal.fit(large)
    assert not fits_made


def test_the_default_budget_respects_a_container(tmp_path, monkeypatch):
    (tmp_path / "memory.max").write_text("2000000000\n")
    (tmp_path / "memory.stat").write_text("anon 500000000\nfile 900000000\n")
    (tmp_path / "cpu.max").write_text("100000 100000\n")
    monkeypatch.setattr("osscal._support.machine._CGROUP", tmp_path)
    monkeypatch.setattr("osscal._support.machine._system_memory", lambda: 64 * 10**9)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    resources = osscal._support.resources.Resources.resolve()
    assert (resources.memory, resources.threads) == (0.6 * 1.5e9, 1)


def test_every_stage_pickles(study, result):
    again = pickle.loads(pickle.dumps((study, result.surrogates, result.optimum, result)))
    assert again[0].sites == study.sites
    redone = osscal.sample(again[1], again[2], draws=200, hyperparameters="fixed")
    assert redone.draws.equals(result.draws)
    assert again[3].summary().equals(result.summary())


def fit_digest(study):
    return fingerprint(osscal.fit(study, threads=2)._emulated)


@posix_only
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_fitting_in_a_forked_child_after_the_parent(study):
    expected = fit_digest(study)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(fit_digest, [study]).get(timeout=120) == expected
    assert fit_digest(study) == expected


def test_two_threads_share_a_result(result):
    def use(own):
        return own.log_posterior(own.draws[:20]), own.loo()["mean"].to_numpy()

    alone, together = (pickle.loads(pickle.dumps(result)) for _ in range(2))
    expected = np.concatenate(use(alone))
    with ThreadPoolExecutor(2) as pool:
        for found in pool.map(use, [together] * 2):
            assert (np.concatenate(found) == expected).all()


def test_thread_and_rounding_settings_are_left_as_found(study):
    before = threadpool_info(), dict(os.environ)
    osscal.calibrate(study, threads=5, **QUICK)
    assert (threadpool_info(), dict(os.environ)) == before
    assert np.float64(1e-310) * 2 > 0  # subnormals are flushed only inside the core
