"""Copies of one process do not repeat one another's random numbers."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest

import osscal
from random_simulators import DRAWS, Noisy, draws_all, seed_all, seeds_itself
from simulators import FIELD, SETTINGS, write_study

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
STUDY = osscal.Study(field=FIELD, **SETTINGS)
DESIGN = osscal.design(STUDY, runs=2)[:3]


def test_under_a_timeout_runs_differ_and_a_seed_repeats_them():
    study = osscal.Study(
        field=FIELD | dict.fromkeys(DRAWS, 1.0), **SETTINGS | {"outputs": [*DRAWS]}
    )

    def campaign():
        runs = osscal.simulate(
            study, DESIGN, lambda a, b: [f() for f in DRAWS.values()], timeout=60
        )
        return runs[[*DRAWS]].to_numpy()

    seed_all()
    first, second = campaign(), campaign()
    assert len(np.unique([first, second])) == 6 * len(DRAWS)
    seed_all()
    # NumPy 1 copies a generator without the sequence from which it spawns.
    kept = [kind != "spawned" or not np.__version__.startswith("1.") for kind in DRAWS]
    np.testing.assert_array_equal(campaign()[:, kept], first[:, kept])


@pytest.mark.parametrize("kind", DRAWS)
def test_a_script_that_seeds_and_resumes_does_not_repeat_its_runs(kind, tmp_path):
    for count in (1, 2, 3):
        seed_all()
        out = tmp_path / "runs.csv"
        runs = osscal.simulate(STUDY, DESIGN[:count], lambda a, b: (DRAWS[kind](), a), out=out)
    assert runs.y.nunique() == 3
    seed_all()
    expected = DRAWS[kind]()
    seed_all()
    osscal.simulate(STUDY, osscal.design(STUDY, runs=2), lambda a, b: (len(DRAWS), a), out=out)
    assert DRAWS[kind]() == expected


@pytest.mark.parametrize("option", [["--jobs", "2"], ["--timeout", "60"]])
def test_under_the_command_too(option, tmp_path):
    (tmp_path / "model.py").write_text(
        "def f(a, b):\n"
        "    import numpy, noise\n"
        "    return numpy.random.normal(), noise.rng.random()\n"
    )
    (tmp_path / "noise.py").write_text("import numpy\nrng = numpy.random.default_rng(0)\n")
    osscal.design(STUDY, runs=4).to_csv(tmp_path / "design.csv", index=False)
    start = "import sys, _osscal_launcher; sys.exit(_osscal_launcher.main())"
    words = ["simulate", write_study(tmp_path), "design.csv", "--out", "runs.csv", *option]
    command = [sys.executable, "-c", start, *words, "--function", "model:f"]
    subprocess.run(command, cwd=tmp_path, check=True)
    runs = pd.read_csv(tmp_path / "runs.csv")
    assert runs.y.nunique() == 12
    assert runs.w.nunique() >= 11  # a worker's first call creates that generator


def test_an_object_that_holds_a_generator():
    assert osscal.simulate(STUDY, DESIGN, Noisy(), jobs=3).y.nunique() == 3


def test_a_retry_gets_new_numbers():
    def fails(a, b):
        raise ValueError(DRAWS["generator"]())

    seed_all()
    reasons = set()
    for _ in range(2):
        with pytest.raises(osscal.OsscalError) as caught:
            osscal.simulate(STUDY, DESIGN[:1], fails, timeout=60)
        reasons.add(str(caught.value))
    assert len(reasons) == 2


def forked_pool():
    return ProcessPoolExecutor(1, multiprocessing.get_context("fork"))


@needs_fork
def test_a_simulator_that_seeds_itself_is_left_alone():
    expected = osscal.simulate(STUDY, DESIGN, seeds_itself)
    assert osscal.simulate(STUDY, DESIGN, seeds_itself, timeout=60).equals(expected)
    with forked_pool() as pool:
        assert osscal.simulate(STUDY, DESIGN, seeds_itself, executor=pool).equals(expected)


@needs_fork
def test_workers_do_not_repeat_one_another():
    seed_all()
    with forked_pool() as one, forked_pool() as other:
        first = osscal.simulate(STUDY, DESIGN[:1], draws_all, executor=one)
        second = osscal.simulate(STUDY, DESIGN[1:2], draws_all, executor=other)
        assert len({*first.y, *first.w, *second.y, *second.w}) == 4
        for timeout in (None, 60):
            runs = osscal.simulate(STUDY, DESIGN, Noisy(), executor=one, timeout=timeout)
            assert runs.y.nunique() == 3
