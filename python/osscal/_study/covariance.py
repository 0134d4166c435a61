"""A known covariance of the tests: a square table or an array, in the order of their rows."""

import os
import re
import zipfile
from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._support import Floats, InputError, counted
from .tables import Table, site_key
from .tables.cells import number
from .tables.layout import WHITESPACE, decimal_mark, split
from .tables.sources import File, parts_of
from .tables.text import text_lines

# In correlations. Writing them with four digits leaves no more than this.
_ROUNDING = 1e-4


def _read(file: File) -> object:
    """A grid, or the lines of a text."""
    try:
        with file.path.open("rb") as opened:
            magic = opened.read(4)
        if magic == b"PK\x03\x04":
            return (
                pd.read_excel(file.path, file.sheet or 0, header=None).dropna(how="all").to_numpy()
            )
        if magic == b"PAR1":
            return pd.read_parquet(file.path).to_numpy()
        return np.load(file.path) if magic == b"\x93NUM" else text_lines(file.path)
    except (OSError, ValueError, EOFError, KeyError, ImportError, zipfile.BadZipFile) as error:
        cause = getattr(error, "strerror", None) or f"it is damaged or not a table ({error})"
        raise InputError(f"cannot read the covariance {file.path}: {cause}") from None


def file_of(source: object) -> File | None:
    is_file = isinstance(source, str | os.PathLike) or (
        isinstance(source, Mapping) and "file" in source
    )
    first, *others = parts_of(source, "covariance") if is_file else [None]
    if others:
        raise InputError(f"covariance is one file, and {source} matches {1 + len(others)}")
    return first if isinstance(first, File) else None


def _cells(source: object) -> tuple[list[list[str]], str]:
    """The text of each cell, and the decimal mark."""
    if (file := file_of(source)) and isinstance(source := _read(file), list):
        lines = [line for line in source if not re.match(r"[\s,;|]*($|#|sep=)", line)]
        separator = next((s for s in ";\t|," if s in "".join(lines[-1:])), WHITESPACE)
        rows = [[cell.strip() for cell in split([line], separator)] for line in lines]
        return rows, decimal_mark([cell for row in rows[:50] for cell in row], separator)
    grid = np.asarray(source, dtype=object)
    if grid.ndim != 2:
        raise InputError("covariance must be a path, or a square array with rows of one length")
    return [["" if pd.isna(cell) else str(cell).strip() for cell in row] for row in grid], "."


def _without_labels(
    rows: list[list[str]], keys: list[str], decimal: str
) -> tuple[list[list[str]], int, int]:
    """The square of numbers, and how many rows stand above it and columns before it."""
    count = len(keys)
    if rows and all(len(row) > count and not row[-1] for row in rows):  # a trailing separator
        rows = [row[:-1] for row in rows]
    top, left = int(len(rows) == count + 1), int(bool(rows) and len(rows[-1]) == count + 1)
    is_corner_a_number = top and left and len(rows[0]) > count and rows[0][0] != ""
    is_corner_a_number = is_corner_a_number and number(rows[0][0], decimal) is not None
    body = [row[left:] for row in rows[top:]]
    is_one_short = (
        len(rows) == count > 1 and rows[0][:1] == [""] and all(rows[0][1:])
    )  # and labelled
    if (
        is_corner_a_number
        or is_one_short
        or len(body) != count
        or any(len(row) != count for row in body)
    ):
        widths = sorted({len(row) for row in rows}) or [0]
        shape = f"{widths[0]}" + f" to {widths[-1]}" * (len(widths) > 1)
        raise InputError(
            f"the covariance has {counted(len(rows), 'row')} of {shape} cells, and must be square, "
            f"with a row and a column for each of the {count:,} rows of the tests, besides any "
            "labels. Write both halves of it"
        )
    for labels in [rows[0][-count:]] * top + [[row[0] for row in rows[top:]]] * left:
        labels = [site_key(label, decimal) for label in labels]
        is_counting = labels in (list(map(str, range(first, first + count))) for first in (0, 1))
        if labels != keys and sorted(labels) == sorted(keys) and not is_counting:
            raise InputError(
                "the covariance is labelled with the sites in another order than the tests' rows; "
                "sort one of the two"
            )
        if not any(keys) and all(map(str.isdecimal, labels)) and labels != sorted(labels, key=int):
            raise InputError(
                "the covariance's labels are out of order, and are only checked against `site`; "
                "name their column there or, if the order is that of the tests' rows, remove them"
            )
    return body, top, left


def _numbers(source: object, tests: Table, site: str | None) -> tuple[Floats, int, int]:
    is_numeric = isinstance(source, np.ndarray) and source.dtype.kind in "iuf"
    if is_numeric and (array := np.asarray(source)).shape == (len(tests),) * 2:
        return array.astype(np.float64), 0, 0
    keys = [""] * len(tests)
    if site:
        keys = [
            site_key(tests.labels[site].texts[i], tests.decimal) for i in tests.labels[site].codes
        ]
    rows, decimal = _cells(source)
    if isinstance(source, pd.DataFrame) and source.shape == (len(tests),) * 2:
        _without_labels([list(map(str, source.columns)), *rows], keys, decimal)
    body, top, left = _without_labels(rows, keys, decimal)
    return (
        np.array([[number(cell, decimal) for cell in row] for row in body], dtype=float),
        top,
        left,
    )


def read_covariance(source: object, tests: Table, site: str | None) -> Floats:
    """Symmetric and positive semi-definite, where it was so to within its rounding."""
    matrix, top, left = _numbers(source, tests, site)

    def cell(i: int, j: int) -> str:
        return f"row {i + top + 1}, column {j + left + 1}"

    def refuse(bad: object, problem: str) -> None:
        for i, j in np.argwhere(np.asarray(bad))[:1]:
            said = problem.format(own=matrix[i, j], other=matrix[j, i], mirror=cell(j, i))
            raise InputError(f"the covariance, at {cell(i, j)}: {said}")

    refuse(~np.isfinite(matrix), "it is missing or not a number; fill it in, in both halves")
    refuse(np.diag(matrix.diagonal() < 0), "a variance cannot be negative, as {own:g} is")
    sd = np.sqrt(matrix.diagonal())
    sizes = np.outer(sd, sd)
    is_uneven = np.abs(matrix - matrix.T) > _ROUNDING * sizes
    refuse(is_uneven, "it is not symmetric: this is {own:g}, and {mirror} is {other:g}")
    problem = "it is not positive semi-definite: {own:g} is more than the product of the two sds"
    refuse(np.abs(matrix) > (1 + _ROUNDING) * sizes, problem)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / np.where(sizes > 0, sizes, 1.0))
    if values[0] < -_ROUNDING * np.sqrt(len(sd)):
        pull = np.triu(np.outer(vectors[:, 0], vectors[:, 0]) * matrix / (sizes + 1e-300), 1)
        refuse(
            pull == pull.min(),
            f"it is not positive semi-definite: its correlations have an eigenvalue of "
            f"{values[0]:.2g}, and this cell does most to that; correct it, or write more digits",
        )
    below = vectors[:, values < 0] * np.sqrt(-values[values < 0])
    return np.asarray((matrix + matrix.T) / 2 + sizes * (below @ below.T))
