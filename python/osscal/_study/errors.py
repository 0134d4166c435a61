"""The entries under [errors], and the scale of the bias: checked, and joined to the tests."""

import re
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
from .data import MODEL, Column, ErrorTerm, Group, Input
from .expressions import evaluated, names_in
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
    return ErrorEntry(replace(term, length=length), sd, given.get("covariance"))


def parse_errors(
    value: object, outputs: Sequence[str], groups: Sequence[Group], logged: Sequence[str]
) -> tuple[ErrorEntry, ...]:
    entries = []
    for name, given in mapping_of(value, "errors").items():
        if not isinstance(given, Mapping) or name in ("bias", "noise"):
            raise InputError(
                f"errors.{name}: each term is a section with a name of its own other than bias and "
                'noise, such as [errors.lab] above the line shared_by = "lab"'
            )
        with about(f"errors.{name}"):
            entries.append(entry := _entry(name, mapping_of(given, name), members(outputs, groups)))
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


def _require(field: Table, name: str, hint: str = "") -> None:
    if name not in field.numbers and name not in field.labels:
        raise InputError(
            f"{field.name} has no column {name!r}: {suggestion(name, field.header)}{hint}"
        )


def _numbers(field: Table, name: str, needed: Mask, *, dates: bool = False) -> Floats:
    """Dates count days."""
    _require(field, name)
    if (values := field.numbers.get(name)) is None:
        cells = field.labels[name]
        if dates and any(re.match(r"\d{4}-\d\d-\d\d", text) for text in cells.texts):
            times = pd.to_datetime(list(cells.texts), format="ISO8601", utc=True, errors="coerce")
            values = np.asarray((times - times.min()) / pd.Timedelta(days=1))[cells.codes]
            field.refuse(
                needed & np.isnan(values), name, "it is no date such as 2024-01-31; correct it"
            )
        values = field.to_numbers(name, cells) if values is None else values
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
    _require(field, name := term.shared_by)
    if name in field.numbers:
        raise InputError(f"shared_by names {name!r}, which is measured; name a column of labels")
    cells = field.labels[name]
    keys = np.array([site_key(text, field.decimal) for text in cells.texts])[cells.codes]
    field.refuse(needed & (keys == ""), name, "it is missing; fill it in")
    level, levels = pd.factorize(np.where(needed, keys, keys[needed.argmax()]))
    if len(levels) < 2 and is_estimated and not term.along:
        raise InputError(f"every test has the same {name!r}, so they cannot show an sd; give sd")
    return replace(term, levels=tuple(map(str, levels)), level=level.astype(np.int64))


def _joined(entry: ErrorEntry, field: Table, whole: Table, site: str | None) -> ErrorTerm:
    term = entry.term
    needed = np.any([np.isfinite(field.numbers[name]) for name in term.outputs], axis=0)
    if isinstance(entry.sd, str):
        _require(field, entry.sd, " For a number write no quotes, and to estimate sd leave it out")
        term = replace(term, sd=(sd := _numbers(field, entry.sd, needed)))
        field.refuse(needed & (sd < 0), entry.sd, "an sd cannot be negative; correct it")
    elif entry.sd is not None:
        term = replace(term, sd=np.full(len(field), entry.sd))
    if term.shared_by:
        term = _with_levels(term, field, needed, entry.sd is None)
    if term.along:
        term = replace(term, positions=_numbers(field, term.along, needed, dates=True))
    if entry.covariance is not None:
        kept = np.flatnonzero(np.isin(whole.rows, field.rows))
        matrix = read_covariance(entry.covariance, whole, site)
        term = replace(term, covariance=matrix[np.ix_(kept, kept)])
    return term


def joined_errors(
    entries: Sequence[ErrorEntry],
    field: Table,
    whole: Table,
    site: str | None,
    inputs: Sequence[Input],
) -> tuple[tuple[ErrorTerm, ...], tuple[Column, ...]]:
    """Also the columns that their scales need. `whole` is the table before `exclude`."""
    terms, columns = [], dict[str, Floats]()
    for entry in entries:
        with about(f"errors.{entry.term.name}"):
            terms.append(_joined(entry, field, whole, site))
            columns |= scale_columns(field, entry.term.scale, entry.term.outputs)
    names = {each.name for each in inputs}
    return tuple(terms), tuple(Column(n, values) for n, values in columns.items() if n not in names)
