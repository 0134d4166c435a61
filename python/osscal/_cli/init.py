"""`osscal init`"""

import argparse
import inspect
import os
import tomllib
from pathlib import Path

from .._analysis.assessment.sentences import bullets
from .._emulators.kinds import kind_of
from .._record.summary import warning_lines
from .._study import Study
from .._study.guessing import Roles, guess_roles
from .._study.study_file import study_arguments
from .._study.tables.read import read_header
from .._study.tables.sources import File, parts_of
from .._study.template import quoted, study_text
from .._study.traits import read_columns
from .._support import InputError, listed
from .._support.atomic import writable_folder
from .._support.wording import command_line
from . import options


def register(commands: options.Commands) -> None:
    parser = options.add_command(commands, "init", run, "write a study file for your tables")
    add = parser.add_argument
    add(
        "field",
        type=Path,
        metavar="TESTS",
        help="a table with a row for each physical test, or point of a curve; or a quoted pattern "
        "of several, such as 'tests/{coupon}_{load}.csv'",
    )
    add("--runs", type=Path, nargs="+", metavar="FILE", help="any simulator runs that you have")
    add("--sheet", metavar="NAME", help="the tests' sheet, in a workbook")
    add("--columns", nargs="+", metavar="NAME", help="names for the tests' first columns")
    add("--runs-sheet", metavar="NAME", help="the runs' sheet, in a workbook")
    purpose = "which must not exist yet (default: %(default)s)"
    add("--out", type=Path, default=Path("study.toml"), metavar="FILE", help=purpose)


def _files(paths: list[Path], role: str, **keys: object) -> list[File]:
    parts = parts_of([{"file": path, **keys} for path in paths], role)
    return [part for part in parts if isinstance(part, File)]


def _guesses(roles: Roles, tables: list[str]) -> list[str]:
    long = roles.long
    found = {
        "parameters, which only the runs have; each uniform on their range": roles.parameters,
        "the key of each site": [roles.site] if roles.site else [],
        "inputs, which were set for a test": roles.inputs,
        "the position along each curve": [roles.along] if roles.along else [],
        "what tells repeated curves apart": [roles.curve] if roles.curve else [],
        "each row's output, and its value": [long.name, long.value] if long else [],
        "outputs, which were measured": roles.outputs,
        "their known sds": [long.sd] if long and long.sd else [*roles.noise.values()],
        "not used": roles.unused,
    }
    lines = (f"{role}: {listed(map(quoted, own), 20)}" for role, own in found.items() if own)
    return [f"Guessed from {' and '.join(tables)}; check each:", *bullets(lines)]


def run(arguments: argparse.Namespace) -> None:
    out = arguments.out
    if os.path.lexists(out):
        raise InputError(f"{out} exists and is left as it is; name another file with --out")
    if arguments.runs_sheet and not arguments.runs:
        arguments.runs = [arguments.field]
    field = _files(
        [arguments.field], "field", sheet=arguments.sheet, columns=arguments.columns or []
    )
    runs = _files(arguments.runs, "runs", sheet=arguments.runs_sheet) if arguments.runs else []
    roles = guess_roles(read_columns(field, "field"), read_columns(runs, "runs") if runs else None)
    tables = [read_header(file, "given").name for file in (field[0], *runs[:1])]
    if len(set(tables)) < len(tables):
        raise InputError("the tests and the runs are one table; see --sheet and --runs-sheet")
    tables[0] += f" and {len(field) - 1} more" * (len(field) > 1)
    text = study_text(roles, field, runs, writable_folder(out.parent))
    name = command_line([str(out)])
    said = _guesses(roles, tables)
    step = f"Fill in its [parameters] and [simulator], and then:\n  osscal run {name} --out results"
    step = f"Next:\n  osscal calibrate {name} --out results" if runs else step
    try:
        if runs and not roles.outputs:
            raise InputError("the tables share no output; list it, and match its names in [rename]")
        entries = tomllib.loads(text) | ({} if runs else {"parameters": {"its unknown": [0, 1]}})
        study = Study(**study_arguments(entries, out, inspect.signature(Study).parameters))
    except InputError as error:
        step = f"It needs an edit first: {error}"
    else:
        text = study_text(roles, field, runs, out.parent, (kind := kind_of(study._data.sites)).name)
        said += [f"- {kind.on_choosing}"] * bool(kind.on_choosing)
        said += ["", *warning_lines(w for w in study.warnings if w.code != "joint_emulator")]
    try:
        content = text.encode()
    except UnicodeError:
        raise InputError("a file's name is not Unicode, as a study file needs; rename it") from None
    with out.open("xb") as file:
        file.write(content)
    print("\n".join([*said, "", f"Written to {out}. {step}"]))
