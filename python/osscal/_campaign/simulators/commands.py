"""A simulator that is an external command, whose arguments or input deck carry the values."""

import difflib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path, PurePath
from typing import IO

import numpy as np
import pandas as pd

from ..._study.simulator import SimulatorTable
from ..._support import Floats, InputError, Notice
from ..._support.wording import loose, suggestion
from ..children.origin import Origin
from ..children.processes import Terms, how_it_ended, run_command, thread_limits
from ..columns import Columns
from ..outcomes import Batch, RunFailure, judged, output_rows
from .decks import Deck
from .folders import run_folder
from .printed import by_patterns, last_line, on_last_line
from .templates import Blank, Template

_SCRIPTS = (".py", ".sh", ".bash", ".r", ".jl", ".m", ".pl", ".rb", ".js", ".jar", ".tcl", ".ps1")


@dataclass(frozen=True)
class Command:
    arguments: tuple[Template, ...]
    deck: Deck | None  # with one, each run has a folder of its own
    patterns: tuple[tuple[str, str], ...]
    columns: Columns
    timeout: float | None
    folder: str  # of the study file, or where the campaign started; a worker may lack it
    side_by_side: bool  # there is already a run on each core

    @property
    def texts(self) -> list[Template]:
        return [*self.arguments, *(self.deck.texts if self.deck else ())]

    @cached_property
    def blanks(self) -> list[Blank]:
        return list(dict.fromkeys(blank for text in self.texts for blank in text.blanks))

    @property
    def unfilled(self) -> list[str]:
        """Names in braces that are no columns: the solver's own, or unknowns that were left out."""
        names = (each.partition(":")[0] for text in self.texts for each in text.strangers)
        return [f"{{{name}}}" for name in dict.fromkeys(names) if name.isidentifier()]

    def reviewed(self, values: Batch) -> list[Notice]:
        """Before any of these runs is made. A value that cannot be written is no failed run."""
        count = len(values[self.columns.run])
        notices: list[Notice] = []
        for blank in self.blanks if count else ():
            column = pd.unique(values[blank.name])
            for value in column.tolist():
                self._refuse(blank, value)
            notices += blank.rounding(column)
        if self.side_by_side and not self.deck and count > 1:
            message = (
                f"Runs of the command are made side by side in one folder, {self.folder}. If it "
                "writes a file under a fixed name, runs will get one another's outputs. Give each "
                "run its own folder, with templates, files or read under [simulator]."
            )
            notices.append(Notice("shared_folder", message))
        for name in self.columns.inputs if self.deck and count else ():
            if misspelt := self.misspelling(name):
                message = (
                    f"No template has {{{name}}}, but one has {{{misspelt}}}, which is no column "
                    "of the design and is left as it is. Correct it if it means that input."
                )
                notices.append(Notice("input_misspelt", message))
        return notices

    def misspelling(self, name: str) -> str | None:
        """What stands in braces and is close to a name that no blank has."""
        if any(blank.name == name for blank in self.blanks):
            return None
        known = {loose(s.partition(":")[0]): s for text in self.texts for s in text.strangers}
        nearest = difflib.get_close_matches(loose(name), known, n=1, cutoff=0.8)
        return known[nearest[0]] if nearest else None

    def _refuse(self, blank: Blank, value: object) -> None:
        if self.deck:
            self.deck.refuse_text(blank, value)
        blank.spelled(value)

    def ready(self, origin: Origin) -> Callable[[Batch], Floats]:
        return partial(self._call, origin)

    def _call(self, origin: Origin, batch: Batch) -> Floats:
        values = {name: column.item() for name, column in batch.items()}
        terms = origin.terms(values[self.columns.run], self.timeout)
        if not self.deck:
            with tempfile.TemporaryFile() as printed, tempfile.TemporaryFile() as complaints:
                start = self.folder if os.path.isdir(self.folder) else None
                self._run(values, start, terms, printed, complaints)
                return self._outputs(printed, None)
        for blank in self.blanks:  # a control run is from the file, and was not reviewed
            self._refuse(blank, values[blank.name])
        with (
            run_folder(origin.work, values[self.columns.run]) as folder,
            (folder / "osscal-stdout.txt").open("w+b") as printed,
            (folder / "osscal-stderr.txt").open("w+b") as complaints,
        ):
            result = self.deck.lay_out(folder, values)
            self._run(values, str(folder), terms, printed, complaints)
            if result is None:
                y = self._outputs(printed, None)
            elif result.is_file():
                with result.open("rb") as file:
                    y = self._outputs(file, result.name)
            else:
                said = last_line(complaints) or last_line(printed)
                raise RunFailure(f"wrote no {result.relative_to(folder)}: {said}")
            if not np.isfinite(y).all():
                outcome = judged(y, self.columns.outputs)
                raise RunFailure(outcome.reasons[0], y=outcome.y)
            return y

    def _run(
        self, values: Mapping[str, object], folder: str | None, terms: Terms, *logs: IO[bytes]
    ) -> None:
        environment = thread_limits(self.side_by_side) | dict(os.environ)
        if folder:
            environment["PWD"] = folder
        words = [each.filled(values) for each in self.arguments]
        if status := run_command(words, folder, environment, terms, (None, logs[0], logs[1])):
            raise RunFailure(f"{how_it_ended(status)}: {last_line(logs[1]) or last_line(logs[0])}")

    def _outputs(self, file: IO[bytes], source: str | None) -> Floats:
        if self.patterns:
            return output_rows(by_patterns(file, self.patterns, source), self.columns, 1)
        return output_rows(on_last_line(file, len(self.columns.outputs), source), self.columns, 1)


