"""The findings in plain words. Each topic has an overview, which is always said, and warnings."""

import textwrap
from collections.abc import Iterable
from itertools import compress

import numpy as np
import pandas as pd

from ..._study.data import StudyData
from ..._study.priors import Parameter, to_units
from ..._support import Floats, Mask, Notice, counted, listed
from .beyond import Beyond
from .conflict import LEVEL, Agreement
from .dropped import CLEARLY
from .errors import residual_notices
from .findings import Findings
from .learning import FEWEST_EFFECTIVE_DRAWS, Learning
from .share import LARGEST_ERROR, SurrogateShare
from .sobol import Sensitivity

WIDTH = 100
_NO_EFFECT = 1e-4  # a total Sobol index that a surrogate's own error can give
HIDING = (
    "Outliers pull the fit and inflate the noise, so they can hide one another under the limit. "
    "The last column has their residuals against the other tests alone."
)


def bullets(lines: Iterable[str]) -> list[str]:
    return [
        textwrap.fill(line, WIDTH, initial_indent="- ", subsequent_indent="  ") for line in lines
    ]


def percent(share: float) -> str:
    if np.isnan(share):
        return "-"
    return "under 0.1%" if share < 0.001 else f"{share:.{1 if share < 0.095 else 0}%}"


def chance(p_value: float) -> str:
    """How often chance alone would give as much."""
    if p_value > 0.5:
        return "more often than not"
    if p_value < 1e-6:
        return "under once in a million"
    return f"once in {float(f'{1 / p_value:.2g}'):,.0f}"


def place(data: StudyData, u: Floats, shown: Mask | bool = True) -> str:
    pairs, units = zip(data.parameters, to_units(data.parameters, u), strict=True), dict(data.units)
    texts = [f"{p.name} = {_in_range(value, p)} {units.get(p.name, '')}" for p, value in pairs]
    return listed(map(str.rstrip, compress(texts, np.broadcast_to(shown, len(texts)))), 6)


def own_optimum(data: StudyData, findings: Findings, group: int) -> str:
    """Of a parameter that the group does not depend on, it would only repeat the prior."""
    matters = findings.sensitivity.total[group] > _NO_EFFECT
    return place(data, findings.agreement.optima[group], matters) if matters.any() else "any values"


def _in_range(value: float, parameter: Parameter) -> str:
    """To about a thousandth of the range, however far that lies from zero."""
    digits = 3 + int(np.log10(max(abs(value) / parameter.width, 1.0)))
    return f"{value:.0f}" if parameter.integer else f"{value:.{digits}g}"


def learning_overview(data: StudyData, learning: Learning) -> str:
    pairs = zip(data.parameters, learning.sd_ratio, strict=True)
    ratios = listed((f"{each.name} {percent(ratio)}" for each, ratio in pairs), 15)
    text = f"The posterior's sd as a share of the prior's: {ratios}."
    if learning.judged:
        return text
    return f"{text} With under {FEWEST_EFFECTIVE_DRAWS} effective draws its shape is not judged."


def _uninformed(data: StudyData, learning: Learning) -> str:
    def described(i: int) -> str:
        tied = ", though it is tied to other parameters" if learning.tied[i] > 0.4 else ""
        ratio = percent(learning.sd_ratio[i])
        return f"{data.parameters[i].name} (its sd is {ratio} of the prior's{tied})"

    names = listed(map(described, np.flatnonzero(learning.uninformed).tolist()), 15)
    return f"The tests do not inform {names}: such an interval mostly repeats the prior."


def _ridges(data: StudyData, learning: Learning) -> str:
    pairs = []
    for ridge in learning.ridges:
        curved = ridge.strength > abs(ridge.correlation) + 0.1
        number = f"correlation {ridge.correlation:.2f}"
        number += f", or {ridge.strength:.2f} along a curve" * curved
        first, second = (data.parameters[i].name for i in (ridge.first, ridge.second))
        pairs.append(f"{first} with {second} ({number})")
    return (
        f"The posterior has {counted(len(pairs), 'ridge')}, along which two parameters are known "
        f"only in combination: {listed(pairs, 8)}. Use the draws of a pair together, not their "
        "separate intervals."
    )


