"""Text with blanks for a run's values: a command's argument, a file's name or an input deck."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ..._support import InputError, Notice

_BRACES = re.compile(r"\{(\{\w+\})\}|\{([^{}]+)\}")  # {{literal}} or {placeholder}
_FORMAT = re.compile(r"(?:.?[<>=^])?[-+ ]?#?(?P<width>\d{1,4})?(?:\.\d{1,3})?(?P<kind>[deEfFgGs])?")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")
_WAY_OUT = re.compile(r"""^["']?(~?|[A-Za-z]:)[\\/]|(?<![\w.])\.\.(?![\w.])""")
_COARSEST_ROUNDING = 0.005  # as a share of the spread of a column


@dataclass(frozen=True)
class Blank:
    name: str
    format: str  # as for Python's `format`; with none, a number keeps every digit
    place: str  # where it stands, for messages

    def __str__(self) -> str:
        return f"{{{self.name}{':' * bool(self.format)}{self.format}}} in {self.place}"

    def spelled(self, value: object) -> str:
        if not self.format:  # a whole number is written as one, which suits a reader of either kind
            return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)
        parts = _FORMAT.fullmatch(self.format)
        assert parts
        if parts["kind"] == "d" and isinstance(value, float) and value.is_integer():
            value = int(value)
        try:
            text = format(value, self.format)
        except ValueError:
            raise InputError(f"{self} cannot write {value!r}; change the format") from None
        # In bytes, as a reader of fixed columns counts.
        if parts["width"] and len(text.encode()) > int(parts["width"]) > 0:
            raise InputError(
                f"{self} gives {text!r}, which takes {len(text.encode())} columns and would shift "
                "the rest of its line; widen the format, or give it fewer digits"
            )
        return text

    def rounding(self, column: NDArray[Any]) -> Iterator[Notice]:
        """The runs record the design's values, and not those that the format leaves."""
        if column.dtype.kind not in "if" or not self.format:
            return
        bare = Blank(self.name, re.sub(r"^.?[<>=^]", "", self.format), self.place)
        written = np.array([float(bare.spelled(each)) for each in column.tolist()])
        errors = np.abs(written - column)
        if errors.max() > _COARSEST_ROUNDING * (np.ptp(column) or abs(column[0])):
            worst = errors.argmax()
            yield Notice(
                "coarse_format",
                f"{self} writes {column[worst]:.8g} as {written[worst]:.8g}, so the solver gets "
                "other values than the runs record. Give the format more digits.",
            )


@dataclass(frozen=True)
class Template:
    parts: tuple[str | Blank, ...]
    strangers: tuple[str, ...] = ()  # what stands in the other braces, which are left alone

    @classmethod
    def of_argument(cls, text: str, columns: Collection[str]) -> Self:
        """It may be a program's code, so only what can hardly be anything else is a format."""
        return cls._parsed(text, columns, "the command", is_argument=True)

    @classmethod
    def of_file(cls, text: str, columns: Collection[str], place: str) -> Self:
        return cls._parsed(text, columns, place, is_argument=False)

    @classmethod
    def _parsed(cls, text: str, columns: Collection[str], place: str, is_argument: bool) -> Self:
        parts: list[str | Blank] = []
        strangers, end = [], 0
        for match in _BRACES.finditer(text):
            part: str | Blank = match[0]
            if match[1]:
                part = match[1] if is_argument or match[1][1:-1] in columns else part
            elif blank := _blank(match[2], columns, place, is_argument):
                part = blank
            else:
                strangers.append(match[2])
            parts += [text[end : match.start()], part]
            end = match.end()
        return cls((*parts, text[end:]), tuple(strangers))

    @property
    def blanks(self) -> list[Blank]:
        return [part for part in self.parts if isinstance(part, Blank)]

    def filled(self, values: Mapping[str, object]) -> str:
        return "".join(p if isinstance(p, str) else p.spelled(values[p.name]) for p in self.parts)


def _blank(inside: str, columns: Collection[str], place: str, is_argument: bool) -> Blank | None:
    if inside in columns:
        return Blank(inside, "", place)
    name, _, form = inside.rpartition(":")
    if name not in columns:
        return None
    parts = _FORMAT.fullmatch(form)
    if parts and parts["kind"] and re.search(r"\d", form):
        return Blank(name, form, place)
    if is_argument or re.search(r"\s", form):  # such as YAML's {speed: 5}
        return None
    if not parts:
        raise InputError(
            f"{{{inside}}} in {place} has no format that is known; write one such as "
            f"{{{name}:12.4E}}, {{{name}:8.3f}} or {{{name}:5d}}"
        )
    return Blank(name, form, place)


def refuse_escape(blank: Blank, value: object) -> None:
    """Text from a table may neither add a line to a deck nor name a file outside its folder."""
    if isinstance(value, str) and _CONTROL.search(value):
        raise InputError(
            f"{blank} would get {value!r}, which has a line break or another control character; "
            "remove it from the table"
        )
    if isinstance(value, str) and _WAY_OUT.search(value):
        raise InputError(
            f"{blank} would get {value!r}, which as a path leaves the run's folder; keep only a "
            "name in the table, and write the folder in the template or the command"
        )
