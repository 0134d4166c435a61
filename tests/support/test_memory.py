"""Work that cannot fit is refused before it starts, and the message names what to change."""

import os
import sys
from contextlib import contextmanager

import numpy as np
import pandas as pd
import psutil
import pytest

import osscal
import synthetic
from osscal._cli import main
from osscal._support import machine
from osscal._support.native import core

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits")


@pytest.fixture
def no_fits(monkeypatch):
    monkeypatch.setattr(core, "fit", lambda *_: pytest.fail("the work was started"))


@contextmanager
def ulimit(name, used):
    """Leaves this process 2 GB."""
    resource = pytest.importorskip("resource")
    kind = getattr(resource, name)
    before = resource.getrlimit(kind)
    limit = getattr(psutil.Process().memory_info(), used) + 2 * 10**9
    resource.setrlimit(kind, (limit, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(kind, before)


@pytest.fixture(scope="module")
def many_sites():
    rng = np.random.default_rng(0)
    field = pd.DataFrame({"site": range(19_000), "x": rng.random(19_000), "y": rng.random(19_000)})
    runs = field.loc[field.index.repeat(3)].assign(a=rng.random(57_000), y=rng.random(57_000))
    field[inputs := list("xbcdefgh")] = rng.random((19_000, 8))  # few would give a low rank
    runs = runs.drop(columns="x")
    settings = {"site": "site", "inputs": inputs, "parameters": {"a": [0, 1]}, "outputs": ["y"]}
    return osscal.Study(field=field, runs=runs, **settings)


@linux_only
@pytest.mark.parametrize(
    ("name", "used", "flag"), [("RLIMIT_AS", "vms", "-v"), ("RLIMIT_DATA", "data", "-d")]
)
def test_many_sites_under_a_ulimit(many_sites, no_fits, name, used, flag):
    cause = rf"19,000 sites needs about 4\.7 GB.* under ulimit {flag}; use fewer sites"
    with ulimit(name, used), pytest.raises(osscal.InputError, match=cause):
        osscal.calibrate(many_sites)


def test_limits_above_a_nested_version_1_group(tmp_path, monkeypatch):
    files = {
        "cgroup": "5:cpu,cpuacct:/slurm/job_7/step_0\n4:memory:/slurm/job_7/step_0\n0::/\n",
        "memory/memory.limit_in_bytes": "9223372036854771712",
        "memory/slurm/job_7/memory.limit_in_bytes": "2000000000",
        "memory/slurm/job_7/memory.stat": "rss 0\ntotal_rss 500000000\n",
        "memory/slurm/job_7/step_0/memory.limit_in_bytes": "9223372036854771712",
        "cpu/slurm/job_7/cpu.cfs_quota_us": "100000",
        "cpu/slurm/job_7/cpu.cfs_period_us": "100000",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_CGROUP", tmp_path)
    monkeypatch.setattr(machine, "_PROCESS", tmp_path, raising=False)
    monkeypatch.setattr(machine, "_system_memory", lambda: 64 * 10**9)
    assert (machine.available_memory(), machine.available_cores()) == (1.5e9, 1)
    assert "job or container" in machine.memory_limit()
    (tmp_path / "memory/memory.stat").write_text("hierarchical_memory_limit 1000000000\n")
    assert machine.available_memory() == 1e9


@pytest.mark.parametrize("option", ["draws", "starts"])
@pytest.mark.parametrize("count", [10**13, 10**400], ids=["huge", "beyond floats"])
def test_absurd_counts(tmp_path, no_fits, capsys, option, count):
    path = synthetic.write_study(tmp_path, *synthetic.tables())
    assert main(["calibrate", str(path), "--out", str(tmp_path), f"--{option}", str(count)]) == 1
    assert f"ask for fewer {option}" in capsys.readouterr().err


def test_absurd_counts_in_the_stages():
    surrogates = osscal.fit(synthetic.study(*synthetic.tables()))
    with pytest.raises(osscal.InputError, match="fewer starts"):
        osscal.optimize(surrogates, starts=10**13)
    with pytest.raises(osscal.InputError, match="fewer draws"):
        osscal.sample(surrogates, osscal.optimize(surrogates, starts=1), draws=10**13)


@linux_only
def test_running_out_names_the_request_and_the_limit(monkeypatch, capsys):
    monkeypatch.setattr(osscal.Study, "from_toml", lambda path: np.empty(10**9))
    with ulimit("RLIMIT_AS", "vms"):
        assert main(["calibrate", "study.toml", "--out", os.devnull]) == 1
    message = capsys.readouterr().err
    assert "7.45 GiB" in message
    assert "under ulimit -v" in message
    assert "fewer runs" not in message