def _piles(data: StudyData, learning: Learning) -> str:
    piles = []
    for pile in learning.piles:
        each = data.hierarchy.unknowns[pile.parameter]
        side = f"upper bound, {each.high:.10g}" if pile.upper else f"lower bound, {each.low:.10g}"
        reach = percent(pile.reach)
        piles.append(f"{each.name} on its {side} (90% of the draws within {reach} of the range)")
    piles[15:] = [f"and {len(piles) - 15} more"] * (len(piles) > 15)
    return (
        f"The posterior is piled on a bound: {'; '.join(piles)}. The tests may favour a value "
        "beyond it: if one is possible, widen the range and add runs there."
    )


def _modes(data: StudyData, learning: Learning) -> str:
    pairs = zip(learning.mode_shares, learning.mode_centres, strict=True)
    modes = [f"{percent(share)} of the draws near {place(data, u)}" for share, u in pairs]
    return (
        f"The posterior has {len(modes)} separate peaks: {'; '.join(modes)}. A mean may lie "
        "between them, where the fit is poor, so use the draws."
    )


def learning_notices(data: StudyData, learning: Learning) -> list[Notice]:
    notices = []
    if learning.uninformed.any():
        notices.append(Notice("parameters_uninformed", _uninformed(data, learning)))
    if learning.ridges:
        notices.append(Notice("parameters_confounded", _ridges(data, learning)))
    if learning.piles:
        notices.append(Notice("posterior_on_bound", _piles(data, learning)))
    if len(learning.mode_shares) > 1:
        notices.append(Notice("separate_modes", _modes(data, learning)))
    return notices


def sensitivity_overview(data: StudyData, sensitivity: Sensitivity) -> str:
    drivers = [
        f"{group.name} by {data.parameters[total.argmax()].name} ({percent(total.max())})"
        if np.isfinite(total).all()
        else f"{group.name} by none (its variance is 0)"
        for group, total in zip(data.groups, sensitivity.total, strict=True)
    ]
    return f"What moves each group most, with its total Sobol index: {listed(drivers, 6)}."


def idle_parameters(data: StudyData, sensitivity: Sensitivity) -> list[str]:
    most = np.nan_to_num(sensitivity.total).max(axis=0)
    idle = [each.name for each, total in zip(data.parameters, most, strict=True) if total < 0.01]
    return [f"No group owes even 1% of its variance to {listed(idle, 15)}."] if idle else []


def agreement_overview(data: StudyData, agreement: Agreement) -> str:
    if len(data.groups) == 1:
        return "There is only 1 group of outputs, so there is none to disagree with it."
    if data.has_specimens:
        return "Groups of outputs are not compared where parameters vary between specimens."
    compared = int(np.isfinite(agreement.statistic).sum())
    if not compared:
        tests, sites = counted(len(data.tests.row), "test"), counted(len(data.sites.keys), "site")
        return f"The groups cannot be compared on {tests} at {sites}."
    furthest = int(np.nanargmax(agreement.statistic))
    verdict = "do not all agree" if agreement.conflicts.any() else "show no conflict"
    which = "theirs" if compared == 2 else f"the largest, that of {data.groups[furthest].name},"
    return (
        f"The {compared} groups compared {verdict} on the parameters. A difference like {which} "
        f"arises by chance {chance(agreement.p_value[furthest])}; one rarer than {chance(LEVEL)} "
        "is a conflict."
    )


def agreement_notices(data: StudyData, findings: Findings) -> list[Notice]:
    agreement = findings.agreement
    stray = [
        f"{data.groups[g].name} alone favours {own_optimum(data, findings, g)}"
        for g in np.argsort(-agreement.statistic, kind="stable")
        if agreement.conflicts[g]
    ]
    more = f"; and {len(stray) - 4} more" * (len(stray) > 4)
    message = (
        f"The groups disagree on the parameters: {'; '.join(stray[:4])}{more}. The joint "
        "posterior is a compromise, and may be too narrow. Check those outputs, and compare the "
        "groups with `osscal compare`."
    )
    return [Notice("groups_conflict", message)] if stray else []


