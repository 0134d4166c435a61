"""From settings and tables to `StudyData`."""

from contextlib import suppress
from dataclasses import replace
from itertools import compress

import numpy as np

from .._support import Floats, InputError, Ints, Mask, Notice, counted, listed
from .._support.arguments import refuse_unknown
from .._support.wording import loose
from .covariance import file_of
from .data import Input, InputFile, StudyData, with_ranges
from .errors import about, joined_errors, scale_columns
from .inputs import category_notices, describe_inputs, with_logarithms
from .matching import JOINT, NO_SITE, NoRunOnSite, match_runs, unmatched_notices
from .measurements import read_tests, refuse_exact_tests
from .parameters import parse_parameter
from .priors import Parameter
from .review import review_study, review_tests, uncovered_priors
from .runs import (
    gather_runs,
    parameter_values,
    read_runs_table,
    repeats_differ,
    sites_without_runs,
    without_failed_values,
)
from .scattered import chosen_notice, located, review_cover, with_run_categories
from .settings import Settings
from .sites import SiteList, keys_of_rows, list_sites, respelled_key_notices
from .tables import Request, Source, Table, read_table
from .tables.header import bare_name
from .tables.sources import File, parts_of
from .tables.units import differing_units
from .written import as_written


def assemble(field_source: Source, runs_source: Source | None, settings: Settings) -> StudyData:
    """The field table comes first: it is small, so its mistakes show at once."""
    labels = (*filter(None, [settings.site]), *settings.inputs)
    measured = settings.outputs + settings.noise_columns
    foreign = tuple(settings.parameters)
    others = settings.error_columns
    request = Request(measured, labels + others, others, settings.rename, measured, foreign, True)
    request = replace(request, censored=settings.outputs)
    whole_field = read_table(field_source, "field", request)
    given = whole_field.select(~_excluded_rows(whole_field, settings))
    field = without_failed_values(given, settings.outputs, settings.failed_values)
    inputs = describe_inputs(field, settings.inputs)
    tested = list_sites(field, inputs, settings.site)
    inputs, logged = with_logarithms(field, inputs, tested.values, settings.log_inputs)
    inputs = with_ranges(inputs, tested.values)
    read_tests(field, tested, settings)  # its mistakes too
    errors, columns = joined_errors(settings.errors, field, whole_field, settings.site, inputs)
    with about("discrepancy_scale"):
        scale_columns(field, settings.discrepancy_scale, settings.outputs)
    notices = [*field.notices, *respelled_key_notices(field, settings.site), *logged]
    notices += _parameters_in_field(field, request)
    if settings.exclude:
        message = (
            f"Left out as asked: {counted(len(settings.exclude), 'site')} "
            f"({listed(settings.exclude)}), with {counted(len(whole_field) - len(field), 'test')}."
        )
        notices.append(Notice("sites_excluded", message))

    runs = None if runs_source is None else _read_runs(runs_source, labels, settings)
    places = np.empty((0, len(inputs))) if settings.emulator == "joint" else None
    if runs is None:
        parameters = tuple(parse_parameter(*entry) for entry in settings.parameters.items())
    else:
        if (on_site := _on_site(runs, whole_field, tested, inputs, settings)) is None:
            inputs = with_run_categories(inputs, runs)
            tested = list_sites(field, inputs, settings.site)
            site, places, matching = _anywhere(runs, tested, inputs, settings)
        else:
            site, matching = on_site
        parameters = tuple(_parameter(runs, site, *entry) for entry in settings.parameters.items())
        notices += [*runs.notices, *_unused_renames(settings, field, runs), *matching]
        notices += differing_units([(field.name, field.units), (runs.name, runs.units)])

    notices += category_notices(inputs)
    units = {**(runs.units if runs else {}), **field.units, **settings.units}
    bare = sites_without_runs(tested, inputs, len(parameters), len(settings.outputs))
    data = StudyData(
        parameters=parameters,
        inputs=inputs,
        outputs=settings.outputs,
        groups=settings.groups,
        sites=replace(bare, run_inputs=None if places is None else places[:0]),
        tests=replace(read_tests(field, tested, settings), columns=columns),
        discrepancy=settings.discrepancy,
        components=settings.components,
        variance_share=settings.variance_share,
        site_column=settings.site,
        rename=settings.rename,
        notices=(),
        units=tuple((name, units[name]) for name in settings.quantities if units.get(name)),
        auto_components=settings.auto_components,
        constraints=settings.constraints,
        fixed=settings.fixed,
        log_outputs=settings.log_outputs,
        failed_values=settings.failed_values,
        stochastic=bool(settings.stochastic),
        kernel=settings.kernel,
        discrepancy_kernel=settings.discrepancy_kernel,
        title=settings.title,
        files=(
            *_files(field_source, "field"),
            *_files(runs_source, "runs"),
            *_covariances(settings),
        ),
        written=tuple(as_written(field, settings.site, inputs)),
        errors=errors,
        noise_tails=settings.noise_tails,
        tails_estimated=settings.tails_estimated,
        discrepancy_scale=settings.discrepancy_scale,
    )
    refuse_exact_tests(data, field)
    data.prior.typical()  # refuses constraints that cannot be read, or cannot be met
    if runs is None:
        return replace(
            data, notices=(*notices, *review_tests(data, field, given), *uncovered_priors(data))
        )
    sites, gathering = gather_runs(
        runs, site, tested, data, may_be_random=settings.stochastic is None, inputs=places
    )
    is_random = repeats_differ(sites) if settings.stochastic is None else settings.stochastic
    data = replace(data, sites=sites, stochastic=is_random)
    notices += [*gathering, *review_tests(data, field, given), *review_study(data, field, runs)]
    return replace(data, notices=tuple(notices if sites.is_joint else map(_offering, notices)))


