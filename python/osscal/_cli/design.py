"""`osscal design`"""

import argparse
from pathlib import Path

from .._campaign.columns import Columns, planned_study
from .._campaign.designs.design import RUNS_A_PARAMETER, design
from .._support import counted
from . import options, saved
from .overwriting import check_writable, refuse_other_formats, refuse_other_table, write_tables


def register(commands: options.Commands) -> None:
    parser = options.add_command(commands, "design", run, "plan the simulator's runs at each site")
    parser.add_argument("study", type=Path, metavar="STUDY", help="its runs need not exist yet")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="the CSV to write")
    parser.add_argument(
        "--runs",
        type=int,
        metavar="N",
        help=f"at each site, old ones included (default: {RUNS_A_PARAMETER} for each parameter, "
        "or twice those of --extend)",
    )
    options.add_seed(parser)
    parser.add_argument("--no-shared", action="store_true", help="give each site its own values")
    purpose = "vary the inputs too, for the joint surrogate; --runs then counts all the runs"
    parser.add_argument("--scattered", action="store_true", help=purpose)
    parser.add_argument("--sites", type=Path, metavar="FILE", help="new sites to predict at")
    parser.add_argument("--extend", type=Path, metavar="FILE", help="an earlier design to add to")


def run(arguments: argparse.Namespace) -> None:
    out = arguments.out
    refuse_other_formats(out, "a design")
    check_writable(out)
    with saved.printed_warnings():
        study = planned_study(arguments.study)
        given = options.given(arguments, "runs seed sites extend scattered")
        table = design(study, **given, shared=not arguments.no_shared)
    columns = Columns.of(study._data)
    forms = [list(map(columns.header, names)) for names in (columns.design, columns.offered)]
    refuse_other_table(out, "a design of this study", lambda found: found in forms)
    write_tables({out: table})
    print(f"Written to {out}: {counted(len(table), 'run')}")
