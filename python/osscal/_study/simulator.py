"""A study's `[simulator]` table. Only its shape is checked: nothing is opened, imported or run."""

import os
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import PureWindowsPath
from typing import Any

from .._support import InputError
from .._support.arguments import finite_number, is_list, mapping_of, positive_number, refuse_unknown

_FOLDER_KEYS = ("templates", "files", "read", "stdin")
_COMMAND_KEYS = ("command", *_FOLDER_KEYS, "table", "patterns", "success", "failure")
_FUNCTION_KEYS = ("function", "vectorized")
SIMULATOR_KEYS = (*_COMMAND_KEYS, *_FUNCTION_KEYS, "timeout")


@dataclass(frozen=True)
class SimulatorTable:
    """Pickles of a study hold these fields by name, so a new one needs a default."""

    home: str  # the folder that its paths are relative to
    command: tuple[str, ...] = ()
    function: Callable[..., Any] | str | None = None
    vectorized: bool = False
    has_folder: bool = False  # each run gets its own
    templates: tuple[tuple[str, str], ...] = ()  # (name in the run's folder, path)
    files: tuple[str, ...] = ()
    read: str | None = None
    patterns: tuple[tuple[str, str], ...] = ()  # (output, regular expression)
    timeout: float | None = None
    stdin: str | None = None  # a name in the run's folder
    success: str | None = None  # regular expressions
    failure: str | None = None
    is_table: bool = False  # what is read has a row for each point of the curves


def study_simulator(value: object, outputs: Collection[str]) -> SimulatorTable | None:
    """From the argument of `Study`, which a study file has parsed already."""
    if value is None:
        return None
    table = value if isinstance(value, SimulatorTable) else parse_simulator(value, os.getcwd())
    patterns = dict(table.patterns)
    refuse_unknown(patterns, outputs, "output under simulator.patterns")
    if patterns and not table.is_table and (lacking := [n for n in outputs if n not in patterns]):
        raise InputError(
            f"simulator.patterns has none for the output {lacking[0]!r}; add one or, if it is a "
            "curve, set table = true"
        )
    return table


def parse_simulator(value: object, home: str) -> SimulatorTable:
    if not isinstance(value, Mapping):
        raise InputError(
            f"simulator must be a table with the key command or function, not {value!r}"
        )
    given = {k: v for k, v in mapping_of(value, "simulator").items() if v is not None}
    refuse_unknown(given, SIMULATOR_KEYS, "key of simulator")
    if ("command" in given) == ("function" in given):
        raise InputError("simulator needs either command or function; give one of the two")
    kind, foreign = (
        ("command", _FUNCTION_KEYS) if "command" in given else ("function", _COMMAND_KEYS)
    )
    for key in foreign:
        if given.get(key, False) is not False:
            raise InputError(f"simulator.{key} does not apply to a {kind}; remove it")
    for key in ("vectorized", "table"):
        if not isinstance(given.setdefault(key, False), bool):
            raise InputError(f"simulator.{key} must be true or false, not {given[key]!r}")
    vectorized, timeout = given["vectorized"] is True, None
    if "timeout" in given:
        what = "simulator.timeout, in seconds,"
        timeout = positive_number(what, finite_number(given["timeout"], what))
    if kind == "function":
        function = _function(given["function"])
        return SimulatorTable(home, function=function, vectorized=vectorized, timeout=timeout)
    files = given.get("files", ())
    table = SimulatorTable(
        home,
        command=_command(given["command"]),
        has_folder=any(key in given for key in _FOLDER_KEYS),
        templates=tuple(
            (_inner(name, "each key of simulator.templates"), _path(path, f"the template {name!r}"))
            for name, path in mapping_of(given.get("templates"), "simulator.templates").items()
        ),
        files=tuple(
            _path(each, "each of simulator.files")
            for each in (files if is_list(files) else [files])
        ),
        read=_inner(given["read"], "simulator.read") if "read" in given else None,
        patterns=tuple(
            (name, _pattern(name, text))
            for name, text in mapping_of(given.get("patterns"), "simulator.patterns").items()
        ),
        timeout=timeout,
        stdin=_inner(given["stdin"], "simulator.stdin") if "stdin" in given else None,
        success=_ending(given.get("success"), "simulator.success"),
        failure=_ending(given.get("failure"), "simulator.failure"),
        is_table=given["table"] is True,
    )
    if table.stdin and not {table.stdin, table.stdin.partition("/")[0]} & set(_laid_out(table)):
        table = replace(table, templates=(*table.templates, (table.stdin, table.stdin)))
    _refuse_clashes(table)
    return table


def is_inner(name: str) -> bool:
    """Whether this path names something within the folder that it is relative to, on any system."""
    path = PureWindowsPath(name)
    return bool(path.parts) and not path.anchor and ".." not in path.parts


def _function(value: object) -> Callable[..., Any] | str:
    if callable(value) or (isinstance(value, str) and re.fullmatch(r".+:[\w.]+", value)):
        return value
    raise InputError(
        f'simulator.function must be "file.py:function" or "module:function", not {value!r}'
    )


def _command(value: object) -> tuple[str, ...]:
    words = list(value) if is_list(value) else []
    if not words or not all(
        isinstance(each, str | os.PathLike | int | float) and not isinstance(each, bool)
        for each in words
    ):
        raise InputError(
            "simulator.command must be a list of a program and its arguments, such as "
            f'["./solver", "case.inp"], not {value!r}'
        )
    if not all("\0" not in str(each) for each in words):
        raise InputError("simulator.command has a null character; remove it")
    return tuple(map(str, words))


def _path(value: object, what: str) -> str:
    text = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(text, str) or not text.strip() or not text.isprintable():
        raise InputError(f"{what} must be a path in quotes, with / between folders, not {value!r}")
    return text.replace("\\", "/")


def _inner(value: object, what: str) -> str:
    name = _path(value, what)
    if not is_inner(name):
        raise InputError(f"{what} must name a file within the run's folder, not {name!r}")
    return PureWindowsPath(name).as_posix()


def _compiled(text: object, what: str) -> re.Pattern[str]:
    if not isinstance(text, str):
        raise InputError(f"{what} must be a regular expression in single quotes, not {text!r}")
    try:
        return re.compile(text)
    except re.error as error:
        raise InputError(
            f"{what} is not a regular expression: {error}; correct it, and write \\* or \\( for "
            "those signs themselves"
        ) from None


def _ending(text: object, what: str) -> str | None:
    if text is not None and _compiled(text, what).search(""):
        raise InputError(f"{what} matches any text at all; write the words that the solver prints")
    return None if text is None else str(text)


def _pattern(output: str, text: object) -> str:
    what = f"the pattern for {output!r}"
    groups = _compiled(text, what).groups
    if groups != 1:
        raise InputError(
            f"{what} must have one pair of brackets, around the number, as in 'T =\\s*(\\S+)', "
            f"and has {groups}; write \\( for a bracket in the text, and (?:...) for other groups"
        )
    return str(text)


def _laid_out(table: SimulatorTable) -> list[str]:
    names = [os.path.basename(os.path.abspath(os.path.join(table.home, f))) for f in table.files]
    return names + [name for name, _ in table.templates]


def _refuse_clashes(table: SimulatorTable) -> None:
    for name in (names := _laid_out(table)):
        if names.count(name) > 1:
            raise InputError(f"simulator puts {name!r} in a run's folder twice; keep one")
    if table.read in names:
        raise InputError(
            f"simulator.read names {table.read!r}, which is put in the folder before the run; "
            "name a file that the command writes"
        )