def _files(source: Source | None, role: str) -> list[InputFile]:
    parts = [] if source is None else parts_of(source, role)
    paths = dict.fromkeys(part.path for part in parts if isinstance(part, File))
    return [InputFile.of(role, path) for path in paths]


def _covariances(settings: Settings) -> list[InputFile]:
    files = (file_of(entry.covariance) for entry in settings.errors)
    return [InputFile.of("covariance", each.path) for each in files if each]


def _offering(notice: Notice) -> Notice:
    if notice.code not in ("runs_unmatched", "sites_without_runs"):
        return notice
    return replace(notice, message=f"{notice.message} With {JOINT}, every run serves every site.")


def _on_site(
    runs: Table, whole_field: Table, tested: SiteList, inputs: tuple[Input, ...], settings: Settings
) -> tuple[Ints, list[Notice]] | None:
    """Each run's site, or None if the study is for the joint emulator."""
    may_scatter = settings.emulator == "auto" and _has_inputs(runs, settings)
    keys = runs.labels.get(settings.site or "")
    lacks_keys = settings.site and (keys is None or not all(keys.texts[i] for i in set(keys.codes)))
    if settings.emulator == "joint" or (may_scatter and lacks_keys):
        return None
    try:
        return _match(runs, whole_field, tested, inputs, settings)
    except NoRunOnSite:
        if not may_scatter:
            raise
        return None


def _anywhere(
    runs: Table, tested: SiteList, inputs: tuple[Input, ...], settings: Settings
) -> tuple[Ints, Floats, list[Notice]]:
    site, places = located(runs, tested, inputs, settings.site)
    is_stray, asked = site == NO_SITE, settings.emulator == "joint"
    if is_stray.any() and settings.site and settings.exclude:
        keys, of_row = keys_of_rows(runs.select(is_stray), settings.site)
        is_stray[is_stray.copy()] = ~np.isin(keys, settings.exclude)[of_row]
    notices = unmatched_notices(runs, site, is_stray, tested, settings.site)
    notices += review_cover(runs.name, places[site != NO_SITE], tested, inputs, asked=asked)
    return site, places, notices + [chosen_notice(runs, site, tested, settings.site)] * (not asked)


