"""The field table: which of its rows count, and the sites and the tests that they make."""

from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from .._support import InputError, Notice, counted, listed
from .._support.arguments import refuse_unknown
from .data import Along, Group, Input, Tests, with_ranges
from .errors import about
from .inputs import describe_inputs, with_logarithms
from .long import is_long, joined, read_either_form, spread
from .measured_curves import numbered_curves, refuse_shattered, with_kinds
from .measurements import read_tests
from .positions import holds_dates, positions_in
from .runs import without_failed_values
from .settings import Settings
from .sites import SiteList, keys_of_rows, list_sites, respelled_key_notices
from .specimens import read_levels, spelling_notices, unused_levels, with_levels
from .tables import Request, Source, Table
from .where import rows_where


@dataclass(frozen=True, eq=False)
class Field:
    whole: Table  # before `where`, `long` and `exclude`
    given: Table  # a row for each test, still with its `failed_values`
    table: Table  # the same without those
    inputs: tuple[Input, ...]
    sites: SiteList
    tests: Tests
    groups: tuple[Group, ...]
    along: Along | None
    curve_names: tuple[str, ...]
    notices: list[Notice]


def read_field(source: Source, settings: Settings) -> Field:
    request, long, groups = _request(settings), settings.long, settings.groups
    whole = read_either_form(source, "field", request, settings.outputs, long)
    given, notices = rows_where(whole, settings.where)
    if long and is_long(given, long):
        with about("among the rows that meet `where`") if notices else nullcontext():
            given = spread(given, long, settings.outputs, settings.rename)
    given.refuse_unread(given.unread)
    given, excluded = _without_excluded(given, settings)
    inputs, along = describe_inputs(given, settings.inputs), None
    if settings.along:
        along = Along(settings.along, holds_dates(given, settings.along))
        position = positions_in(given, along.name, along.is_date)
        given = replace(given, numbers={**given.numbers, along.name: position})
        if not settings.site:
            refuse_shattered(given, inputs, along.name)
    sites = list_sites(given, inputs, settings.site, of_curves=bool(along))
    inputs, logged = with_logarithms(given, inputs, sites.values, settings.log_inputs)
    table = without_failed_values(given, settings.outputs, settings.failed_values)
    tests, names = read_tests(table, sites, settings), tuple[str, ...]()
    unit = with_levels(tests.site, read_levels(table, settings))
    if along:
        tests, names = numbered_curves(table, tests, unit, sites.keys, settings)
        tests, groups, copied = with_kinds(table, tests, groups, along.name)
        notices += copied
    elif long and is_long(given, long) and len(groups) < len(settings.outputs):
        if any(entry.covariance is not None for entry in settings.errors):
            raise InputError(
                "a covariance has a row for each row of the tests, and `long` joins the rows of a "
                "group; give each output a group of its own"
            )
        given, tests = joined(given, tests, unit, long, groups, settings.error_columns)
        table = without_failed_values(given, settings.outputs, settings.failed_values)
        sites = replace(sites, of_row=tests.site)
    unused = unused_levels(source, table, tests, settings)
    tests = replace(tests, levels=read_levels(table, settings), unused=unused)
    notices = [*table.notices, *respelled_key_notices(table, settings.site), *logged, *notices]
    notices += [*_parameters_in_field(table, request), *excluded]
    notices += spelling_notices(table, tests.levels, settings.site)
    inputs = with_ranges(inputs, sites.values)
    return Field(whole, given, table, inputs, sites, tests, groups, along, names, notices)


def _request(settings: Settings) -> Request:
    measured, others = settings.outputs + settings.noise_columns, settings.other_columns
    return Request(
        numbers=measured,
        labels=(*settings.labels, *filter(None, [settings.along, settings.curve]), *others),
        optional=others,
        rename=settings.rename,
        gaps=measured,
        foreign=tuple(settings.parameters),
        lenient=True,
        censored=settings.outputs,
        deferred=measured if settings.where or settings.long else (),
    )


def _parameters_in_field(field: Table, request: Request) -> list[Notice]:
    if not (names := request.foreign_in(field.header)):
        return []
    message = (
        f"{field.name} was read as physical tests, but has columns for parameters "
        f"({listed(map(repr, names))}), as runs do. Check that field names the right table or "
        "sheet; these columns were ignored."
    )
    return [Notice("field_has_parameters", message)]


def _without_excluded(field: Table, settings: Settings) -> tuple[Table, list[Notice]]:
    if not settings.exclude:
        return field, []
    if settings.site:
        keys, of_row = keys_of_rows(field, settings.site)
    else:
        sites = list_sites(field, describe_inputs(field, settings.inputs), None)
        keys, of_row = sites.keys, sites.of_row
    refuse_unknown(settings.exclude, keys, "site under exclude")
    if len(settings.exclude) == len(keys):
        raise InputError(f"exclude lists every site of {field.name}; keep at least one")
    kept = field.select(~np.isin(keys, settings.exclude)[of_row])
    rows = counted(len(field) - len(kept), "row" if settings.along or settings.long else "test")
    message = (
        f"Left out as asked: {counted(len(settings.exclude), 'site')} "
        f"({listed(settings.exclude)}), with {rows}."
    )
    return kept, [Notice("sites_excluded", message)]
