"""Finding the requested columns among the names in a header."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ..._support import InputError
from ..._support.wording import loose, suggestion
from .cells import number
from .units import is_familiar, name_and_unit

SEARCHED_ROWS = 200  # how far down a file the header may be
NAMING = 'name the columns in the study, as in { file = "...", columns = ["time", "level"] }'


class MissingColumn(InputError):
    """Tells what the table does have, so that a caller can recognise a table of another kind."""

    table: str
    column: str
    found: tuple[str, ...]  # the requested names that it has
    spare: tuple[str, ...]  # its other columns
    is_misshapen = False  # it has the names, but elsewhere than in one header


def bare_name(cell: str, position: int) -> str:
    """Loosely, and without a unit or the sign that makes a header a comment, as in Dakota's."""
    return loose(name_and_unit(cell if position else cell.lstrip("#%"))[0])


@dataclass(frozen=True)
class Request:
    """The columns to read, under the study's names. All others are ignored."""

    numbers: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()  # few distinct values, numbers or text: site keys and inputs
    optional: tuple[str, ...] = ()  # those of the above that the table may lack
    rename: tuple[tuple[str, str], ...] = ()
    gaps: tuple[str, ...] = ()  # those of the numbers in which a value may be missing
    foreign: tuple[str, ...] = ()  # names that mark a table of another kind, and are not read
    # Skip notes, summaries and failed cells. Only for a caller that passes the notices on.
    lenient: bool = False
    censored: tuple[str, ...] = ()  # those of the numbers in which a cell may be a limit
    deferred: tuple[str, ...] = ()  # those whose lists and words are left to the caller, unread
    words: tuple[str, ...] = ()  # cells that name no statistic, whatever they say

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.labels + self.numbers))

    @property
    def required(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name not in self.optional)

    def candidates(self, header: Sequence[str]) -> dict[str, list[int]]:
        """The positions that answer to each name: exactly, else loosely, else less a unit."""
        meanings = {name.strip(): name for name in self.names}
        meanings |= {old.strip(): new for old, new in self.rename}
        found: dict[str, list[int]] = {}
        inexact: dict[str, list[int]] = {}
        for position, cell in enumerate(header):
            if cell in meanings:
                found.setdefault(meanings[cell], []).append(position)
            else:
                inexact.setdefault(loose(cell), []).append(position)
        for spelling, name in meanings.items():
            if name not in found and loose(spelling) in inexact:
                found[name] = inexact.pop(loose(spelling))
        bare: dict[str, list[int]] = {}
        for position in sorted(i for positions in inexact.values() for i in positions):
            bare.setdefault(bare_name(header[position], position), []).append(position)
        for spelling, name in meanings.items():
            positions = [] if name in found else bare.pop(loose(spelling), [])
            if len(positions) == 1 or (positions and name not in self.optional):
                found[name] = positions
        return {name: found[name] for name in self.names if name in found}

    def foreign_in(self, header: Sequence[str]) -> list[str]:
        found = replace(self, numbers=self.numbers + self.foreign).candidates(header)
        return [name for name in self.foreign if name in found]

    def units(self, header: Sequence[str], positions: Mapping[str, int]) -> dict[str, str]:
        """Brackets that the study spells out as part of a name may hold anything."""
        spelled = {loose(name) for name in (*self.names, *dict(self.rename))}
        units = {name: name_and_unit(header[i])[1] for name, i in positions.items()}
        return {
            name: unit
            for name, unit in units.items()
            if unit and (is_familiar(unit) or loose(header[positions[name]]) not in spelled)
        }

    def locate(self, header: Sequence[str], table: str) -> dict[str, int]:
        found = self.candidates(header)
        for name, positions in found.items():
            if len(positions) > 1:
                both = " and ".join(f"{i + 1} ({header[i]!r})" for i in positions[:2])
                raise InputError(f"{table}: columns {both} both stand for {name!r}; rename one")
        for name in self.required:
            if name not in found:
                raise self._absent(name, table, header, found)
        return {name: positions[0] for name, positions in found.items()}

    def _absent(
        self, name: str, table: str, header: Sequence[str], found: dict[str, list[int]]
    ) -> InputError:
        if any(header) and all(number(cell.replace(",", ".")) is not None for cell in header):
            return InputError(
                f"{table} has no header: it starts with numbers; add a first row that names its "
                f"columns, among them {', '.join(map(repr, self.names[:12]))}; or {NAMING}"
            )
        taken = {positions[0] for positions in found.values()}
        spare = tuple(cell for i, cell in enumerate(header) if cell and i not in taken)
        error = MissingColumn(
            f"{table} has no column {name!r}: {suggestion(name, spare or header)} Correct the "
            "name, or map the table's name to it under rename"
        )
        error.table, error.column, error.found, error.spare = table, name, tuple(found), spare
        return error
