"""The draws of one result."""

from collections.abc import Iterable
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from .._record.frames import starts_frame
from .._record.views import ResultView
from .._study.data import leading_names
from .._study.priors import Parameter, Prior
from .._support import Floats
from .._support.arguments import chosen
from ._canvas import (
    BLUE,
    DOTS,
    GREY,
    ORANGE,
    PALETTE,
    Legend,
    Sheet,
    calibration_of,
    evenly,
    grid_shape,
    labels_of,
    on_log_scale,
    padded,
    set_range,
)

_MOST_BY_DEFAULT = 16  # where there may be one for each specimen
_PRIOR: dict[str, Any] = {"color": "#555555", "linestyle": "--", "linewidth": 1}
_START: dict[str, Any] = DOTS | {"color": ORANGE, "markersize": 5}
_BEST: dict[str, Any] = {"color": "black", "linestyle": "none", "marker": "+", "markersize": 9}


def matrix_sheet(count: int, legend: Legend, *, both_sides: bool) -> Sheet:
    side = 3.6 if count == 1 else float(np.clip(7.5 / count, 1.05, 2.3))
    return Sheet(
        (count, count),
        (side * (1.5 if count == 1 else 1), side),
        gap=(0.12, 0.12),
        left=1.05,
        bottom=0.95,
        right=0.7 if both_sides else 0.3,
        top=0.5 if both_sides else 0.1,
        legend=legend,
    )


def matrix_panel(sheet: Sheet, names: list[str], row: int, column: int) -> Axes:
    """Only the panels at an edge have ticks: those above the diagonal, at the top and right."""
    axes, last = sheet.panel(row, column, ticks=4 if len(names) < 7 else 3), len(names) - 1
    upper = column > row
    if upper:
        axes.xaxis.tick_top()
        axes.yaxis.tick_right()
    if row != (0 if upper else last):
        axes.xaxis.set_visible(False)
    elif last:
        axes.tick_params(axis="x", labelrotation=45)
    if row == column or column != (last if upper else 0):
        axes.set_yticks([])
    x = names[column] if row == last else ""
    sheet.label(axes, x=x, y=names[row] if column == 0 and last else "")
    return axes


def _marginal(axes: Axes, parameter: Parameter, draws: Floats, prior: Prior) -> None:
    """Densities are in the coded value, so on a log scale equal areas are equal probabilities."""
    coding = parameter.coding
    u = coding.to_coded(draws)
    bins = np.linspace(max(padded(u)[0], 0), min(padded(u)[1], 1), 31)
    if parameter.integer:
        step = np.ceil((np.ptp(draws) + 1) / 30)
        bins = coding.to_coded(np.arange(draws.min() - 0.5, draws.max() + step, step))
    density = np.histogram(u, bins, density=True)[0]
    axes.stairs(density, coding.to_units(bins), fill=True, color=BLUE, alpha=0.55)
    grid = np.linspace(bins[0], bins[-1], 102)[1:-1]
    before = np.exp(parameter.log_density(grid))
    for k in (k for k in prior.joined if prior.parameters[k].name == parameter.name):
        before = stats.gaussian_kde(prior.typical[:, k])(grid)
    axes.plot(coding.to_units(grid), before, **_PRIOR)
    set_range(axes, "x", coding.to_units(bins) if parameter.integer else draws, parameter.log)
    axes.set_ylim(0, 1.1 * density.max())


def _named(result: ResultView, parameters: Iterable[str] | None) -> list[str]:
    """Any columns of the draws, and by default those that the summary has."""
    if parameters is not None:
        return chosen("parameters", parameters, list(result.draws.columns[2:-1]))
    data = result._sampled.data
    return leading_names(data)[: _MOST_BY_DEFAULT if data.has_specimens else None]


