"""Figures, panels, legends and colours.

Panels are placed by arithmetic, in inches. Matplotlib's layout engines measure every tick of every
panel, which takes several times as long as drawing them.
"""

import io
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._record.calibration import Calibration
from .._record.views import ResultView
from .._support import Floats, Ints
from .._support.arguments import instance_of
from ._text import SIZE, ShortTicks, fitted, plain, width_of

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness
BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
PALETTE = (BLUE, ORANGE, GREEN, RED, "#cc79a7", "#56b4e9")
GREY = "#999999"
DOTS: dict[str, Any] = {"linestyle": "none", "marker": "o", "markeredgewidth": 0}
LIMITS: dict[str, Any] = DOTS | {"color": "black", "ms": 4, "marker": "^", "mfc": "none"}
LIMITS["markeredgewidth"] = 0.8
ROW = 0.22  # inches for a labelled row
_LEGEND_ROW = 0.22
_STEPS = [1, 2, 2.5, 5, 10]

Legend = Mapping[str, Mapping[str, Any]]  # the properties of a line, under each label


class _NotebookFigure(Figure):
    """A notebook shows a plain Figure only after pyplot has started its backend."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure, dpi: int = 120) -> bytes:
    buffer = io.BytesIO()
    # The figure's own box, whatever the user's settings say about cropping
    figure.savefig(
        buffer, format="png", dpi=dpi, bbox_inches=figure.bbox_inches, metadata={"Software": None}
    )
    return buffer.getvalue()


def _styled(axes: Axes, *ticks: int) -> Axes:
    axes.tick_params(labelsize=SIZE - 1, length=2.5, pad=2)
    for axis, most in zip((axes.xaxis, axes.yaxis), ticks, strict=True):
        axis.set_major_locator(ticker.MaxNLocator(most, steps=_STEPS))
        axis.set_major_formatter(ShortTicks())
        axis.get_offset_text().set_fontsize(SIZE - 2)
    for spine in axes.spines.values():
        spine.set(color=GREY, linewidth=0.6)
    return axes


class Sheet:
    """A figure with a grid of places for panels, under an optional title and legend."""

    def __init__(
        self,
        shape: tuple[int, int],
        panel: tuple[float, float],
        *,
        gap: tuple[float, float] = (0.8, 0.8),
        left: float = 0.95,
        bottom: float = 0.7,
        right: float = 0.35,
        top: float = 0.2,
        legend: Legend | None = None,
        title: str = "",
    ) -> None:
        """`shape` is (rows, columns); `panel` and `gap` are (across, down)."""
        rows, columns = shape
        labels = [fitted(label, 3.2) for label in legend or ()]
        entry = width_of(labels) + 0.6
        width = left + columns * panel[0] + (columns - 1) * gap[0] + right
        width = max(width, entry + 0.2, width_of([title]) + 0.2)
        across = max(1, min(len(labels), int(width / entry)))
        title_height = 0.3 * bool(title)
        top += title_height + _LEGEND_ROW * math.ceil(len(labels) / across) + 0.1 * bool(labels)
        height = top + rows * panel[1] + (rows - 1) * gap[1] + bottom
        self.figure = _NotebookFigure(figsize=(width, height))
        self.figure.set_layout_engine("none")
        FigureCanvasAgg(self.figure)
        self._size, self._panel, self._gap = (width, height), panel, gap
        self._left, self._top = left, top
        if title:
            self.figure.text(0.5, 1 - 0.1 / height, title, ha="center", va="top", **plain(title))
        if legend:
            self._add_legend(legend.values(), labels, across, 1 - title_height / height)

    def _add_legend(
        self, styles: Iterable[Mapping[str, Any]], labels: list[str], across: int, top: float
    ) -> None:
        # Labels are set afterwards, since a legend hides those that start with an underscore.
        box = self.figure.legend(
            [Line2D([], [], **style) for style in styles],
            ["-"] * len(labels),
            loc="upper center",
            bbox_to_anchor=(0.5, top),
            ncols=across,
            frameon=False,
            fontsize=SIZE,
            columnspacing=1.2,
        )
        for text, label in zip(box.get_texts(), labels, strict=True):
            text.set(text=label, **plain(label))

    def panel(self, row: int, column: int, *, ticks: int = 4) -> Axes:
        (width, height), (across, down) = self._size, self._panel
        x = self._left + column * (across + self._gap[0])
        y = height - self._top - row * (down + self._gap[1]) - down
        axes = self.figure.add_axes((x / width, y / height, across / width, down / height))
        return _styled(axes, ticks, ticks)

    def strip(self, axes: Axes, inches: float) -> Axes:
        """In the gap under a panel, whose x axis it takes over."""
        share = inches / self._panel[1]
        axes.xaxis.set_visible(False)
        return _styled(axes.inset_axes((0, -share, 1, 0.9 * share), sharex=axes), 4, 3)

    def label(self, axes: Axes, *, x: str = "", y: str = "", title: str = "") -> None:
        across, down = self._panel[0] + self._gap[0] / 3, self._panel[1] + self._gap[1] / 3
        if x := fitted(x, across, 2):
            axes.set_xlabel(x, **plain(x))
        if y := fitted(y, down, 2):
            axes.set_ylabel(y, **plain(y))
        if title := fitted(title, across, 2):
            axes.set_title(title, y=1, pad=4, **plain(title))


def grid_shape(count: int, most_columns: int) -> tuple[int, int]:
    """As few rows as will do, evenly filled."""
    rows = math.ceil(count / most_columns)
    return rows, math.ceil(count / rows)


def name_ticks(
    axes: Axes, which: Literal["x", "y"], at: Iterable[float], labels: Sequence[str], **style: Any
) -> None:
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_ticks(list(at), labels, **(plain(*labels) | style))


def name_dates(axes: Axes) -> None:
    ticks = dates.AutoDateLocator("UTC", minticks=2, maxticks=6)  # type: ignore[no-untyped-call]
    labels = dates.ConciseDateFormatter(ticks, "UTC")  # type: ignore[no-untyped-call]
    axes.xaxis.set(major_locator=ticks, major_formatter=labels)


def name_rows(axes: Axes, labels: Sequence[str], *, shown: bool = True) -> None:
    """Row i lies at y = i, from the top."""
    axes.set_ylim(len(labels) - 0.4, -0.6)
    name_ticks(axes, "y", range(len(labels) * shown), labels if shown else [])
    axes.hlines(
        range(len(labels)), 0, 1, "#eeeeee", transform=axes.get_yaxis_transform(), zorder=0, lw=0.8
    )


def padded(values: Floats, share: float = 0.06) -> tuple[float, float]:
    """Limits around the finite values, apart even if there is only one value or none."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    margin = max(share * (high - low), 1e-9 * abs(low)) if high > low else 0.05 * abs(low) or 1.0
    return low - margin, high + margin


