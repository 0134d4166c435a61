"""Work on other processes gives exactly what it gives in this one."""

import importlib
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import osscal
import simulators
import synthetic
from osscal._cli import main

STUDY = osscal.Study(field=simulators.FIELD, **simulators.SETTINGS)
MODULE = simulators.__file__


@contextmanager
def cluster_of(workers, threads, folder, **scheduler):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": workers, "threads_per_worker": threads, "host": "127.0.0.1"}
    with (
        # By default a cluster gives up on a worker that takes 15 s to restart, as under load.
        pytest.importorskip("dask").config.set({"distributed.deploy.lost-worker-timeout": "10m"}),
        distributed.LocalCluster(
            **options,
            processes=True,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0", **scheduler},
            local_directory=str(folder),
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with cluster_of(2, 1, tmp_path_factory.mktemp("dask")) as client:
        yield client


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        yield pool


@pytest.fixture(params=["pool", "client"])
def executor(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="module")
def design():
    return osscal.design(STUDY, runs=8)


@pytest.fixture(scope="module")
def surrogates():
    """Large enough for fits to start from one another's optima, in several rounds of jobs."""
    return osscal.fit(synthetic.study(*synthetic.tables(sites=18, runs=60, shared=True)))


def assert_same_fits(surrogates, executor):
    remote = osscal.fit(surrogates.study, executor=executor)
    for here, there in zip(surrogates._emulated.fits, remote._emulated.fits, strict=True):
        np.testing.assert_array_equal(here.hyperparameters, there.hyperparameters)


def test_fits_are_the_same(surrogates, executor):
    assert_same_fits(surrogates, executor)


@pytest.mark.parametrize("options", [{}, {"vectorized": True, "batch": 5}])
def test_campaigns_are_the_same(design, executor, tmp_path, options):
    here, there = tmp_path / "here.csv", tmp_path / "there.csv"
    osscal.simulate(STUDY, design, simulators.fragile, out=here)
    osscal.simulate(STUDY, design, f"{MODULE}:fragile", out=there, executor=executor, **options)
    assert here.read_bytes() == there.read_bytes()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_worker_stops_a_hung_run(design, client):
    runs = osscal.simulate(STUDY, design[:3], f"{MODULE}:hangs", timeout=1.5, executor=client)
    assert runs.failure.tolist() == ["", "timed out after 1.5 s", ""]


def test_commands_on_workers_get_one_thread(design, pool):
    pool.submit(exec, "import os; os.environ.pop('OMP_NUM_THREADS', None)").result()
    code = "import os; print(os.environ['OMP_NUM_THREADS'], 0)"
    runs = osscal.simulate(STUDY, design[:1], [sys.executable, "-c", code, "{run}"], executor=pool)
    assert runs.y[0] == 1


def test_a_pool_refuses_what_it_cannot_send(design, pool):
    with pytest.raises(osscal.InputError, match="top level of a module"):
        osscal.simulate(STUDY, design, lambda a, b: (a, b), executor=pool)


def test_scheduler_flag(design, client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scheduler = ["--scheduler", client.scheduler.address]
    simulators.write_study(tmp_path)
    design.to_csv("design.csv", index=False)
    Path("model.py").write_text("import os\ndef where(a, b):\n    return a, os.getpid()\n")
    command = ["simulate", "study.toml", "design.csv", "--function", "model.py:where"]
    assert main([*command, "--out", "where.csv", *scheduler]) == 0
    assert set(pd.read_csv("where.csv").w) <= set(client.run(os.getpid).values())

    study = synthetic.write_study(tmp_path, *synthetic.tables())
    monkeypatch.setattr(osscal.Result, "report", lambda _, path, **options: path.touch())
    quick = ["--hyperparameters", "fixed", "--draws", "200", "--starts", "2", "--no-loo"]
    assert main(["calibrate", str(study), "--out", "there", *quick, *scheduler]) == 0
    here = osscal.calibrate(
        osscal.Study.from_toml(study), hyperparameters="fixed", draws=200, starts=2
    )
    assert osscal.load("there").draws.equals(here.draws)


@pytest.mark.parametrize("form", ["model:f", "model.py:f", "the function"])
def test_workers_run_the_present_code(design, executor, tmp_path, monkeypatch, form):
    def values():
        with simulators.imports_undone(tmp_path):  # as each new command or script starts
            simulator = form
            if form == "the function":
                sys.path.insert(0, os.getcwd())
                simulator = importlib.import_module("model").f
            runs = osscal.simulate(STUDY, design[:4], simulator, executor=executor)
        return runs[["y", "w"]].drop_duplicates().to_numpy().ravel().tolist()

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    simulators.assert_edits_are_seen(tmp_path, values)


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_a_worker_stops_the_command_of_a_killed_campaign(design, client, tmp_path):
    design[:1].to_csv(tmp_path / "design.csv", index=False)
    command = ["simulate", simulators.write_study(tmp_path), "design.csv", "--out", "runs.csv"]
    command += ["--scheduler", client.scheduler.address, "--command", "sh", "-c"]
    command += ["echo $$ > new; mv new pid; exec sleep 100", "{run}"]
    with subprocess.Popen([sys.executable, "-m", "osscal", *command], cwd=tmp_path) as campaign:
        try:
            simulators.wait_until((tmp_path / "pid").exists)
        finally:
            campaign.send_signal(signal.SIGKILL)
    simulators.wait_until(lambda: simulators.has_ended(int((tmp_path / "pid").read_text())))


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_only_the_run_that_crashes_its_worker_is_blamed(design, tmp_path):
    """The other runs are on the same worker: beside it, behind it, and in its batch."""

    def crashes(run, x, a, b):
        if run == 2:
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(0.1)
        return a * x + b, a * b

    out = tmp_path / "runs.csv"
    with cluster_of(1, 2, tmp_path, allowed_failures=0) as client:
        runs = osscal.simulate(STUDY, design[:8], crashes, out=out, batch=2, executor=client)
        assert runs.failure.str[:23].tolist() == ["", "crashed its Dask worker", *[""] * 6]
        assert runs.w.drop(1).equals((design.a * design.b)[:8].drop(1))
        assert osscal.simulate(STUDY, design[:8], crashes, out=out, executor=client).equals(runs)


class Fatal:
    """A client on which the worker that takes the second job dies in it, once."""

    def __init__(self, client, mark):
        self.pool, self.mark, self.jobs = client.get_executor(pure=False), mark, 0

    def get_executor(self, pure):
        return self

    def submit(self, function, *job):
        self.jobs += 1
        mark, is_fatal = self.mark, self.jobs == 2

        def work():
            if is_fatal and not mark.exists():
                mark.touch()
                os.kill(os.getpid(), 9)
            return function(*job)

        return self.pool.submit(work)


def test_a_killed_worker_changes_nothing(surrogates, design, client, tmp_path):
    assert_same_fits(surrogates, Fatal(client, tmp_path / "fit"))
    client.wait_for_workers(2, timeout=120)
    fatal = Fatal(client, tmp_path / "campaign")
    runs = osscal.simulate(STUDY, design, f"{MODULE}:fragile", executor=fatal)
    assert runs.equals(osscal.simulate(STUDY, design, simulators.fragile))
    assert {path.name for path in tmp_path.iterdir()} == {"fit", "campaign"}
    client.wait_for_workers(2, timeout=120)  # a cluster should not be closed during a restart


def test_rounds_on_dask_give_the_same_result(client):
    options = {"budget": 25, "draws": 200, "starts": 2, "hyperparameters": "fixed"}
    here, there = (
        osscal.run(STUDY, f"{MODULE}:plain", **options, executor=each) for each in (None, client)
    )
    assert len(here.rounds) > 1
    pd.testing.assert_frame_equal(here.draws, there.draws)


def test_a_joint_emulator_is_fitted_on_workers(client):
    field, runs = synthetic.tables(sites=5, runs=8)
    study = synthetic.study(field, runs, emulator="joint", kernel="matern52")
    here, there = (osscal.fit(study, executor=each).check() for each in (None, client))
    pd.testing.assert_frame_equal(here, there)


def test_the_simulator_itself_is_sampled_in_shared_batches(executor):
    study = osscal.Study(
        field={"x": [1.0, 2.0], "y": [0.4, 1.1]},
        inputs=["x"],
        outputs=["y"],
        parameters={"a": [0, 1]},
        noise={"y": 0.1},
        discrepancy="none",
        emulator="none",
    )
    options = {"vectorized": True, "draws": 400}
    shared = osscal.run(study, simulators.proportional, executor=executor, **options)
    assert shared.draws.equals(osscal.run(study, simulators.proportional, **options).draws)


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_a_broken_pool_keeps_the_finished_runs(design, pool, tmp_path):
    """Last, since it leaves the pool broken."""
    out, design = tmp_path / "runs.csv", design[2:6]
    with pytest.raises(osscal.OsscalError, match=r"executor died.*give a timeout"):
        osscal.simulate(STUDY, design, f"{MODULE}:hangs", out=out, executor=pool)
    assert pd.read_csv(out).run.tolist() == [3]
    assert len(osscal.simulate(STUDY, design, simulators.plain, out=out)) == 4
