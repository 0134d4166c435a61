import importlib
import os
import subprocess
import sys

import numpy as np
import pytest

import dense
from osscal._support.native import usable_instruction_sets


def log_likelihoods(isa):
    core = importlib.import_module(f"osscal._core_{isa}")
    rng = np.random.default_rng(0)
    u, x = rng.random((430, 3)), rng.random((210, 5))
    y = np.sin(4 * u[:, 0]) + u[:, 1] + 0.01 * rng.standard_normal(430)
    hyperparameters = np.array([0.3, 1.0, 2.0, 1e-4])
    value, gradient = core.profile_likelihood(u, y, np.log(hyperparameters), 2)
    bank = core.SurrogateBank([(u, y)], hyperparameters[None])
    mean, variance, _, _ = bank.moments(rng.random((210, 3)), False, 0, 2, None)
    block = dense.papers_block(core, x)
    batch = np.full((1, 7), 0.5), mean.T, variance.T, dense.ONES
    schur, modular = (
        block.log_density(batch, 2, None)[0],
        block.gradient(batch, 1e-12, 210, 0, 2)[0][0],
    )
    return core.LANES, np.concatenate([[value, modular], schur, gradient])


def test_every_instruction_set_gives_the_same_likelihoods():
    lanes, values = zip(*map(log_likelihoods, usable_instruction_sets()), strict=True)
    assert len(set(lanes)) == len(lanes)  # each module really is compiled differently
    assert np.isfinite(values).all()
    for other in values[1:]:
        np.testing.assert_allclose(other, values[0], rtol=1e-8)


@pytest.mark.parametrize("isa", usable_instruction_sets())
@pytest.mark.parametrize("sites", [1, 5, 24, 25, 77, 193, 530])
def test_correlate_multiplies_by_the_cholesky_factor(isa, sites):
    """A panel has 6, 12 or 24 rows, and a block 192 columns; threads share 500 rows or more."""
    core = importlib.import_module(f"osscal._core_{isa}")
    rng = np.random.default_rng(sites)
    x, normals = rng.random((sites, 5)), rng.standard_normal((7, sites))
    theta = np.array([0.1, 0.2, 0.3, 0.5, 0.8])
    factor = np.linalg.cholesky(dense.correlation(x, x, theta) + core.JITTER * np.eye(sites))
    for threads in (1, 2):
        batch = np.append(theta, 1.0)[None], normals, 0 * normals[:1], dense.ONES[:1]
        found = dense.papers_block(core, x, noise=False).correlate(batch, threads)
        np.testing.assert_allclose(found, normals @ factor.T, rtol=0, atol=1e-10)


def run(*arguments, **environment):
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


def test_info_shows_the_override_and_the_threads():
    shown = run("-m", "osscal", "info", OSSCAL_ISA="baseline", OMP_NUM_THREADS="1").stdout
    assert "instruction set: baseline" in shown
    assert "threads: 1" in shown


def test_an_unknown_override_is_refused():
    assert "can use baseline" in run("-c", "import osscal", OSSCAL_ISA="sse9").stderr


def test_import_loads_neither_matplotlib_nor_an_extra():
    loaded = run("-c", "import sys, osscal._cli; print(*sys.modules)").stdout.split()
    assert "osscal" in loaded
    assert not {"matplotlib", "xarray", "dask", "distributed", "openpyxl"} & set(loaded)