def set_range(axes: Axes, which: Literal["x", "y"], values: Floats, log: bool) -> None:
    """Padded limits, on a log scale if asked and if that would look any different."""
    axis = axes.xaxis if which == "x" else axes.yaxis
    if not log or not np.nanmax(values) > 8 * np.nanmin(values) > 0:
        axes.set(**{f"{which}lim": padded(values)})
        return
    has_ticks = len(axis.get_majorticklocs()) > 0
    low, high = np.exp(padded(np.log(values)))
    axes.set(**{f"{which}scale": "log"})
    axes.set(**{f"{which}lim": (low, high)})
    ticks = ticker.LogLocator(
        subs=(1,) if high > 100 * low else (1, 3), numticks=4 if high > 100 * low else 9
    )
    axis.set_major_locator(ticks if has_ticks else ticker.NullLocator())
    axis.set_major_formatter(lambda value, _: f"{value:g}".replace("e-0", "e-").replace("e+0", "e"))
    axis.set_minor_locator(ticker.NullLocator())


def on_log_scale(results: Iterable[ResultView]) -> set[str]:
    """The parameters that have one in every result that has them."""
    every = [each for result in results for each in result._sampled.data.hierarchy.unknowns]
    return {each.name for each in every} - {each.name for each in every if not each.log}


def labels_of(results: Iterable[ResultView], names: Iterable[str]) -> list[str]:
    """Each name with its unit, if one of the results gives it one."""
    studies = [result._sampled.data for result in results]
    return [max((data.labelled(name) for data in studies), key=len) for name in names]


def evenly(count: int, most: int) -> Ints:
    """Up to `most` positions among `count`, from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)


def strided(count: int, most: int) -> Ints:
    """Up to `most` positions with equal gaps, so that no two labels crowd each other."""
    return np.arange(0, count, math.ceil(count / most))


def calibration_of(result: ResultView) -> Calibration:
    instance_of("result", result, ResultView, "osscal.calibrate or osscal.load")
    return result._sampled
