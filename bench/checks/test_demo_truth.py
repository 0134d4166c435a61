"""The demo finds the truth behind its synthetic tests."""

import json
import tomllib

from osscal._cli import main
from osscal.examples import seal


def test_demo_leaves_a_result_and_a_template(tmp_path, capsys):
    (tmp_path / "notes.txt").write_text("mine")
    quick = ["--draws", "400", "--starts", "3", "--no-loo"]
    assert main(["demo", "--out", str(tmp_path), *quick]) == 0
    printed = capsys.readouterr().out
    assert "SYNTHETIC" in printed
    summary = json.loads((tmp_path / "summary.json").read_text())
    found, codes = summary["parameters"], {each["code"] for each in summary["warnings"]}
    assert summary["settled"]
    assert not any("run" in code or "budget" in code for code in codes)
    for name, truth in seal.TRUTH.items():
        assert abs(found[name]["mean"] - truth) < 3 * found[name]["sd"]
        assert [name, f"{truth:.4f}", f"{found[name]['mean']:.4f}"] in [
            line.split()[:3] for line in printed.splitlines()
        ]
    # The prior holds the truth too, so the posterior must also be narrower than that Beta(2, 2).
    ranges = tomllib.loads((tmp_path / "study.toml").read_text())["parameters"]
    ratios = [found[name]["sd"] * 20**0.5 / (high - low) for name, (low, high) in ranges.items()]
    assert sum(ratios) / len(ratios) < 0.8  # one alone may be known only in combination
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index("tests are synthetic") < page.index("<h2>")
    assert page.count("two parameters are known only in combination") == 1
    assert "`" not in page
    assert (tmp_path / "notes.txt").read_text() == "mine"

    study, design, runs = (str(tmp_path / n) for n in ("study.toml", "design.csv", "runs.csv"))
    function = ["--function", "osscal.examples.seal:coefficients", "--vectorized"]
    assert main(["simulate", study, design, "--out", runs, *function]) == 0
    assert "Made 0 runs" in capsys.readouterr().out
    assert len(seal.build_study(tmp_path).sites) == 24
