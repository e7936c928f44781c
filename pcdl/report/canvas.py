"""Provide what all figures share: the sheet, the style, and grids of empty charts.

Nothing here touches pyplot or matplotlib's global settings, so drawing a report leaves a user's
own plots alone. Text is never read as mathematics, because names come from users.
"""

import io
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from pcdl.errors import PcdlError

DPI = 130
CHART_INCHES = (3.3, 2.5)
TEXT: dict[str, Any] = {"fontsize": 9, "parse_math": False}
TICKS: dict[str, Any] = {"labelsize": 8, "length": 2.5, "width": 0.6, "pad": 2}
LEGEND: dict[str, Any] = {"loc": "outside upper center", "frameon": False, "fontsize": 9}
ROUND_STEPS = (1, 2, 5, 10)  # between ticks
# Okabe and Ito's colours, which stay distinct under colour blindness.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")


class Sheet(Figure):
    """A figure that displays in a notebook even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=DPI)
        return buffer.getvalue()


def finite(*arrays: Any) -> Float[np.ndarray, " value"]:
    """Return all the finite values of the arrays, in one flat array."""
    values = np.concatenate([np.ravel(array) for array in arrays], dtype=float)
    return values[np.isfinite(values)]


def can_draw(text: str) -> bool:
    """Return whether the figures' font has every character of `text`."""
    font = get_font(findfont(FontProperties()))
    return all(font.get_char_index(ord(character)) for character in text)


def chart_grid(titles: Sequence[str], columns: int, zoom: float = 1.0) -> tuple[Figure, list[Axes]]:
    """Create an empty chart for each title, in rows of at most `columns`."""
    if not titles:
        raise PcdlError("nothing to draw: give at least one series")
    columns = min(columns, len(titles))
    rows = math.ceil(len(titles) / columns)
    figure = sheet(zoom * columns * CHART_INCHES[0], zoom * rows * CHART_INCHES[1])
    charts = [figure.add_subplot(rows, columns, 1 + index) for index in range(len(titles))]
    for axes, title in zip(charts, titles, strict=True):
        axes.set_title(textwrap.fill(title, 40), y=1, **TEXT)
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(**TICKS)
        axes.locator_params(nbins=5)
        axes.grid(color="0.92", linewidth=0.6)
        axes.set_axisbelow(True)
    return figure, charts


def label_axes(axes: Axes, x: str, y: str = "") -> None:
    axes.set_xlabel(x, **TEXT)
    axes.set_ylabel(y, **TEXT)


def add_legend(figure: Figure, entries: Mapping[str, Any], columns: int = 3) -> None:
    """Add one legend above the charts, where it can cover no data."""
    legend = figure.legend(entries.values(), entries, ncols=columns, **LEGEND)
    for text in legend.get_texts():
        text.set_parse_math(False)


def line_style(index: int) -> dict[str, Any]:
    """Return a series' colour and dashes. Dashes alternate, so that coinciding lines both show."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": "--" if index % 2 else "-"}


def scale_y(axes: Axes, values: Any) -> None:
    """Use a log scale if all the finite values are positive."""
    values = finite(values)
    if values.size and values.min() > 0:
        axes.set_yscale("log")
        set_log_ticks(axes.yaxis, values.min(), values.max())


def sheet(width: float, height: float) -> Figure:
    return Sheet(figsize=(width, height), dpi=DPI, layout="constrained", facecolor="white")


def set_log_ticks(axis: Any, low: float, high: float) -> None:
    """Set a few plainly written ticks, however many decades lie between `low` and `high`."""
    decades = np.log10(high) - np.log10(low)
    if decades < 0.8:
        axis.set_major_locator(MaxNLocator(5, steps=ROUND_STEPS))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 2 else (1,), numticks=6))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())
