"""`osscal simulate`"""

import argparse
from pathlib import Path

from .._campaign.campaign import run_campaign
from .._campaign.runner import RunOptions, Simulator
from .._support import Notice, counted, listed
from . import options

_SHARED = ("--out", "--vectorized", "--batch", "--timeout", "--retry", "--scheduler", "--jobs")
_OPTIONS = {
    "simulate": _SHARED,
    "run": (*_SHARED, "--budget", "--seed", "--draws", "--starts", "--threads", "--memory-gb"),
}


def register(commands: options.Commands) -> None:
    parser = options.add_command(commands, "simulate", run, "run a design through a simulator")
    add = parser.add_argument
    add("study", type=Path, metavar="STUDY", help="its runs need not exist yet")
    add("design", type=Path, metavar="DESIGN", help="the table from `osscal design`")
    add("--out", type=Path, required=True, metavar="FILE", help="the CSV that gains the runs")
    options.add_scheduler(parser)
    add_simulator(parser)


def add_simulator(parser: argparse.ArgumentParser) -> None:
    """The options that say what makes the runs, and how."""
    add = parser.add_argument
    add("--jobs", type=int, metavar="J", help="runs at a time on this machine (default: 1)")
    add("--vectorized", action="store_true", help="the function takes and returns arrays")
    add("--batch", type=int, metavar="N", help="runs in a job (default: 1, or 1,000 if vectorized)")
    add("--timeout", type=float, metavar="SECONDS", help="stop a call that takes longer")
    add("--retry", action="store_true", help="make the failed runs again")
    parser.set_defaults(misplaced=[])
    simulator = parser.add_mutually_exclusive_group()
    simulator.add_argument(
        "--function",
        metavar="NAME",
        help="module:function or file.py:function (default: the study's [simulator])",
    )
    simulator.add_argument(
        "--command",
        nargs=argparse.REMAINDER,
        help="all that follows is a program and its arguments, with {name} for each value; "
        "it prints the outputs on its last line",
    )


def misplaced_options(own: list[str], command: list[str]) -> list[str]:
    """Those of osscal that stand only after `--command`. The program may have its own so named."""
    before, after = ({word.partition("=")[0] for word in words} for words in (own, command))
    return [option for option in _OPTIONS[own[0]] if option in after - before]


def warn(notice: Notice) -> None:
    print(f"Warning: {notice}", flush=True)


def chosen_simulator(arguments: argparse.Namespace) -> Simulator | None:
    """None stands for the study's. Warns of options that the program will get."""
    if arguments.misplaced:
        message = (
            f"All that follows --command goes to the program, and that includes "
            f"{listed(arguments.misplaced)}. Put options meant for osscal before --command."
        )
        warn(Notice("option_after_command", message))
    simulator: Simulator | None = (
        arguments.command if arguments.function is None else arguments.function
    )
    return simulator


def run_options(
    simulator: Simulator | None, arguments: argparse.Namespace, client: object
) -> RunOptions:
    given = options.given(arguments, "vectorized batch timeout jobs")
    return RunOptions(simulator, **given, executor=client)


def run(arguments: argparse.Namespace) -> None:
    simulator, given = (
        chosen_simulator(arguments),
        options.given(arguments, "study design out retry"),
    )
    with options.dask_client(arguments.scheduler) as client:
        how = run_options(simulator, arguments, client)
        summary = run_campaign(**given, options=how, progress=None, warn=warn)
    print(f"Made {counted(summary.made, 'run')}; {arguments.out} has {len(summary.runs):,}")
    for notice in summary.notices:
        warn(notice)
