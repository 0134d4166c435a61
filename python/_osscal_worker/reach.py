"""What a function depends on, as far as the user's own code leads to it by name."""

import dis
import gc
import hashlib
import sys
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import Any

from .sources import is_library, package_of

_SCRIPT = ("__main__", "__mp_main__")
_LEAVES = frozenset({int, float, complex, bool, str, bytes, type(None), CodeType, FrameType})
_BY_TEXT = {"eval", "exec", "globals", "query"}  # code that may use any global
Setting = tuple[Any, str, object]  # a module, class or function; an attribute's name; its value


class Reach:
    """Libraries' objects are looked into, and their modules, classes and globals are not."""

    def __init__(self, function: object) -> None:
        self.objects: list[Any] = [function]
        self.functions: list[FunctionType] = []  # the user's
        self.modules: dict[str, ModuleType] = {}  # the user's, but for the script
        self.settings: list[Setting] = []  # what a new import of those would not bring
        self._home = module_of(function)
        seen = {id(function)}
        for each in self.objects:
            for other in self._behind(each):
                if type(other) not in _LEAVES and id(other) not in seen:
                    seen.add(id(other))
                    self.objects.append(other)

    def _behind(self, each: Any) -> list[object]:
        kind = type(each)  # a proxy may act on being asked for its class
        if issubclass(kind, ModuleType):
            space = object.__getattribute__(each, "__dict__")  # a lazy module stays asleep
            names = [name for name in space if not name.startswith("__")]
            return self._values(each, space, names) if self._is_own(space) else []
        if issubclass(kind, type):
            module = sys.modules.get(str(vars(each).get("__module__")))
            members = vars(each)
            if not module or not self._is_own(vars(module)):  # one made by exec has no module
                is_loose = members.get("__module__") == "builtins"
                return [v for v in members.values() if is_loose and type(v) is FunctionType]
            set_later = [n for n, v in members.items() if _may_be_set(each, n, v)]
            self._values(each, members, set_later if "<locals>" not in each.__qualname__ else [])
            return [*members.values(), *each.__bases__]
        if kind is not FunctionType:
            return [kind, *gc.get_referents(each)]
        held = [*cells_of(each).values(), each.__defaults__, each.__kwdefaults__, vars(each)]
        if not self._is_own(each.__globals__):
            return held
        self.functions.append(each)
        module = sys.modules.get(each.__module__)
        if module and vars(module) is each.__globals__:
            # A local simulator travels with its globals, so no worker need import its module.
            is_copied = each is self.objects[0] and "<locals>" in each.__qualname__
            self._values(module, vars(module), [] if is_copied else list(globals_of(each)))
            if vars(module).get(each.__name__) is each:
                own = {n: getattr(each, n) for n in ("__defaults__", "__kwdefaults__")}
                own = {n: v for n, v in own.items() if v}
                own |= {n: v for n, v in vars(each).items() if not n.startswith("__")}
                self._values(each, own, list(own))
            if module.__name__ not in _SCRIPT and _BY_TEXT.intersection(each.__code__.co_names):
                held.append(module)
        imported = map(sys.modules.get, names_in(each, "IMPORT_NAME"))
        return [*held, *globals_of(each).values(), *imported]

    def _is_own(self, space: dict[str, Any]) -> bool:
        name, file = str(space.get("__name__")), space.get("__file__")
        if package_of(name) == "osscal":
            return False
        if name in _SCRIPT or package_of(name) == package_of(self._home):
            return package_of(name) not in sys.stdlib_module_names or name in _SCRIPT
        return not is_library(file) if isinstance(file, str) else name not in sys.modules

    def _values(self, owner: Any, space: Any, names: list[str]) -> list[object]:
        module = owner.__name__ if isinstance(owner, ModuleType) else owner.__module__
        if module not in _SCRIPT and module in sys.modules:
            self.modules[module] = sys.modules[module]
            self.settings += [(owner, name, space[name]) for name in names]
        return [space[name] for name in names]

    def definitions(self) -> dict[str, str]:
        """A digest of the code of each function that has no module's file to stand for it."""
        loose = (each for each in self.functions if each.__module__ not in self.modules)
        found: dict[str, list[str]] = {}
        for each in loose:
            found.setdefault(each.__qualname__, []).append(_digest(each.__code__))
        return {name: " ".join(digests) for name, digests in found.items()}


def _may_be_set(owner: type, name: str, value: object) -> bool:
    """A class's data, and a method that was not defined in it. Not what abc and enum keep there."""
    if type(value) is FunctionType:
        return value.__qualname__ != f"{owner.__qualname__}.{name}" and not name.startswith("_")
    is_private = name.startswith(("__", "_abc_")) or name[0] == name[-1] == "_"
    return not is_private and not hasattr(type(value), "__get__")


def module_of(function: object) -> str:
    """Of a function, a callable object, or what `functools.partial` wraps."""
    return str(getattr(getattr(function, "func", function), "__module__", ""))


def nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


def names_in(function: FunctionType, *operations: str) -> list[str]:
    steps = (step for code in nested(function.__code__) for step in dis.get_instructions(code))
    return list(dict.fromkeys(step.argval for step in steps if step.opname in operations))


def globals_of(function: FunctionType) -> dict[str, object]:
    space = function.__globals__
    return {n: space[n] for n in names_in(function, "LOAD_GLOBAL", "LOAD_NAME") if n in space}


def cells_of(function: FunctionType) -> dict[str, object]:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            found[name] = cell.cell_contents
    return found


def _digest(function: CodeType) -> str:
    """The same in every process, so without addresses or the order of a set."""
    codes = list(nested(function))
    parts: list[object] = [(code.co_code, code.co_names) for code in codes]
    for constant in (each for code in codes for each in code.co_consts):
        if not isinstance(constant, CodeType):
            parts.append(sorted(map(repr, constant)) if type(constant) is frozenset else constant)
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
