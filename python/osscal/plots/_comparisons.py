"""Several analyses side by side."""

from collections.abc import Iterable
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from .._record.views import ComparisonView, ResultView
from .._study.data import leading_names
from .._study.priors import to_units
from .._support import Floats, InputError
from .._support.arguments import chosen, instance_of
from ._canvas import (
    BLUE,
    DOTS,
    GREY,
    PALETTE,
    ROW,
    Sheet,
    grid_shape,
    labels_of,
    name_rows,
    on_log_scale,
    padded,
    set_range,
)
from ._density import binned_density, enclosing_level
from ._posterior import matrix_panel, matrix_sheet
from ._text import fitted, width_of

_QUANTILES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_FAMILIES = {"group": "each group alone", "output": "each output alone"}
_DASHES = ("solid", "dashed", "dotted", "dashdot")
_MARKERS = "osD^vP*X"


def _selected(comparison: ComparisonView, analyses: Iterable[str] | None) -> dict[str, ResultView]:
    instance_of("comparison", comparison, ComparisonView, "osscal.compare")
    labels = chosen("analyses", analyses, list(comparison.results))
    return {label: comparison.results[label] for label in labels}


def _parameters(results: Iterable[ResultView], wanted: Iterable[str] | None) -> list[str]:
    names = dict.fromkeys(
        name for result in results for name in leading_names(result._sampled.data)
    )
    return chosen("parameters", wanted, list(names))


def _family(label: str) -> str:
    """The level that `compare` made this analysis for, or else its own label."""
    return _FAMILIES.get(label.partition(" ")[0], label)


def _quantiles(result: ResultView) -> dict[str, Floats]:
    draws = result.draws
    names = leading_names(result._sampled.data)
    return {name: np.quantile(draws[name], _QUANTILES) for name in names}


def _draw_intervals(axes: Axes, quantiles: Floats, colours: list[str]) -> None:
    rows = np.arange(len(quantiles))
    axes.hlines(rows, quantiles[:, 0], quantiles[:, 4], colours, lw=1.3)
    axes.hlines(rows, quantiles[:, 1], quantiles[:, 3], colours, lw=4)
    axes.scatter(quantiles[:, 2], rows, s=22, c="white", edgecolors=colours, zorder=3)


def intervals(
    source: ResultView | ComparisonView,
    *,
    parameters: Iterable[str] | None = None,
    analyses: Iterable[str] | None = None,
) -> Figure:
    """Each parameter's median and central 50% and 90% intervals.

    A comparison has a row for each analysis. A result is set against its prior.

    Args:
        source: A result, or a comparison.
        parameters: The names of those to show; by default all.
        analyses: The labels of those to show; by default all.

    Returns:
        A Matplotlib figure that pyplot does not hold.

    Raises:
        InputError: A name is unknown, or the first argument is not what it should be.

    Examples:
        >>> from osscal import plots
        >>> plots.intervals(result).savefig("intervals.png")
    """
    if isinstance(source, ResultView):
        if analyses is not None:
            raise InputError("analyses applies to a comparison, not to one result; leave it out")
        own = source._sampled.data.prior
        typical = to_units(own.parameters, own.typical)
        results = {"": source}
        prior = {
            each.name: np.quantile(values, _QUANTILES)
            for each, values in zip(own.parameters, typical.T, strict=True)
        }
        h = source._sampled.data.hierarchy
        for each in h.described(h.spreads.tolist()):
            prior[each.name] = stats.halfnorm.ppf(_QUANTILES, scale=each.scale)
        prior |= {
            h.unknowns[i].name: prior[own.parameters[k].name] for k in h.unused for i in h.values[k]
        }
        rows, colours = {"prior": prior, "posterior": _quantiles(source)}, [GREY, BLUE]
    else:
        results = _selected(source, analyses)
        rows = {label: _quantiles(result) for label, result in results.items()}
        kinds = [label.partition(" ")[0] for label in rows]
        palette = ["black", *PALETTE * len(kinds)]
        colours = [palette[list(dict.fromkeys(kinds)).index(kind)] for kind in kinds]
    names, logged = _parameters(results.values(), parameters), on_log_scale(results.values())
    labels = [fitted(label, 2.4) for label in rows]
    shape = grid_shape(len(names), 4)
    legend = {
        "median": {"color": "black", "marker": "o", "mfc": "white", "ms": 5, "ls": "none"},
        "50% interval": {"color": "black", "lw": 4},
        "90% interval": {"color": "black", "lw": 1.3},
    }
    panel = (min(7.2 / shape[1], 4.8), ROW * len(rows) + 0.2)
    left = width_of(labels) + 0.3
    sheet = Sheet(shape, panel, gap=(0.35, 0.75), left=left, bottom=0.45, top=0.4, legend=legend)
    for place, name in enumerate(names):
        row, column = divmod(place, shape[1])
        axes = sheet.panel(row, column, ticks=3 if shape[1] > 2 else 5)
        quantiles = np.array([each.get(name, _QUANTILES * np.nan) for each in rows.values()])
        _draw_intervals(axes, quantiles, colours)
        name_rows(axes, labels, shown=column == 0)
        set_range(axes, "x", quantiles, name in logged)
        sheet.label(axes, title=labels_of(results.values(), [name])[0])
    return sheet.figure


