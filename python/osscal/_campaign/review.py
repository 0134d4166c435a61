"""What a campaign's runs show of its simulator."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._study.data import StudyData
from .._study.review import parameters_ignored
from .._support import Notice, counted, listed
from .columns import Columns
from .outcomes import commonest


def review_campaign(data: StudyData, runs: pd.DataFrame) -> Iterator[Notice]:
    columns = Columns.of(data)
    if reasons := [reason for reason in runs[columns.failure] if reason]:
        yield Notice(
            "runs_failed",
            f"{counted(len(reasons), 'run')} of {len(runs):,} failed: {commonest(reasons)}. "
            f"The column {columns.failure!r} gives each one's reason.",
        )
    yield from ignored_inputs(data, runs)
    good = _successes(runs, columns)
    place = [*columns.site, *columns.inputs]
    sites = _distinct(good, *place)
    if _distinct(good, *place, *columns.results) == sites:
        yield from parameters_ignored(data, _distinct(good, *place, *columns.parameters), sites)


def ignored_inputs(data: StudyData, runs: pd.DataFrame) -> Iterator[Notice]:
    columns = Columns.of(data)
    good = _successes(runs, columns)
    alone, with_outputs, with_inputs = (
        _distinct(good, *columns.parameters, *others)
        for others in ((), columns.results, columns.inputs)
    )
    if with_outputs == alone < with_inputs:
        yield Notice(
            "inputs_ignored",
            f"In all {counted(len(good), 'successful run')}, the same parameters gave the same "
            f"outputs at every site, though the inputs differ ({listed(columns.inputs)}). Check "
            "that the simulator gets and uses them; after mending it, delete these runs.",
        )


def _successes(runs: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """With a hash for each curve, so that runs can be compared."""
    good = runs[runs[columns.failure] == ""]
    lists = columns.positions + columns.curves
    return good.assign(**{n: [hash(np.asarray(c).tobytes()) for c in good[n]] for n in lists})


def _distinct(runs: pd.DataFrame, *names: str) -> int:
    return int((~runs.duplicated(list(names))).sum()) if names else 1
