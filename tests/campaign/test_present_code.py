"""A process that stays up runs the code as it is now. tests/public/test_dask.py has the workers."""

import importlib
import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import psutil
import pytest

import osscal
from simulators import FIELD, SETTINGS, assert_edits_are_seen, imports_undone, write_model

STUDY = osscal.Study(field=FIELD, **SETTINGS)
DESIGN = osscal.design(STUDY, runs=2)[:2]
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with imports_undone(tmp_path):
        yield tmp_path


def values(simulator, **options):
    return osscal.simulate(STUDY, DESIGN, simulator, **options).loc[0, ["y", "w"]].tolist()


@pytest.mark.parametrize("name", ["model:f", "model.py:f"])
def test_edits_and_other_folders_are_seen(folder, name):
    assert_edits_are_seen(folder, lambda: values(name))


def test_a_helper_of_the_last_folder_is_not_borrowed(folder):
    os.chdir(write_model(folder / "one", 1, 2))
    values("model:f")
    os.chdir(write_model(folder / "two", 1, 2))
    Path("helper.py").unlink()
    with pytest.raises(osscal.InputError, match="No module named 'helper'"):
        values("model:f")


def test_the_users_own_import_keeps_its_settings(folder):
    sys.path.insert(0, str(write_model(folder, 1, 2)))
    Path("unrelated.py").touch()
    model, _ = map(importlib.import_module, ["model", "unrelated"])
    model.OWN = 7
    Path("unrelated.py").write_text("EDITED = True")
    assert values("model:f") == [7, 2]
    write_model(folder, 30, None)
    assert values("model:f") == [30, 2]
    assert values(model.f) == [7, 2]
    importlib.reload(model).OWN = 8
    assert values("model:f") == [8, 2]


@pytest.mark.skipif(sys.platform != "linux", reason="replaces a loaded library")
@pytest.mark.parametrize("by_user", [False, True])
def test_a_rebuilt_extension_is_refused(folder, by_user):
    original = Path(psutil._psutil_linux.__file__)
    Path("built").mkdir()
    library = shutil.copy(original, "built")
    Path("model.py").write_text("import built._psutil_linux\ndef f(a, b):\n    return 1, 2\n")
    sys.path.insert(0, str(folder))
    assert importlib.import_module("model") if by_user else values("model:f") == [1, 2]
    os.replace(shutil.copy(original, "rebuilt"), library)
    with pytest.raises(osscal.InputError, match=r"_psutil_linux\..* has been rebuilt.*restart"):
        values("model:f")


def test_a_worker_gets_what_was_set_since_the_import(folder):
    sys.path.insert(0, str(write_model(folder, 1, 2)))
    model = importlib.import_module("model")
    model.OWN = 7
    assert values(model.f, jobs=2) == values("model:f", timeout=60) == [7, 2]


def test_and_what_was_set_in_its_classes_and_functions(folder):
    Path("model.py").write_text(
        "C = 1\n"
        "class Body:\n"
        "    _g = 1\n"
        "    def drag(self): return 1\n"
        "def f(a, b): return Body._g * Body().drag(), f.scale * eval('C')\n"
        "f.scale = 1\n"
    )
    sys.path.insert(0, str(folder))
    model = importlib.import_module("model")
    model.Body._g, model.Body.drag, model.f.scale, model.C = 2, lambda self: 3, 5, 7
    assert values(model.f, timeout=60) == [6, 35]


@needs_fork
def test_a_scripts_names_that_only_eval_finds_and_a_change_of_folder():
    script = (
        f"import os, osscal\nstudy = osscal.Study(field={FIELD}, **{SETTINGS})\n"
        "G = 3\nos.mkdir('case')\n"
        "def f(a, b):\n    os.chdir('case')\n    return eval('G'), a\n"
        "print(osscal.simulate(study, osscal.design(study, runs=2), f, jobs=2).y.sum())"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "18.0\n"


def test_a_worker_that_starts_late_never_runs_edited_code(folder):
    Path("model.py").write_text(
        "import os, pathlib\n"
        "def f(run, a, b):\n"
        "    if run == 1:\n"
        "        pathlib.Path('model.py').write_text('def f(run, a, b): return 9, 9')\n"
        "        os._exit(3)\n"
        "    return 1, 2\n"
    )
    if hasattr(os, "fork"):
        assert osscal.simulate(STUDY, DESIGN, "model:f", timeout=60).y[1] == 1
    else:
        with pytest.raises(osscal.OsscalError, match="has been edited since the campaign began"):
            osscal.simulate(STUDY, DESIGN, "model:f", timeout=60)


@needs_fork
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_worker_with_other_code_than_the_campaign_is_refused(folder):
    write_model(folder, 1, 2)
    context = multiprocessing.get_context("fork")
    with (
        ProcessPoolExecutor(1, context, write_model, (folder, None, 30)) as pool,
        pytest.raises(osscal.InputError, match=r"helper\.py is not the one that the campaign"),
    ):
        values("model:f", executor=pool)


SCRIPT = f"""
import multiprocessing, osscal
from concurrent.futures import ProcessPoolExecutor
study = osscal.Study(field={FIELD}, **{SETTINGS})
design = osscal.design(study, runs=2)[:1]
def scale(): return 1
def f(a, b): return scale(), a
with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
    print(osscal.simulate(study, design, f, executor=pool).y[0])
    def scale(): return 2
    print(osscal.simulate(study, design, f, executor=pool).y[0])
"""


@needs_fork
def test_a_pool_with_an_older_function_of_the_script_is_refused():
    ended = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert ended.stdout == "1.0\n"
    assert "another version of the function scale; start a new pool" in ended.stderr
