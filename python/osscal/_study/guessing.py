"""The likely role of each column of two tables that no study describes yet."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import stats

from .._support import Floats
from .._support.wording import loose
from .data import Long
from .guessed_curves import curves_along, find_curves, keys_and_settings, site_and_curve
from .tables import site_key
from .traits import (
    Columns,
    holds_still,
    is_filled,
    is_label,
    is_named,
    is_regular,
    is_setting,
    is_text,
    is_time,
    sd_columns,
)

_VALUE = re.compile(r"value|measurement|measured|observed|reading|response|result")
_QUANTITY = re.compile(
    r"(observable|species|variable|quantity|analyte|output|channel|signal)( \w+)?"
)
_MAYBE_QUANTITY = re.compile(r"name|key|metric")
_MOST_ROWS = 5000  # that a regression looks at
_LONGEST_LIST = 8  # of outputs that each form a group


@dataclass
class Roles:
    site: str | None = None
    inputs: list[str] = field(default_factory=list)
    outputs: list[str] = field(default_factory=list)
    parameters: dict[str, Floats] = field(default_factory=dict)  # with the values that were run
    noise: dict[str, str] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)
    along: str | None = None
    curve: str | None = None
    long: Long | None = None
    maybe_along: str | None = None  # an input that might be a curve's position

    @property
    def groups(self) -> dict[str, list[str]]:
        """Among many outputs, those that differ only in a number form a group."""
        found: dict[str, list[str]] = {}
        are_many = len(self.outputs) > _LONGEST_LIST and not (self.along or self.long)
        for name in self.outputs:
            stem = re.sub(r"[\W_]*\d[\d.]*\D*$", "", name) or "curve"
            found.setdefault(stem if are_many else name, []).append(name)
        return found


def _follows_from(column: pd.Series, causes: Sequence[pd.Series]) -> bool:
    """Whether a regression on the ranks of the causes explains much of it, beyond chance."""
    table = pd.concat([column, *causes], axis=1, ignore_index=True)
    ranks = table.iloc[:: len(table) // _MOST_ROWS + 1].dropna().rank(pct=True).to_numpy() - 0.5
    y, x = ranks[:, 0], ranks[:, 1:]
    x = np.column_stack([np.ones(len(y)), x, x[:, : None if len(y) > 6 * x.shape[1] else 0] ** 2])
    if not causes or len(y) < x.shape[1] + 2 or not y.std():
        return False
    coefficients, _, rank, _ = np.linalg.lstsq(x, y, rcond=None)
    share = 1 - np.var(y - x @ coefficients) / y.var()
    return bool(share > 0.3 and stats.beta.sf(share, (rank - 1) / 2, (len(y) - rank) / 2) < 0.01)


def _outputs_among(names: list[str], table: Columns, causes: list[str]) -> Iterator[str]:
    """Inputs are set freely, and outputs follow from the columns before them. One at least does."""
    causes, is_found = list(causes), False
    for name in names:
        is_needed = name == names[-1] and not is_found
        if is_needed or _follows_from(table[name], [table[each] for each in causes[:30]]):
            is_found = True
            yield name
        causes.append(name)


def _unevenness(column: pd.Series) -> float:
    """A design spreads its inputs evenly, or their logarithms."""
    values = column.dropna().to_numpy()
    forms = [values, np.log(values)] if (values > 0).all() else [values]
    coded = ((v - v.min()) / (np.ptp(v) or 1) for v in forms)
    return min(float(stats.kstest(each, "uniform").statistic) for each in coded)


def _guess_alone(tests: Columns, roles: Roles) -> None:
    roles.site = next((name for name in tests if is_label(name, tests[name])), None)
    own = [n for n in tests if not is_label(n, tests[n]) and tests[n].notna().any()]
    own = [name for name in own if name not in roles.noise.values()]
    settings = [n for n in own if is_text(tests[n]) or tests[n].nunique() <= len(tests[n]) / 2]
    rest = [name for name in own if name not in settings]
    numeric = [name for name in own if not is_text(tests[name])]
    if roles.site:  # tests with one key share their inputs
        roles.outputs = [n for n in numeric if not holds_still(tests[n], tests[roles.site])]
    if not roles.outputs:
        if irregular := [name for name in rest if not is_regular(tests[name])]:
            settings, rest = settings + [name for name in rest if name not in irregular], irregular
        found = list(_outputs_among(rest, tests, settings))
        measured = [n for n in rest if is_named(_VALUE, n) or (n == own[0] and n in ("y", "Y"))]
        for name in (measured or [name for name in rest if name in roles.noise])[-1:]:
            if name not in found:  # so it stands before its causes
                found = list(_outputs_among(sorted(rest, key=name.__eq__), tests, settings))
        roles.outputs = found or numeric[-1:]
    roles.inputs = [n for n in own if n not in roles.outputs and is_filled(tests[n])]


def _parameters(tests: Columns, runs: Columns) -> dict[str, Floats]:
    return {
        name: column.dropna().to_numpy()
        for name, column in runs.items()
        if not (name in tests or is_text(column) or is_label(name, column)) and column.nunique() > 1
    }


def _guess_with_runs(tests: Columns, runs: Columns, roles: Roles) -> None:
    shared = [name for name in tests if name in runs and tests[name].notna().any()]
    roles.parameters = _parameters(tests, runs)
    labels = [name for name in shared if is_label(name, tests[name])]
    for name in reversed(labels):
        tested, run = (
            {site_key(cell) for cell in t[name].dropna().unique()} for t in (tests, runs)
        )
        if len(tested & run) > len(tested) / 2 and len(run) <= len(runs[name]) / 2:
            roles.site = name
    shared = [name for name in shared if name not in labels]
    if roles.site:
        roles.outputs = [
            n for n in shared if not (is_text(runs[n]) or holds_still(runs[n], runs[roles.site]))
        ]
        roles.inputs = [name for name in shared if name not in roles.outputs] or [
            name
            for name, column in tests.items()
            if name not in (*runs, *roles.noise.values()) and not is_label(name, column)
            if is_filled(column) and holds_still(column, tests[roles.site])
        ]
        return
    settings = [name for name in shared if is_setting(tests[name], runs[name])]
    rest = [name for name in shared if name not in settings and runs[name].notna().any()]
    # A few levels, each tested several times, were set and not measured.
    if varied := [name for name in rest if tests[name].nunique() > len(tests[name]) / 4]:
        settings, rest = settings + [name for name in rest if name not in varied], varied
    rest.sort(key=lambda name: _unevenness(runs[name]))
    found = set(_outputs_among(rest, runs, [*roles.parameters, *settings]))
    roles.outputs = [name for name in shared if name in found]
    roles.inputs = [name for name in shared if name not in found]


def _guess_curves(tests: Columns, runs: Columns | None, roles: Roles, by: list[str]) -> bool:
    """Whether they clearly are curves, in the runs too. `by` names each row's output."""
    unsure = {name: own for name, own in tests.items() if name not in roles.noise.values()}
    if not (found := find_curves(unsure, by)):
        return False
    keys, settings = keys_and_settings(found)
    outputs, parameters = list(found.outputs), dict[str, Floats]()
    if runs is not None:
        fixed = _fixed_in_a_run(runs, found.along, by)
        if not (parameters := _parameters(tests, {name: runs[name] for name in fixed})):
            return False
        # A value that is copied down a curve's rows, and that no run keeps to, was measured.
        outputs = outputs + [n for n in settings if n in runs and not is_setting(tests[n], runs[n])]
        outputs = [name for name in outputs if name in runs]
        if not set(keys) & set(runs):
            settings = [name for name in settings if name in runs]
    roles.along, roles.outputs, roles.parameters = found.along, outputs, parameters
    roles.inputs = [name for name in settings if name not in outputs]
    roles.site, roles.curve = site_and_curve(found, keys, roles.inputs, runs, by)
    return True


