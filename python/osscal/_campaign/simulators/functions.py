"""A simulator that is a Python function, given as itself or by name."""

import inspect
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

from numpy.typing import NDArray

from ..._study.data import Form, StudyData
from ..._study.positions import for_users
from ..._study.priors import Parameter
from ..._study.simulator import SimulatorTable
from ..._study.written import forms_of
from ..._support import InputError, Notice
from ..._support.wording import loose, suggestion
from ..children.origin import Origin
from ..columns import Columns
from ..curves import curve_outcome
from ..outcomes import Batch, Outcome, outcome_of
from .hosts import Code, Host, at_home
from .values import for_function, formerly_taken, other_choices


@dataclass(frozen=True)
class Function:
    code: Code
    arguments: tuple[str, ...]
    columns: Columns
    vectorized: bool
    timeout: float | None
    former: frozenset[str]  # see `values`

    @property
    def remedy(self) -> str:
        other = ", or leave out --vectorized if it takes numbers and not arrays"
        return "mend the simulator and start again" + other * self.vectorized

    @property
    def _forms(self) -> dict[str, Form]:
        return {w.name: w.form for w in self.columns.written if w.name in self.arguments}

    def reviewed(self, values: Batch, parameters: Sequence[Parameter]) -> list[Notice]:
        return []

    def respellings(self) -> Iterator[tuple[Self, Notice | None]]:
        whole = {name for name, form in self._forms.items() if form == "whole"}
        for former in other_choices(self.former, whole, set(self._forms) - whole):
            yield replace(self, former=former), None

    def ready(self, origin: Origin) -> Callable[[Batch], Outcome]:
        """Where the runs are made. A function that cannot be loaded there is no failed run."""
        return partial(self._call, origin, Host.of(self.code))

    def _call(self, origin: Origin, host: Host, batch: Batch) -> Outcome:
        runs, given = batch[self.columns.run], {name: batch[name] for name in self.arguments}
        for name, form in self._forms.items():
            given[name] = for_function(form, given[name], name in self.former)
        given = {name: self._argument(name, column) for name, column in given.items()}
        value = host.call(int(runs[0]), given, origin.terms(int(runs[0]), self.timeout))
        if self.columns.along:
            return curve_outcome(value, self.columns, batch, self.vectorized)
        return outcome_of(value, self.columns, len(runs))

    def _argument(self, name: str, column: NDArray[Any]) -> Any:
        """Arrays are copies, since a simulator may convert its arguments' units in place."""
        along = self.columns.along
        if along and name == along.name:
            return for_users(column[0].positions, along).copy()
        if not self.vectorized or (along and name in self.columns.site + self.columns.inputs):
            return column.item(0)
        return (column[:, None] if along else column).copy()


@contextmanager
def checked_function(
    table: SimulatorTable,
    data: StudyData,
    side_by_side: bool,
    executor: Executor | None,
    earlier: int,
) -> Iterator[Function]:
    """`side_by_side` is for calls from several threads of this process."""
    columns = Columns.of(data)
    with at_home(table, side_by_side, executor, earlier) as (code, host):
        arguments, annotations = columns.inputs + columns.parameters + columns.fixed, {}
        if (declared := _declared(host.function)) is not None:
            arguments = _arguments(declared, columns)
            annotations = {each.name: each.annotation for each in declared}
        written = (each for each in forms_of(data) if each.name in arguments)
        former = frozenset(formerly_taken(written, host.reach, annotations, table.vectorized))
        yield Function(code, arguments, columns, table.vectorized, table.timeout, former)


def _declared(function: Callable[..., Any]) -> list[inspect.Parameter] | None:
    """From Python 3.14 annotations are evaluated on request, and may name what is not imported."""
    options: dict[str, Any] = {}
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        options["annotation_format"] = Format.STRING
    try:
        return list(inspect.signature(function, **options).parameters.values())
    except (TypeError, ValueError):  # compiled, with no signature
        return None


def _arguments(declared: list[inspect.Parameter], columns: Columns) -> tuple[str, ...]:
    """The design's columns that the function names; with **, every input and parameter too."""
    values = columns.inputs + columns.parameters + columns.fixed
    named = [each for each in declared if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    taken = {each.name for each in named if each.kind != each.POSITIONAL_ONLY}
    if any(each.kind == each.VAR_KEYWORD for each in declared):
        taken.update(values)
    passed = tuple(name for name in columns.offered if name in taken)
    values += columns.positions
    left_out = {loose(name) for name in values if name not in passed}
    for each in named:
        if each.name not in passed and (each.default is each.empty or loose(each.name) in left_out):
            raise InputError(
                "the simulator gets the inputs and parameters as keyword arguments, and its "
                f"argument {each.name!r} is none of them: {suggestion(each.name, values)}"
            )
    for name in columns.parameters + columns.fixed:
        if name not in passed:
            raise InputError(f"the simulator has no argument for the parameter {name!r}; add one")
    return passed
