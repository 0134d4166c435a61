"""The folder that `osscal calibrate` writes, and what it prints."""

import json
from pathlib import Path

from .._record.summary import json_ready, summary_record, summary_text
from .._result import Result
from .._study.tables import write_csv
from .._support.wording import command_line
from .options import CHECKPOINT
from .overwriting import writing

ALWAYS = ["summary.json", "draws.csv", "calibration.npz", "report.html"]
SOMETIMES = ["loo.csv", "followup.csv"]


def write_outputs(result: Result, folder: Path, *, loo: bool, executor: object = None) -> None:
    """No file of an earlier result is touched until all of this one's are written."""
    tables = {"draws.csv": result.draws}
    if loo:
        tables["loo.csv"] = result.loo(executor=executor, checkpoint=folder / CHECKPOINT)
    if result._sampled.findings.call_for_runs:
        tables["followup.csv"] = result.follow_up(seed=result._sampled.inference.plan.seed)
    record = summary_record(result._calibration, result.assess(loo=loo))
    if loo:
        record["loo"] = result.loo_summary().to_dict("index")
    names = ALWAYS + [name for name in SOMETIMES if name in tables]
    stale = [folder / name for name in SOMETIMES if name not in tables]
    with writing((folder / name for name in names), stale) as partials:
        result.report(partials[folder / "report.html"], loo=loo)
        result.save(partials[folder / "calibration.npz"])
        for name, table in tables.items():
            write_csv(table, partials[folder / name])
        text = json.dumps(json_ready(record), indent=2)
        partials[folder / "summary.json"].write_text(text + "\n", encoding="utf-8")


def closing_text(result: Result, folder: Path, *, loo: bool) -> str:
    data, parts = result._sampled.data, [summary_text(result._sampled, result.assess(loo=loo))]
    if loo:
        scores = result.loo_summary().rename(index=data.labelled).rename_axis(None)
        scores = scores.rename(columns={"tests": "measurements"} if data.along else {})
        formats = {"rmse": "{:.4g}".format, "coverage": "{:.0%}".format}
        table = scores.to_string(formatters=formats, max_rows=24)
        parts.append(f"Leave-one-out error, and the coverage of 95% intervals\n{table}")
    if result._sampled.findings.call_for_runs:
        parts.append(f"A design for more runs is in {folder / 'followup.csv'}")
    at = [f"{each.name}=VALUE" for each in data.inputs if each.varies]
    at += [f"{data.along.name}=VALUE"] if data.along else []
    at += [f"{each.name}=LABEL" for each in data.tests.levels if f"{each.name}=VALUE" not in at]
    where = ["--sites", "new.csv"] if len(at) > 4 else ["--at", *at] * bool(at)
    command = ["osscal", "predict", str(folder), *where, "--out", "predicted.csv"]
    parts.append(f"To predict: {command_line(command)}")
    stages = result._sampled.seconds
    return "\n\n".join([*parts, f"Seconds: {stages}\nWritten to {folder}: open report.html"])
