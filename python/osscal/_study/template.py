"""The text of a new study file."""

import json
import math
import os
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

from .._support import Floats
from .data import Long
from .guessing import Roles
from .tables.sources import File

_MOST_WHOLE = 30  # values of a parameter that is taken to be a whole number
_FEWEST_IN_A_CURVE = 9
_UNITS = """
[units]  # labels for the report; any in the tables' headers are read already
# {} = "mm"
"""
_PARAMETERS = """\
# One line for each unknown, under the name that the simulator uses. For example:
# friction = [0.01, 0.1]                               # most likely near the middle
# exponent = { range = [-0.3, 0], prior = "uniform" }  # anywhere alike
# rate = { range = [1e-6, 1], prior = "loguniform" }   # spans decades"""
_SIMULATOR = """
# For `osscal run`, which chooses and makes the runs, take the # off one of these two.

# A solver that reads a deck. In case.tmpl, {{name}} stands for an input or a parameter.
# [simulator]
# command = ["./solver", "case.inp"]
# templates = {{ "case.inp" = "case.tmpl" }}
# read = "case.out"
# # success = "NORMAL TERMINATION"  # a run fails unless this is printed or is in case.out
# # failure = "FATAL|diverged"      # and fails if this is, whatever its exit status
# # stdin = "case.inp"              # for a solver that reads its deck from standard input
{}

# A Python function. It gets the inputs and parameters by name, and returns the outputs.{}
# [simulator]
# function = "model.py:solve"
"""


def quoted(text: str) -> str:
    """TOML's strings take JSON's escapes, and need one for DEL too."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else quoted(name)


def _list(key: str, items: Iterable[str]) -> str:
    """Lines break only between items."""
    lines = [f"{key} = ["]
    for item in items:
        if len(lines[-1]) + len(item) > 96 and not lines[-1].endswith("["):
            lines[-1:] = lines[-1].rstrip(), "  "
        lines[-1] += f"{item}, "
    return "\n".join(lines).removesuffix(", ") + "]"


def _from(folder: Path, path: Path) -> str:
    """No relative path leads to another of Windows' drives."""
    return (Path(os.path.relpath(path, folder)) if path.drive == folder.drive else path).as_posix()


def _source(key: str, files: Sequence[File], folder: Path) -> str:
    def written(file: File) -> str:
        path = quoted(_from(folder.resolve(), (file.pattern or file.path).resolve()))
        more = "" if file.sheet is None else f", sheet = {quoted(file.sheet)}"
        more += f", columns = [{', '.join(map(quoted, file.columns))}]" * bool(file.columns)
        return f"{{ file = {path}{more} }}" if more else path

    items = list(dict.fromkeys(map(written, files)))
    return f"{key} = {items[0]}" if len(items) == 1 else _list(key, items)


def _prior(values: Floats) -> str:
    """The range of the runs, rounded outwards by at most a hundredth of it."""
    values = values[np.isfinite(values)]
    low, high, middle = float(values.min()), float(values.max()), float(np.median(values))
    if high - low <= _MOST_WHOLE and (values % 1 == 0).all():
        return f'{{ range = [{low:.0f}, {high:.0f}], prior = "uniform", integer = true }}'
    is_log = 0 < 100 * low < high and middle < math.sqrt(math.sqrt(low * high) * high / 2)
    ends = []
    for end, outwards in ((low, math.floor), (high, math.ceil)):
        size = min(high - low, 10 * abs(end) or math.inf)  # so it keeps its sign
        step = 10.0 ** math.floor(math.log10(size) - 2)
        ends.append(f"{outwards(round(end / step, 6)) * step:.14g}")
    return f'{{ range = [{", ".join(ends)}], prior = "{"log" * is_log}uniform" }}'


def _pattern(name: str) -> str:
    text = r"(?i)(?<!\w)" + re.escape(name) + r"\s*=\s*(\S+)"
    return f"# {_key(name)} = " + (
        f"'{text}'" if name.isprintable() and "'" not in name else quoted(text)
    )


