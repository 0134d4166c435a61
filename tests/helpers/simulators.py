"""Simulators for campaigns, in a module that worker processes can import cheaply."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil

RANGES = {"a": [1.0, 3.0], "b": [-1.0, 1.0]}
SETTINGS = {"site": "site", "inputs": ["x"], "parameters": RANGES, "outputs": ["y", "w"]}
FIELD = {"site": [1, 2, 3], "x": [0.1, 0.5, 0.9], "y": [0.2, 1.1, 1.7], "w": [0.1, 0.0, 0.2]}
STUDY_FILE = """\
field = "field.csv"
runs = "runs.csv"
site = "site"
inputs = ["x"]
outputs = ["y", "w"]
parameters = { a = [1.0, 3.0], b = [-1.0, 1.0] }
"""


def plain(x, a, b):
    return {"y": a * x + b, "w": a * b}


def fragile(x, a, b):
    if np.any(a > 2.7):
        raise ArithmeticError('no "solution",\nsorry')
    return {"y": a * x + b, "w": np.where(b > 0.5, np.nan, a * b)}


def hangs(run, x, a, b):
    if run == 2:
        time.sleep(600)
    if run == 4:
        os.kill(os.getpid(), signal.SIGKILL)
    return plain(x, a, b)


def write_study(folder):
    rows = [FIELD, *zip(*FIELD.values(), strict=True)]
    Path(folder, "field.csv").write_text("".join(",".join(map(str, r)) + "\n" for r in rows))
    Path(folder, "study.toml").write_text(STUDY_FILE)
    return Path(folder, "study.toml")


def write_model(folder, own, helpers):
    """model.f gives these two numbers. None leaves that file as it is."""
    folder.mkdir(exist_ok=True)
    if own is not None:
        code = f"from helper import K\nOWN = {own}\ndef f(a, b):\n    return OWN, K\n"
        (folder / "model.py").write_text(code)
    if helpers is not None:
        (folder / "helper.py").write_text(f"K = {helpers}\n")
    return folder


def assert_edits_are_seen(folder, values):
    """The edits keep each file's size, and follow one another too soon for the bytecode cache."""
    for name, own, helpers, expected in [
        ("one", 1, 2, [1, 2]),
        ("one", 3, None, [3, 2]),
        ("one", None, 4, [3, 4]),
        ("two", 5, 6, [5, 6]),
        ("one", None, None, [3, 4]),
    ]:
        os.chdir(write_model(folder / name, own, helpers))
        assert values() == expected


@contextmanager
def imports_undone(folder):
    path = sys.path.copy()
    try:
        yield
    finally:
        sys.path[:] = path
        for name, module in sys.modules.copy().items():
            if str(getattr(module, "__dict__", {}).get("__file__")).startswith(str(folder)):
                del sys.modules[name]


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def wait_until(condition):
    for _ in range(2400):
        if condition():
            return
        time.sleep(0.025)
    raise TimeoutError


def proportional(x, a):
    return a * x


SOLVER_COMMAND = [sys.executable, "-S", "-E", "solver.py", "{run}"]


def calls_the_solver(run, a, b):
    subprocess.run([*SOLVER_COMMAND[:-1], str(run)], stdout=subprocess.DEVNULL, check=True)
    return a, b


def stepped(x, a, b):
    """No smooth surrogate follows it."""
    return np.floor(40 * a) / 40 * np.cos(2 * x) + b * (1 + x) + 0.05 * np.sin(150 * a * x)
