"""The first screen: the verdict, and each parameter with a picture of its prior and posterior."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._analysis.assessment.assessment import Assessment
from ..._analysis.assessment.errors import without_bias
from ..._record.calibration import Calibration
from ..._record.summary import (
    SITE,
    formatted_summary,
    inherited_sentence,
    size_of,
    specimens_sentence,
)
from ..._study.priors import Parameter
from ..._support import Floats, listed
from ..._support.registry import judged
from .._canvas import BLUE
from . import markup

_BINS, _MOST_WHOLE = 40, 60


def title(whole: Calibration) -> str:
    groups = listed((group.name for group in whole.data.groups), 4)
    return whole.data.title or f"Calibration against tests of {groups}"


def _steps(edges: Floats, heights: Floats) -> str:
    """An SVG path over [0, 1000] × [0, 100], whose y runs downwards."""
    pairs = zip(1000 * edges[1:], 100 - 98 * heights, strict=True)
    return f"M{1000 * edges[0]:.1f} 100" + "".join(f"V{y:.1f}H{x:.1f}" for x, y in pairs) + "V100"


def _picture(parameter: Parameter, u: Floats, prior: Floats | None) -> markup.Html:
    """Over the whole range, from coded draws. `prior` has draws of it, if constraints shape it."""
    coding, low, high = parameter.coding, u.min(), u.max()
    everywhere = np.linspace(0, 1, _BINS + 1)
    margin = max(0.004 - (high - low), 0) / 2  # the sharpest posterior still shows
    edges = np.linspace(
        max(low - margin, 0), min(high + margin, 1), 2 + int(min(400 * (high - low), _BINS))
    )
    if parameter.integer and parameter.high - parameter.low < _MOST_WHOLE:
        edges = everywhere = coding.to_coded(np.arange(parameter.low - 0.5, parameter.high + 1))
    after = np.histogram(u, edges, density=True)[0]
    middles = (everywhere[1:] + everywhere[:-1]) / 2
    before = np.exp(parameter.log_density(middles))
    if prior is not None:
        before = np.histogram(prior, everywhere, density=True)[0]
    # Beside a far sharper posterior the prior would vanish, so it keeps a third of the height.
    top = max(after.max(), before.max())
    outline = _steps(everywhere, before / min(top, 3 * before.max()))
    digits = 5 if parameter.width > 0.01 * abs(parameter.low) else 12
    return markup.Html(
        '<div class="spark"><svg viewBox="0 0 1000 100" preserveAspectRatio="none" role="img" '
        f'aria-label="prior and posterior"><path d="{outline}" fill="#d9d9d9"/>'
        f'<path d="{_steps(edges, after / top)}" fill="{BLUE}" fill-opacity=".75"/></svg>'
        f"<span>{parameter.low:.{digits}g}</span><span>{'log scale, ' * parameter.log}"
        f"{parameter.high:.{digits}g}</span></div>"
    )


def first_screen(whole: Calibration, assessment: Assessment) -> Iterator[str]:
    data, cells, verdict = whole.data, formatted_summary(whole), judged(assessment.warnings)
    made = f"Calibrated on {whole.date}: " if whole.date else ""
    codes = "synthetic_tests", "rows_excluded"
    about_tests = [each.message for each in assessment.warnings if each.code in codes]
    said = [f"{made}{size_of(data)} of the simulator. {SITE}", *about_tests]
    yield markup.paragraph(" ".join(said), "aside")
    yield markup.paragraph(verdict.sentence, f"verdict {verdict.level}")
    h, typical = data.hierarchy, data.prior.typical
    priors = [
        typical[:, k] if (data.constraints or k in h.prior.joined) and k < h.p else None
        for k in h.leading
    ]
    draws = whole.inference.pooled[:, h.leading].clip(0, 1).T
    columns = {
        "parameter": cells.index,
        "prior (grey) and posterior (blue)": pd.Series(
            map(_picture, h.described(h.leading), draws, priors), cells.index, object
        ),
        "mean": cells["mean"],
        "sd": cells["sd"],
        "90% interval": cells["5%"] + " to " + cells["95%"],
        "most probable": cells["most probable"],
    }
    yield markup.table(pd.DataFrame(columns), is_open=True)
    for sentence in filter(
        None,
        (specimens_sentence(data), inherited_sentence(data), without_bias(data, whole.findings)),
    ):
        yield markup.paragraph(sentence)
    yield markup.paragraph(
        "The prior is what was assumed of a parameter before the tests, over its allowed range, "
        "and the posterior is what is known after them. If the model holds, each parameter lies "
        "in its interval with a probability of 90%."
        + " Where the simulator is off in a way that a parameter can imitate, that parameter "
        "absorbs it: predictions stay good, but its value may not be the physical one. "
        "`osscal compare` shows how far the values depend on such assumptions." * (data.has_bias),
        "aside",
    )
