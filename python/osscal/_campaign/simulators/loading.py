"""Gets the campaign's function into each process that calls it, as the code is now."""

import hashlib
import importlib
import io
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from pathlib import Path
from types import ModuleType
from typing import Any, Self

from ..._support import InputError
from ..._support.wording import suggestion
from ..outcomes import reason_of
from . import modules
from .bytecode import code_of

Loaded = tuple[Callable[..., Any], list[object]]  # the function, and the objects copied with it


@dataclass(frozen=True)
class Named:
    """Travels to a worker as a name, and is loaded there."""

    source: str  # a module, or a file ending in .py
    name: str
    folder: str  # of the study file, or where the campaign started

    @classmethod
    def parsed(cls, text: str, folder: str) -> Self:
        source, _, name = text.rpartition(":")
        if not source or not all(part.isidentifier() for part in name.split(".")):
            raise InputError(
                f"{text!r} names no function; write module:function or file.py:function, "
                "or give a command as a list of arguments"
            )
        return cls(source, name, folder)

    @cached_property
    def file(self) -> Path | None:
        is_file = self.source.endswith(".py")
        return Path(self.folder, Path(self.source).expanduser()) if is_file else None

    @property
    def home(self) -> str:
        """The folder in which its helpers are sought first."""
        return str(self.file.parent) if self.file else self.folder

    @property
    def module(self) -> str:
        if self.file is None:
            return self.source
        return f"_simulator_{hashlib.sha256(bytes(self.file)).hexdigest()[:12]}"

    def load(self) -> Loaded:
        try:
            if self.file and self.module not in sys.modules:
                _run_file(self.module, self.file)
            module = sys.modules[self.module] if self.file else importlib.import_module(self.module)
            function: object = reduce(_member, self.name.split("."), module)
        except (Exception, SystemExit) as error:
            cause = str(error) if isinstance(error, InputError) else reason_of(error)
            raise InputError(f"cannot load {self.source}:{self.name}: {cause}") from error
        if not callable(function):
            raise InputError(f"{self.source}:{self.name} is not a function; name one")
        return function, []


def _member(owner: object, name: str) -> Any:
    if not hasattr(owner, name):
        known = [
            each for each in dir(owner) if each[0] != "_" and callable(getattr(owner, each, 0))
        ]
        raise InputError(f"it has no function {name!r}: {suggestion(name, known)}")
    return getattr(owner, name)


def _run_file(name: str, path: Path) -> None:
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    modules.note_import(name)
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except BaseException:
        del sys.modules[name]
        raise


@dataclass(frozen=True)
class Held:
    """The function itself. It travels as bytes, which a worker opens once its modules are fresh."""

    function: Callable[..., Any]
    by_name_only: bool  # as a process pool of the standard library sends functions

    @property
    def module(self) -> str:
        inner = self.function.func if isinstance(self.function, partial) else self.function
        return str(getattr(inner, "__module__", ""))

    def load(self) -> Loaded:
        return self.function, []

    @cached_property
    def _sent(self) -> tuple[bytes, str, dict[str, bytes]]:
        pickled = pickle.dumps(self.function) if self.by_name_only else _by_value(self.function)
        is_in_script = self.by_name_only and self.module in ("__main__", "__mp_main__")
        return pickled, self.module, code_of(self.function) if is_in_script else {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Sent, self._sent


def _by_value(function: object) -> bytes:
    """As Dask sends a function, if cloudpickle is installed and can do it."""
    with suppress(Exception):
        return bytes(importlib.import_module("cloudpickle").dumps(function))
    return pickle.dumps(function)


@dataclass(frozen=True)
class Sent:
    """A `Held` function in another process."""

    pickled: bytes
    module: str
    code: dict[str, bytes]  # if it is in the script, which a worker cannot import again

    def load(self) -> Loaded:
        """Each job gets a copy of its own."""
        reader = pickle.Unpickler(io.BytesIO(self.pickled))
        try:
            function = reader.load()
        except Exception as error:
            raise InputError(f"a worker cannot load the simulator: {reason_of(error)}") from error
        for name, code in code_of(function).items() if self.code else ():
            if self.code.get(name, code) != code:
                raise InputError(
                    f"a worker has another version of the function {name}; start a new pool"
                )
        return function, list(reader.memo.copy().values())
