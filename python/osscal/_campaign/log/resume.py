"""Going on from the runs in a file, provided that the design still agrees with them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._study.positions import as_positions
from ..._study.tables import site_key
from ..._study.tables.cells import is_packed
from ..._support import InputError, Notice, counted, listed
from ..asked import digest_of
from ..children.guard import stop_survivors
from ..children.origin import Origin
from ..children.workers import WORKER
from ..columns import Columns
from .runs_file import RunsFile

_ROUNDING = 1e-12  # of a column's size: what a trip through a spreadsheet does to a number


def refuse_changes(
    file: RunsFile, earlier: pd.DataFrame, design: pd.DataFrame, columns: Columns
) -> None:
    """Ids that only one side has are no conflict."""
    for known in (earlier, file.load_plan()):
        if known is not None and (change := _first_change(known, design, columns)):
            raise InputError(
                f"the design is not the one that {file.path} was started with: {change}; go "
                "on with that design, give new runs new ids, or write to another file"
            )


def changed_positions(
    file: RunsFile, earlier: pd.DataFrame, design: pd.DataFrame, columns: Columns
) -> Iterator[Notice]:
    """Runs that gave just the positions they were asked for, and are now asked for others too."""
    (along,), run = columns.positions, columns.run
    asked = dict(zip(design[run], design[along], strict=True))
    former, stale = file.asked_so_far(each.digest for each in asked.values()), []
    for own, cell in zip(earlier[run], earlier[along], strict=True):
        if own in asked and is_packed(cell):
            digest = digest_of(grid := as_positions(cell))
            is_other = digest in former and digest != asked[own].digest
            stale += [own] if is_other and not np.isin(asked[own].positions, grid).all() else []
    if stale:
        yield Notice(
            "positions_changed",
            f"{file.path} has {counted(len(stale), 'run')} ({listed(map(str, stale), 3)}) made for "
            f"other values of {along!r} than are now wanted. They are interpolated between those, "
            "and give nothing beyond them. To make them again, write to another file or folder.",
        )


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


def _first_change(known: pd.DataFrame, design: pd.DataFrame, columns: Columns) -> str | None:
    run = columns.run
    position = pd.Index(known[run]).get_indexer(pd.Index(design[run]))
    before, after = known.iloc[position[position >= 0]], design[position >= 0]
    for name in design.columns if len(after) else ():
        old, new = before[name].to_numpy(), after[name].to_numpy()
        if old.dtype.kind == new.dtype.kind == "f":
            differs = np.abs(old - new) > _ROUNDING * np.abs(old).max()
        elif name in columns.site:  # 7 is 007
            differs = np.array(
                [a != b and site_key(a) != site_key(b) for a, b in zip(old, new, strict=True)]
            )
        else:
            differs = old.astype(str) != new.astype(str)
        if differs.any():
            row = differs.argmax()
            return f"run {after[run].iloc[row]} had {name} = {old[row]} and now has {new[row]}"
    return None
