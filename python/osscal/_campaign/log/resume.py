"""Going on from the runs in a file, provided that the design still agrees with them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._support import InputError, Notice, counted, listed
from ..children.guard import stop_survivors
from ..children.origin import Origin
from ..children.workers import WORKER
from ..columns import Columns
from .runs_file import RunsFile

_ROUNDING = 1e-12  # of a column's size: what a trip through a spreadsheet does to a number


def resumed(
    file: RunsFile, design: pd.DataFrame, columns: Columns, retry: bool
) -> pd.DataFrame | None:
    """The runs that need not be made again. Ids that only one side has are no conflict."""
    earlier = file.recover()
    if earlier is not None:
        for known in (earlier, file.load_plan()):
            if known is not None and (change := _first_change(known, design, columns.run)):
                raise InputError(
                    f"the design is not the one that {file.path} was started with: {change}; go "
                    "on with that design, give new runs new ids, or write to another file"
                )
        again = (earlier[columns.failure] != "") & earlier[columns.run].isin(design[columns.run])
        if retry and again.any():
            file.rewrite(earlier[~again], earlier[again])
            earlier = earlier[~again]
    file.save_plan(design)
    return earlier


def stopped_survivors(origin: Origin, pending: list[int]) -> Iterator[Notice]:
    """No run may start beside an earlier try at it, which writes to the same scratch files."""
    runs = {origin.label(run): run for run in pending}
    found = stop_survivors({*runs, origin.label(WORKER)}.__contains__)
    if stopped := sorted(runs[label] for label in found if label in runs):
        yield Notice(
            "survivors_stopped",
            f"A campaign that was killed had left {counted(len(stopped), 'run')} going on this "
            f"machine ({listed(map(str, stopped))}). Each was stopped, and is made again.",
        )


def _first_change(known: pd.DataFrame, design: pd.DataFrame, run: str) -> str | None:
    position = pd.Index(known[run]).get_indexer(pd.Index(design[run]))
    before, after = known.iloc[position[position >= 0]], design[position >= 0]
    for name in design.columns if len(after) else ():
        old, new = before[name].to_numpy(), after[name].to_numpy()
        if old.dtype.kind == new.dtype.kind == "f":
            differs = np.abs(old - new) > _ROUNDING * np.abs(old).max()
        else:  # keys are numbers in one table and text in another if only one has a word
            differs = old.astype(str) != new.astype(str)
        if differs.any():
            row = differs.argmax()
            return f"run {after[run].iloc[row]} had {name} = {old[row]} and now has {new[row]}"
    return None
