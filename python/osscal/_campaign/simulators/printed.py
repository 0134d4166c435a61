"""Finds a run's outputs in what a command printed or wrote."""

import json
import math
import os
import re
from collections import deque
from collections.abc import Iterable
from typing import IO

from ..._study.tables.cells import NO_RESULT, number
from ..._study.tables.text import marked_encoding
from ..._support import counted
from ..outcomes import RunFailure

_TAIL_BYTES = 1 << 20
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d*)([+-]\d{3})")  # Fortran drops the E to fit 3 digits


def last_line(file: IO[bytes], tail: int | None = _TAIL_BYTES) -> str:
    lines = text_of(file, tail).strip().splitlines()
    return lines[-1].strip() if lines else ""


def text_of(file: IO[bytes], tail: int | None = None) -> str:
    file.seek(0)
    if (encoding := marked_encoding(file.read(256))) not in ("utf-16", "utf-32"):
        encoding = "utf-8-sig"  # with no mark, null bytes are more likely a binary dump
    is_cut = tail is not None and encoding == "utf-8-sig"
    file.seek(max(0, file.seek(0, os.SEEK_END) - (tail or 0)) if is_cut else 0)
    return re.sub(r"\r\n?", "\n", file.read().decode(encoding, "replace"))


def printed_number(text: str) -> float | None:
    if bare := _BARE_EXPONENT.fullmatch(text):
        text = f"{bare[1]}e{bare[2]}"
    return math.nan if NO_RESULT.fullmatch(text) and "*" not in text else number(text)


def _hint(text: str) -> str:
    return ": stars mean a number too wide for its format" if "**" in text else ""


def no_number(name: str, cell: str, place: str) -> RunFailure:
    why = _hint(cell) or ", which is not a number"
    return RunFailure(f"{name!r} is {cell[:60]!r} {place}{why}")


def on_last_line(file: IO[bytes], count: int, source: str | None, has_curves: bool) -> object:
    """`source` names the file, unless it is what the command printed."""
    line = last_line(file, None) if has_curves else last_line(file)
    try:
        values = json.loads(line)
    except ValueError:
        values = None
    if isinstance(values, dict | list):
        return values
    numbers = [printed_number(cell) for cell in re.split(r"\s*,\s*|\s+", line)]
    if has_curves or not line or None in numbers or len(numbers) != count:
        form = f"{counted(count, 'number')} or a JSON object"
        form = "JSON with lists, unless simulator.table is true" if has_curves else form
        raise RunFailure(
            f"the last line {f'of {source}' if source else 'printed'} must be "
            f"{form}, and was {line[:120]!r}"
            + (_hint(line) if re.search(r"\d", line) or not line.strip("* ,") else "")
        )
    return numbers


def by_patterns(
    file: IO[bytes], patterns: Iterable[tuple[str, str]], source: str | None
) -> dict[str, float]:
    """An earlier match never stands in for a last one that is no number."""
    text, where, values = text_of(file), source or "what was printed", {}
    for name, pattern in patterns:
        matches = deque(re.finditer(pattern, text, re.MULTILINE), maxlen=1)
        if not matches:
            raise RunFailure(f"the pattern for {name!r} matches nothing in {where}")
        cell = (matches[0][1] or "").strip()
        if not cell or (value := printed_number(cell)) is None:
            raise no_number(name, cell, f"in {where}")
        values[name] = value
    return values


def check_ending(files: Iterable[IO[bytes]], success: str | None, failure: str | None) -> None:
    """A solver that gives up may still exit with status 0, and leave numbers that can be read."""
    texts = [text_of(file) for file in files] if success or failure else []
    for text in texts if failure else ():
        if found := re.search(failure or "", text, re.MULTILINE):
            line = text[text.rfind("\n", 0, found.start()) + 1 :].partition("\n")[0]
            raise RunFailure(f"simulator.failure matches: {line.strip()}")
    if success and not any(re.search(success, text, re.MULTILINE) for text in texts):
        raise RunFailure(
            f"simulator.success, {success!r}, matches nothing that it printed or wrote"
        )
