"""A simulator that is a Python function, given as itself or by name."""

import gc
import inspect
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from ..._study.simulator import SimulatorTable
from ..._support import Floats, InputError
from ..._support.wording import loose, suggestion
from ..children.origin import Origin
from ..children.processes import in_child, in_this_process
from ..columns import Columns
from ..outcomes import Batch, output_rows
from . import modules
from .loading import Held, Loaded, Named, Sent
from .randomness import Generators


@dataclass(frozen=True)
class Function:
    function: Named | Held | Sent
    arguments: tuple[str, ...]
    columns: Columns
    vectorized: bool
    timeout: float | None
    forks: bool  # each call is made in a process of its own
    folders: tuple[str, ...]  # in which the campaign finds the user's modules
    digests: dict[str, bytes]  # of those modules' files, when it started

    def ready(self, origin: Origin) -> Callable[[Batch], Floats]:
        """Where the runs are made. A function that cannot be loaded there is no failed run."""
        host = _Host.of(self, origin)
        function, copied = host.loaded or self.function.load()
        return partial(self._run, origin, host, function, Generators(copied))

    def _run(
        self,
        origin: Origin,
        host: "_Host",
        function: Callable[..., Any],
        copied: Generators,
        batch: Batch,
    ) -> Floats:
        run = int(batch[self.columns.run][0])
        terms, call = origin.terms(run, self.timeout), partial(self._call, function, batch)
        if not self.forks:
            with host.calling(run), in_this_process(terms):
                copied.reseed(run)
                return call()
        used = None
        try:
            y, used = in_child(partial(_reseeded, call, run, host.generators, copied), terms)
        finally:
            host.generators.advance(used)
        return y

    def _call(self, function: Callable[..., Any], batch: Batch) -> Floats:
        # Copies, since a simulator may convert its arguments' units in place.
        given = {n: batch[n].copy() if self.vectorized else batch[n].item() for n in self.arguments}
        return output_rows(function(**given), self.columns, len(batch[self.columns.run]))


def _reseeded(
    call: Callable[[], Floats], run: int, generators: Generators, copied: Generators
) -> tuple[Floats, list[int]]:
    """In a forked child: the outputs, and which generators were used."""
    generators.reseed(run)
    copied.reseed(run)
    before = generators.states()
    return call(), [i for i, state in enumerate(generators.states()) if state != before[i]]


class _Host:
    """This process, made ready for the campaign that it last worked for."""

    _latest: ClassVar["_Host | None"] = None
    _lock: ClassVar[threading.RLock] = threading.RLock()

    def __init__(self, simulator: Function, origin: Origin) -> None:
        self._token, self._calls, function = origin.token, 0, simulator.function
        if not origin.is_here:
            modules.forget_stale(simulator.folders, function.module)
        loaded = function.load()
        self.loaded: Loaded | None = loaded if isinstance(function, Named) else None
        for file, digest in () if origin.is_here else modules.digests(function.module).items():
            if simulator.digests.get(file, digest) != digest:
                raise InputError(
                    f"a worker's {file} is not the one that the campaign started with; make them "
                    "the same if they are on different disks, and start again"
                )
        is_copy = simulator.forks or not origin.is_here
        self.generators = Generators(gc.get_objects() if is_copy else ())

    @classmethod
    def of(cls, simulator: Function, origin: Origin) -> "_Host":
        with cls._lock:
            if cls._latest is None or cls._latest._token != origin.token:
                cls._latest = None
                cls._latest = cls(simulator, origin)
            return cls._latest

    @classmethod
    def forget(cls) -> None:
        cls._latest, cls._lock = None, threading.RLock()

    @contextmanager
    def calling(self, run: int) -> Iterator[None]:
        with self._lock:
            if not self._calls:  # a call on another thread may have seeded them for itself
                self.generators.reseed(run)
            self._calls += 1
        try:
            yield
        finally:
            with self._lock:
                self._calls -= 1


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_Host.forget)


@contextmanager
def checked_function(
    table: SimulatorTable, columns: Columns, side_by_side: bool, executor: Executor | None
) -> Iterator[Function]:
    """`side_by_side` is for calls from several threads of this process."""
    simulator, timeout = table.function, table.timeout
    assert simulator is not None
    if timeout is not None and not hasattr(os, "fork"):
        raise InputError("this system cannot stop a Python function; run it as a command instead")
    if side_by_side and not hasattr(os, "fork"):
        raise InputError(
            "this system cannot fork, which jobs needs for a Python function; give a "
            "ProcessPoolExecutor as executor, or run it as a command"
        )
    with ExitStack() as stack:
        function: Named | Held
        if isinstance(simulator, str):
            function = Named.parsed(simulator, table.home)
            stack.enter_context(modules.present_code([function.home], function.module))
        else:
            function = Held(simulator, isinstance(executor, ProcessPoolExecutor))
        arguments = _arguments(function.load()[0], columns)
        is_needed = executor is not None or isinstance(function, Named)
        code = modules.own_folders(), modules.digests(function.module) if is_needed else {}
        forks = side_by_side or timeout is not None
        yield Function(function, arguments, columns, table.vectorized, timeout, forks, *code)


def _arguments(function: Callable[..., Any], columns: Columns) -> tuple[str, ...]:
    """The design's columns that the function names; with **, every input and parameter too."""
    values = columns.inputs + columns.parameters + columns.fixed
    try:
        declared = inspect.signature(function).parameters.values()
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
