"""Tells whether two processes hold the same functions, where no file can be compared."""

import hashlib
from collections.abc import Iterator
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from . import modules


def code_of(function: object) -> dict[str, bytes]:
    """A digest of each of the user's functions that this one reaches by name."""
    found: dict[str, bytes] = {}
    seen: set[int] = set()
    reached: list[tuple[str, object, set[str]]] = [("given", function, set())]
    for path, each, names in reached:
        if isinstance(each, ModuleType):
            if not modules.is_library(vars(each).get("__file__") or "site-packages"):
                reached += _members(path, vars(each), names, names - {*path.split(".")})
        elif id(each) not in seen:
            seen.add(id(each))
            if isinstance(each, partial | MethodType):
                inner = each.func if isinstance(each, partial) else each.__self__
                reached.append((path, inner, names))
            elif isinstance(each, FunctionType):
                if not modules.is_library(each.__code__.co_filename):
                    codes = list(_nested(each.__code__))
                    used = {name for code in codes for name in code.co_names}
                    found[each.__name__ if path == "given" else path] = _digest(codes)
                    reached += _members("", each.__globals__, used, used)
            elif (kind := each if isinstance(each, type) else type(each)).__module__ != "builtins":
                reached += _members(kind.__name__, vars(kind), set(), set(vars(kind)))
    return found


def _members(
    path: str, space: Any, names: set[str], wanted: set[str]
) -> list[tuple[str, object, set[str]]]:
    return [(f"{path}.{n}".lstrip("."), space[n], names) for n in sorted(wanted) if n in space]


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _digest(codes: list[CodeType]) -> bytes:
    """The same in every process, so without addresses or the order of a set."""
    parts: list[object] = [(code.co_code, code.co_names) for code in codes]
    for constant in (each for code in codes for each in code.co_consts):
        if not isinstance(constant, CodeType):
            parts.append(sorted(map(repr, constant)) if type(constant) is frozenset else constant)
    return hashlib.sha256(repr(parts).encode()).digest()[:8]
