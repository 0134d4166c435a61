"""A simulator that is an external command, whose arguments or input deck carry the values."""

import difflib
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations
from pathlib import Path
from typing import IO, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from _osscal_worker.replies import described

from ..._study.packed import packed
from ..._study.positions import for_users
from ..._study.priors import Parameter
from ..._study.simulator import SimulatorTable
from ..._support import Notice, listed
from ..._support.wording import loose
from ..children.origin import Origin
from ..children.processes import Streams, Terms, how_it_ended, run_command, thread_limits
from ..columns import Columns
from ..curves import curve_outcome
from ..outcomes import Batch, Halted, Outcome, RunFailure, outcome_of
from .decks import Deck
from .folders import run_folder
from .printed import by_patterns, check_ending, last_line, on_last_line, text_of
from .printed_table import in_table
from .programs import is_batch_file, refuse_for_cmd, startable
from .templates import Blank, Template
from .values import for_function, other_choices

_POINTS = "."  # stands among the former columns for real numbers written without a point
_MOST_TO_COMBINE = 4  # columns, whose every subset may cost a failed run


@dataclass(frozen=True)
class Command:
    arguments: tuple[Template, ...]
    deck: Deck | None  # with one, each run has a folder of its own
    table: SimulatorTable  # a worker may lack its home
    columns: Columns
    side_by_side: bool  # there is already a run on each core
    former: frozenset[str]  # see `values`
    as_real: frozenset[str]  # columns of whole numbers that are written as real ones

    @property
    def timeout(self) -> float | None:
        return self.table.timeout

    @property
    def remedy(self) -> str:
        remedy = "mend the simulator and start again"
        if self.unfilled:
            return (
                f"the solver got {listed(self.unfilled)} unfilled, since the study has no such "
                f"input or parameter: add it, or else {remedy}"
            )
        if self.table.patterns or self.table.success or self.table.failure or self.table.is_table:
            return "mend the solver or its entries under [simulator], and start again"
        return remedy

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

    def _real(self, values: Batch) -> set[str] | None:
        whole = {each.name for each in self.columns.written if each.form == "whole"}
        real = {name for name, column in values.items() if column.dtype.kind == "f"} - whole
        return None if _POINTS in self.former else real | self.as_real | set(self.columns.positions)

    def _given(self, name: str, column: NDArray[Any]) -> list[Any]:
        if (along := self.columns.along) and name == along.name:
            lists = (for_users(each.positions, along) for each in column)
            return [packed(own)[1:-1].split() if along.is_date else own.tolist() for own in lists]
        for each in (each for each in self.columns.written if each.name == name):
            if each.form in ("key", "whole key"):
                column = for_function(each.form, column, name in self.former)
            elif each.form == "boolean" and name not in self.former:
                return [dict(each.spellings).get(text, text) for text in column.tolist()]
        return list(column.tolist())

    def respellings(self) -> Iterator[tuple[Self, Notice | None]]:
        used = {blank.name for blank in self.blanks}
        texts = {w.name for w in self.columns.written if "key" in w.form or w.spellings} & used
        inputs = {*self.columns.inputs, *self.columns.fixed}
        points = {_POINTS for blank in self.blanks if blank.is_read and blank.name in inputs}
        notice = Notice(
            "written_as_whole",
            "The solver failed on real numbers such as 50.0, so it gets them as 50. If it reads "
            "another of them with a Fortran format such as F10.3, that becomes 0.05. Give each "
            "blank a format: {name:5d} for a whole number, and {name:10.3f} for a real one.",
        )
        names = sorted(self.as_real)
        for count in reversed(range(len(names) if len(names) <= _MOST_TO_COMBINE else 1)):
            for fewer in combinations(names, count):
                yield replace(self, as_real=frozenset(fewer)), None
        for former in other_choices(self.former, points, texts):
            other = replace(self, former=former, as_real=frozenset())
            yield other, notice if _POINTS in former else None

    def reviewed(self, values: Batch, parameters: Sequence[Parameter]) -> list[Notice]:
        """Before any of these runs is made. A value that cannot be written is no failed run."""
        count, logged = len(values[self.columns.run]), {p.name for p in parameters if p.log}
        real, notices = self._real(values), list[Notice]()
        for blank in self.blanks if count else ():
            column = pd.unique(values[blank.name])
            for value in (given := self._given(blank.name, column)):
                self._refuse(blank, value, real)
            column = np.concatenate(given) if blank.name in self.columns.positions else column
            notices += blank.rounding(column, blank.name in logged)
        if self.side_by_side and not self.deck and count > 1:
            message = (
                f"Runs of the command are made side by side in one folder, {self.table.home}. If "
                "it writes a file under a fixed name, runs will get one another's outputs. Give "
                "each run its own folder, with templates, files or read under [simulator]."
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

    def _refuse(self, blank: Blank, value: object, real: set[str] | None) -> None:
        if self.deck:
            self.deck.refuse_text(blank, value)
        is_for_cmd = is_batch_file(self.table.command[0], self.table.home)
        if is_for_cmd and any(blank in argument.blanks for argument in self.arguments):
            refuse_for_cmd(blank, value)
        blank.spelled(value, real)

    def ready(self, origin: Origin) -> Callable[[Batch], Outcome]:
        return partial(self._call, origin)

    def _call(self, origin: Origin, batch: Batch) -> Outcome:
        values = {name: self._given(name, column)[0] for name, column in batch.items()}
        terms, real = origin.terms(values[self.columns.run], self.timeout), self._real(batch)
        for blank in self.blanks:  # a control run is from the file, and was not reviewed
            self._refuse(blank, values[blank.name], real)
        try:
            with ExitStack() as stack:
                if self.deck:
                    folder = stack.enter_context(run_folder(origin.work, values[self.columns.run]))
                    return self._in_folder(self.deck, folder, values, batch, terms)
                logs = [stack.enter_context(tempfile.TemporaryFile()) for _ in "12"]
                home = self.table.home if os.path.isdir(self.table.home) else None
                self._run(values, home, terms, (None, logs[0], logs[1]))
                check_ending(logs, self.table.success, self.table.failure)
                return self._outcome(logs[0], None, batch)
        except (OSError, MemoryError) as error:
            raise Halted(
                f"run {values[self.columns.run]} cannot be set up or read ({described(error)}); no "
                "run has failed for that, so start again once it is mended"
            ) from error

    def _in_folder(
        self, deck: Deck, folder: Path, values: dict[str, Any], batch: Batch, terms: Terms
    ) -> Outcome:
        with ExitStack() as stack:
            paths = (folder / f"osscal-{name}.txt" for name in ("stdout", "stderr"))
            printed, complaints = (stack.enter_context(path.open("w+b")) for path in paths)
            result, fed = deck.lay_out(folder, values, self._real(batch)), None
            if deck.stdin:
                fed = stack.enter_context((folder / deck.stdin.filled(values)).open("rb"))
            self._run(values, str(folder), terms, (fed, printed, complaints))
            written = (
                [stack.enter_context(result.open("rb"))] if result and result.is_file() else []
            )
            check_ending([printed, complaints, *written], self.table.success, self.table.failure)
            if result and not written:
                said = last_line(complaints) or last_line(printed)
                raise RunFailure(f"wrote no {result.relative_to(folder)}: {said}")
            file: IO[bytes] = written[0] if result else printed
            outcome = self._outcome(file, result.name if result else None, batch)
        if outcome.reasons[0]:  # so that its folder is kept
            raise RunFailure(outcome.reasons[0], y=outcome.y)
        return outcome

    def _run(
        self, values: Mapping[str, object], folder: str | None, terms: Terms, streams: Streams
    ) -> None:
        environment = thread_limits(self.side_by_side) | dict(os.environ)
        if folder:
            environment["PWD"] = folder
        words = startable([each.filled(values) for each in self.arguments], folder)
        if status := run_command(words, folder, environment, terms, streams):
            said = last_line(streams[2]) or last_line(streams[1])
            raise RunFailure(f"{how_it_ended(status)}: {said}")

    def _outcome(self, file: IO[bytes], source: str | None, batch: Batch) -> Outcome:
        value: object
        if self.table.is_table:
            value = in_table(text_of(file), self.columns, source or "what was printed")
            value |= by_patterns(file, self.table.patterns, source)
        elif self.table.patterns:
            value = by_patterns(file, self.table.patterns, source)
        else:
            value = on_last_line(file, len(self.columns.outputs), source, bool(self.columns.curves))
        if self.columns.along:
            return curve_outcome(value, self.columns, batch, vectorized=False)
        return outcome_of(value, self.columns, 1)
