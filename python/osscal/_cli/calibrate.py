"""`osscal calibrate`"""

import argparse
import json
from pathlib import Path

from .._atomic import replacing_all, writable_folder
from .._calibrate import calibrate
from .._inference import SAMPLERS
from .._native import core
from .._result import Result
from .._study import Study
from .._summary import json_ready, summary_record
from .._tables import write_csv
from . import options


def register(commands: options.Commands) -> None:
    parser = options.add_command(commands, "calibrate", run, "find the posterior of a study")
    parser.add_argument("study", type=Path, metavar="STUDY", help="the study's TOML file")
    options.add_out_folder(parser)
    options.add_sampling(parser)
    parser.add_argument("--chains", type=int, metavar="N", help="default: 4")
    parser.add_argument(
        "--sampler", choices=list(SAMPLERS), default="mixture", help="default: %(default)s"
    )
    options.add_resources(parser)


def write_outputs(result: Result, folder: Path) -> None:
    record = json_ready(summary_record(result._calibration))
    with replacing_all(folder, ["summary.json", "draws.csv", "calibration.npz"]) as paths:
        result.save(paths["calibration.npz"])
        write_csv(result.draws, paths["draws.csv"])
        paths["summary.json"].write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")


def run(arguments: argparse.Namespace) -> None:
    study = Study.from_toml(arguments.study)
    folder = writable_folder(arguments.out)
    if not core.HAS_OPENMP:
        print("This build has no OpenMP, so it runs on one thread.")
    with options.dask_client(arguments.scheduler) as client:
        result = calibrate(
            study,
            seed=arguments.seed,
            starts=arguments.starts,
            draws=arguments.draws,
            chains=arguments.chains,
            sampler=arguments.sampler,
            executor=client,
            checkpoint=folder / options.CHECKPOINT,
            threads=arguments.threads,
            memory_gb=arguments.memory_gb,
        )
    write_outputs(result, folder)
    stages = ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in result.seconds.items())
    print(f"{result!r}\n\nSeconds: {stages}\nWritten to {folder}")
