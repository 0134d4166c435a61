"""From settings and tables to `StudyData`."""

from contextlib import suppress
from dataclasses import replace
from itertools import compress

import numpy as np

from .._support import Floats, InputError, Ints, Mask, Notice, listed
from .._support.wording import loose
from .covariance import file_of
from .data import Input, InputFile, StudyData
from .earlier import Earlier, with_prior_from
from .errors import with_errors
from .field import Field, read_field
from .inputs import category_notices, describe_inputs, is_readable
from .matching import ELSEWHERE, JOINT, NO_SITE, NoRunOnSite, match_runs, unmatched_notices
from .measurements import refuse_exact_tests
from .parameters import parse_parameter
from .priors import Parameter
from .review import review_study, review_tests, uncovered_priors
from .runs import gather_runs, parameter_values, read_runs_table, repeats_differ, sites_without_runs
from .scattered import chosen_notice, located, review_cover, with_run_categories
from .settings import OWN_SURROGATES, Settings
from .sites import SiteList, list_sites
from .specimens import refuse_unfit_variation
from .tables import Request, Source, Table, site_key
from .tables.header import bare_name
from .tables.sources import File, parts_of
from .tables.units import differing_units
from .wide import with_wide_curves
from .written import as_written


def assemble(
    field_source: Source, runs_source: Source | None, settings: Settings, earlier: Earlier | None
) -> StudyData:
    """The field table comes first: it is small, so its mistakes show at once."""
    found = read_field(field_source, settings)
    field, tested, inputs, notices = found.table, found.sites, found.inputs, [*found.notices]
    sizes = len(settings.parameters), len(settings.simulated)
    data = StudyData(
        parameters=(),  # their ranges may have to wait for the runs
        inputs=inputs,
        outputs=settings.outputs,
        groups=found.groups,
        sites=sites_without_runs(tested, inputs, *sizes, has_curves=bool(found.along)),
        tests=found.tests,
        discrepancy=settings.discrepancy,
        components=settings.components,
        variance_share=settings.variance_share,
        site_column=settings.site,
        rename=settings.rename,
        notices=(),
        auto_components=settings.auto_components,
        constraints=settings.constraints,
        fixed=settings.fixed,
        log_outputs=settings.log_outputs,
        failed_values=settings.failed_values,
        stochastic=bool(settings.stochastic),
        kernel=settings.kernel,
        discrepancy_kernel=settings.discrepancy_kernel,
        title=settings.title,
        noise_tails=settings.noise_tails,
        tails_estimated=settings.tails_estimated,
        discrepancy_scale=settings.discrepancy_scale,
        along=found.along,
        long=settings.long,
        is_direct=settings.emulator == "none",
    )
    data = with_errors(data, settings.errors, field, found.whole, found.curve_names)
    data = _with_unmeasured(data, settings.unmeasured)

    runs = None if runs_source is None else _read_runs(runs_source, data, settings)
    places = np.empty((0, len(inputs))) if settings.emulator == "joint" else None
    if runs is None:
        parameters = tuple(parse_parameter(*entry) for entry in settings.parameters.items())
    else:
        if (on_site := _on_site(runs, found, settings)) is None:
            inputs = with_run_categories(inputs, runs)
            relisted = list_sites(field, inputs, settings.site)
            tested = replace(relisted, keys=tested.keys)
            data = replace(data, inputs=inputs, sites=sites_without_runs(tested, inputs, *sizes))
            site, places, matching = _anywhere(runs, found.whole, tested, inputs, settings)
        else:
            site, matching = on_site
        parameters = tuple(_parameter(runs, site, *entry) for entry in settings.parameters.items())
        notices += [*runs.notices, *_unused_renames(settings, field, runs), *matching]
        notices += differing_units([(field.name, field.units), (runs.name, runs.units)])

    notices += category_notices(inputs)
    units = {**(runs.units if runs else {}), **field.units, **settings.units}
    data = replace(
        data,
        parameters=parameters,
        sites=replace(data.sites, run_inputs=None if places is None else places[:0]),
        units=tuple((name, units[name]) for name in settings.quantities if units.get(name)),
        files=(
            *_files(field_source, "field"),
            *_files(runs_source, "runs"),
            *_covariances(settings),
        ),
        written=tuple(as_written(field, settings.site, inputs)),
    )
    refuse_exact_tests(data := with_wide_curves(data), field)
    refuse_unfit_variation(data)
    if earlier:
        data, said = with_prior_from(data, earlier)
        notices += said
    _ = data.prior.typical  # refuses constraints that cannot be read, or cannot be met
    if runs is None:
        notices += [*review_tests(data, field, found.given), *uncovered_priors(data)]
        return replace(data, notices=tuple(notices))
    sites, gathering = gather_runs(
        runs, site, tested, data, may_be_random=settings.stochastic is None, inputs=places
    )
    is_random = repeats_differ(sites) if settings.stochastic is None else settings.stochastic
    data = replace(data, sites=sites, stochastic=is_random)
    notices += [*gathering, *review_tests(data, field, found.given)]
    notices += review_study(data, field, runs)
    may_join = not sites.is_joint and not data.along
    return replace(data, notices=tuple(map(_offering, notices) if may_join else notices))


