"""The entries under [errors], and the scale of the bias: checked, and joined to the tests."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd

from .._support import Floats, InputError, Mask
from .._support.arguments import finite_number, mapping_of, name_of, names_of, refuse_unknown
from .._support.wording import suggestion
from .covariance import read_covariance
from .data import MODEL, Column, ErrorTerm, Group, StudyData
from .expressions import evaluated, names_in
from .positions import holds_dates, positions_in
from .tables import Table, site_key

KEYS = ("outputs", "sd", "scale", "shared_by", "along", "length", "covariance", "from_runs")
_EXCLUDED = {"covariance": set(KEYS) - {"outputs"}, "from_runs": set(KEYS) - {"outputs", "scale"}}
OWN_GROUP = "give each of those outputs a group of its own"


@dataclass(frozen=True, eq=False)
class ErrorEntry:
    """A term before the tests are read."""

    term: ErrorTerm  # with no arrays yet
    sd: float | str | None
    covariance: object
    named: tuple[str, ...]  # what it lists under outputs, if anything

    @property
    def columns(self) -> tuple[str, ...]:
        scaled_by = (name for name in names_in(self.term.scale) if name != MODEL)
        named = self.sd, self.term.shared_by, self.term.along, *scaled_by
        return tuple(name for name in named if name and isinstance(name, str))


@contextmanager
def about(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def parse_scale(value: object, what: str) -> str:
    if isinstance(value, Real):
        raise InputError(
            f'{what} is an expression such as "model"; a size such as {value} is an sd'
        )
    text = "" if value is None else name_of(value, what)
    with about(what):
        names_in(text)
    return text


def members(outputs: Sequence[str], groups: Sequence[Group]) -> dict[str, list[str]]:
    """What each name stands for: a group's stands for all of its outputs."""
    of_groups = {group.name: [outputs[k] for k in group.columns] for group in groups}
    return of_groups | {name: [name] for name in outputs}


def _sd(value: object) -> float | str | None:
    if value is None or isinstance(value, str):
        return value and name_of(value, "sd")
    if (sd := finite_number(value, "sd")) < 0:
        raise InputError(f"sd is a standard deviation and cannot be negative, as {sd:g} is")
    return sd


def _entry(name: str, given: dict[str, object], known: dict[str, list[str]]) -> ErrorEntry:
    refuse_unknown(given, KEYS, "key")
    if not isinstance(from_runs := given.get("from_runs", False), bool):
        raise InputError(f"from_runs must be true or false, not {from_runs!r}")
    given = {key: value for key, value in given.items() if value is not None and value is not False}
    for key in _EXCLUDED.keys() & given.keys():
        for other in sorted(_EXCLUDED[key] & given.keys() - {key}):
            raise InputError(
                f"{key} says all about a term, so remove {other}, or add a term for it"
            )
    names = names_of(given.get("outputs", list(known)), "outputs")
    refuse_unknown(names, known, "output")
    if not names:
        raise InputError("outputs is empty; remove it to give every output this error")
    sd, length = _sd(given.get("sd")), None
    if "length" in given and "along" not in given:
        raise InputError("length is a distance along a column; name that column under along")
    if "length" in given and not (length := finite_number(given["length"], "length")) > 0:
        raise InputError(f"length must be above 0, not {length:g}")
    shared_by, along = (name_of(given[k], k) if k in given else "" for k in ("shared_by", "along"))
    outputs = tuple(dict.fromkeys(output for each in names for output in known[each]))
    scale = parse_scale(given.get("scale"), "scale")
    term = ErrorTerm(name, outputs, None, scale, shared_by, along=along, from_runs=from_runs)
    return ErrorEntry(
        replace(term, length=length), sd, given.get("covariance"), names * ("outputs" in given)
    )


def parse_errors(
    value: object,
    outputs: Sequence[str],
    named: Sequence[Group],
    groups: Sequence[Group],
    logged: Sequence[str],
) -> tuple[ErrorEntry, ...]:
    """The `named` groups are the user's, which `along` splits into the `groups`."""
    entries = []
    for name, given in mapping_of(value, "errors").items():
        if not isinstance(given, Mapping) or name in ("bias", "noise"):
            raise InputError(
                f"errors.{name}: each term is a section with a name of its own other than bias and "
                'noise, such as [errors.lab] above the line shared_by = "lab"'
            )
        with about(f"errors.{name}"):
            entries.append(entry := _entry(name, mapping_of(given, name), members(outputs, named)))
            for group in groups:
                _refuse_on_components(entry, group, [outputs[k] for k in group.columns], logged)
    return tuple(entries)


def _refuse_on_components(
    entry: ErrorEntry, group: Group, names: list[str], logged: Sequence[str]
) -> None:
    """A term acts on a group's components, each of which mixes all of its outputs."""
    if len(names) == 1 or not (own := set(names) & set(entry.term.outputs)):
        return
    problem = ""
    if len(own) < len(names):
        problem = f"it is only on some of them; name the whole group, or {OWN_GROUP}"
    elif MODEL in names_in(entry.term.scale):
        problem = f"each has its own `{MODEL}`; {OWN_GROUP}, or list the group under log_outputs"
    elif own & set(logged) and not (entry.sd is None and entry.covariance is None):
        problem = f"a stated size is another share of each logarithm; leave it out, or {OWN_GROUP}"
    if problem:
        raise InputError(f"the group {group.name!r} mixes several outputs, and {problem}")


