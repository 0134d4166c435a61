"""The columns of the tests that tell specimens apart."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from .._support import InputError, Ints, Notice, counted, listed
from .._support.wording import loose
from .data import StudyData, Tests
from .errors import about, require_column
from .hierarchy import Levels
from .settings import Settings
from .sites import keys_of_rows, respelled_key_notices
from .tables import Request, Source, Table, read_table
from .wanted_specimens import NEW

FEWEST_LEVELS = 3  # for a centre and a spread, with one to spare
_MOST_UNUSED, _MOST_LEVELS = 30, 1000  # columns that are looked at, and levels of one


def read_levels(field: Table, settings: Settings) -> tuple[Levels, ...]:
    found = []
    for name in settings.level_columns:
        with about("varies_by"):
            require_column(field, name)
            if name not in field.labels or name == settings.along:
                raise InputError(f"{name!r} is measured; name a column of labels")
        found.append(own := Levels(name, *keys_of_rows(field, name, "level")))
        if NEW in own.labels:
            problem = (
                f"{NEW!r} stands for a specimen that was not tested; give this one another label"
            )
            field.refuse(own.level == own.labels.index(NEW), name, problem)
    return tuple(found)


def spelling_notices(field: Table, levels: Sequence[Levels], site: str | None) -> Iterator[Notice]:
    """Labels are matched as site keys are, so 1.1 and 1.10 are one, and A and a are two. Either may
    be meant the other way."""
    for column in levels:
        if (name := column.name) != site:
            yield from respelled_key_notices(field, name, "levels", "specimen")
        first = dict[str, str]()
        for label in column.labels:
            if (other := first.setdefault(loose(label), label)) != label:
                yield Notice(
                    "doubtful_categories",
                    f"{field.name}: the levels {other!r} and {label!r} of {name!r} differ only in "
                    "case or spacing, and were taken as two. If they are one, spell them alike.",
                )
                break


def with_levels(site: Ints, columns: Sequence[Levels]) -> Ints:
    """Each row's unit, in the order of the sites."""
    table = np.column_stack([site, *(each.level for each in columns)])
    return np.unique(table, axis=0, return_inverse=True)[1].ravel() if columns else site


def refuse_unfit_variation(data: StudyData) -> None:
    if not data.has_specimens:
        return
    is_measured = np.isfinite(data.tests.y).any(axis=1)
    for k, each in enumerate(data.parameters):
        if each.integer:
            raise InputError(
                f"parameter {each.name!r} is a whole number, which a study with varies_by cannot "
                "sample; take it as continuous, or fix it with { value = ... } at each in turn"
            )
        if each.spread:
            own = data.tests.levels[data.hierarchy.column[k]]
            if len(seen := np.unique(own.level[is_measured])) < FEWEST_LEVELS:
                raise InputError(
                    f"parameter {each.name!r}: {own.name!r} has {counted(len(seen), 'level')} with "
                    f"tests ({listed(own.labels[i] for i in seen)}), and a spread needs at least "
                    f'{FEWEST_LEVELS}; add specimens, or set pooling = "none"'
                )
    names = pd.Index([each.name for each in data.hierarchy.unknowns])
    for name in names[names.duplicated()]:
        raise InputError(f"{name!r} would name two columns of the draws; rename that parameter")


def unused_levels(
    source: Source, field: Table, tests: Tests, settings: Settings
) -> tuple[Levels, ...]:
    """The columns that the model does not use, and in which repeats at a site differ. They serve
    only a check, so one that cannot be read is passed over."""
    repeats = pd.DataFrame({"site": tests.site, "of": 0 if tests.curve is None else tests.curve})
    if not (repeats if tests.curve is None else repeats.drop_duplicates()).site.duplicated().any():
        return ()
    used = (*settings.labels, *settings.outputs, *settings.noise_columns, *settings.error_columns)
    used += (*settings.level_columns, *filter(None, [settings.along]))
    used += (settings.long.name, settings.long.value) if settings.long else ()
    taken = Request(used, (), used, settings.rename).candidates(field.header).values()
    spare = np.delete(field.header, [i for own in taken for i in own])[:_MOST_UNUSED].tolist()
    names, found = tuple(name for name in spare if name and field.header.count(name) == 1), []
    with suppress(InputError):
        table = read_table(source, "field", Request((), names, names, lenient=True))
        rows = pd.Index(table.rows).get_indexer(pd.Index(tests.row))
        for name, cells in table.labels.items():
            level = pd.factorize(np.where(rows < 0, -1, cells.codes[rows]))[0].astype(np.int64)
            if level.max() < min(_MOST_LEVELS, len(level) // 2) and _parts_repeats(level, tests):
                found.append(Levels(dict(settings.rename).get(name, name), (), level))
    return tuple(found)


def _parts_repeats(level: Ints, tests: Tests) -> bool:
    """Some site has several levels, and no curve has."""

    def varies_within(group: Ints) -> bool:
        return bool((pd.Series(level).groupby(group).nunique() > 1).any())

    return varies_within(tests.site) and (tests.curve is None or not varies_within(tests.curve))