def _fixed_in_a_run(runs: Columns, along: str, by: list[str]) -> list[str]:
    """None are unless the runs are curves too, in rows or in lists."""
    if along not in runs:
        return []
    if runs[along].dtype.kind == "O":
        return list(runs) * bool(runs[along].str.startswith("[").any())
    own = curves_along(runs, along, [name for name in by if name in runs])
    return list(own.constant) if own else []


def _guess_rows(tests: Columns, runs: Columns | None, roles: Roles) -> None:
    if runs is None:
        _guess_alone(tests, roles)
    else:
        _guess_with_runs(tests, runs, roles)


def _guess_long(tests: Columns, runs: Columns | None, noise: dict[str, str]) -> Roles | None:
    """A column that names quantities might as well be a category. So the table must have curves or
    a column such as "value" too, unless the runs have a column for each name."""
    numbers = [n for n in tests if not (is_text(tests[n]) or n in noise.values())]
    numbers = [name for name in numbers if tests[name].notna().any()]
    plain = [name for name in numbers if is_named(_VALUE, name)]
    for value in (plain or [name for name in numbers if not is_time(name, tests[name])])[-1:]:
        for name in (name for name in tests if tests[name].dtype.kind == "O"):
            names = list(tests[name].dropna().unique())
            wide = [each for each in names if each in (runs or ()) and each not in tests]
            is_vague = (
                plain and is_named(_MAYBE_QUANTITY, name) and len(names) <= len(tests[name]) / 2
            )
            if not (wide or is_vague or is_named(_QUANTITY, name)):
                continue
            own = runs and {n: runs[n] for n in runs if n not in wide}
            own = own | {value: runs[wide[0]]} if own and runs and wide else own
            roles = Roles(noise=noise)
            if not _guess_curves(tests, own, roles, [name]) and (wide or plain):
                _guess_rows({n: tests[n] for n in tests if n != name}, own, roles)
                roles.inputs = [n for n in (*roles.inputs, *roles.outputs) if n != value]
            elif roles.outputs != [value] and not (wide or plain):
                continue
            sd = _sds(tests, noise, [value]).get(value, "")
            return replace(roles, long=Long(name, value, sd), outputs=wide or names, noise={})
    return None


