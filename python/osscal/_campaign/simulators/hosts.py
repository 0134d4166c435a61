"""Gets a campaign's function into each process that calls it, as its code is at the start."""

import os
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cached_property, reduce
from pathlib import Path
from typing import Any, Self

import cloudpickle

from _osscal_worker.loading import Copied, Named, Pickled
from _osscal_worker.randomness import Generators
from _osscal_worker.reach import Reach, module_of
from _osscal_worker.replies import CannotLoad
from _osscal_worker.sources import digests, own_folders, source_files
from _osscal_worker.staleness import importing

from ..._study.simulator import SimulatorTable
from ..._support import InputError
from ..._support.wording import suggestion
from ..children.processes import STARTING, Terms, in_this_process
from ..children.workers import Crew

_AT_HOME: dict[str, "Host"] = {}  # by token, for the campaigns of this process
_AWAY = threading.local()  # each thread of an executor's process has the last campaign's host
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_AT_HOME.clear)
    os.register_at_fork(after_in_child=lambda: vars(_AWAY).clear())


@dataclass(frozen=True)
class _Held:
    """The function itself, which becomes `Pickled` if it travels."""

    function: Callable[..., Any]
    by_name_only: bool  # as a process pool of the standard library sends functions

    @cached_property
    def _sent(self) -> tuple[bytes, str, dict[str, str]]:
        module = module_of(self.function)
        if self.by_name_only:
            return pickle.dumps(self.function), module, Reach(self.function).definitions()
        return cloudpickle.dumps(self.function), module, {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Pickled, self._sent


@dataclass(frozen=True)
class Code:
    """What a job takes along to an executor."""

    token: str
    source: Named | _Held | Pickled
    folders: tuple[str, ...]  # in which the campaign finds the user's modules
    digests: dict[Path, str]  # of those modules' files, when it started
    has_timeout: bool


class Host:
    """Calls the function: in this process or, where it is `apart`, in workers."""

    def __init__(
        self,
        function: Callable[..., Any],
        named: Named | None,
        *,
        is_pristine: bool = False,
        is_away: bool = False,
    ) -> None:
        """A function is pristine if nobody can have set anything in it since its import."""
        self.function, self.reach = function, Reach(function)
        self._named, self._is_pristine, self._is_away = named, is_pristine, is_away
        self.generators = Generators(self.reach.objects)
        self._seeds, self._imported = self.generators.seeds(), len(sys.modules)
        self._workers: Crew | None = None

    def apart(self, side_by_side: bool, files: dict[Path, str]) -> None:
        self._workers = Crew(self.function, self._source, files, self.generators, side_by_side)

    def _source(self) -> Named | Copied:
        if self._named and self._is_pristine:
            return self._named
        try:
            return Copied.of(self.function, self.reach, self._named)
        except CannotLoad:
            if self._named and not hasattr(os, "fork"):
                return self._named
            raise

    def call(self, run: int, arguments: dict[str, Any], terms: Terms) -> object:
        if self._workers:
            return self._workers.call(run, arguments, terms)
        if self._is_away:
            if self._imported != len(sys.modules):  # a new module may have a generator
                self._imported = len(sys.modules)
                self.generators = Generators(Reach(self.function).objects)
            self.generators.reseed(self._seeds, run)
        with in_this_process(terms):
            return self.function(**arguments)

    def close(self) -> None:
        if self._workers:
            self._workers.close()

    @classmethod
    def of(cls, code: Code) -> "Host":
        if code.token in _AT_HOME:
            return _AT_HOME[code.token]
        if getattr(_AWAY, "token", None) != code.token:
            if last := vars(_AWAY).pop("host", None):
                last.close()
            _AWAY.token = None
            _AWAY.host, _AWAY.token = cls._away(code), code.token
        host: Host = _AWAY.host
        return host

    @classmethod
    def _away(cls, code: Code) -> Self:
        source = code.source
        if isinstance(source, _Held):
            raise InputError("a job was started after its campaign had ended")
        with STARTING, _refusing(), importing(code.folders, source.module, source.file):
            function = source.load()
        own = digests(code.digests)
        for file, digest in own.items():
            if code.digests[file] != digest:
                raise InputError(
                    f"a worker's {file} is not the one that the campaign started with; make them "
                    "the same if they are on different disks, and start again"
                )
        host = cls(function, source if isinstance(source, Named) else None, is_away=True)
        if code.has_timeout:
            host.apart(False, own)
        return host


@contextmanager
def at_home(
    table: SimulatorTable, side_by_side: bool, executor: Executor | None, earlier: int
) -> Iterator[tuple[Code, Host]]:
    """In the campaign's own process."""
    source: Named | _Held
    with ExitStack() as stack:
        if callable(table.function):
            source = _Held(table.function, isinstance(executor, ProcessPoolExecutor))
            host = Host(table.function, None)
        else:
            source = named_in(table)
            with _refusing(), importing([source.home], source.module, source.file) as put_back:
                stack.callback(put_back)
                is_pristine = sys.modules.keys().isdisjoint(files_of(table))
                host = Host(_loaded(source), source, is_pristine=is_pristine)
        stack.enter_context(closing(host))
        has_timeout = table.timeout is not None
        is_apart = side_by_side or has_timeout
        files = digests(files_of(table).values()) if is_apart or executor else {}
        if is_apart:
            host.apart(side_by_side, files)
        elif earlier:  # a seed set at the top of a script would repeat those runs' numbers
            stack.enter_context(host.generators.moved_on(earlier))
        code = Code(uuid.uuid4().hex, source, own_folders(), files, has_timeout)
        _AT_HOME[code.token] = host
        stack.callback(_AT_HOME.pop, code.token, None)
        yield code, host


def named_in(table: SimulatorTable) -> Named:
    source, _, name = str(table.function).rpartition(":")
    if not source or not all(part.isidentifier() for part in name.split(".")):
        raise InputError(
            f"{table.function!r} names no function; write module:function or file.py:function, "
            "or give a command as a list of arguments"
        )
    return Named(source, name, table.home)


def files_of(table: SimulatorTable) -> dict[str, Path]:
    """By module, the user's files that the function is made of."""
    if not callable(table.function):
        named = named_in(table)
        return source_files(named.module, named.file, [named.home, *own_folders()])
    modules, folders = Reach(table.function).modules, own_folders()
    return {n: file for each in modules for n, file in source_files(each, None, folders).items()}


@contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except CannotLoad as error:
        raise InputError(" ".join(str(error).split())) from error


def _loaded(named: Named) -> Callable[..., Any]:
    try:
        return named.load()
    except CannotLoad as error:
        *path, name = named.name.split(".")
        owner = reduce(lambda o, n: getattr(o, n, None), path, sys.modules.get(named.module))
        if owner is None or hasattr(owner, name):
            raise
        known = [n for n in dir(owner) if n[0] != "_" and callable(getattr(owner, n, None))]
        raise CannotLoad(
            f"cannot load {named.source}:{named.name}: it has no function {name!r}: "
            f"{suggestion(name, known)}"
        ) from error