def require_column(field: Table, name: str, hint: str = "") -> None:
    if name not in field.numbers and name not in field.labels:
        raise InputError(
            f"{field.name} has no column {name!r}: {suggestion(name, field.header)}{hint}"
        )


def _numbers(field: Table, name: str, needed: Mask, *, dates: bool = False) -> Floats:
    """Dates count days."""
    require_column(field, name)
    values = positions_in(field, name, is_date := dates and holds_dates(field, name))
    values = values - np.nanmin(values) if is_date else values
    field.refuse(needed & ~np.isfinite(values), name, "it is missing or infinite; fill it in")
    return np.where(needed, values, np.nan_to_num(values, posinf=0, neginf=0))


def scale_columns(field: Table, text: str, outputs: Sequence[str]) -> dict[str, Floats]:
    """Those that a scale names. It must have a value at each test, where the simulator fits."""
    measured = [np.isfinite(field.numbers[name]) for name in outputs]
    names = [name for name in names_in(text) if name != MODEL]
    columns = {name: _numbers(field, name, np.any(measured, axis=0)) for name in names}
    for name, rows in zip(outputs, measured, strict=True) if text else ():
        scale = evaluated(text, columns | {MODEL: field.numbers[name]}) * np.ones(len(field))
        field.refuse(rows & ~np.isfinite(scale), (*names, name)[0], f"{text!r} has no value here")
        if rows.any() and not scale[rows].any():
            raise InputError(f"{text!r} is 0 at every test of {name!r}; correct it, or remove it")
    return columns


def _with_levels(term: ErrorTerm, field: Table, needed: Mask, is_estimated: bool) -> ErrorTerm:
    require_column(field, name := term.shared_by)
    if name not in field.labels:
        raise InputError(f"shared_by names {name!r}, which is measured; name a column of labels")
    cells = field.labels[name]
    keys = np.array([site_key(text, field.decimal) for text in cells.texts])[cells.codes]
    field.refuse(needed & (keys == ""), name, "it is missing; fill it in")
    level, levels = pd.factorize(np.where(needed, keys, keys[needed.argmax()]))
    if len(levels) < 2 and is_estimated and not term.along:
        raise InputError(f"every test has the same {name!r}, so they cannot show an sd; give sd")
    return replace(term, levels=tuple(map(str, levels)), level=level.astype(np.int64))


def _on_curves(entry: ErrorEntry, data: StudyData) -> ErrorTerm:
    """A term that needs the position passes over the outputs that have none."""
    term = entry.term
    if not data.along or data.along.name not in (term.along, *names_in(term.scale)):
        return term
    single = [g.name for g in data.groups if g.name in term.outputs and not g.is_curve]
    for name in (
        name for name in single if name in entry.named or len(single) == len(term.outputs)
    ):
        raise InputError(
            f"{name!r} has one value a site, and so no {data.along.name!r}; take it out of outputs"
        )
    return replace(term, outputs=tuple(name for name in term.outputs if name not in single))


def _joined(entry: ErrorEntry, data: StudyData, field: Table, whole: Table) -> ErrorTerm:
    term = _on_curves(entry, data)
    needed = np.any([np.isfinite(field.numbers[name]) for name in term.outputs], axis=0)
    if isinstance(entry.sd, str):
        require_column(
            field, entry.sd, " For a number write no quotes, and to estimate sd leave it out"
        )
        term = replace(term, sd=(sd := _numbers(field, entry.sd, needed)))
        field.refuse(needed & (sd < 0), entry.sd, "an sd cannot be negative; correct it")
    elif entry.sd is not None:
        term = replace(term, sd=np.full(len(field), entry.sd))
    if term.shared_by:
        term = _with_levels(term, field, needed, entry.sd is None)
    if data.along and term.along == data.along.name:
        term = replace(term, positions=data.tests.position)
    elif term.along:
        term = replace(term, positions=_numbers(field, term.along, needed, dates=True))
    if entry.covariance is not None:
        kept = np.flatnonzero(np.isin(whole.rows, field.rows))
        matrix = read_covariance(entry.covariance, whole, data.site_column)
        term = replace(term, covariance=matrix[np.ix_(kept, kept)])
    return term


def with_errors(
    data: StudyData,
    entries: Sequence[ErrorEntry],
    field: Table,
    whole: Table,
    curves: tuple[str, ...],
) -> StudyData:
    """And with the columns that their scales need. `whole` is the table before any row was left
    out, and `curves` names the tests' curves."""
    terms, columns = [], dict[str, Floats]()
    for entry in entries:
        with about(f"errors.{entry.term.name}"):
            term = _joined(entry, data, field, whole)
            columns |= scale_columns(field, term.scale, term.outputs)
        is_within_curves = data.along and term.along and not term.shared_by
        terms.append(
            replace(term, level=data.tests.curve, levels=curves) if is_within_curves else term
        )
    with about("discrepancy_scale"):
        if data.along and data.along.name in names_in(data.discrepancy_scale):
            for group in (group for group in data.groups if not group.is_curve):
                raise InputError(
                    f"{group.name!r} has one value a site, and so no {data.along.name!r}; make the "
                    "scale of the inputs alone, or remove that output"
                )
        scale_columns(field, data.discrepancy_scale, data.outputs)
    known = [each.name for each in (*data.inputs, data.along) if each]
    own = tuple(Column(name, values) for name, values in columns.items() if name not in known)
    return replace(data, errors=tuple(terms), tests=replace(data.tests, columns=own))
