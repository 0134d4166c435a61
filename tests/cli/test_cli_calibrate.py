import json

import numpy as np
import pandas as pd
import pytest

import osscal
import synthetic
from osscal._cli import main


@pytest.fixture
def study_file(tmp_path):
    return synthetic.write_study(tmp_path, *synthetic.tables())


def test_calibrate_writes_what_python_gives(study_file, tmp_path, capsys):
    out = tmp_path / "out"
    options = ["--seed", "3", "--draws", "800", "--starts", "4"]
    assert main(["calibrate", str(study_file), "--out", str(out), *options]) == 0
    printed = capsys.readouterr()
    assert "R-hat" in printed.out
    assert printed.err == ""  # no progress bars off a terminal

    result = osscal.calibrate(osscal.Study.from_toml(study_file), seed=3, draws=800, starts=4)
    draws = pd.read_csv(out / "draws.csv")
    assert list(draws) == ["chain", "draw", "a", "b", "lp"]
    synthetic.assert_written(draws, result.draws, rtol=1e-13)
    summary = json.loads((out / "summary.json").read_text())
    assert summary["parameters"] == result.summary().to_dict("index")
    assert set(summary["parameters"]["a"]) == {"mean", "sd", "q05", "q95", "map", "ess", "rhat"}
    assert set(summary["seconds"]) >= {"read", "fit", "optimize", "sample"}
    assert sum(summary["explained_variance"]["pair"]) == pytest.approx(1)
    assert (summary["seed"], summary["versions"]["osscal"]) == (3, osscal.__version__)

    loaded = osscal.load(out / "calibration.npz")
    assert loaded.draws.equals(result.draws)
    assert loaded.optimum.starts.equals(result.optimum.starts)
    assert len(loaded.optimum.starts) == 4
    assert loaded.warnings == result.warnings
    np.testing.assert_allclose(loaded.log_posterior(draws[:9]), draws.lp[:9], atol=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "options", "cause"),
    [
        ("inputs", "inptus", [], "inputs"),
        ("runs.csv", "absent.csv", [], "absent.csv"),
        ('"w"', '"v"', [], "'v'"),
        ("[1.0, 3.0]", "[3.0, 1.0]", [], "'a'"),
        ("", "", ["--draws", "0"], "draws"),
        ("", "", ["--draws", "10", "--chains", "4"], "multiple"),
        ("", "", ["--threads", "-1"], "threads"),
    ],
)
def test_bad_input_gives_one_line(study_file, tmp_path, capsys, old, new, options, cause):
    study_file.write_text(study_file.read_text().replace(old, new))
    assert main(["calibrate", str(study_file), "--out", str(tmp_path / "out"), *options]) == 1
    message = capsys.readouterr().err
    assert cause in message
    assert message.count("\n") == 1


def test_seeds_differ_and_progress_can_be_shown(study_file, capsys):
    surrogates = osscal.fit(osscal.Study.from_toml(study_file), progress=True)
    assert "Fitting surrogates" in capsys.readouterr().err
    optimum = osscal.optimize(surrogates, starts=2)
    first, second = (osscal.sample(surrogates, optimum, draws=200, seed=s) for s in (1, 2))
    assert not first.draws.equals(second.draws)
    other = osscal.fit(synthetic.study(*synthetic.tables(seed=9)))
    with pytest.raises(osscal.InputError, match="other surrogates"):
        osscal.sample(other, optimum)