def _with_unmeasured(data: StudyData, names: tuple[str, ...]) -> StudyData:
    tests, more = data.tests, [(0, 0), (0, len(names))]
    y, noise_sd = (np.pad(own, more, constant_values=np.nan) for own in (tests.y, tests.noise_sd))
    sides = None if tests.censored is None else np.pad(tests.censored, more)
    tests = replace(tests, y=y, noise_sd=noise_sd, censored=sides)
    return replace(data, outputs=data.outputs + names, unmeasured=names, tests=tests)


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


def _on_site(runs: Table, field: Field, settings: Settings) -> tuple[Ints, list[Notice]] | None:
    """Each run's site, or None if the study is for the joint emulator."""
    may_scatter = settings.emulator == "auto" and _has_inputs(runs, settings) and not field.along
    keys = runs.labels.get(settings.site or "")
    lacks_keys = settings.site and (keys is None or not all(keys.texts[i] for i in set(keys.codes)))
    if settings.emulator == "joint" or (may_scatter and lacks_keys):
        return None
    try:
        return _match(runs, field, settings)
    except NoRunOnSite as error:
        if field.along:
            raise InputError(f"{str(error).removesuffix(ELSEWHERE)}; {OWN_SURROGATES}") from None
        if not may_scatter:
            raise
        return None


def _anywhere(
    runs: Table, whole: Table, tested: SiteList, inputs: tuple[Input, ...], settings: Settings
) -> tuple[Ints, Floats, list[Notice]]:
    site, places = located(runs, tested, inputs, settings.site)
    is_stray = (site == NO_SITE) & ~_has_known_key(runs, whole, settings.site)
    asked = settings.emulator == "joint"
    notices = unmatched_notices(runs, site, is_stray, tested, settings.site)
    notices += review_cover(runs.name, places[site != NO_SITE], tested, inputs, asked=asked)
    return site, places, notices + [chosen_notice(runs, site, tested, settings.site)] * (not asked)


def _has_inputs(runs: Table, settings: Settings) -> bool:
    return bool(settings.inputs) and set(settings.inputs) <= set(runs.labels)


def _read_runs(source: Source, data: StudyData, settings: Settings) -> Table:
    fixed, labels = tuple(each.name for each in settings.fixed), settings.labels
    optional = (*fixed, *(name for name in settings.inputs if settings.site not in (None, name)))
    numbers = (*settings.parameters, *fixed, *data.outputs)
    request = Request(numbers, labels, optional, settings.rename, data.outputs, lenient=True)
    may_scatter = settings.emulator in ("auto", "joint") and not data.along
    if may_scatter and settings.site not in (None, *settings.inputs):
        with suppress(InputError):  # runs made elsewhere need no key, if they have their inputs
            table = read_runs_table(source, replace(request, optional=(*optional, labels[0])), data)
            if settings.site in table.labels or _has_inputs(table, settings):
                return table
    return read_runs_table(source, request, data)


def _has_known_key(runs: Table, whole: Table, key: str | None) -> Mask:
    """One that some row of the tests has, even if that row was left out."""
    if not key or key not in runs.labels:
        return np.zeros(len(runs), dtype=bool)
    known, cells = {site_key(t, whole.decimal) for t in whole.labels[key].used}, runs.labels[key]
    return np.array([site_key(text, runs.decimal) in known for text in cells.texts])[cells.codes]


def _match(runs: Table, field: Field, settings: Settings) -> tuple[Ints, list[Notice]]:
    """Sites that were left out claim their runs too, so that these neither stray nor go to a
    neighbour."""
    tested, whole = field.sites, field.whole
    claimants, inputs, position = tested, field.inputs, np.arange(len(tested.keys))
    if not settings.site and len(field.table) < len(whole):
        described = describe_inputs(whole, settings.inputs)
        whole = whole.select(is_readable(whole, described) | np.isin(whole.rows, field.table.rows))
        with suppress(InputError):  # nothing in a row that was left out is a mistake
            claimants, inputs = list_sites(whole, described, None), described
            position = np.full(len(claimants.keys), NO_SITE)
            position[claimants.of_row[np.isin(whole.rows, field.table.rows)]] = tested.of_row
    claimed, notices = match_runs(runs, claimants, inputs, settings.site)
    site = np.where(claimed == NO_SITE, NO_SITE, position[claimed])
    stray = (claimed == NO_SITE) & ~_has_known_key(runs, whole, settings.site)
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
    names = [
        old for old, new in settings.rename if new not in {**field.spread_from, **runs.spread_from}
    ]
    unused = list(compress(names, (loose(old) not in present for old in names)))
    if not unused:
        return []
    message = f"rename had no effect on {listed(map(repr, unused))}: neither table has that column."
    return [Notice("rename_unused", message)]