def share_overview(data: StudyData, share: SurrogateShare) -> str:
    largest = [i for i in np.argsort(-share.by_site, kind="stable") if share.by_site[i] >= 0][:3]
    sites = ", ".join(f"{data.sites.keys[i]} ({percent(share.by_site[i])})" for i in largest)
    worth_naming = len(largest) > 1 and share.by_site[largest[0]] > 0.01
    where = f", most at sites {sites}" if worth_naming else ""
    verdict = "are needed" if share.matters else "would change little"
    if not share.matters and any(notice.code == "few_runs" for notice in data.notices):
        verdict = "may still be needed, since so few cannot show their own error"
    added = f"cause {percent(share.overall)} of the uncertainty at a site{where}"
    if share.errors is None:
        return f"The surrogates {added}: more runs {verdict}."
    return (
        f"More runs {verdict}. The surrogates, which stand in for the simulator, have an error "
        f"score of {share.error:.2g}: it measures their effect on the answer, and matters from "
        f"{LARGEST_ERROR}. They {added}."
    )


def share_notices(data: StudyData, share: SurrogateShare) -> list[Notice]:
    worst = int((share.by_group if share.errors is None else share.errors).argmax())
    size = f"is {percent(share.by_group[worst])} of the uncertainty in"
    if share.errors is not None:
        size = f"scores {share.error:.2g}, where {LARGEST_ERROR} is too much, most in"
    message = (
        f"The surrogates' own error {size} {data.groups[worst].name}, so the posterior may be "
        "wrong, and not only less sharp than it could be. Run the design that `osscal followup` "
        "or `result.follow_up()` makes, add it to the runs, and calibrate again."
    )
    return [Notice("more_runs_needed", message)] if share.matters else []


def beyond_notices(data: StudyData, beyond: Beyond | None) -> list[Notice]:
    if beyond is None:
        return []
    ends = to_units(data.parameters, beyond.ends)
    spans = (
        f"{each.name} from {_in_range(low, each)} to {_in_range(high, each)}"
        for i, (each, low, high) in enumerate(zip(data.parameters, *ends, strict=True))
        if i in beyond.parameters
    )
    cause = "the runs failed" if beyond.failed else "no run was made"
    remedy = (
        "Mend the simulator there"
        if beyond.failed
        else "Add runs there, as `osscal followup` plans them"
    )
    message = (
        f"{percent(beyond.share)} of the posterior lies where {cause}: {listed(spans, 6)}. The "
        f"surrogates only guess there, so the answer may be far off. {remedy}; or, if those values "
        "are impossible, rule them out with the ranges or `constraints`."
    )
    return [Notice("posterior_beyond_runs", message)]


def dropped_notices(data: StudyData, sharpening: Floats | None) -> list[Notice]:
    if sharpening is None or not sharpening.min() < CLEARLY:
        return []
    gains = (
        f"those of {group.name} would cut the sd of {data.parameters[own.argmin()].name} to about "
        f"{percent(own.min())} of what it is"
        for group, own in zip(data.groups, sharpening, strict=True)
        if own.min() < CLEARLY
    )
    remedy = "Raise `components`" if data.auto_components else 'Set `components = "auto"`'
    message = (
        f"Components left out of the calibration inform the parameters: {listed(gains, 3)}. "
        f"A ridge or a wide interval may come from that alone. {remedy}."
    )
    return [Notice("components_dropped", message)]


def finding_notices(data: StudyData, findings: Findings) -> tuple[Notice, ...]:
    return (
        *beyond_notices(data, findings.beyond),
        *findings.notices,
        *residual_notices(data, findings),
        *agreement_notices(data, findings),
        *dropped_notices(data, findings.sharpening),
        *learning_notices(data, findings.learning),
        *share_notices(data, findings.share),
    )


def suspects_overview(scores: pd.DataFrame, of_points: bool) -> str:
    if scores.empty:
        return "No test can be predicted from the others, so 0 were checked."
    worst, count = scores.iloc[0], int(scores["suspect"].sum())
    found = f"Tests that the model cannot explain were found at {count} of "
    found += f"{counted(len(scores), 'site')}."
    if count and worst["score"] <= worst["limit"]:
        return (
            f"{found} They stand out against the rest of the fit, and not when they are left out."
        )
    if not count and worst["score"] > worst["limit"]:
        return (
            f"No single test stands out from the fit. But site {worst['site']} is predicted poorly "
            f"when it is left out, with a squared standardised residual of {worst['score']:.1f}, "
            "where 1 is usual: the model may lack an effect."
        )
    whose = (
        f"point, at site {worst['site']}, has a"
        if of_points
        else f"site {worst['site']}, has a mean"
    )
    return (
        f"{found} The worst{',' * (not of_points)} {whose} squared "
        f"standardised residual of {worst['score']:.1f}, where 1 is usual and the limit is "
        f"{worst['limit']:.1f}."
    )
