"""Provide what all figures share: the layout, the style, and image grids with colour bars.

Nothing here touches pyplot or matplotlib's global settings, so drawing a report leaves a user's
own plots alone. Text is never read as mathematics, because names come from users.
"""

import io
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from pcdl.errors import PcdlError

Image = Float[np.ndarray, "row column"]

DPI = 130
IMAGE_INCHES = 1.75  # the side of a square image; other shapes get the same area
MAX_IMAGE_INCHES = 4.5
ASPECT_LIMITS = (0.05, 20.0)  # a thinner domain is stretched until it can be seen
SECTION = ", section at row "
CHART_INCHES = (3.3, 2.5)
TEXT: dict[str, Any] = {"fontsize": 9, "parse_math": False}
TICKS: dict[str, Any] = {"labelsize": 8, "length": 2.5, "width": 0.6, "pad": 2}
ROUND_STEPS = (1, 2, 5, 10)  # between ticks
# Okabe and Ito's colours, which stay distinct under colour blindness.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")


class Sheet(Figure):
    """Displays as a figure in a notebook even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=DPI)
        return buffer.getvalue()


@dataclass(frozen=True)
class Panel:
    """Holds one image. Neighbours in a row with the same `scale` share a colour bar."""

    title: str
    values: Image
    scale: ScalarMappable


class Domain(NamedTuple):
    """The extent of the images, across and down, and the names of those axes."""

    width: float = 1.0
    height: float = 1.0
    labels: tuple[str, str] = ("x", "y")
    depth: float = 1.0  # of an image whose title calls it a section
    on_map: tuple[float, ...] = ()  # the first and last easting, and the first and last northing

    def of(self, title: str) -> "Domain":
        return Domain(self.width, self.depth, ("x", "z")) if SECTION in title else self

    @property
    def aspect(self) -> float:
        return float(np.clip(self.height / self.width, *ASPECT_LIMITS))


def finite(*arrays: Any) -> Float[np.ndarray, " value"]:
    """Return all the finite values of the arrays, in one flat array."""
    values = np.concatenate([np.ravel(array) for array in arrays], dtype=float)
    return values[np.isfinite(values)]


def value_scale(*images: Image) -> ScalarMappable:
    values = finite(*images)
    low, high = (values.min(), values.max()) if values.size else (0.0, 0.0)
    margin = 0.0 if low < high else 0.1 * abs(low) or 1.0
    return _scale(Normalize(low - margin, high + margin), "viridis")


def input_scale(image: Image) -> ScalarMappable:
    """Return a colour scale for an input, logarithmic if its values are positive."""
    values = finite(image)
    if values.size and 0 < values.min() < values.max():
        return _scale(LogNorm(values.min(), values.max()), "viridis")
    return value_scale(image)


def std_scale(image: Image) -> ScalarMappable:
    return _scale(Normalize(0.0, finite(image).max(initial=0.0) or 1.0), "magma")


def error_scale(*images: Image) -> ScalarMappable:
    limit = np.abs(finite(*images)).max(initial=0.0) or 1.0
    return _scale(Normalize(-limit, limit), "RdBu_r")


def image_grid(
    rows: Sequence[Sequence[Panel | None]],
    domain: Domain,
    title: str = "",
    beside: Sequence[Panel] = (),
) -> Figure:
    """Draw rows of panels, first row on top, with any panels `beside` them on the left."""
    if not (any(rows) or beside):
        raise PcdlError("nothing to draw: give at least one field")
    width, height = IMAGE_INCHES / domain.aspect**0.5, IMAGE_INCHES * domain.aspect**0.5
    width, height = np.array([width, height]) * min(1, MAX_IMAGE_INCHES / max(width, height))
    left, count = int(bool(beside)), max(len(rows), len(beside))
    columns = left + max((sum(map(bool, row)) for row in rows), default=0)
    figure = sheet(
        columns * (max(width, 1) + 0.9), count * (height + 0.6) + 0.2 + 0.3 * bool(title)
    )
    if title:
        figure.suptitle(title, fontsize=11, parse_math=False)
    cells = figure.add_gridspec(count, columns)
    for i, panel in enumerate(beside):
        span = slice(i * count // len(beside), (i + 1) * count // len(beside))
        _draw_image(axes := figure.add_subplot(cells[span, 0]), panel, domain, width, True)
        draw_colour_bar(axes, panel.scale, width)
    for i, row in enumerate(rows):
        panels = [panel for panel in row if panel]
        for j, (panel, following) in enumerate(zip(panels, [*panels[1:], None], strict=False)):
            axes = figure.add_subplot(cells[i, left + j])
            _draw_image(axes, panel, domain, width, j == 0)
            if following is None or following.scale is not panel.scale:
                draw_colour_bar(axes, panel.scale, width)
    return figure


def chart_grid(titles: Sequence[str], columns: int, zoom: float = 1.0) -> tuple[Figure, list[Axes]]:
    """Create an empty chart for each title, in rows of at most `columns`."""
    if not titles:
        raise PcdlError("nothing to draw: give at least one series")
    columns = min(columns, len(titles))
    rows = -(-len(titles) // columns)
    figure = sheet(zoom * columns * CHART_INCHES[0], zoom * rows * CHART_INCHES[1])
    cells = figure.add_gridspec(rows, columns)
    charts = [figure.add_subplot(cells[index]) for index in range(len(titles))]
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
    legend = figure.legend(
        entries.values(),
        entries,
        loc="outside upper center",
        ncols=columns,
        frameon=False,
        fontsize=9,
    )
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
        _set_log_ticks(axes.yaxis, values.min(), values.max())


def sheet(width: float, height: float) -> Figure:
    return Sheet(figsize=(width, height), dpi=DPI, layout="constrained", facecolor="white")


def _scale(norm: Normalize, colours: str) -> ScalarMappable:
    return ScalarMappable(norm, colormaps[colours].with_extremes(bad="0.6"))


def _draw_image(axes: Axes, panel: Panel, domain: Domain, width: float, first: bool) -> None:
    domain = domain.of(panel.title)
    x0, x1, y0, y1 = domain.on_map or (0, domain.width, 0, domain.height)
    axes.imshow(
        panel.scale.to_rgba(np.ma.masked_invalid(panel.values), bytes=True),
        extent=(x0, x1, y1, y0),
        origin="upper",
        aspect=domain.aspect * abs((x1 - x0) / (y1 - y0)),
        interpolation="nearest",
    )
    if domain.on_map:  # north is up, whichever way the rows run
        axes.set(xlim=sorted((x0, x1)), ylim=sorted((y0, y1)))
    for axis, ends in ((axes.xaxis, (x0, x1)), (axes.yaxis, (y0, y1))):
        axis.set_ticks(ends, [f"{end:.{8 if domain.on_map else 4}g}" for end in ends])
    axes.tick_params(**TICKS, labelleft=first)
    axes.set_xlabel(domain.labels[0], labelpad=0 if domain.on_map else -6, **TEXT)
    axes.set_ylabel(domain.labels[1] * first, labelpad=0, **TEXT)
    # A fixed `y` spares matplotlib a slow search for anything that the title might cover.
    axes.set_title(textwrap.fill(panel.title, int(17 * max(width, 1))), y=1, pad=4, **TEXT)
    axes.spines[:].set_linewidth(0.5)


def draw_colour_bar(axes: Axes, scale: ScalarMappable, width: float) -> None:
    slot = axes.inset_axes((1 + 0.05 / width, 0, 0.08 / width, 1))
    bar = axes.figure.colorbar(
        scale, cax=slot, ticks=MaxNLocator(5, steps=ROUND_STEPS), format="%g"
    )
    if isinstance(scale.norm, LogNorm):
        _set_log_ticks(slot.yaxis, *scale.get_clim())
    bar.ax.spines[:].set_linewidth(0.5)
    slot.xaxis.set_visible(False)
    slot.tick_params(**TICKS)


def _set_log_ticks(axis: Any, low: float, high: float) -> None:
    """Set a few plainly written ticks, however many decades lie between `low` and `high`."""
    decades = np.log10(high) - np.log10(low)
    if decades < 0.8:
        axis.set_major_locator(MaxNLocator(5, steps=ROUND_STEPS))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 2 else (1,), numticks=6))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())
