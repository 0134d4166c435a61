"""Groups of outputs that are the points of a curve."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .._record.views import ResultView
from .._study import inputs_frame
from .._study.data import StudyData, site_labels
from .._study.wide import FEWEST_POINTS, numbered
from .._support import InputError, Ints
from .._support.arguments import chosen, is_list
from ._canvas import BLUE, DOTS, ORANGE, Sheet, calibration_of, evenly, grid_shape
from ._response import settings_text

_MOST_UNNUMBERED = 32
_MOST_PANELS, _MOST_GROUPS = 12, 6
_ALONE: dict[str, Any] = {"color": ORANGE, "lw": 1.3, "linestyle": "--"}
_TESTS: dict[str, Any] = DOTS | {"color": "black"}


def curve_groups(data: StudyData) -> dict[str, list[str]]:
    """The outputs of each group that is long and numbered, or very long."""
    groups = {each.name: [data.outputs[k] for k in each.columns] for each in data.groups}
    return {
        group: names
        for group, names in groups.items()
        if len(names) > _MOST_UNNUMBERED
        or (len(names) >= FEWEST_POINTS and numbered(names) is not None)
    }


def _spread_sites(data: StudyData, names: list[str], most: int) -> Ints:
    """From the lowest curve to the highest."""
    tests = pd.DataFrame(data.tests.y, columns=data.outputs)[names].mean(axis=1)
    order = tests.groupby(data.tests.site).mean().dropna().sort_values(kind="stable").index
    return order.to_numpy()[evenly(len(order), most)]


def curves(
    result: ResultView,
    *,
    groups: Iterable[str] | None = None,
    sites: Iterable[int | str] | None = None,
    loo: bool = False,
) -> Figure:
    """A group's outputs as one curve a site: the prediction, the simulator alone, and the tests.

    The axis is the number in which the outputs' names differ, or else their order.

    Args:
        result: From `osscal.calibrate` or `osscal.load`.
        groups: By default those of 9 or more numbered outputs, or else any; at most six.
        sites: The keys of tested sites. By default up to six, from the lowest curve to the highest.
        loo: Predict each site's tests from the other sites', not its true curve from all.

    Returns:
        A Matplotlib figure that pyplot does not hold. Its bands hold 95%.

    Raises:
        InputError: A name is unknown, or the first argument is not a result.

    Examples:
        >>> from osscal import plots
        >>> plots.curves(result, sites=[1, 6]).savefig("curves.png")
    """
    data = calibration_of(result).data
    members = {each.name: [data.outputs[k] for k in each.columns] for each in data.groups}
    default = list(curve_groups(data) or members)[:_MOST_GROUPS]
    shown = default if groups is None else chosen("groups", groups, list(members))
    keys, labels = list(data.sites.keys), site_labels(data.sites.keys)
    if sites is not None and not is_list(sites):
        raise InputError(f"sites must be a list of keys, not {sites!r}")
    asked = None if sites is None else [*map(keys.index, chosen("sites", [*map(str, sites)], keys))]
    most = min(_MOST_PANELS // len(shown), 6) or 1
    panels = [(g, i) for g in shown for i in asked or _spread_sites(data, members[g], most)]
    tables = [result.loo(bias=b) if loo else result.predict(bias=b) for b in (True, False)]
    if loo:  # a logged output's band is only roughly symmetric
        first = tables[0]
        tables[0] = first.assign(
            lower=first["mean"] - 1.96 * first["sd"], upper=first["mean"] + 1.96 * first["sd"]
        )
    has_bias, units = data.has_bias, dict(data.units)
    legend: dict[str, dict[str, Any]] = {"prediction, with 95% band": {"color": BLUE, "lw": 1.5}}
    legend |= ({"simulator alone": _ALONE} if has_bias else {}) | {"tests": _TESTS | {"ms": 3}}
    rows, columns = grid_shape(len(panels), 3 if len(panels) != 4 else 2)
    width = min(6.6 / columns, 5.6)
    sheet = Sheet((rows, columns), (width, 0.7 * width), gap=(0.75, 0.95), top=0.5, legend=legend)
    inputs = inputs_frame(data, data.sites).loc[:, np.ptp(data.sites.inputs, axis=0) > 0]
    for place, (group, site) in enumerate(panels):
        axes, numbers = sheet.panel(*divmod(place, columns)), numbered(members[group])
        x = np.arange(1.0, len(members[group]) + 1) if numbers is None else numbers
        names, x = [members[group][i] for i in x.argsort()], np.sort(x)
        own, alone = (
            each[each["site"] == labels[site]]
            .drop_duplicates("output")
            .set_index("output")
            .reindex(names)
            for each in tables
        )
        axes.fill_between(x, own["lower"], own["upper"], color=BLUE, alpha=0.2, lw=0)
        axes.plot(x, own["mean"], color=BLUE, lw=1.5, zorder=3)
        if has_bias:
            axes.plot(x, alone["mean"], zorder=3, **_ALONE)
        tests = pd.DataFrame(data.tests.y[data.tests.site == site], columns=data.outputs)[names]
        axes.plot(x, tests.to_numpy().T, ms=2.5 if len(x) < 150 else 1, **_TESTS)
        (unit, *others) = {units.get(name, "") for name in names}
        title = (
            settings_text(data, dict(inputs.iloc[site].items()))
            if 0 < len(inputs.columns) < 3
            else f"site {keys[site]}"
        )
        sheet.label(
            axes,
            x="order of the outputs" if numbers is None else f"{names[0]} to {names[-1]}",
            y=group + f" ({unit})" * bool(unit and not others),
            title=title * (len(keys) > 1),
        )
    return sheet.figure
