"""What a call of the simulator gave: outputs, or the reason that it failed."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from _osscal_worker.replies import described

from .._study.tables import Request
from .._support import Floats, Mask, counted, listed
from .._support.errors import OsscalError
from .columns import Columns

Batch = dict[str, NDArray[Any]]  # the design's columns, for some of its runs
_LONGEST_REASON = 300
_KEPT = "; its folder and logs are in "


class RunFailure(Exception):
    """Its message is the reason, as it is recorded. `y` has any outputs that the run did give."""

    def __init__(self, reason: object, folder: str = "", y: NDArray[Any] | None = None) -> None:
        super().__init__(reason)
        self.folder, self.y = folder, y


class Halted(OsscalError):
    """The campaign cannot go on, or no longer waits for the run, which has therefore not failed."""


@dataclass(frozen=True, eq=False)
class Outcome:
    y: NDArray[Any]  # (runs, Columns.results), NaN where there is no value; a curve is an array
    reasons: list[str]  # "" for a run that gave every output that it needs to

    @property
    def is_given(self) -> Mask:
        return np.asarray(pd.notna(self.y))

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(np.vstack([p.y for p in parts]), [each for p in parts for each in p.reasons])

    def part(self, rows: Mask | list[int]) -> Self:
        return type(self)(self.y[rows], [self.reasons[i] for i in np.arange(len(self.y))[rows]])


def reason_of(error: BaseException) -> str:
    """One short line."""
    text = str(error) if isinstance(error, RunFailure) else described(error)
    reason = " ".join(_printable(text[:2000]).split()).removesuffix(":")[:_LONGEST_REASON]
    folder = error.folder if isinstance(error, RunFailure) else ""
    return reason + _KEPT + _printable(folder) if folder else reason


def _printable(text: str) -> str:
    return "".join(each if each.isprintable() else " " for each in text)


def kind_of(reason: str, texts: Iterable[str]) -> str:
    """Without what differs between runs: the folder, the run's `texts`, and words with a digit."""
    own = "".join(rf"|(?<![^\W_]){re.escape(text)}(?![^\W_])" for text in texts)
    return re.sub(rf"\S*\d\S*{own}", "#", reason.partition(_KEPT)[0])


def commonest(reasons: Iterable[str]) -> str:
    """Reasons that differ only in their folders count as one, and the first folder is named."""
    parts = [reason.partition(_KEPT) for reason in reasons]
    folders = {cause: f" (see {folder})" for cause, _, folder in reversed(parts) if folder}
    counts = Counter(cause for cause, _, _ in parts).most_common(3)
    return "; ".join(f"{count:,} × {cause}{folders.get(cause, '')}" for cause, count in counts)


def attempt(
    call: Callable[[Batch], Outcome], batch: Batch, results: tuple[str, ...], at_once: bool
) -> Outcome:
    """A call of several runs that fails is halved, until each failure has its own run."""
    size = len(next(iter(batch.values())))
    if at_once or size == 1:
        try:
            return call(batch)
        except Halted:
            raise
        except (Exception, SystemExit) as error:
            if size == 1:
                y = error.y if isinstance(error, RunFailure) else None
                nothing = np.full((1, len(results)), np.nan)
                return Outcome(nothing if y is None else y, [reason_of(error)])
    halves = (slice(size // 2), slice(size // 2, size))
    parts = ({name: values[half] for name, values in batch.items()} for half in halves)
    return Outcome.joined([attempt(call, part, results, at_once) for part in parts])


def _judged(y: Floats, outputs: tuple[str, ...]) -> Outcome:
    bad, reasons = ~np.isfinite(y), [""] * len(y)
    for row in np.flatnonzero(bad.any(axis=1)):
        kind = "NaN" if np.isnan(y[row]).any() else "infinity"
        names = listed((outputs[k] for k in np.flatnonzero(bad[row])), 3)
        reasons[row] = f"gave {kind} for {'every output' if bad[row].all() else names}"
    return Outcome(np.where(bad, np.nan, y), reasons)


def outcome_of(value: Any, columns: Columns, size: int) -> Outcome:
    """From outputs given by name or in the study's order."""
    outputs = columns.outputs
    if isinstance(value, pd.Series) and pd.api.types.is_integer_dtype(value.index):
        value = value.to_numpy()
    if isinstance(value, Mapping | pd.DataFrame | pd.Series):
        parts = _by_name(dict(value.items()), columns)
    elif hasattr(value, "_asdict"):
        parts = _by_name(value._asdict(), columns)
    elif value is None:
        raise RunFailure(f"returned None in place of {listed(outputs, 3)}")
    elif isinstance(value, tuple | list) and len(value) == len(outputs):
        parts = list(value)
    else:
        array = np.asarray(value)
        is_flat = array.ndim < 2 and 1 in (size, len(outputs)) and array.size == size * len(outputs)
        if not is_flat and array.shape != (size, len(outputs)):
            raise RunFailure(
                f"gave values of shape {array.shape} for {counted(size, 'run')} of "
                f"{counted(len(outputs), 'output')} ({listed(outputs, 3)})"
            )
        parts = list(array.reshape(size, -1).T)
    numbers = [as_numbers(*each).ravel() for each in zip(outputs, parts, strict=True)]
    for name, own in zip(outputs, numbers, strict=True):
        if len(own) != size:
            found = counted(len(own), "value")
            raise RunFailure(f"gave {found} of {name!r} for {counted(size, 'run')}")
    return _judged(np.column_stack(numbers), outputs)


def _by_name(values: dict[Any, Any], columns: Columns) -> list[Any]:
    """The study's own names, or else those that it would find in a table."""
    if all(name in values for name in columns.outputs):
        return [values[name] for name in columns.outputs]
    names, parts = [str(name) for name in values], list(values.values())
    found = Request(columns.outputs, rename=columns.rename).candidates(names)
    for name in columns.outputs:
        if len(found.get(name, ())) != 1:
            raise RunFailure(f"gave no output {name!r}, only {listed(map(repr, names)) or 'none'}")
    return [parts[found[name][0]] for name in columns.outputs]


def as_numbers(name: str, values: Any) -> Floats:
    if isinstance(values, float) or (type(values) is np.ndarray and values.dtype == np.float64):
        return np.asarray(values)  # the usual cases, in a tenth of the time
    if isinstance(values, list) and all(isinstance(each, float) for each in values):
        return np.array(values)
    if np.iscomplexobj(values):
        raise RunFailure(f"gave a complex number for {name!r}")
    try:
        return np.asarray(np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan))
    except (TypeError, ValueError):
        plain = (
            values.tolist() if isinstance(values, np.ndarray | np.generic | pd.Series) else values
        )
        shown = plain[0] if isinstance(plain, list) and len(plain) == 1 else plain
        raise RunFailure(f"gave {shown!r} for {name!r}, which is not a number") from None
