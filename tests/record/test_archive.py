"""Saved results: old ones open whole, and bad ones get a clear error."""

import dataclasses
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import osscal
import synthetic
from osscal._support import saving

# Written by release 0.1.0, with the values that it gave. Never regenerate these.
FIXTURES = Path(__file__).parents[1] / "fixtures"
FORMAT_1 = FIXTURES / "format_1.npz"
SAVED = [
    FORMAT_1,
    *sorted(p for n in ("calibration", ".round-") for p in FIXTURES.rglob(f"{n}*.npz")),
]


def test_format_1_opens_whole():
    result = osscal.load(FORMAT_1)
    expected = json.loads((FIXTURES / "format_1.json").read_text())
    assert list(result.study.sites) == expected["sites"]
    assert [notice.code for notice in result.warnings] == expected["warnings"]
    np.testing.assert_allclose(result.summary(), expected["summary"], rtol=1e-10)
    np.testing.assert_allclose(result.optimum.starts, expected["starts"], rtol=1e-10)
    np.testing.assert_allclose(result.loo()[["mean", "sd"]], expected["loo"], rtol=1e-6)
    np.testing.assert_allclose(result.log_posterior(result.draws), result.draws.lp, atol=1e-5)


def test_a_scipy_prior_and_any_file_name_survive(tmp_path):
    parameters = {"a": {"range": [1, 3], "prior": stats.gamma(3, scale=0.5)}, "b": [-1, 1]}
    study = synthetic.study(*synthetic.tables(), parameters=parameters)
    result = osscal.calibrate(study, draws=100, starts=2, hyperparameters="fixed")
    result.save(tmp_path / "answer")
    loaded = osscal.load(tmp_path / "answer")
    assert (loaded.log_posterior(result.draws) == result.log_posterior(result.draws)).all()
    pd.testing.assert_frame_equal(loaded.predict(), result.predict())


def rewritten(folder, edit=lambda text: text, **replaced):
    with np.load(FORMAT_1) as saved:
        arrays = dict(saved)
    arrays["osscal"] = np.frombuffer(edit(arrays["osscal"].tobytes().decode()).encode(), np.uint8)
    np.savez(folder / "edited.npz", **(arrays | replaced))
    return folder / "edited.npz"


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_truncated_file(tmp_path, share):
    whole = FORMAT_1.read_bytes()
    (tmp_path / "cut.npz").write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(osscal.InputError, match=r"cut\.npz is cut short or damaged"):
        osscal.load(tmp_path / "cut.npz")


def test_foreign_absent_and_newer_files(tmp_path):
    np.savez(tmp_path / "other.npz", x=np.ones(3))
    (tmp_path / "table.csv").write_text("a,b\n1,2\n")
    for name in ("other.npz", "table.csv"):
        with pytest.raises(osscal.InputError, match="not a result saved by osscal"):
            osscal.load(tmp_path / name)
    with pytest.raises(osscal.InputError, match=r"cannot read .*calibration\.npz"):
        osscal.load(tmp_path)
    newer = rewritten(tmp_path, lambda text: text.replace('"format": 1', '"format": 99'))
    with pytest.raises(osscal.InputError, match=r"format 99.*upgrade"):
        osscal.load(newer)


class MakesAFile:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_loading_runs_no_code(tmp_path):
    trap = MakesAFile(tmp_path / "ran")
    (tmp_path / "pickled.npz").write_bytes(pickle.dumps(trap))
    with_object = {"calibration.inference.mode": np.array([trap], dtype=object)}
    for path in (tmp_path / "pickled.npz", rewritten(tmp_path, **with_object)):
        with pytest.raises(osscal.InputError):
            osscal.load(path)
    assert not (tmp_path / "ran").exists()
    with pytest.raises(osscal.InputError, match="'describe', that SciPy lacks"):
        osscal.load(rewritten(tmp_path, lambda text: text.replace('"beta"', '"describe"')))


@pytest.mark.parametrize("record", saving.schema()["records"])
def test_the_schema_has_all_of_a_class(record):
    """A field that it lacked would be lost in silence."""
    names = [name for name, _, _ in saving.fields_of(record)]
    assert names == [field.name for field in dataclasses.fields(saving.class_of(record))]


@pytest.mark.parametrize("path", SAVED, ids=lambda path: str(path.relative_to(FIXTURES)))
def test_all_that_a_release_saved_is_written_again(path, tmp_path):
    def holds(new, old):
        if isinstance(old, dict):
            return all(holds(new[key], old[key]) for key in old if key != "version")
        if isinstance(old, list):
            return all(holds(*pair) for pair in zip(new, old, strict=True))
        return new == old or (new != new and old != old)

    with path.open("rb") as source, (tmp_path / "again.npz").open("wb") as target:
        saving.write_values(target, **saving.read_values(source, dict, path))
    with np.load(path) as old, np.load(tmp_path / "again.npz") as new:
        assert holds(*(json.loads(each["osscal"].tobytes()) for each in (new, old)))
        for name in set(old) - {"osscal"}:
            np.testing.assert_array_equal(new[name], old[name], strict=True)