def _refuse_unusable(program: str, home: str) -> None:
    path = os.path.join(home, program)
    sought = path if os.path.dirname(program) else program
    if shutil.which(sought) or (os.name == "nt" and shutil.which(f"{sought}.exe")):
        return
    if not os.path.isfile(path):
        where = f" in {home}" if sought != program and home != os.getcwd() else ""
        raise InputError(
            f"the program {program!r} is not found{where}; build or install it, correct its name, "
            "or give its path"
        )
    if not os.access(path, os.X_OK) or os.path.dirname(program):
        raise InputError(
            f"the program {program!r} is not executable; allow it with chmod +x, or put its "
            "interpreter before it"
        )
    raise InputError(f"the program {program!r} is not on the PATH; write ./{program}")


def _is_in_run_folder(word: str, table: SimulatorTable) -> bool:
    path = PurePath(word)
    is_copied = any(path.parts[:1] == (PurePath(each).name,) for each in table.files)
    return is_copied or path.as_posix() in (table.read, *dict(table.templates))


def _arguments(table: SimulatorTable, columns: Columns) -> Iterator[Template]:
    """The program, and a script or program among its arguments, are found from `home`.

    No other file is: it might be one that the solver writes, which all runs would then share.
    """
    for position, word in enumerate(table.command):
        template, path = Template.of_argument(word, columns.design), Path(table.home, word)
        has_folder = bool(os.path.dirname(word))
        is_code = path.suffix.lower() in _SCRIPTS or (has_folder and os.access(path, os.X_OK))
        if position == 0:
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
                f"{suggestion(name, columns.design)} For the text itself, write {{{{{name}}}}}"
            )
    deck = Deck.of(table, columns.design, is_remote) if table.has_folder else None
    command = Command(
        arguments, deck, table.patterns, columns, table.timeout, table.home, side_by_side
    )
    used = {blank.name for blank in command.blanks}
    for name in columns.parameters + columns.fixed:
        if name not in used and table.templates:  # where {run} is more likely a title than a key
            near = command.misspelling(name)
            remedy = f"correct {{{near}}}" if near else f"add {{{name}}} to a template"
            raise InputError(f"the solver never gets the parameter {name!r}; {remedy}")
        if name not in used and columns.run not in used:
            raise InputError(f"the command never gets the parameter {name!r}; add {{{name}}} to it")
    if os.name == "nt" and program.lower().endswith((".bat", ".cmd")):
        raise InputError(f"{program} would pass the values to a shell; name the program itself")
    is_laid_out = os.path.dirname(program) and _is_in_run_folder(program, table)
    if not (is_remote or is_laid_out or "{" in program):  # a worker may have what is not here
        _refuse_unusable(program, table.home)
    return command