def _sds(tests: Columns, found: dict[str, str], outputs: list[str]) -> dict[str, str]:
    """Those that are above zero wherever their output was measured."""
    own = {name: found.get(name, found.get("" if len(outputs) == 1 else name)) for name in outputs}
    return {n: sd for n, sd in own.items() if sd and (tests[sd][tests[n].notna()] > 0).all()}


def guess_roles(tests: Columns, runs: Columns | None) -> Roles:
    noise, spelled = sd_columns(tests), {loose(name): name for name in tests}
    if runs is not None:
        runs = {
            name if name in tests else spelled.get(loose(name), name): runs[name] for name in runs
        }
    if not (roles := _guess_long(tests, runs, noise)):
        if not _guess_curves(tests, runs, roles := Roles(noise=noise), []):
            _guess_rows(tests, runs, roles)
        sds = _sds(tests, noise, roles.outputs)
        whole = (own for own in roles.groups.values() if set(own) <= set(sds))
        roles.noise = {name: sds[name] for own in whole for name in own}
    if not roles.along:
        ordered = (n for n in roles.inputs if is_time(n, tests[n]) or is_regular(tests[n]))
        roles.maybe_along = next(ordered, None)
    used = {roles.site, roles.along, roles.curve, *roles.inputs, *roles.outputs, *roles.parameters}
    used |= {*roles.noise.values(), *(astuple(roles.long) if roles.long else ())}
    roles.unused = [name for name in tests | (runs or {}) if name not in used]
    return roles
