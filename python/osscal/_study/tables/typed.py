"""Tables whose cells have types: DataFrames and Parquet files."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..._support import InputError, Ints
from .body import SAMPLED_ROWS, Body
from .cells import is_packed
from .header import SEARCHED_ROWS, Request
from .shapes import located
from .summaries import statistic_in
from .table import Table, check_memory


def read_frame(frame: pd.DataFrame, name: str, request: Request) -> Table:
    """A named index counts as a column."""
    columns = [frame.iloc[:, i] for i in range(frame.shape[1])]
    for level, label in enumerate(frame.index.names):
        if label is not None and label not in frame.columns:
            columns.append(pd.Series(frame.index.get_level_values(level)))
    header = tuple(str(column.name).strip() for column in columns)
    top = enumerate(_cells(columns, np.arange(min(len(frame), SEARCHED_ROWS))), 1)
    positions = located(request, header, name, "row", 0, [(0, header), *top])
    check_memory(name, len(frame), len(positions))
    empty = Table.empty(name, "row", header)
    return read_columns(empty, columns, np.arange(len(frame)) + 1, positions, request)


def read_columns(
    empty: Table,
    columns: Sequence[pd.Series],
    places: Ints,
    positions: dict[str, int],
    request: Request,
) -> Table:
    """`columns` are all of the table's, of which `positions` picks the requested ones."""
    sample = list(_cells(columns, np.arange(min(len(places), SAMPLED_ROWS))))
    body = Body(empty, positions, request, sample)
    is_worded = np.zeros(len(places), dtype=bool)
    for column in columns:
        if request.lenient and column.dtype.kind == "O":
            texts = [c if isinstance(c, str) and not is_packed(c) else "" for c in column.tolist()]
            if words := {text for text in set(texts) if statistic_in(text) is not None}:
                is_worded |= [text in words for text in texts]
    requested = {name: columns[i] for name, i in positions.items()}
    body.add(requested, places, lambda rows: _cells(columns, rows), np.flatnonzero(is_worded))
    return body.table()


def _text(cell: object) -> str:
    """Printing an array is slow, and all that matters here is that it holds numbers."""
    return "[0]" if is_packed(cell) and not isinstance(cell, str) else str(cell).strip()


def _cells(columns: Sequence[pd.Series], rows: Ints) -> Iterator[list[str]]:
    chosen = [column.iloc[rows] for column in columns if len(rows)]
    texts = [
        ["" if gap else _text(cell) for cell, gap in zip(c.tolist(), c.isna(), strict=True)]
        for c in chosen
    ]
    return ([column[i] for column in texts] for i in range(len(rows)))


def read_parquet(path: Path, request: Request) -> Table:
    try:
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            f"reading {path} needs pyarrow; run pip install 'osscal[parquet]', or save the table "
            "as CSV"
        ) from None
    with path.open("rb") as file:
        source = pyarrow.parquet.ParquetFile(file)
        schema = source.schema_arrow
        # pandas stores an index of evenly spaced whole numbers as a range, in the metadata alone.
        ranges = {
            str(index["name"]): range(index["start"], index["stop"], index["step"])
            for index in (schema.pandas_metadata or {}).get("index_columns", ())
            if isinstance(index, dict) and index["name"] not in (None, *schema.names)
        }
        header = tuple(name.strip() for name in (*schema.names, *ranges))
        positions = request.locate(header, str(path)).values()
        check_memory(str(path), source.metadata.num_rows, len(positions))
        # Any column of text may show that a row is a summary.
        names = [c.name for i, c in enumerate(schema) if i in positions or "string" in str(c.type)]
        frame = source.read(names, use_pandas_metadata=False).to_pandas(ignore_metadata=True)
    for name, values in ranges.items():
        if len(values) == source.metadata.num_rows:  # another program may have dropped rows
            frame[name] = values
    return replace(read_frame(frame, str(path), request), header=header)