def _line_styles(labels: list[str]) -> tuple[list[dict[str, Any]], dict[str, dict[str, Any]]]:
    """A style for each analysis, and the legend. Among many, the single outputs share a grey."""
    many, faint = len(labels) > len(PALETTE) + 1, _FAMILIES["output"]
    entries = [faint if many and _family(label) == faint else label for label in labels]
    legend: dict[str, dict[str, Any]] = {}
    for i, entry in enumerate(entry for entry in dict.fromkeys(entries) if entry != faint):
        turn, place = divmod(i - 1, len(PALETTE))
        legend[entry] = {"color": PALETTE[place], "ls": _DASHES[turn % 4], "lw": 1.3, "zorder": 3}
        if i == 0:
            legend[entry] = {"color": "black", "ls": "solid", "lw": 1.8, "zorder": 4}
    if faint in entries:
        legend[faint] = {"color": "#b5b5b5", "ls": "solid", "lw": 0.6, "zorder": 2}
    return [legend[entry] for entry in entries], legend


def _draw_density(axes: Axes, points: Floats, logs: list[bool], style: dict[str, Any]) -> None:
    points = np.log(points, out=points.copy(), where=logs)
    grids, mass = binned_density(points)
    shown = [np.exp(grid) if log else grid for grid, log in zip(grids, logs, strict=True)]
    if len(grids) == 1:
        axes.plot(shown[0], mass / mass.max(), **style)
        axes.set_ylim(0, 1.08)
        return
    axes.contour(
        *shown,
        mass.T,
        [enclosing_level(grids, mass, points, 0.9)],
        colors=style["color"],
        linestyles=style["ls"],
        linewidths=style["lw"],
        zorder=style["zorder"],
    )


def contours(
    comparison: ComparisonView,
    *,
    parameters: Iterable[str] | None = None,
    analyses: Iterable[str] | None = None,
) -> Figure:
    """For each pair of parameters, the contour that holds 90% of each analysis's draws.

    The diagonal has their densities, scaled to one height.

    Args:
        comparison: From `osscal.compare`.
        parameters: The names of those to show; by default all.
        analyses: The labels of those to show; by default all.

    Returns:
        A Matplotlib figure that pyplot does not hold.

    Raises:
        InputError: A name is unknown, or the first argument is not what it should be.

    Examples:
        >>> from osscal import plots
        >>> plots.contours(osscal.compare(result, priors=["uniform"])).savefig("contours.png")
    """
    results = _selected(comparison, analyses)
    names = _parameters(results.values(), parameters)
    tables = [result.draws for result in results.values()]
    values = {name: np.concatenate([own[name] for own in tables if name in own]) for name in names}
    logged = on_log_scale(results.values())
    styles, legend = _line_styles(list(results))
    sheet = matrix_sheet(len(names), legend, both_sides=False)
    for column, row in combinations_with_replacement(range(len(names)), 2):
        axes = matrix_panel(sheet, labels_of(results.values(), names), row, column)
        pair = list(dict.fromkeys([names[column], names[row]]))
        for draws, style in zip(tables, styles, strict=True):
            if all(name in draws for name in pair):
                _draw_density(
                    axes, draws[pair].to_numpy(float), [name in logged for name in pair], style
                )
        set_range(axes, "x", values[names[column]], names[column] in logged)
        if row > column:
            set_range(axes, "y", values[names[row]], names[row] in logged)
    return sheet.figure


def loo_errors(comparison: ComparisonView, *, analyses: Iterable[str] | None = None) -> Figure:
    """Each output's leave-one-out RMSE in each analysis, over that in the first that has it.

    Args:
        comparison: From `osscal.compare`.
        analyses: The labels of those to show; by default all.

    Returns:
        A Matplotlib figure that pyplot does not hold.

    Raises:
        InputError: A name is unknown, or the first argument is not what it should be.

    Examples:
        >>> from osscal import plots
        >>> plots.loo_errors(osscal.compare(result, priors=["uniform"])).savefig("loo_errors.png")
    """
    results = _selected(comparison, analyses)
    rmse = pd.DataFrame({label: each.loo_summary()["rmse"] for label, each in results.items()})
    outputs = dict.fromkeys(name for each in results.values() for name in each.study.outputs)
    rmse = rmse.reindex(list(outputs))
    ratios = rmse.div(rmse.bfill(axis=1).iloc[:, 0], axis=0).where(rmse > 0)
    first, *others = results
    legend: dict[str, dict[str, Any]] = {first: {"color": "black", "lw": 1}}
    for i, family in enumerate(dict.fromkeys(map(_family, others))):
        style = {"color": PALETTE[i % len(PALETTE)], "marker": _MARKERS[i % len(_MARKERS)]}
        legend[family] = DOTS | style | {"mfc": "none", "markeredgewidth": 1.2}
    labels = [fitted(name, 2.4) for name in outputs]
    panel = (6.0, ROW * len(labels) + 0.3)
    sheet = Sheet((1, 1), panel, left=width_of(labels) + 0.3, legend=legend)
    axes = sheet.panel(0, 0)
    axes.axvline(1, **legend[first])
    for label in others:
        axes.plot(ratios[label], range(len(labels)), **legend[_family(label)])
    low, high = np.exp(padded(np.log(np.append(ratios.to_numpy(), [0.95, 1.05]))))
    axes.set(xscale="log", xlim=(low, high))
    steps = ticker.LogLocator(subs=(1, 2, 5) if high < 1e3 * low else (1,))
    axes.xaxis.set_major_locator(steps if high > 6 * low else ticker.MaxNLocator(6))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    name_rows(axes, labels)
    sheet.label(axes, x=f"leave-one-out RMSE, relative to {first} (lower is better)")
    return sheet.figure
