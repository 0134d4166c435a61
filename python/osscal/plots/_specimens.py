"""Each specimen's value against the population."""

from collections.abc import Iterable

import numpy as np
from matplotlib.figure import Figure

from .._record.views import ResultView
from .._support import InputError
from .._support.arguments import chosen
from ._canvas import BLUE, DOTS, GREY, ORANGE, Sheet, calibration_of, name_rows, set_range

_MOST_NAMED, _ACROSS = 40, 3  # levels; and panels in a row
_LEVELS = (0.05, 0.5, 0.95)


def specimens(result: ResultView, *, parameters: Iterable[str] | None = None) -> Figure:
    """Each level's median and 90% interval, against those of a new specimen and of the centre.

    Levels are in the order of their medians. Their names are shown if there are up to 40.

    Args:
        result: From `osscal.calibrate` or `osscal.load`.
        parameters: The names of those to show; by default all that have `varies_by`.

    Returns:
        A Matplotlib figure that pyplot does not hold.

    Raises:
        InputError: A name is unknown, no parameter varies, or the first argument is not a result.

    Examples:
        >>> from osscal import plots
        >>> varying = {"g": {"range": [5, 15], "varies_by": "height"}}
        >>> known = {"noise": {"time": 0.01, "speed": 0.1}, "discrepancy": "none"}
        >>> plan = osscal.Study(**settings | {"parameters": varying}, **known)
        >>> each = osscal.run(plan, fall, draws=400)
        >>> plots.specimens(each).savefig("specimens.png")
    """
    whole = calibration_of(result)
    data, h, draws = whole.data, whole.data.hierarchy, whole.inference.pooled
    if not (varying := {data.parameters[k].name: k for k in h.values}):
        raise InputError("no parameter varies between specimens; give one a `varies_by`")
    shown = [varying[name] for name in chosen("parameters", parameters, list(varying))]
    legend = {
        "a specimen, with 90% interval": {"color": BLUE, "marker": "o", "ms": 3},
        "90% of new specimens": {"color": GREY, "alpha": 0.3, "lw": 8},
    }
    if any(k in h.pooled for k in shown):
        legend["centre, with 90% interval"] = {"color": ORANGE, "alpha": 0.4, "lw": 8}
    rows, columns = -(-len(shown) // _ACROSS), min(len(shown), _ACROSS)
    height = float(np.clip(0.16 * max(len(h.values[k]) for k in shown), 1.6, 0.16 * _MOST_NAMED))
    size = min(6.6 / columns - 0.6, 4.5), height if height < 0.16 * _MOST_NAMED else 4.0
    sheet = Sheet((rows, columns), size, gap=(1.2, 0.8), left=1.2, legend=legend)
    for place, k in enumerate(shown):
        axes, each, column = (
            sheet.panel(*divmod(place, columns)),
            data.parameters[k],
            h.columns[h.column[k]],
        )
        low, middle, high = each.to_units(np.quantile(draws[:, h.values[k]], _LEVELS, axis=0))
        new = h.new_values(k, draws, np.random.default_rng(0).random((len(draws), 4)))
        ends = each.to_units(np.quantile(new, _LEVELS))[::2]
        axes.axvspan(*ends, color=GREY, alpha=0.3, lw=0)
        if k in h.pooled:
            centre = each.to_units(np.quantile(draws[:, k], _LEVELS))[::2]
            axes.axvspan(*centre, color=ORANGE, alpha=0.4, lw=0)
        order = middle.argsort(kind="stable")
        axes.hlines(range(len(order)), low[order], high[order], colors=BLUE, lw=1.2)
        axes.plot(middle[order], range(len(order)), color=BLUE, ms=3, **DOTS)
        set_range(axes, "x", np.concatenate([low, high, ends]), each.log)
        name_rows(axes, [column.labels[i] for i in order], shown=len(order) <= _MOST_NAMED)
        sheet.label(axes, x=data.labelled(each.name), y=column.name)
    return sheet.figure