def _has_inputs(runs: Table, settings: Settings) -> bool:
    return bool(settings.inputs) and set(settings.inputs) <= set(runs.labels)


def _read_runs(source: Source, labels: tuple[str, ...], settings: Settings) -> Table:
    fixed = tuple(each.name for each in settings.fixed)
    optional = (*fixed, *(name for name in settings.inputs if settings.site not in (None, name)))
    numbers = (*settings.parameters, *fixed, *settings.outputs)
    request = Request(numbers, labels, optional, settings.rename, settings.outputs, lenient=True)
    if settings.emulator != "on-site" and settings.site not in (None, *settings.inputs):
        with suppress(InputError):  # runs made elsewhere need no key, if they have their inputs
            table = read_runs_table(source, replace(request, optional=(*optional, labels[0])))
            if settings.site in table.labels or _has_inputs(table, settings):
                return table
    return read_runs_table(source, request)


def _parameters_in_field(field: Table, request: Request) -> list[Notice]:
    if not (names := request.foreign_in(field.header)):
        return []
    message = (
        f"{field.name} was read as physical tests, but has columns for parameters "
        f"({listed(map(repr, names))}), as runs do. Check that field names the right table or "
        "sheet; these columns were ignored."
    )
    return [Notice("field_has_parameters", message)]


def _excluded_rows(field: Table, settings: Settings) -> Mask:
    if not settings.exclude:
        return np.zeros(len(field), dtype=bool)
    if settings.site:
        keys, of_row = keys_of_rows(field, settings.site)
    else:
        sites = list_sites(field, describe_inputs(field, settings.inputs), None)
        keys, of_row = sites.keys, sites.of_row
    refuse_unknown(settings.exclude, keys, "site under exclude")
    if len(settings.exclude) == len(keys):
        raise InputError(f"exclude lists every site of {field.name}; keep at least one")
    return np.isin(keys, settings.exclude)[of_row]


def _match(
    runs: Table, whole_field: Table, tested: SiteList, inputs: tuple[Input, ...], settings: Settings
) -> tuple[Ints, list[Notice]]:
    """Excluded sites claim their runs too, so that these neither stray nor go to a neighbour."""
    claimants, is_excluded = tested, np.zeros(len(runs), dtype=bool)
    if settings.exclude and settings.site:
        runs_keys, of_row = keys_of_rows(runs, settings.site)
        is_excluded = np.isin(runs_keys, settings.exclude)[of_row]
    elif settings.exclude:
        inputs = describe_inputs(whole_field, settings.inputs)
        claimants = list_sites(whole_field, inputs, None)
    site, notices = match_runs(runs, claimants, inputs, settings.site)
    if claimants is not tested:
        position = {key: i for i, key in enumerate(tested.keys)}
        claimed, site = site, np.array([position.get(k, NO_SITE) for k in claimants.keys])[site]
        site[claimed == NO_SITE] = NO_SITE
        is_excluded = (claimed != NO_SITE) & (site == NO_SITE)
    stray = (site == NO_SITE) & ~is_excluded
    return site, notices + unmatched_notices(runs, site, stray, tested, settings.site)


def _parameter(runs: Table, site: Ints, name: str, spec: object) -> Parameter:
    values = parameter_values(runs, name, site != NO_SITE)
    low, high = float(values.min()), float(values.max())
    if spec is None and low == high:
        raise InputError(
            f"{runs.name}: the parameter {name!r} is {low:g} in every run; "
            "vary it, or remove it from the parameters"
        )
    return parse_parameter(name, spec, (low, high))


def _unused_renames(settings: Settings, field: Table, runs: Table) -> list[Notice]:
    present = {loose(name) for name in field.header + runs.header}
    present |= {bare_name(name, 0) for name in field.header + runs.header}
    names = [old for old, _ in settings.rename]
    unused = list(compress(names, (loose(old) not in present for old in names)))
    if not unused:
        return []
    message = f"rename had no effect on {listed(map(repr, unused))}: neither table has that column."
    return [Notice("rename_unused", message)]
