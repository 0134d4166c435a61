"""A cell that a simulator may take for text or for its value."""

from typing import Any, Self


class Cell(str):
    """Text that also equals another value, and is as true as that is: 007 and 7, "False" and False.

    Release 0.2.0 gave a simulator the one where its table has the other. Users' pickles of a
    design name this class, so it may not move.
    """

    value: Any

    def __new__(cls, text: str, value: object) -> Self:
        cell = super().__new__(cls, text)
        cell.value = value
        return cell

    def __getnewargs__(self) -> tuple[str, object]:  # type: ignore[override]
        return str(self), self.value

    def __bool__(self) -> bool:
        return bool(self.value)

    def __eq__(self, other: object) -> Any:
        return str.__eq__(self, other) is True or self.value == other

    def __ne__(self, other: object) -> Any:
        return (self == other) ^ True

    __hash__ = str.__hash__
