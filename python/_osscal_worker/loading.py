"""The forms in which a function travels to the process that calls it."""

import hashlib
import importlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, reduce
from pathlib import Path
from types import ModuleType
from typing import Any, Self, cast

import cloudpickle

from .reach import Reach
from .replies import CannotLoad, described
from .staleness import is_current


@dataclass(frozen=True)
class Named:
    """As a name, to be imported there."""

    source: str  # a module, or a file ending in .py
    name: str
    folder: str  # of the study file, or where the campaign started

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

    def imported(self) -> ModuleType:
        if self.file and self.module not in sys.modules:
            module = sys.modules[self.module] = ModuleType(self.module)
            module.__file__ = str(self.file)
            try:
                exec(compile(self.file.read_bytes(), self.file, "exec"), vars(module))
            except BaseException:
                del sys.modules[self.module]
                raise
        return sys.modules[self.module] if self.file else importlib.import_module(self.module)

    def load(self) -> Callable[..., Any]:
        try:
            function: object = reduce(getattr, self.name.split("."), self.imported())
        except (Exception, SystemExit) as error:
            cause = described(error)
            raise CannotLoad(f"cannot load {self.source}:{self.name}: {cause}") from error
        if not callable(function):
            raise CannotLoad(f"{self.source}:{self.name} is not a function; name one")
        return function


@dataclass(frozen=True)
class Pickled:
    """As bytes, which are opened once the modules there are up to date. Each load is a copy."""

    content: bytes
    module: str
    definitions: dict[str, str]  # of the script's functions, where they travel by name
    file: None = None

    def load(self) -> Callable[..., Any]:
        try:
            function: Callable[..., Any] = pickle.loads(self.content)
        except Exception as error:
            raise CannotLoad(f"a worker cannot load the simulator: {described(error)}") from error
        for name, code in Reach(function).definitions().items() if self.definitions else ():
            if self.definitions.get(name, code) != code:
                raise CannotLoad(
                    f"a worker has another version of the function {name}; start a new pool"
                )
        return function


@dataclass(frozen=True)
class Copied:
    """As it is held, to a fresh process: with what was set in its modules since their import."""

    content: bytes
    named: Named | None  # if its module has no name to be imported by

    @classmethod
    def of(cls, function: object, reach: Reach, named: Named | None) -> Self:
        for name, module in reach.modules.items():
            if getattr(module.__spec__, "_initializing", False):
                raise CannotLoad(f"importing {name} would start this campaign again")
            if (file := getattr(module, "__file__", None)) and not is_current(name, Path(file)):
                raise CannotLoad(f"{file} has been edited since it was imported")
        try:
            return cls(cloudpickle.dumps((function, reach.settings)), named)
        except Exception as error:
            raise CannotLoad(described(error)) from error

    def load(self) -> Callable[..., Any]:
        if self.named:
            self.named.load()
        function, settings = cast(tuple[Callable[..., Any], Any], pickle.loads(self.content))
        for owner, name, value in settings:
            if not _is_same(getattr(owner, name, None), value) or not hasattr(owner, name):
                setattr(owner, name, value)
        return function


def _is_same(imported: object, sent: object) -> bool:
    """Then the import's own object stays, since others may refer to it."""
    with suppress(Exception):
        return imported is sent or bool(cloudpickle.dumps(imported) == cloudpickle.dumps(sent))
    return False
