"""Text with blanks for a run's values: a command's argument, a file's name or an input deck."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from _osscal_worker.text import Cell

from ..._support import InputError, Notice

_BRACES = re.compile(r"\{(\{\w+\})\}|\{([^{}]+)\}")  # {{literal}} or {placeholder}
_FORMAT = re.compile(
    r"(?:.?[<>=^])?[-+ ]?#?(?P<width>\d{1,4})?(?P<digits>\.\d{1,3})?(?P<kind>[deEfFgGs])?"
)
_NO_POINT = re.compile(r"[-+ ]?\d+(?=[eE]|$)")
_IN_NAME = re.compile(r"[_/\\]\{\}|\{\}([._]|[/\\]\w)")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")
_WAY_OUT = re.compile(r"""^["']?(~?|[A-Za-z]:)[\\/]|(?<![\w.])\.\.(?![\w.])""")
_COARSEST_ROUNDING = 0.005  # as a share of the spread of a column, on its own scale
_WIDEST_LOG_SPREAD = 10.0  # so that 5% of a value is coarse, however many decades it spans
_USUAL_FIELD = 10  # columns


@dataclass(frozen=True)
class Blank:
    name: str
    format: str  # as for Python's `format`; with none, a number keeps every digit
    place: str  # where it stands, for messages
    is_read: bool = False  # as a number in a deck, and not as part of a name or of a command

    def __str__(self) -> str:
        return f"{{{self.name}{':' * bool(self.format)}{self.format}}} in {self.place}"

    def spelled(self, value: object, real: Collection[str] | None = None) -> str:
        """In a deck, those of the columns that are `real` always get a decimal point, without
        which Fortran's F10.3 reads 50 as 0.05. With None, none does."""
        if isinstance(value, list):  # of positions
            return " ".join(self.spelled(each, real) for each in value)
        parts = _FORMAT.fullmatch(self.format)
        assert parts
        kind, is_pointed = parts["kind"] or "", False
        if isinstance(value, Cell) and kind not in ("", "s"):
            value = value.value
        if self.is_read and real is not None and not isinstance(value, str):
            has_digits = bool(parts["digits"]) and kind not in ("f", "F")
            is_pointed = kind != "d" and (self.name in real or has_digits)
        if not self.format and isinstance(value, float):
            return _real(value) if is_pointed else repr(value).removesuffix(".0")
        if kind == "d" and isinstance(value, float) and value.is_integer():
            value = int(value)
        try:
            text = format(value, self.format)
        except ValueError:
            raise InputError(f"{self} cannot write {value!r}; change the format") from None
        if is_pointed and "." not in text:
            text = _with_point(text, parts)
        # In bytes, as a reader of fixed columns counts.
        if parts["width"] and len(text.encode()) > int(parts["width"]) > 0:
            raise InputError(
                f"{self} gives {text!r}, which takes {len(text.encode())} columns and would shift "
                "the rest of its line; widen the format, or give it fewer digits"
            )
        return text

    def rounding(self, column: NDArray[Any], is_log: bool) -> Iterator[Notice]:
        """The runs record the design's values, and not those that the format leaves."""
        if column.dtype.kind not in "if" or not self.format:
            return
        bare = Blank(self.name, re.sub(r"^.?[<>=^]", "", self.format), self.place)
        written = np.array([float(bare.spelled(each)) for each in column.tolist()])
        errors, spread = np.abs(written - column), np.ptp(column) or abs(column[0])
        if is_log and column.min() > 0:
            errors, spread = errors / column, min(np.ptp(np.log(column)) or 1.0, _WIDEST_LOG_SPREAD)
        if errors.max() > _COARSEST_ROUNDING * spread:
            worst = errors.argmax()
            remedy = "Give the format more digits" + ", or an exponent as in 12.5E" * is_log
            yield Notice(
                "coarse_format",
                f"{self} writes {column[worst]:.8g} as {written[worst]:.8g}, so the solver gets "
                f"other values than the runs record. {remedy}.",
            )


def _real(value: float) -> str:
    """A reader of a fixed field takes only its first columns, and would cut off an exponent."""
    if len(text := repr(value)) > _USUAL_FIELD and 1e-7 <= abs(value) < 1e-4:
        return np.format_float_positional(value)
    return _NO_POINT.sub(r"\g<0>.0", text, 1) if "." not in text else text


def _with_point(text: str, parts: re.Match[str]) -> str:
    """The point takes the place of padding. A full field of type f has asked for no decimals."""
    if not (bare := re.search(r"[-+]?\d+([eE][-+]\d+)?", text)):
        return text
    width, padding = int(parts["width"] or 0), len(text) - len(bare[0])
    if width and not padding:
        signed = text.replace("0", "", 1) if re.match(r"[-+]?0\d", text) else text
        is_asked = signed == text and parts["kind"] in ("f", "F")
        return text if is_asked else _NO_POINT.sub(r"\g<0>.", signed, 1)
    point = ".0" if not width or padding > 2 else "."
    before, after = text[: bare.start()], text[bare.end() :]
    cut = len(point) if width else 0
    before, after = before[cut:], after[max(cut - len(before), 0) :]
    return before + _NO_POINT.sub(rf"\g<0>{point}", bare[0], 1) + after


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
    def of_deck(cls, text: str, columns: Collection[str], place: str) -> Self:
        """A blank that touches a name, as in mesh_{size}.dat, is no number to be read."""
        parts = list((found := cls.of_file(text, columns, place)).parts)
        for i, part in enumerate(parts):
            if isinstance(part, Blank) and not _IN_NAME.search(
                f"{parts[i - 1]}"[-1:] + "{}" + f"{parts[i + 1]}"[:2]
            ):
                parts[i] = replace(part, is_read=True)
        return cls(tuple(parts), found.strangers)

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

    def names_with_room(self) -> set[str]:
        """Of the blanks that are read, those whose number can grow without moving another."""
        room: dict[str, bool] = {}
        for i, part in enumerate(self.parts):
            if isinstance(part, Blank) and part.is_read and not part.format.endswith("d"):
                after = f"{self.parts[i + 1]}" + "\n" * (i + 2 == len(self.parts))
                is_last = re.match(r"[ \t]*[,\r\n]", after)
                room[part.name] = room.get(part.name, True) and bool(part.format or is_last)
        return {name for name in room if room[name]}

    def filled(self, values: Mapping[str, object], real: Collection[str] | None = None) -> str:
        texts = (p if isinstance(p, str) else p.spelled(values[p.name], real) for p in self.parts)
        return "".join(texts)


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
