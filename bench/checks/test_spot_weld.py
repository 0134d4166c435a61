"""The joint surrogate on the spot weld, against dense algebra."""

import json

import pytest

from osscal._cli import main


@pytest.mark.parametrize(("discrepancy", "mean", "sd"), [("gp", 4.70, 2.00), ("none", 6.87, 1.42)])
def test_the_spot_weld_matches_dense_algebra(shared, tmp_path, discrepancy, mean, sd):
    (tmp_path / "study.toml").write_text(
        f'field = "{shared}/spotweld/field.csv"\nruns = "{shared}/spotweld/runs.csv"\n'
        'inputs = ["load", "current", "thickness"]\noutputs = ["diameter"]\n'
        f'discrepancy = "{discrepancy}"\n'
        'parameters.tuning = { range = [0.8, 8], prior = "uniform" }'
    )
    assert main(["calibrate", str(tmp_path / "study.toml"), "--out", str(tmp_path)]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    found = summary["parameters"]["tuning"]
    assert summary["emulator"] == "joint"
    assert max(abs(found["mean"] - mean), abs(found["sd"] - sd)) < 0.15 * sd
