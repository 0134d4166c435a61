"""The requested columns of a table, whatever file they came from."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..._support import Floats, InputError, Ints, Mask, Notice, listed
from ..._support.resources import require_memory
from .cells import (
    MISSING,
    as_text,
    is_packed,
    limit_in,
    number,
    with_decimal_point,
    with_exponent_letter,
)

# Each value is held as it was read, when the blocks are joined, and when the rows are sorted.
_BYTES_PER_VALUE = 3 * 8


@dataclass(frozen=True, eq=False)
class Labels:
    """A column of few distinct cells. Row i holds texts[codes[i]]; a missing cell is ""."""

    codes: Ints
    texts: tuple[str, ...]
    originals: Mapping[str, object] = field(default_factory=dict)  # of dates, and TRUE or true

    @classmethod
    def of(cls, column: pd.Series) -> Self:
        codes, cells = pd.factorize(column)
        # NumPy's scalars print a float32 with its own few digits.
        distinct = cells.to_numpy() if pd.api.types.is_float_dtype(cells.dtype) else cells
        texts = ["" if text in MISSING else text for text in map(as_text, distinct)]
        originals = {
            text: cell if isinstance(cell, date) else str(cell).strip()
            for text, cell in zip(texts, distinct, strict=True)
            if isinstance(cell, date) or text in ("True", "False")
        }
        return cls(np.where(codes < 0, len(texts), codes).astype(np.int64), (*texts, ""), originals)

    @property
    def used(self) -> list[str]:
        """The texts that some row has, in the order of their first rows."""
        return [self.texts[code] for code in pd.unique(self.codes)]


@dataclass(frozen=True, eq=False)
class Table:
    name: str  # the file, or the role of a DataFrame
    unit: str  # what `places` counts: "line" or "row"
    places: Ints  # (rows,) where the user finds each row, from 1
    rows: Ints  # (rows,) position from 0, with header, comments and blank lines not counted
    header: tuple[str, ...]
    numbers: Mapping[str, Floats]
    labels: Mapping[str, Labels]
    decimal: str = "."
    notices: tuple[Notice, ...] = ()
    units: Mapping[str, str] = field(default_factory=dict)  # of the columns that give one
    parts: tuple[tuple[int, str, str], ...] = ()  # if several: each one's first row, name and unit
    # (position as in `rows`, column, +1 or −1) of each number that is a limit, as in >8064 or <0.5
    limits: tuple[tuple[int, str, int], ...] = ()
    # (rows,) the cells of deferred columns that are lists or words, else None. Read as missing.
    unread: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    spread_from: Mapping[str, str] = field(default_factory=dict)  # a long table's column of values

    @classmethod
    def empty(cls, name: str, unit: str, header: tuple[str, ...], decimal: str = ".") -> Self:
        none = np.empty(0, dtype=np.int64)
        return cls(name, unit, none, none, header, {}, {}, decimal)

    def __len__(self) -> int:
        return len(self.rows)

    def _origin(self, row: int | np.integer) -> tuple[str, str]:
        """The file that holds the row, and its place there."""
        earlier = (part[1:] for part in reversed(self.parts) if part[0] <= self.rows[row])
        name, unit = next(earlier, (self.name, self.unit))
        return name, f"{unit} {self.places[row]}"

    def place(self, row: int | np.integer) -> str:
        name, place = self._origin(row)
        return f"{place} of {name}" if self.parts else place

    def error(self, row: int | np.integer, column: str, problem: str) -> InputError:
        name, place = self._origin(row)
        column = self.spread_from.get(column, column)
        return InputError(f"{name}, {place}, column {column!r}: {problem}")

    def refuse(self, bad: Mask, column: str, problem: str) -> None:
        """Raise for the first bad row, if there is one."""
        if bad.any():
            raise self.error(bad.argmax(), column, problem)

    def is_unread(self, name: str) -> Mask:
        return pd.notna(self.unread[name]) if name in self.unread else np.zeros(len(self), bool)

    def is_filled(self, name: str) -> Mask:
        return ~np.isnan(self.numbers[name]) | self.is_unread(name)

    def refuse_unread(self, names: Iterable[str]) -> None:
        for name in (name for name in names if name in self.unread):
            texts = [cell if cell is None else str(cell) for cell in self.unread[name]]
            self.to_numbers(name, Labels.of(pd.Series(texts, dtype=object)), gaps=True)

    def select(self, keep: Mask) -> Self:
        if keep.all():
            return self
        return replace(
            self,
            places=self.places[keep],
            rows=self.rows[keep],
            numbers={name: values[keep] for name, values in self.numbers.items()},
            labels={name: replace(c, codes=c.codes[keep]) for name, c in self.labels.items()},
            unread={name: cells[keep] for name, cells in self.unread.items()},
        )

    def to_numbers(self, name: str, column: Labels, *, gaps: bool = False) -> Floats:
        """The values of a column of text. A word is an error. With `gaps`, NA is no mistake."""
        parsed = [number(with_exponent_letter(text), self.decimal) for text in column.texts]
        is_word = np.array([value is None for value in parsed])[column.codes]
        if is_word.any():
            row = is_word.argmax()
            text = column.texts[column.codes[row]]
            remedy = self._remedy(text, gaps)
            raise self.error(row, name, f"{text[:40]!r} is not a number; {remedy}")
        return np.array(parsed, dtype=np.float64)[column.codes]

    def _remedy(self, text: str, gaps: bool) -> str:
        if limit_in(text, self.decimal)[0]:
            return "only a measured output of the tests can be a limit"
        if is_packed(text):
            return "only a run of a curve can be a list, in a study with `along`"
        if any(map(str.isdigit, text)) and not text.startswith("#"):
            mark = "comma" if self.decimal == "," else "point"
            return (
                f"write it with a decimal {mark}, like the rest of the table, "
                "and with no unit or thousands separator"
            )
        return f"correct it, or {'write NA if the value is missing' if gaps else 'remove the row'}"


def join(blocks: list[Table]) -> Table:
    """Consecutive blocks of one table."""
    first = blocks[0]
    return replace(
        first,
        places=np.concatenate([block.places for block in blocks]),
        rows=np.concatenate([block.rows for block in blocks]),
        numbers={n: np.concatenate([b.numbers[n] for b in blocks]) for n in first.numbers},
        labels={n: _join_labels([b.labels[n] for b in blocks]) for n in first.labels},
        unread={
            name: np.concatenate([b.unread.get(name, np.full(len(b), None)) for b in blocks])
            for name in dict.fromkeys(name for block in blocks for name in block.unread)
        },
    )


def stack(tables: Sequence[Table]) -> Table:
    """Several tables as one. An optional column is missing in the rows of those that lack it."""
    numbers = dict.fromkeys(name for table in tables for name in table.numbers)
    labels = dict.fromkeys(name for table in tables for name in table.labels)
    names = listed((table.name for table in tables), 2)
    check_memory(names, sum(map(len, tables)), len(numbers) + len(labels))
    decimal = "," if all(table.decimal == "," for table in tables) else "."
    blocks, parts, start, limits = [], [], 0, list[tuple[int, str, int]]()
    for table in tables:
        gaps, blanks = np.full(len(table), np.nan), Labels(np.zeros_like(table.rows), ("",))
        own = {name: table.labels.get(name, blanks) for name in labels}
        if table.decimal != decimal:
            own = {
                n: replace(c, texts=(*map(with_decimal_point, c.texts),)) for n, c in own.items()
            }
        values = {name: table.numbers.get(name, gaps) for name in numbers}
        blocks.append(replace(table, rows=table.rows + start, numbers=values, labels=own))
        parts.append((start, table.name, table.unit))
        limits += [(start + row, name, side) for row, name, side in table.limits]
        start += int(table.rows[-1]) + 1
    return replace(
        join(blocks),
        name=names,
        header=tuple(dict.fromkeys(cell for table in tables for cell in table.header)),
        decimal=decimal,
        notices=tuple(notice for table in tables for notice in table.notices),
        units={name: unit for table in reversed(tables) for name, unit in table.units.items()},
        parts=tuple(parts),
        limits=tuple(limits),
    )


def _join_labels(parts: list[Labels]) -> Labels:
    known: dict[str, int] = {}
    codes = [
        np.array([known.setdefault(text, len(known)) for text in part.texts])[part.codes]
        for part in parts
    ]
    originals = {text: cell for part in parts for text, cell in part.originals.items()}
    return Labels(np.concatenate(codes), tuple(known), originals)


def check_memory(name: str, rows: float, columns: int) -> None:
    purpose = f"{name}: reading about {rows:,.0f} rows of {columns} columns"
    remedy = "use fewer runs or outputs, or a larger machine"
    require_memory(rows * (columns + 2) * _BYTES_PER_VALUE, purpose, remedy)
