"""A simulator that is a Python function, given as itself or by name."""

import inspect
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..._study.simulator import SimulatorTable
from ..._support import Floats, InputError
from ..._support.wording import loose, suggestion
from ..children.origin import Origin
from ..columns import Columns
from ..outcomes import Batch, output_rows
from .hosts import Code, Host, at_home


@dataclass(frozen=True)
class Function:
    code: Code
    arguments: tuple[str, ...]
    columns: Columns
    vectorized: bool
    timeout: float | None

    def ready(self, origin: Origin) -> Callable[[Batch], Floats]:
        """Where the runs are made. A function that cannot be loaded there is no failed run."""
        return partial(self._call, origin, Host.of(self.code))

    def _call(self, origin: Origin, host: Host, batch: Batch) -> Floats:
        runs = batch[self.columns.run]
        # Copies, since a simulator may convert its arguments' units in place.
        given = {n: batch[n].copy() if self.vectorized else batch[n].item() for n in self.arguments}
        value = host.call(int(runs[0]), given, origin.terms(int(runs[0]), self.timeout))
        return output_rows(value, self.columns, len(runs))


@contextmanager
def checked_function(
    table: SimulatorTable, columns: Columns, side_by_side: bool, executor: Executor | None
) -> Iterator[Function]:
    """`side_by_side` is for calls from several threads of this process."""
    with at_home(table, side_by_side, executor) as (code, host):
        arguments = _arguments(host.function, columns)
        yield Function(code, arguments, columns, table.vectorized, table.timeout)


def _declared(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """From Python 3.14 annotations are evaluated on request, and may name what is not imported."""
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        signature = inspect.signature(function, annotation_format=Format.STRING)
    else:
        signature = inspect.signature(function)
    return list(signature.parameters.values())


def _arguments(function: Callable[..., Any], columns: Columns) -> tuple[str, ...]:
    """The design's columns that the function names; with **, every input and parameter too."""
    values = columns.inputs + columns.parameters + columns.fixed
    try:
        declared = _declared(function)
    except (TypeError, ValueError):  # compiled, with no signature
        return values
    named = [each for each in declared if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    taken = {each.name for each in named if each.kind != each.POSITIONAL_ONLY}
    if any(each.kind == each.VAR_KEYWORD for each in declared):
        taken.update(values)
    passed = tuple(name for name in columns.design if name in taken)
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
