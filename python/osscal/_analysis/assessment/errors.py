"""The findings about the errors, in words and in tables. Each warning has the lines to add."""

import json
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from ..._study.data import StudyData, site_labels
from ..._study.packed import packed
from ..._study.positions import for_users
from ..._study.priors import to_units
from ..._study.specimens import FEWEST_LEVELS
from ..._support import Floats, Notice, counted, listed
from .drift import COLUMNS, CURVES, NEAR, ROWS, Drift
from .findings import Findings
from .outliers import Outlier
from .sizes import drifts_beside_noise
from .unused import parting_notice

TERM_COLUMNS = ["component", "term", "quantity", "q05", "median", "q95"]
OFFSET_COLUMNS = ["component", "term", "level", "mean", "sd"]
_MOST_SHOWN = 30  # offsets


def _quoted(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _name(data: StudyData, findings: Findings, block: int) -> str:
    """A group of one output needs no number."""
    name = findings.blocks[block]
    is_alone = any(
        f"{g.name}.1" == name and (g.is_curve or len(g.columns) == 1) for g in data.groups
    )
    return name.removesuffix(".1") if is_alone else name


def _only(data: StudyData, findings: Findings, blocks: Sequence[int]) -> str:
    """The line that keeps a term to these blocks' groups, if there are others."""
    groups = list(dict.fromkeys(findings.blocks[j].rpartition(".")[0] for j in blocks))
    return f" and `outputs = {_quoted(groups)}`" * (len(groups) < len(data.groups))


def _drifting(data: StudyData, findings: Findings, drifts: Sequence[Drift]) -> Notice:
    worst = max(drifts, key=lambda each: each.correlation)
    ways = {
        ROWS: "from one row of the tests to the next",
        NEAR: "between sites that lie together",
        COLUMNS: "from one column to the next",
        CURVES: "between curves at the same position",
    }
    places = (
        f"{_name(data, findings, each.block)} {ways.get(each.along, f'along {each.along}')} "
        f"({each.correlation:.2f})"
        for each in drifts
    )
    only = _only(data, findings, [each.block for each in drifts if each.along == worst.along])
    if worst.along == NEAR:
        remedy = 'Model that as a bias, with `discrepancy = "gp"`.'
    elif worst.along == CURVES and data.along:
        remedy = "The curves all miss alike, so the simulator lacks something. Mend it, or add "
        remedy += f"`[errors.shape]` with `shared_by = {_quoted(data.along.name)}`{only}."
    elif worst.along == COLUMNS:
        remedy = "Give each point a row, name its position under `along`, and add "
        remedy += "`[errors.drift]` along that."
    elif worst.along != ROWS:
        within = ", with `shared_by` naming a column that tells the series apart" * worst.is_within
        remedy = f"Add `[errors.drift]` with `along = {_quoted(worst.along)}`{only}{within}."
        curves = 0 if data.tests.curve is None else len(np.unique(data.tests.curve))
        remedy += (
            " But if the curves are of different specimens, first add `varies_by` to the "
            "parameters in which those differ: a drift would only hide that."
        ) * (curves >= FEWEST_LEVELS and not data.has_specimens)
        remedy += ' If it is the simulator that is off, set `discrepancy = "gp"`.' * (
            not data.has_bias
        )
    else:
        remedy = (
            "If they come in batches, add `[errors.batch]` with `shared_by` naming the column that "
            "tells those apart. If the errors drift with time, add `[errors.drift]` with `along` "
            "naming a column of times or row numbers."
        )
    return Notice(
        "residuals_correlated",
        f"Neighbouring residuals are correlated, which the model does not allow for: "
        f"{listed(places, 4)}. The tests then say less than they seem to, and the intervals are "
        f"too narrow. {remedy}",
    )


def _whereabouts(data: StudyData, key: int | str) -> str:
    """A row's number is no name to look up records by, so such a site gets its first inputs."""
    values = data.sites.inputs[list(site_labels(data.sites.keys)).index(key)]
    texts = [
        f"{each.name} = {each.categories[int(value)] if each.categories else f'{value:g}'}"
        for each, value in zip(data.inputs, values, strict=True)
        if each.varies and not data.site_column
    ]
    return f" with {' and '.join(texts[:2])}" * bool(texts)


def suspect_notice(
    data: StudyData, outliers: Sequence[Outlier], sizes: Mapping[int | str, float]
) -> Notice:
    """Of the `outliers`, and of further sites with these `sizes` of their residuals."""
    worst = outlying_sites(data, outliers)
    texts = {
        key: f"{z:+.1f} sd"
        for key, z in {**sizes, **{k: o.residual for k, o in worst.items()}}.items()
    }
    line = f"exclude = {_quoted(list(texts)[:1])}"
    along, positions = data.along, data.tests.position
    for key, each in reversed(worst.items()) if along and positions is not None else ():
        assert along and positions is not None
        if np.isfinite(at := positions[[each.test]]).all():
            value = packed(for_users(at, along))[1:-1]
            texts[key] += f" at {along.name} = {value}"
            name = along.name if along.name.isidentifier() else f"`{along.name}`"
            rule = f"{name} != {repr(value) if along.is_date else value}"
            texts[key] += "".join(
                f", {c.name} {c.labels[c.level[each.test]]}" for c in data.tests.levels
            )
            line = f"where = {_quoted([rule])}"
    sites = listed(f"{key}{_whereabouts(data, key)} ({text})" for key, text in texts.items())
    return Notice(
        "suspect_tests",
        f"The model cannot explain the tests at {counted(len(texts), 'site')}: {sites}. All "
        f"were kept. Check their records; to leave one out, put `{line}` at the top of the study "
        "file. If such tests are to be expected, put `noise_tails = 4` there, and they will count "
        "for little.",
    )


def outlying_sites(data: StudyData, outliers: Sequence[Outlier]) -> dict[int | str, Outlier]:
    """Each one's furthest test, the worst first."""
    keys, found = site_labels(data.sites.keys), dict[int | str, Outlier]()
    for each in sorted(outliers, key=lambda each: -abs(each.residual)):
        found.setdefault(keys[data.tests.site[each.test]], each)
    return found


def residual_notices(data: StudyData, findings: Findings) -> Iterator[Notice]:
    if (found := findings.residuals) is None:
        return
    if found.unshown.any():
        names = listed(_name(data, findings, j) for j in np.flatnonzero(found.unshown).tolist())
        chance = (
            " If a test scatters as one run does, set it to 0 there and add `[errors.chance]` with "
            "`from_runs = true`."
        )
        yield Notice(
            "noise_unknown",
            f"There are too few tests to show the noise of {names}, so the intervals come from its "
            "prior more than from them. State its sd under `[noise]`, or add tests."
            + chance
            * data.stochastic,
        )
    if len(blocks := np.flatnonzero(np.isfinite(found.scatter)).tolist()):
        ratios = (f"{found.scatter[j]:.3g} times in {_name(data, findings, j)}" for j in blocks)
        only = _only(data, findings, blocks).replace(" and", " with", 1)
        yield Notice(
            "noise_understated",
            f"The tests scatter more than the stated noise allows: {listed(ratios)}. The intervals "
            f"are too narrow. Correct `[noise]`, or add the section `[errors.extra]`{only}, so "
            "that what it lacks is estimated.",
        )
    if found.partings:
        parted = [_name(data, findings, each.block) for each in found.partings]
        yield parting_notice(data, found.partings, parted)
    if found.drifts:
        yield _drifting(data, findings, found.drifts)
    if found.outliers:
        yield suspect_notice(data, found.outliers, {})


def without_bias(data: StudyData, findings: Findings) -> str:
    """For the first screen; "" unless the bias or a drift is well above the noise."""
    if (
        (found := findings.errors) is None
        or found.unbiased is None
        or len(data.hierarchy.unused) == len(data.parameters)
    ):
        return ""
    values, moves = to_units(data.parameters, found.unbiased), found.shifts
    order = [i for i in np.argsort(-np.abs(moves), kind="stable") if i not in data.hierarchy.unused]
    each = (f"{data.parameters[i].name} = {values[i]:.4g} ({moves[i]:+.1f} sd)" for i in order)
    ratio = (
        f"{float(f'{found.bias_ratio:.2g}'):g} times"
        if found.bias_ratio < 1000
        else "far more than"
    )
    kinds = ["bias"] * data.has_bias + ["drift"] * bool(drifts_beside_noise(data))
    return (
        f"The {' with the '.join(kinds)} is {ratio} the noise, so the parameters depend on what is "
        f"assumed of it. With no {' or '.join(kinds)} the best fit would be {listed(each, 8)}."
    )


def terms_frame(findings: Findings) -> pd.DataFrame:
    sizes = findings.errors.sizes if findings.errors else ()
    rows = [(findings.blocks[s.block], s.term, s.quantity, *s.quantiles) for s in sizes]
    return pd.DataFrame(rows, columns=TERM_COLUMNS)


def offsets_frame(findings: Findings) -> pd.DataFrame:
    rows = [
        (findings.blocks[each.block], each.term, *row)
        for each in (findings.errors.offsets if findings.errors else ())
        for row in zip(each.levels, each.mean, each.sd, strict=True)
    ]
    return pd.DataFrame(rows, columns=OFFSET_COLUMNS)


def _interval(quantiles: Floats) -> str:
    low, _, high = (f"{value:.3g}" for value in quantiles)
    return "-" if low == high else f"{low} to {high}"


def errors_table(data: StudyData, findings: Findings) -> pd.DataFrame:
    """Text cells: each term, and then each level's offset."""
    assert findings.errors
    what = {"size": "sd at a typical test", "noise_tails": "degrees of freedom"}
    sizes = {(s.block, s.term): s.quantiles for s in findings.errors.sizes if s.quantity == "size"}
    cells = [
        (_name(data, findings, s.block), s.term, what.get(s.quantity, s.quantity), s.quantiles)
        for s in findings.errors.sizes
        if s.quantity != "sd" or not np.allclose(s.quantiles, sizes[s.block, s.term], 1e-6, 0)
    ]
    for each in findings.errors.offsets:
        for i in np.sort(np.argsort(-np.abs(each.mean), kind="stable")[:_MOST_SHOWN]):
            quantiles = each.mean[i] + 1.645 * each.sd[i] * np.array([-1, 0, 1])
            cells.append(
                (
                    _name(data, findings, each.block),
                    each.term,
                    f"offset of {each.levels[i]}",
                    quantiles,
                )
            )
    rows = [(*names, f"{quantiles[1]:.3g}", _interval(quantiles)) for *names, quantiles in cells]
    return pd.DataFrame(rows, columns=["output", "term", "quantity", "value", "90% interval"])


def errors_sentences(data: StudyData, findings: Findings) -> Iterator[str]:
    """The first is an overview."""
    assert findings.errors
    largest = dict[int, str]()
    for each in sorted(findings.errors.sizes, key=lambda each: each.quantiles[1]):
        largest |= {each.block: each.term} if each.quantity == "size" else {}
    named = (f"{term} in {_name(data, findings, j)}" for j, term in sorted(largest.items()))
    yield without_bias(data, findings) or f"The largest source of error: {listed(named, 6)}."
    if len(light := findings.errors.light):
        keys = dict.fromkeys(data.sites.keys[i] for i in data.tests.site[light])
        yield (
            f"The noise's heavy tails give little weight to {counted(len(light), 'test')}, at "
            f"{counted(len(keys), 'site')}: {listed(keys, 12)}."
        )
    yield (
        "An sd is in its output's units; it is a share for an output that is modelled as a "
        "logarithm, and in standardised scores for a component of several outputs."
    )
    if any(len(each.levels) > _MOST_SHOWN for each in findings.errors.offsets):
        yield f"Only the {_MOST_SHOWN} largest offsets of a term are shown; summary.json has all."
