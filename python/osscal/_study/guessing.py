"""The likely role of each column of two tables that no study describes yet."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import stats

from .._support import Floats, InputError
from .._support.wording import loose
from .inputs import describe_inputs
from .tables import Request, read_table, site_key
from .tables.cells import limit_in, number
from .tables.read import read_header
from .tables.sources import File
from .tables.units import name_and_unit

Columns = dict[str, pd.Series]  # of floats, or of text; under the names that a study would use

_LABEL = re.compile(
    r"(.*[ .])?(site|test|point|observation|obs|case|run|sample|job|eval|index|row|id|key|no)\.?"
)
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

    @property
    def groups(self) -> dict[str, list[str]]:
        """Among many outputs, those that differ only in a number form a group."""
        found: dict[str, list[str]] = {}
        for name in self.outputs:
            stem = re.sub(r"[\W_]*\d[\d.]*\D*$", "", name) or "curve"
            found.setdefault(stem if len(self.outputs) > _LONGEST_LIST else name, []).append(name)
        return found


def read_columns(files: Sequence[File], role: str) -> Columns:
    """Every named column of the first file."""
    first = read_header(files[0], role)
    cells = [cell.lstrip("#%").strip() for cell in first.header if cell.lstrip("#%").strip()]
    if all(number(cell, first.decimal) is not None for cell in cells):
        raise InputError(f"{first.name} has no header; add a first row that names its columns")
    bare = [name_and_unit(cell)[0] or cell for cell in cells]
    names = tuple(b if bare.count(b) == 1 else cell for b, cell in zip(bare, cells, strict=True))
    sources = [{"file": each.path, "sheet": each.sheet} for each in files]
    table = read_table(sources, role, Request(labels=names, gaps=names[1:], lenient=True))
    for name, own in table.labels.items():  # limits among numbers are censored measurements
        if any(text and number(text, table.decimal) is not None for text in own.texts):
            texts = tuple(limit_in(text, table.decimal)[1] for text in own.texts)
            table = replace(table, labels={**table.labels, name: replace(own, texts=texts)})
    columns: Columns = {}
    for each in describe_inputs(table, names):
        own = table.labels[each.name]
        values = [
            text or None if each.categories else number(text, table.decimal) for text in own.texts
        ]
        columns[each.name] = pd.Series(
            np.array(values, object if each.categories else float)[own.codes]
        )
    return columns


def _is_text(column: pd.Series) -> bool:
    return column.dtype.kind != "f"


def _is_filled(column: pd.Series) -> bool:
    """Remarks are sparse. An input with a few gaps is kept, so that the study names them."""
    return bool(column.notna().mean() > 0.75)


def _holds_still(column: pd.Series, key: pd.Series) -> bool:
    return bool(column.groupby(key).nunique().max() <= 1)


def _is_label(name: str, column: pd.Series) -> bool:
    """It names its rows, and measures nothing."""
    values = column.dropna()
    if not len(values) or not (_is_text(values) or (values % 1 == 0).all()):
        return False
    is_counting = _is_text(values) or (values.diff().iloc[1:].eq(1).all() and values.iloc[0] <= 1)
    return bool(
        _LABEL.fullmatch(loose(name)) or (is_counting and values.is_unique and len(values) > 3)
    )


def _is_setting(tested: pd.Series, run: pd.Series) -> bool:
    """The runs keep to a few of the values that were tested, as far as rounding can tell."""
    if _is_text(tested) or _is_text(run):
        return True
    levels, known = run.dropna().unique(), tested.dropna().unique()
    if not 0 < len(levels) <= min(len(run) / 2, 1.5 * len(known)):
        return False
    return bool(np.isclose(levels[:, None], known, rtol=0.005).any(axis=1).mean() >= 0.8)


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


def _noise_columns(tests: Columns) -> dict[str, str]:
    spelled = {loose(name): name for name in tests}
    pairs = ((name, spelled.get(loose(f"{name} {end}"))) for name in tests for end in ("sd", "std"))
    return {name: sd for name, sd in pairs if sd}


def _guess_alone(tests: Columns, roles: Roles) -> None:
    roles.site = next((name for name in tests if _is_label(name, tests[name])), None)
    own = [n for n in tests if not _is_label(n, tests[n]) and tests[n].notna().any()]
    own = [name for name in own if name not in roles.noise.values()]
    settings = [n for n in own if _is_text(tests[n]) or tests[n].nunique() <= len(tests[n]) / 2]
    rest = [name for name in own if name not in settings]
    numeric = [name for name in own if not _is_text(tests[name])]
    if roles.site:  # tests with one key share their inputs
        roles.outputs = [n for n in numeric if not _holds_still(tests[n], tests[roles.site])]
    roles.outputs = roles.outputs or list(_outputs_among(rest, tests, settings)) or numeric[-1:]
    roles.inputs = [n for n in own if n not in roles.outputs and _is_filled(tests[n])]


def _guess_with_runs(tests: Columns, runs: Columns, roles: Roles) -> None:
    shared = [name for name in tests if name in runs and tests[name].notna().any()]
    for name, column in runs.items():
        is_quantity = not (_is_text(column) or _is_label(name, column))
        if name not in tests and is_quantity and column.nunique() > 1:
            roles.parameters[name] = column.dropna().to_numpy()
    labels = [name for name in shared if _is_label(name, tests[name])]
    for name in reversed(labels):
        tested, run = (
            {site_key(cell) for cell in t[name].dropna().unique()} for t in (tests, runs)
        )
        if len(tested & run) > len(tested) / 2 and len(run) <= len(runs[name]) / 2:
            roles.site = name
    shared = [name for name in shared if name not in labels]
    if roles.site:
        roles.outputs = [
            n for n in shared if not (_is_text(runs[n]) or _holds_still(runs[n], runs[roles.site]))
        ]
        roles.inputs = [name for name in shared if name not in roles.outputs] or [
            name
            for name, column in tests.items()
            if name not in (*runs, *roles.noise.values()) and not _is_label(name, column)
            if _is_filled(column) and _holds_still(column, tests[roles.site])
        ]
        return
    settings = [name for name in shared if _is_setting(tests[name], runs[name])]
    rest = [name for name in shared if name not in settings and runs[name].notna().any()]
    # A few levels, each tested several times, were set and not measured.
    if varied := [name for name in rest if tests[name].nunique() > len(tests[name]) / 4]:
        settings, rest = settings + [name for name in rest if name not in varied], varied
    rest.sort(key=lambda name: _unevenness(runs[name]))
    found = set(_outputs_among(rest, runs, [*roles.parameters, *settings]))
    roles.outputs = [name for name in shared if name in found]
    roles.inputs = [name for name in shared if name not in found]


def guess_roles(tests: Columns, runs: Columns | None) -> Roles:
    roles, spelled = Roles(noise=_noise_columns(tests)), {loose(name): name for name in tests}
    if runs is None:
        _guess_alone(tests, roles)
    else:
        runs = {
            name if name in tests else spelled.get(loose(name), name): runs[name] for name in runs
        }
        _guess_with_runs(tests, runs, roles)
    roles.noise = {name: sd for name, sd in roles.noise.items() if name in roles.outputs}
    used = {roles.site, *roles.inputs, *roles.outputs, *roles.parameters}
    roles.unused = [name for name in tests | (runs or {}) if name not in used]
    return roles
