"""`osscal followup`"""

import argparse

from .._campaign.columns import Columns
from .._emulators.kinds import kind_of
from .._result import load
from .._support import counted
from . import options, saved
from .overwriting import refuse_other_table, write_tables


def register(commands: options.Commands) -> None:
    parser = options.add_command(
        commands, "followup", run, "design more runs where the posterior lies"
    )
    saved.add_result(parser)
    saved.add_out_file(parser, "the CSV to write")
    parser.add_argument(
        "--runs", type=int, metavar="N", help="at each site (default: 3 a parameter, at least 10)"
    )
    options.add_seed(parser)


def run(arguments: argparse.Namespace) -> None:
    result = load(arguments.result)
    saved.check_out_file(arguments.out, arguments.result)
    columns = Columns.of(result.study._data)
    header = [columns.header(name) for name in columns.design]
    refuse_other_table(arguments.out, "a design of this study", lambda found: found == header)
    design = result.follow_up(runs=arguments.runs, seed=arguments.seed)
    write_tables({arguments.out: design})
    sites = counted(len(result.study.sites), "site")
    print(f"Written to {arguments.out}: {counted(len(design), 'run')} at {sites}.")
    print("Run them, add them to the study's runs, and calibrate again.")
    if advice := kind_of(result.study._data.sites).on_more_runs:
        print(advice)
