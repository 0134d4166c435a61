"""No solver outlives its timeout or its campaign, and no two campaigns share a file."""

import errno
import multiprocessing
import os
import signal
import socket
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

import osscal
from simulators import (
    FIELD,
    SETTINGS,
    SOLVER_COMMAND,
    calls_the_solver,
    has_ended,
    plain,
    wait_until,
)

pytestmark = [
    pytest.mark.skipif(os.name != "posix", reason="needs fork and signals"),
    pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning"),
]
STUDY = osscal.Study(field=FIELD, **SETTINGS)
DESIGN = osscal.design(STUDY, runs=2)[:3]

# The first try at run 2 hangs, with children that each slip away in another manner.
SOLVER = """
import os, subprocess, sys, time
if sys.argv[1] == "2" and not os.path.exists("pids"):
    sleep = [sys.executable, "-S", "-c", "import time; time.sleep(600)"]
    pids = [os.getpid(), subprocess.Popen(sleep, process_group=0).pid]
    pids.append(subprocess.Popen(sleep, start_new_session=True, env={}).pid)
    if (parent := os.fork()) == 0:
        with open("orphan", "w") as file:
            print(subprocess.Popen(sleep, start_new_session=True).pid, file=file)
        os._exit(0)
    os.waitpid(parent, 0)
    with open("new", "w") as file:
        print(*pids, open("orphan").read(), file=file)
    os.rename("new", "pids")
    if os.path.exists("fail"):
        sys.exit("diverged")
    time.sleep(600)
print(1, 2)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("solver.py").write_text(SOLVER)
    yield
    for pid in solvers() if Path("pids").exists() else ():
        with suppress(psutil.Error):
            if psutil.Process(pid).cwd() == str(tmp_path):
                os.kill(pid, signal.SIGKILL)


def solvers():
    return [int(word) for word in Path("pids").read_text().split()]


@contextmanager
def hung_campaign(simulator, pool=False, **options):
    """In a process of its own, which has got as far as the run that hangs."""

    def campaign():
        executor = ProcessPoolExecutor(1, multiprocessing.get_context("fork")) if pool else None
        osscal.simulate(STUDY, DESIGN, simulator, out="runs.csv", executor=executor, **options)

    process = multiprocessing.get_context("fork").Process(target=campaign)
    process.start()
    children = []
    try:
        wait_until(Path("pids").exists)
        children = psutil.Process(process.pid).children()
        yield process.pid
    finally:
        for each in (*children, process):
            with suppress(psutil.Error):
                each.kill()
        process.join()


@pytest.mark.parametrize(
    "simulator", [SOLVER_COMMAND, calls_the_solver], ids=["command", "function"]
)
def test_a_timeout_stops_children_that_left_the_group(simulator):
    for timeout in (1, 4, 16):  # the solver must have had time to start them
        runs = osscal.simulate(STUDY, DESIGN[:2], simulator, timeout=timeout, out="runs.csv")
        if Path("pids").exists():
            break
        Path("runs.csv").unlink()
    assert runs.failure[1].startswith("timed out")
    assert all(map(has_ended, solvers()))


@pytest.mark.parametrize(
    "simulator", [SOLVER_COMMAND, calls_the_solver], ids=["command", "function"]
)
def test_a_run_that_fails_stops_what_it_started(simulator):
    Path("fail").touch()
    assert "exit status 1" in osscal.simulate(STUDY, DESIGN, simulator, timeout=500).failure[1]
    _, grouped, _, orphan = solvers()  # the third has left no trace, now that its parent is gone
    assert has_ended(grouped)
    assert has_ended(orphan)


def test_a_command_that_succeeds_may_leave_a_server():
    command = ["sh", "-c", "sleep 600 & echo $! > pids; echo 1 2", "{run}"]
    osscal.simulate(STUDY, DESIGN[:1], command, out="runs.csv")
    osscal.simulate(STUDY, DESIGN, plain, out="runs.csv")
    assert not has_ended(*solvers())


@pytest.mark.parametrize(
    ("ending", "simulator", "options"),
    [
        ("SIGTERM", SOLVER_COMMAND, {}),
        ("SIGHUP", SOLVER_COMMAND, {"timeout": 500}),
        ("SIGKILL", SOLVER_COMMAND, {}),
        ("SIGKILL", SOLVER_COMMAND, {"pool": True}),
        ("SIGKILL", calls_the_solver, {"timeout": 500}),
        ("SIGTERM", calls_the_solver, {}),
    ],
)
def test_solvers_end_with_their_campaign(ending, simulator, options):
    with hung_campaign(simulator, **options) as campaign:
        os.kill(campaign, getattr(signal, ending))
        wait_until(lambda: all(map(has_ended, solvers())))
    assert not osscal.simulate(STUDY, DESIGN, simulator, out="runs.csv").failure.any()


def test_a_resume_stops_a_run_whose_watchdog_was_killed_too():
    with hung_campaign(SOLVER_COMMAND) as campaign:
        for child in psutil.Process(campaign).children():
            if child.pid not in solvers():
                child.kill()
        os.kill(campaign, signal.SIGKILL)
        wait_until(lambda: has_ended(campaign))
        osscal.simulate(STUDY, DESIGN, plain, out="other.csv")
        assert not any(map(has_ended, solvers()))

        def beside_how_many(a, b):
            return a, sum(not has_ended(pid) for pid in solvers())

        with pytest.warns(osscal.CalibrationWarning, match=r"1 run .*\(2\).*survivors_stopped"):
            runs = osscal.simulate(STUDY, DESIGN, beside_how_many, out="runs.csv")
        assert runs.w[1] == 0


def test_an_interrupted_campaign_stops_the_commands_on_its_threads():
    class Interrupted(ThreadPoolExecutor):
        def submit(self, *job):
            if jobs.append(job) or len(jobs) == 3:
                wait_until(Path("pids").exists)
                raise KeyboardInterrupt
            return super().submit(*job)

    jobs, pool = [], Interrupted(2)
    with pytest.raises(KeyboardInterrupt):
        osscal.simulate(STUDY, DESIGN, SOLVER_COMMAND, executor=pool)
    pool.shutdown(wait=False)
    wait_until(lambda: all(map(has_ended, solvers())))


def test_a_watchdog_that_cannot_start_is_reported(monkeypatch):
    def campaign():
        with pytest.warns(osscal.CalibrationWarning, match="no_watchdog"):
            assert not osscal.simulate(STUDY, DESIGN, plain).failure.any()

    monkeypatch.setattr(sys, "executable", "false")
    process = multiprocessing.get_context("fork").Process(target=campaign)
    process.start()
    process.join()
    assert process.exitcode == 0


@pytest.fixture
def no_locks(monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr("fcntl.lockf", refuse)


def test_without_locks_one_campaign_still_writes_at_a_time(no_locks):
    osscal.simulate(STUDY, DESIGN[:1], plain, out="runs.csv")
    with hung_campaign(SOLVER_COMMAND), pytest.raises(osscal.InputError, match="another campaign"):
        osscal.simulate(STUDY, DESIGN, plain, out="runs.csv")
    assert Path(".runs.csv.lock").exists()
    assert len(osscal.simulate(STUDY, DESIGN, plain, out="runs.csv")) == 3
    assert not Path(".runs.csv.lock").exists()


def test_without_locks_a_claim_from_another_machine_is_left_to_the_user(no_locks, monkeypatch):
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(socket, "gethostname", lambda: "node7")
        osscal.simulate(STUDY, DESIGN[:1], plain, out="runs.csv")
        with hung_campaign(SOLVER_COMMAND):
            pass
    with pytest.raises(osscal.InputError, match=r"on node7 .* delete .*\.runs\.csv\.lock"):
        osscal.simulate(STUDY, DESIGN, plain, out="runs.csv")
    Path(".runs.csv.lock").unlink()
    assert len(osscal.simulate(STUDY, DESIGN, plain, out="runs.csv")) == 3