def _layout(roles: Roles) -> Iterator[str]:
    if roles.along:
        yield f"along = {quoted(roles.along)}  # each row is one point of a curve"
    else:
        along = quoted(roles.maybe_along or "time")
        yield f"# along = {along}  # if each row is one point of a curve; it is then no input"
    if roles.curve:
        yield f"curve = {quoted(roles.curve)}  # tells a site's repeated curves apart"
    long = roles.long or Long("quantity", "value")
    columns = ", ".join(f"{key} = {quoted(name)}" for key, name in asdict(long).items() if name)
    yield (
        "# " * (not roles.long)
        + f"long = {{ {columns} }}  # for a table with a row for each output"
    )
    yield '# where = ["0 < time <= 60"]  # to use only some rows of the tests'


def _simulator(roles: Roles) -> str:
    if roles.along:
        return _SIMULATOR.format(
            "# table = true  # case.out has a column for the position, and one for each output",
            f"\n# It also gets {quoted(roles.along)} as an array, and returns one for each curve.",
        )
    heading = "# [simulator.patterns]  # where each output stands in case.out"
    return _SIMULATOR.format("\n".join([heading, *map(_pattern, roles.outputs[:20])]), "")


def _lines(
    roles: Roles, field: Sequence[File], runs: Sequence[File], folder: Path, emulator: str
) -> Iterator[str]:
    yield "# Written by `osscal init`, which guessed each column's role: check them."
    yield '# title = "The heading of the report"\n'
    yield _source("field", field, folder) + "  # the physical tests"
    yield (
        _source("runs", runs, folder) + "  # the simulator's runs"
        if runs
        else '# runs = "runs.csv"  # any runs that you already have'
    )
    if roles.site:
        yield f"site = {quoted(roles.site)}  # the key of a site: one setting of the inputs"
    yield _list("inputs", map(quoted, roles.inputs)) + "  # what was set for a test"
    yield from _layout(roles)
    if roles.unused:
        unused = "Not used: " + ", ".join(map(quoted, roles.unused))
        yield textwrap.fill(unused, 100, initial_indent="# ", subsequent_indent="# ")
    if emulator == "joint":
        yield 'emulator = "joint"  # the runs are at other settings than the tests'
    if max(map(len, roles.groups.values()), default=0) >= _FEWEST_IN_A_CURVE:
        yield 'components = "auto"  # use as much of each curve as informs the parameters'
    yield '# discrepancy = "none"  # only if the simulator is known to have no bias'
    yield "\n[outputs]  # what was measured; outputs whose errors go together share a group"
    yield from (_list(_key(group), map(quoted, own)) for group, own in roles.groups.items())
    yield "\n[parameters]  # the unknowns, each with its range and prior"
    yield from (f"{_key(name)} = {_prior(values)}" for name, values in roles.parameters.items())
    if not roles.parameters:
        yield _PARAMETERS
    yield '# Add varies_by = "COLUMN" to any that differs from one specimen to the next.'
    first = roles.outputs[0] if roles.outputs else "output"
    yield "\n[noise]  # a known measurement sd, as a number or a column; any other is estimated"
    for name, sd in roles.noise.items():
        yield f"{_key(name)} = {quoted(sd)}"
    yield ("" if roles.noise else f"# {_key(first)} = 0.1\n") + _UNITS.format(_key(first)).rstrip()
    yield "\n# [errors.lab]  # if tests share errors: see the manual's page on errors"
    yield '# shared_by = "lab"'
    yield _simulator(roles)


def study_text(
    roles: Roles, field: Sequence[File], runs: Sequence[File], folder: Path, emulator: str = ""
) -> str:
    """`folder` is where the file will be."""
    return "\n".join(_lines(roles, field, runs, folder, emulator))