def pairs(result: ResultView, *, parameters: Iterable[str] | None = None) -> Figure:
    """Posterior draws below the diagonal, and where each start of the optimiser ended above it.

    The diagonal has each parameter's posterior and prior. The panels above it span the prior.

    Args:
        result: From `osscal.calibrate` or `osscal.load`.
        parameters: The names of those to show; by default all.

    Returns:
        A Matplotlib figure that pyplot does not hold.

    Raises:
        InputError: A name is unknown, or the first argument is not what it should be.

    Examples:
        >>> from osscal import plots
        >>> plots.pairs(result).savefig("pairs.png")
    """
    whole = calibration_of(result)
    by_name = {
        each.name: each for each in whole.data.hierarchy.described(whole.data.hierarchy.reported)
    }
    names = _named(result, parameters)
    draws = result.draws[names].to_numpy(float)
    ends = starts_frame(whole.fitted, whole.optima)[names].to_numpy()
    shown = draws[evenly(len(draws), 2000 if len(names) < 7 else 600)]
    faint = 0.3 if len(shown) > 1000 else 0.6
    ranges = np.array([[by_name[name].low, by_name[name].high] for name in names]).T
    logs = [by_name[name].log for name in names]
    legend = {"posterior": DOTS | {"color": BLUE}, "prior": _PRIOR}
    legend |= {"optimum": _START, "best optimum": _BEST}
    sheet = matrix_sheet(len(names), legend, both_sides=len(names) > 1)
    for row, column in product(range(len(names)), repeat=2):
        axes = matrix_panel(sheet, labels_of([result], names), row, column)
        x, y = ends[:, column], ends[:, row]
        if row == column:
            _marginal(axes, by_name[names[row]], draws[:, row], result._sampled.data.prior)
            if len(names) > 1:
                continue
            y = np.full(len(x), 0.03 * axes.get_ylim()[1])
            set_range(
                axes,
                "x",
                np.append(axes.get_xlim() if by_name[names[0]].integer else draws, x),
                logs[0],
            )
        elif row > column:
            axes.plot(shown[:, column], shown[:, row], color=BLUE, ms=2.5, alpha=faint, **DOTS)
        else:
            axes.set_facecolor("#f7f7f7")
        if row != column:
            spanned = draws if row > column else ranges
            set_range(axes, "x", spanned[:, column], logs[column])
            set_range(axes, "y", spanned[:, row], logs[row])
        if row <= column:
            axes.plot(x, y, alpha=0.7, **_START)
        axes.plot(x[0], y[0], **_BEST)
    return sheet.figure


def traces(result: ResultView, *, parameters: Iterable[str] | None = None) -> Figure:
    """Each chain's draws in order, for each parameter and the log posterior.

    Args:
        result: From `osscal.calibrate` or `osscal.load`.
        parameters: The names of those to show; by default all.

    Returns:
        A Matplotlib figure that pyplot does not hold.

    Raises:
        InputError: A name is unknown, or the first argument is not what it should be.

    Examples:
        >>> from osscal import plots
        >>> plots.traces(result).savefig("traces.png")
    """
    chains, length = calibration_of(result).inference.log_posterior.shape
    names = [*_named(result, parameters), "lp"]
    colours = [*PALETTE, "black", GREY]
    legend = {f"chain {i}": {"color": colours[i]} for i in range(chains) if chains <= len(colours)}
    rows, columns = grid_shape(len(names), 3)
    sheet = Sheet((rows, columns), (2.4, 1.1), gap=(0.7, 0.65), left=0.75, top=0.4, legend=legend)
    draws, shown = result.draws, evenly(length, 400)
    for place, name in enumerate(names):
        axes = sheet.panel(*divmod(place, columns))
        for chain, values in enumerate(draws[name].to_numpy().reshape(chains, length)):
            axes.plot(shown, values[shown], color=colours[chain % len(colours)], lw=0.5, alpha=0.7)
        if name in on_log_scale([result]):
            set_range(axes, "y", draws[name].to_numpy(), True)
        x = "draw" if place + columns >= len(names) else ""
        sheet.label(
            axes, x=x, title="log posterior" if name == "lp" else labels_of([result], [name])[0]
        )
    return sheet.figure
