"""Telling data from what else stands under a header: units, notes and the header again."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._support import Ints, Notice, counted, listed
from .cells import MISSING, NO_RESULT, as_text, is_packed, limit_in, number, with_exponent_letter
from .header import Request
from .layout import named_width
from .summaries import statistic_in, without_summaries
from .table import Labels, Table, join
from .units import units_row

SAMPLED_ROWS = 50  # enough to tell a column of numbers from one of text
_HEADED_NOTE = re.compile(r"(notes?|[^\W\d][\w ]*:)(\s|$)", re.IGNORECASE)
_TWO_WORDS = re.compile(r"[^\W\d]{2}\S*\s.*[^\W\d]{2}", re.DOTALL)


class Body:
    """Collects the rows under a header, block by block, whatever the file's format.

    `empty` is the table with no rows yet, `positions` are those of the requested columns, and
    `sample` holds the cells of the first rows.
    """

    def __init__(
        self,
        empty: Table,
        positions: Mapping[str, int],
        request: Request,
        sample: Sequence[Sequence[str]],
    ) -> None:
        self._empty, self._positions, self._request = empty, positions, request
        self._units = request.units(empty.header, positions)
        # A lone column of text may well hold its own name.
        is_telling = len(empty.header) > 1 or request.numbers
        self._headings = [_heading(empty.header)] if is_telling else []
        self._blocks: list[Table] = []
        self._count = 0
        self._notices: list[Notice] = []
        self._notes: dict[int, str] = {}
        self._beside: dict[int, str] = {}
        self._statistics: dict[int, str] = {}
        self._no_results: list[tuple[int, str, str]] = []
        self._limits: list[tuple[int, str, int]] = []
        rows = [[self._bare(cell.strip()) for cell in row] for row in sample[:SAMPLED_ROWS]]
        if positions and rows and len(rows[0]) > max(positions.values()):
            self._take_units(rows[0], rows[1:])

    def _take_units(self, first: list[str], below: list[list[str]]) -> None:
        numeric, text = {}, {}
        for name, i in self._positions.items():
            cells = [row[i] for row in below if i < len(row) and row[i] not in MISSING]
            if name in self._request.numbers or 2 * sum(map(self._is_number, cells)) > len(cells):
                numeric[name] = i
            else:
                text[name] = i
        found = units_row(first, numeric, text)
        if found is None or _heading(first) in self._headings:
            return
        units, is_certain = found
        if not is_certain and (not self._request.lenient or self._is_note(first)):
            return
        self._units |= units
        self._headings.append(_heading(first))
        if not is_certain:
            message = (
                f"{self._empty.name}: the row under the header ({_shown(first)}) has no numbers, "
                "and was taken for units. If it is data, correct it; if units, put them in [ ]."
            )
            self._notices.append(Notice("units_assumed", message))

    def _bare(self, cell: str) -> str:
        """Without the sign of a limit."""
        return limit_in(cell, self._empty.decimal)[1]

    def _is_number(self, cell: str) -> bool:
        return cell not in MISSING and number(self._bare(cell), self._empty.decimal) is not None

    def is_heading(self, cells: Sequence[str]) -> bool:
        """The header or its units. Files that were joined end to end repeat both."""
        return _heading(cells) in self._headings

    def takes_note(self, cells: Sequence[str], place: int) -> bool:
        """Whether the row is a note, which is then kept for the warning."""
        cells = [cell.strip() for cell in cells]
        if not self._request.lenient or not self._is_note(cells):
            return False
        self._notes[place] = _shown(cells)
        return True

    def _is_note(self, cells: list[str]) -> bool:
        """Prose that cannot be a row of data. A key alone, or any row cut short, is no note."""
        first = next((cell for cell in cells if cell not in MISSING), "")
        own = {name: cells[i] if i < len(cells) else "" for name, i in self._positions.items()}
        needed = set(own) - {*self._request.gaps, *self._request.optional}
        is_lacking = any(own[name] in MISSING for name in needed) or not any(own.values())
        header = self._empty.header
        fits = len(cells) >= named_width(header) and not any(cells[len(header) :])
        if _HEADED_NOTE.match(first):
            telling = self._numbers if is_lacking else own
            return not (fits and any(self._is_number(own[name]) for name in telling))
        is_prose = bool(_TWO_WORDS.search(first)) and not any(map(self._is_number, cells))
        return is_prose and (is_lacking or not fits)

    def _all_beside(self, cells: Sequence[str]) -> str:
        """The row's cells, if it has some but none in a requested column."""
        own = (cells[i] for i in self._positions.values() if i < len(cells))
        if not self._positions or any(cell.strip() not in MISSING for cell in own):
            return ""
        filled = [cell for cell in map(str.strip, cells) if cell not in MISSING]
        return _shown(filled) if filled else ""

    @property
    def _numbers(self) -> list[str]:
        return [name for name in self._request.numbers if name in self._positions]

    def add(
        self,
        columns: Mapping[str, pd.Series],
        places: Ints,
        cells_of: Callable[[Ints], Iterable[Sequence[str]]],
        worded: Ints,
    ) -> None:
        """The next rows. `cells_of` gives whole rows; the `worded` ones may name a statistic."""
        # For speed, only rows that lack their first number are looked at one by one.
        doubtful = np.arange(len(places))
        for name in self._numbers[:1]:
            doubtful = np.flatnonzero(pd.to_numeric(columns[name], errors="coerce").isna())
        is_counted, is_data = np.ones((2, len(places)), dtype=bool)
        for row, cells in zip(doubtful, cells_of(doubtful), strict=True):
            is_counted[row] = not self.is_heading(cells)
            is_data[row] = is_counted[row] and not self.takes_note(cells, places[row])
            if is_data[row] and (others := self._all_beside(cells)):
                self._beside[places[row]] = others
        for row, cells in zip(worded, cells_of(worded), strict=True):
            found = [i for i, cell in enumerate(cells) if statistic_in(cell) is not None]
            found = [i for i in found if cells[i].strip() not in self._request.words]
            # In a column that is read, the word is more likely a true key or category.
            for i in sorted(found, key=lambda i: i in self._positions.values())[:1]:
                self._statistics[places[row]] = as_text(cells[i])
        rows = self._count + np.cumsum(is_counted) - 1
        self._count += int(is_counted.sum())
        if not is_data.all():
            columns = {name: column[is_data] for name, column in columns.items()}
        block = replace(self._empty, places=places[is_data], rows=rows[is_data])
        self._blocks.append(self._filled(block, columns))

    def _filled(self, block: Table, columns: Mapping[str, pd.Series]) -> Table:
        """The block with the given columns, as numbers or labels as requested."""
        numbers, labels, unread = {}, {}, {}
        for name, column in columns.items():
            if is_deferred := name in self._request.deferred and column.dtype.kind == "O":
                given = column.to_numpy(dtype=object)
                is_unread = np.fromiter(map(is_packed, given), bool, len(given))
                column = column.mask(is_unread)
            if name not in self._request.numbers:
                labels[name] = Labels.of(column)
            elif column.dtype.kind in "iuf":
                numbers[name] = column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
            else:
                cells, gaps = Labels.of(column), name in self._request.gaps
                if gaps and self._request.lenient:
                    cells = self._without_no_results(block, name, cells)
                if name in self._request.censored:
                    sides = np.array([limit_in(text, block.decimal)[0] for text in cells.texts])
                    pairs = zip(block.rows.tolist(), sides[cells.codes].tolist(), strict=True)
                    self._limits += [(row, name, side) for row, side in pairs if side]
                    cells = Labels(cells.codes, tuple(map(self._bare, cells.texts)))
                if is_deferred:
                    texts = map(with_exponent_letter, cells.texts)
                    is_word = np.array([number(text, block.decimal) is None for text in texts])
                    is_unread |= is_word[cells.codes]
                    cells = Labels(cells.codes, tuple(np.where(is_word, "", cells.texts).tolist()))
                numbers[name] = block.to_numbers(name, cells, gaps=gaps)
            if is_deferred and is_unread.any():
                unread[name] = np.where(is_unread, given, np.array(None))
        return replace(block, numbers=numbers, labels=labels, unread=unread)

    def _without_no_results(self, block: Table, name: str, cells: Labels) -> Labels:
        texts = tuple("" if NO_RESULT.fullmatch(text) else text for text in cells.texts)
        is_blanked = np.array([new != old for new, old in zip(texts, cells.texts, strict=True)])
        for row in np.flatnonzero(is_blanked[cells.codes]):
            self._no_results.append((block.places[row], name, cells.texts[cells.codes[row]]))
        return Labels(cells.codes, texts)

    def table(self) -> Table:
        """All the data, with a notice for all else but headings."""
        name, unit, notices = self._empty.name, self._empty.unit, list(self._notices)
        if self._notes:
            notes = listed(f"{text} on {unit} {at}" for at, text in sorted(self._notes.items()))
            message = f"{name}: skipped {counted(len(self._notes), 'note')}: {notes}."
            notices.append(Notice("notes_skipped", message))
        if self._beside:
            rows = listed((f"{text} on {unit} {at}" for at, text in self._beside.items()), 3)
            message = (
                f"{name}: skipped {counted(len(self._beside), 'row')} with nothing in the columns "
                f"that are read: {rows}. Fill them in, or remove them."
            )
            notices.append(Notice("notes_skipped", message))
        if self._no_results:
            cells = (f"{t!r} for {n!r} on {unit} {at}" for at, n, t in sorted(self._no_results))
            message = (
                f"{name}: {counted(len(self._no_results), 'cell')} where a program failed to "
                f"write a number counted as missing: {listed(cells, 3)}."
            )
            notices.append(Notice("failed_cells", message))
        table = replace(join(self._blocks), units=self._units, notices=tuple(notices))
        table = replace(table, limits=tuple(self._limits))
        return without_summaries(table, self._statistics, self._request.gaps)


def _heading(cells: Iterable[str]) -> str:
    """Without what only starts a file: a byte-order mark, or the sign of a comment."""
    text = "\n".join(cell.strip().strip('\ufeff"') for cell in cells)
    return text.rstrip("\n").lstrip("#% \n")


def _shown(cells: Iterable[str]) -> str:
    text = " ".join(filter(None, cells))
    return repr(text[:80] + "..." * (len(text) > 80))
