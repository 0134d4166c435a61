"""`osscal simulate`"""

import argparse
from pathlib import Path

from .._campaign import run_campaign
from .._wording import counted
from . import options


def register(commands: options.Commands) -> None:
    parser = options.add_command(commands, "simulate", run, "run a design through a simulator")
    add = parser.add_argument
    add("study", type=Path, metavar="STUDY", help="its runs need not exist yet")
    add("design", type=Path, metavar="DESIGN", help="the table from `osscal design`")
    add("--out", type=Path, required=True, metavar="FILE", help="the CSV that gains the runs")
    add("--vectorized", action="store_true", help="the function takes and returns arrays")
    add("--batch", type=int, metavar="N", help="runs in a job (default: 1, or 1,000 if vectorized)")
    add("--timeout", type=float, metavar="SECONDS", help="stop a call that takes longer")
    add("--retry", action="store_true", help="make the failed runs again")
    options.add_scheduler(parser)
    simulator = parser.add_mutually_exclusive_group(required=True)
    simulator.add_argument("--function", metavar="NAME", help="module:function or file.py:function")
    simulator.add_argument(
        "--command",
        nargs=argparse.REMAINDER,
        help="all that follows is a program and its arguments, with {name} for each value; "
        "it prints the outputs on its last line",
    )


def run(arguments: argparse.Namespace) -> None:
    with options.dask_client(arguments.scheduler) as client:
        summary = run_campaign(
            arguments.study,
            arguments.design,
            arguments.command if arguments.function is None else arguments.function,
            out=arguments.out,
            vectorized=arguments.vectorized,
            batch=arguments.batch,
            timeout=arguments.timeout,
            retry=arguments.retry,
            executor=client,
            progress=None,
        )
    print(f"Made {counted(summary.made, 'run')}; {arguments.out} has {len(summary.runs):,}")
    for notice in summary.notices:
        print(f"Warning: {notice}")
