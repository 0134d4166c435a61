"""An output against one input."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .._record.views import ResultView
from .._study import inputs_frame, read_site_inputs
from .._study.data import Input, StudyData
from .._study.positions import for_users
from .._support import InputError, listed
from .._support.arguments import chosen, one_of, refuse_unknown
from .._support.errors import CalibrationWarning
from ._canvas import BLUE, DOTS, LIMITS, ORANGE, Sheet, calibration_of, evenly, grid_shape
from ._predictions import name_categories, outputs_along, spread_along
from ._text import fitted

_POINTS, _MOST_PANELS = 41, 16
_ALONE: dict[str, Any] = {"color": ORANGE, "lw": 1.4, "linestyle": "--"}
_TESTS: dict[str, Any] = DOTS | {"color": "black", "ms": 4}
_ELSEWHERE: dict[str, Any] = DOTS | {"color": "#bbbbbb", "ms": 3.5}


def _central(data: StudyData, along: Input) -> dict[str, Any]:
    """The other inputs of the test that lies nearest to the middle of the tests."""
    others = inputs_frame(data, data.sites).drop(columns=along.name)
    values = data.sites.inputs[:, [each is not along for each in data.inputs]]
    gaps = np.abs(values - np.median(values, axis=0)) / (np.ptp(values, axis=0) + 1e-300)
    return {str(name): own.iloc[gaps.sum(axis=1).argmin()] for name, own in others.items()}


def settings_text(data: StudyData, values: Mapping[str, object]) -> str:
    units = dict(data.units)
    texts = {n: f"{v:.5g}" if isinstance(v, float) else str(v) for n, v in values.items()}
    return listed((f"{n} = {text} {units.get(n, '')}".rstrip() for n, text in texts.items()), 5)


def response(
    result: ResultView,
    *,
    input: str | None = None,
    outputs: Iterable[str] | None = None,
    at: Mapping[str, object] | None = None,
    level: float = 0.95,
) -> Figure:
    """Each output against one input: its prediction and band, the simulator alone, and the tests.

    Args:
        result: From `osscal.calibrate` or `osscal.load`.
        input: The one that varies, over its tested range. By default the first that does.
        outputs: By default all but curves, or 16 evenly spaced ones if there are more.
        at: Values of the other inputs. By default those of the most central test.
        level: The probability within the band, which is that of the true value.

    Returns:
        A Matplotlib figure that pyplot does not hold. Tests at other settings are grey.

    Raises:
        InputError: A name is unknown or a curve's, no input varies, or the first argument is not
            a result.

    Examples:
        >>> from osscal import plots
        >>> plots.response(result, input="height", outputs=["time"]).savefig("response.png")
    """
    data = calibration_of(result).data
    spans = np.ptp(data.sites.inputs, axis=0)
    varying = {each.name: i for i, each in enumerate(data.inputs) if spans[i]}
    if not varying:
        raise InputError("no input varies between the tests, so there is none to plot against")
    column = varying[next(iter(varying)) if input is None else one_of("input", input, [*varying])]
    along, names = data.inputs[column], chosen("outputs", outputs, data.outputs)
    curved = [name for name in names if name in outputs_along(data)]
    if curved and (outputs is not None or curved == names):
        raise InputError(f"{curved[0]!r} is a curve, with no one value a site; see plots.curves")
    names = [name for name in names if name not in curved]
    names = [names[i] for i in evenly(len(names), _MOST_PANELS)] if outputs is None else names
    held = _central(data, along)
    refuse_unknown(at or {}, held, "other input under at")
    held |= at or {}
    # Just off the tested values, at which the band would pinch to a point
    x = np.linspace(along.low, along.high, _POINTS)
    inward = np.sign(_POINTS / 2 - np.arange(_POINTS))
    x += 1e-7 * spans[column] * inward
    if along.log:
        x = np.geomspace(along.low, along.high, _POINTS) * (1 + 1e-7 * inward)
    if along.categories:
        x = np.arange(len(along.categories), dtype=float)
    grid = pd.DataFrame({along.name: along.categories or x, **held})
    if data.along and data.tests.position is not None:  # whole curves would only take time
        grid[data.along.name] = for_users(np.sort(data.tests.position), data.along)[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CalibrationWarning)  # the band shows what they would say
        tables = [result.predict(sites=grid, level=level, bias=bias) for bias in (True, False)]
    settings, there = data.sites.inputs[data.tests.site], read_site_inputs(data, grid)[0].inputs[0]
    is_here = np.delete(np.abs(settings - there) <= 0.02 * spans + 1e-6 * abs(there), column, 1)
    is_here, has_bias = is_here.all(axis=1), data.has_bias

    legend = {f"prediction, with {100 * level:g}% band": {"color": BLUE, "lw": 1.6}}
    legend |= {"simulator alone": _ALONE} if has_bias else {}
    legend |= {"tests": _TESTS} if is_here.any() else {}
    legend |= {"tests at other settings": _ELSEWHERE} if not is_here.all() else {}
    legend |= {} if data.tests.censored is None else {"limits": LIMITS}
    shown = {name: value for name, value in held.items() if name in varying or name in (at or {})}
    title = settings_text(data, shown)
    rows, columns = grid_shape(len(names), 4)
    width = min(6.8 / columns, 5.0)
    sheet = Sheet((rows, columns), (width, 0.75 * width), legend=legend, title=fitted(title, 7.2))
    for place, name in enumerate(names):
        axes, y = sheet.panel(*divmod(place, columns)), data.tests.y[:, data.outputs.index(name)]
        if data.tests.censored is not None:
            side = data.tests.censored[:, data.outputs.index(name)]
            for sign, marker in ((1, "^"), (-1, "v")):
                pointing: dict[str, Any] = LIMITS | {"marker": marker}
                axes.plot(settings[side == sign, column], y[side == sign], **pointing)
            y = np.where(side == 0, y, np.nan)
        own, alone = (table[table["output"] == name] for table in tables)
        style: dict[str, Any] = (
            {"linestyle": "none", "marker": "_", "ms": 14} if along.categories else {}
        )
        if along.categories:
            axes.vlines(x, own["lower"], own["upper"], colors=BLUE, alpha=0.25, lw=12)
        else:
            axes.fill_between(x, own["lower"], own["upper"], color=BLUE, alpha=0.2, lw=0)
        axes.plot(settings[~is_here, column], y[~is_here], zorder=1, **_ELSEWHERE)
        axes.plot(x, own["mean"], color=BLUE, lw=1.6, **style)
        if has_bias:
            axes.plot(x, alone["mean"], **_ALONE | style)
        axes.plot(settings[is_here, column], y[is_here], **_TESTS)
        spread_along(axes, along, x)
        if along.categories:
            name_categories(axes, along.categories, width)
        below = data.labelled(along.name) * (place + columns >= len(names))
        sheet.label(axes, x=below, y=data.labelled(name))
    return sheet.figure
