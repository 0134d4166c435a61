"""`osscal design`"""

import argparse
from pathlib import Path

import pandas as pd

from .._atomic import writable_folder
from .._design import RUNS_A_PARAMETER, design
from .._errors import InputError
from .._tables import write_csv
from .._tables.cells import unescape_formula
from .._wording import counted
from . import options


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
    parser.add_argument("--sites", type=Path, metavar="FILE", help="new sites to predict at")
    parser.add_argument("--extend", type=Path, metavar="FILE", help="an earlier design to add to")


def run(arguments: argparse.Namespace) -> None:
    out = arguments.out
    if out.is_dir() or out.suffix.lower() in (".xlsx", ".xls", ".parquet"):
        raise InputError(f"a design is written as CSV, which {out} is not; name a .csv file")
    writable_folder(out.parent)
    table = design(
        arguments.study,
        runs=arguments.runs,
        seed=arguments.seed,
        shared=not arguments.no_shared,
        sites=arguments.sites,
        extend=arguments.extend,
    )
    if out.exists() and out.stat().st_size and _header(out) != list(table.columns):
        raise InputError(f"{out} exists and is not a design of this study; write to another file")
    write_csv(table, out)
    print(f"Written to {out}: {counted(len(table), 'run')}")


def _header(path: Path) -> list[str]:
    try:
        return [unescape_formula(name) for name in pd.read_csv(path, nrows=0).columns]
    except (ValueError, EOFError):
        return []
