"""From a study's `[simulator]` table to a `Command`, refusing all that would fail every run."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePath

from ..._study.simulator import SimulatorTable
from ..._support import InputError
from ..._support.wording import suggestion
from ..columns import Columns
from .commands import Command
from .decks import Deck
from .programs import (
    is_beside,
    is_fortran,
    refuse_unusable,
)
from .templates import Template

_SCRIPTS = (".py", ".sh", ".bash", ".r", ".jl", ".m", ".pl", ".rb", ".js", ".jar", ".tcl", ".ps1")
_LARGEST_SCRIPT = 1 << 20


def _expects_true(table: SimulatorTable) -> bool:
    """Whether a script compares with the text True, which it used to get for TRUE and true."""
    scripts = [word for word in table.command if "True" in word]
    for path in (
        Path(table.home, each)
        for each in (*table.command, *table.files, *dict(table.templates).values())
    ):
        with suppress(OSError, ValueError):
            if path.is_file() and path.stat().st_size < _LARGEST_SCRIPT:
                scripts.append(path.read_text(encoding="latin-1"))
    comparison = re.compile(
        r"""["'](True|False)["']|[ (]==? (True|False) \]|(^|in)\s*(True|False)\)""", re.M
    )
    return any(map(comparison.search, scripts))


def _is_in_run_folder(word: str, table: SimulatorTable) -> bool:
    path = PurePath(word)
    is_copied = any(path.parts[:1] == (PurePath(each).name,) for each in table.files)
    return is_copied or path.as_posix() in (table.read, *dict(table.templates))


def _arguments(table: SimulatorTable, columns: Columns) -> Iterator[Template]:
    """The program, and a script or program among its arguments, are found from `home`.

    No other file is: it might be one that the solver writes, which all runs would then share.
    """
    for position, word in enumerate(table.command):
        template, path = Template.of_argument(word, columns.offered), Path(table.home, word)
        has_folder = bool(os.path.dirname(word))
        is_code = path.suffix.lower() in _SCRIPTS or (has_folder and os.access(path, os.X_OK))
        if position == 0:  # Windows users name a program beside the study without ./
            has_folder = has_folder or (os.name == "nt" and is_beside(word, table.home))
            is_at_home = has_folder and (table.has_folder or table.home != os.getcwd())
        else:
            is_at_home = table.has_folder and os.path.isfile(path) and is_code
        if is_at_home and not os.path.isabs(word) and not _is_in_run_folder(word, table):
            template = replace(template, parts=(os.path.join(table.home, ""), *template.parts))
        yield template


def command_table(arguments: Sequence[object]) -> SimulatorTable:
    """For a command that is given on its own."""
    if not arguments or not all(isinstance(a, str | os.PathLike | int | float) for a in arguments):
        raise InputError(f"a command is a list of a program and its arguments, not {arguments!r}")
    return SimulatorTable(os.getcwd(), command=tuple(map(str, arguments)))


def _refuse_wrong_reading(table: SimulatorTable, columns: Columns, is_placed: bool) -> None:
    """A command that `is_placed` gets the positions, of which a site may have just one."""
    if table.is_table and not columns.curves:
        raise InputError(
            "simulator.table reads curves, and the study has none; name the column of their "
            "positions as `along`, or remove `table`"
        )
    for name in (name for name, _ in table.patterns if name in columns.curves):
        if not (is_placed or table.is_table):
            raise InputError(
                f"a pattern finds one number, and {name!r} is a curve; set table = true under "
                "[simulator], and keep patterns for the outputs that have one value a site"
            )


def checked_command(
    table: SimulatorTable, columns: Columns, side_by_side: bool, is_remote: bool
) -> Command:
    program, *others = table.command
    if not others and len(program.split()) > 1 and not os.path.exists(Path(table.home, program)):
        raise InputError(
            f"the whole command is one argument, {program!r}; give the program and each of its "
            "arguments separately, with no quotes around them all"
        )
    arguments = tuple(_arguments(table, columns))
    for name in (each for argument in arguments for each in argument.strangers):
        if name.isidentifier():
            raise InputError(
                f"the command's {{{name}}} is not a column of the design: "
                f"{suggestion(name, columns.offered)} For the text itself, write {{{{{name}}}}}"
            )
    deck = Deck.of(table, columns.offered, is_remote) if table.has_folder else None
    booleans = {each.name for each in columns.written if each.form == "boolean"}
    former = frozenset(booleans if booleans and _expects_true(table) else ())
    # Fortran fails on 3.0 for an integer, and may misread 3 for a real without a sign.
    as_real = {each.name for each in columns.written if each.form == "whole"}
    if deck and as_real and any(is_fortran(word, table.home) for word in table.command):
        as_real &= {name for each in deck.templates for name in each.text.names_with_room()}
    else:
        as_real = set()
    command = Command(arguments, deck, table, columns, side_by_side, former, frozenset(as_real))
    used = {blank.name for blank in command.blanks}
    for name in columns.parameters + columns.fixed:
        if name not in used and table.templates:  # where {run} is more likely a title than a key
            near = command.misspelling(name)
            remedy = f"correct {{{near}}}" if near else f"add {{{name}}} to a template"
            raise InputError(f"the solver never gets the parameter {name!r}; {remedy}")
        if name not in used and columns.run not in used:
            raise InputError(f"the command never gets the parameter {name!r}; add {{{name}}} to it")
    _refuse_wrong_reading(table, columns, is_placed=not used.isdisjoint(columns.positions))
    is_laid_out = os.path.dirname(program) and _is_in_run_folder(program, table)
    if not (is_remote or is_laid_out or "{" in program):  # a worker may have what is not here
        refuse_unusable(program, table.home)
    return command
