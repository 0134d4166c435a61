"""Why a header lacks a name, where the reason is the table's shape."""

import re
from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise, zip_longest

from .header import MissingColumn, Request

Row = tuple[int, Sequence[str]]  # its place and its cells
Rows = Sequence[Row]


def located(
    request: Request, header: Sequence[str], name: str, unit: str, place: int, top: Iterable[Row]
) -> dict[str, int]:
    """The positions of the requested columns in the header, which is at `place` in `top`."""
    try:
        return request.locate(header, name)
    except MissingColumn as error:
        absent = set(request.required) - set(request.candidates(header))
        rows = list(top)
        shape = absent and (
            _two_headers(request, absent, unit, place, rows) or _by_rows(request, absent, rows)
        )
        if shape:
            error.args, error.is_misshapen = (f"{name} {shape}",), True
        raise


def _two_headers(request: Request, absent: set[str], unit: str, place: int, rows: Rows) -> str:
    for (top, upper), (bottom, lower) in pairwise(rows):
        if place not in (top, bottom) or any(re.fullmatch(r"[-+\d.,]*\d", c) for c in lower):
            continue
        # A merged cell has its text in its first column only.
        spread: Iterable[str] = accumulate(upper, lambda left, cell: cell or left)
        joined = [f"{a} {b}" for a, b in zip_longest(spread, lower, fillvalue="")]
        if any(absent.intersection(request.candidates(row)) for row in (upper, lower, joined)):
            return (
                f"has two header rows, {unit}s {top} and {bottom}; make them one row that gives "
                f"each column its whole name, such as {min(absent)!r}"
            )
    return ""


def _by_rows(request: Request, absent: set[str], rows: Rows) -> str:
    for i, column in enumerate(zip_longest(*(cells for _, cells in rows), fillvalue="")):
        found = request.candidates(column)
        if not (names := absent.intersection(found)):
            continue
        if len(found) > 1 and set(request.required) <= set(found):
            return (
                f"is transposed: the names run down column {i + 1}; give each name a column "
                "(in Excel: Copy, Paste Special, Transpose; in pandas: DataFrame.T)"
            )
        if len(found[min(names)]) > 1:
            return (
                f"is in long form: {min(names)!r} is a value in column {i + 1}; name the columns "
                'of the names and the values, as in long = { name = "quantity", value = "value" }'
            )
    return ""
