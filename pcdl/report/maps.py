"""Draw fields as maps: in the domain's coordinates and proportions, with wells and sensors."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from pcdl.grid.boundary import X, Y, Z
from pcdl.grid.grid import Grid
from pcdl.report import canvas
from pcdl.report.canvas import Panel

MAP_INCHES = 2.3  # the side of a square map; other shapes get the same area
MAX_WIDTH_INCHES = 10
LEFT, BELOW, ABOVE, LEGEND, GAP, BAR_GAP = 0.7, 0.45, 0.4, 0.25, 0.3, 0.8  # margins, in inches
ASPECT_LIMITS = (0.05, 8.0)  # a thinner domain is stretched, and its axes say so
MAX_LAYERS, MAX_LABELLED_WELLS = 4, 24
MARKERS = "osDP*Xh"


@dataclass(frozen=True)
class Marks:
    """Holds what is marked on every map: sensors by what they observe, and wells by name."""

    sensors: Mapping[str, Float[np.ndarray, "point axis"]]
    wells: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)


def moments(name: str, mean: np.ndarray, std: np.ndarray) -> list[Panel]:
    return [
        Panel(f"{name}: mean", mean, canvas.value_scale(mean)),
        Panel(f"{name}: standard deviation", std, canvas.std_scale(std)),
    ]


def on_one_scale(fields: Mapping[str, np.ndarray]) -> list[Panel]:
    scale = canvas.value_scale(*fields.values())
    return [Panel(title, values, scale) for title, values in fields.items()]


def draw(
    rows: Sequence[Sequence[Panel]], grid: Grid, marks: Marks, most: int = MAX_LAYERS
) -> Figure:
    """Draw rows of fields. In a volume, each row is repeated for at most `most` layers."""
    true_aspect = grid.extent(Y) / grid.extent(X)
    aspect = float(np.clip(true_aspect, *ASPECT_LIMITS))
    width, height = MAP_INCHES / aspect**0.5, MAP_INCHES * aspect**0.5
    columns = min(max(map(len, rows)), max(1, int(MAX_WIDTH_INCHES / width)))
    lines = [
        (row[start : start + columns], layer)
        for row in rows
        for layer in _layers(grid, marks, most)
        for start in range(0, len(row), columns)
    ]
    # Matplotlib's own layout lets the labels of axes with a fixed aspect overlap.
    gap = BAR_GAP if any(len({id(x.scale) for x in row}) > 1 for row in rows) else GAP
    left = LEFT + 0.2 * bool(grid.georeference)  # for long northings
    across, down = width + gap, height + ABOVE + BELOW
    size = np.array([left + columns * across - gap + BAR_GAP, len(lines) * down + LEGEND])
    entries: dict[str, Any] = {}
    figure = canvas.sheet(*size)
    figure.set_layout_engine(None)
    for i, (row, layer) in enumerate(lines):
        for j, (panel, following) in enumerate(zip(row, [*row[1:], None], strict=True)):
            corner = left + j * across, BELOW + (len(lines) - 1 - i) * down
            axes = figure.add_axes(tuple([*corner, width, height] / np.tile(size, 2)))
            _draw_field(axes, panel, grid, layer, width)
            axes.set_aspect(aspect / true_aspect * _unit(grid, X) / _unit(grid, Y))
            stretched = "" if aspect == true_aspect else " (not to scale)"
            x, y = ("easting", "northing") if grid.georeference else ("x", "y")
            canvas.label_axes(axes, f"{x}{stretched}", y * (j == 0))
            axes.tick_params(labelleft=j == 0)
            entries |= _draw_sensors(axes, marks, grid, layer) | _draw_wells(
                axes, marks, grid, layer
            )
            if following is None or following.scale is not panel.scale:
                canvas.draw_colour_bar(axes, panel.scale, width)
    if entries:
        canvas.add_legend(figure, entries, columns=2 * columns + 1)
    return figure


def _layers(grid: Grid, marks: Marks, most: int) -> Sequence[int | None]:
    """Choose the layers with the most sensors, and then others from the top to the bottom."""
    if not grid.layers:
        return [None]
    found = [layer for x in marks.sensors.values() for layer in _layer_of(x, grid)]
    counts = np.bincount(np.array(found, int), minlength=grid.layers)
    observed = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    spaced = np.linspace(0, grid.layers - 1, most).round().astype(int)
    return sorted(list(dict.fromkeys([*observed.tolist(), *spaced.tolist()]))[:most])


def _layer_of(points: Float[np.ndarray, "point 3"], grid: Grid) -> np.ndarray:
    return np.searchsorted(_edges(grid, Z)[1:-1], points[:, 2], "right")


def _edges(grid: Grid, axis: int) -> Float[np.ndarray, " edge"]:
    return np.append(0.0, np.cumsum(grid.lengths(axis)))


def _unit(grid: Grid, axis: int) -> float:
    """Return the length on the map of one of the grid's units."""
    return float(np.ptp(grid.on_map(axis, [0.0, 1.0])))


def _draw_field(axes: Axes, panel: Panel, grid: Grid, layer: int | None, width: float) -> None:
    values, title = np.where(grid.active_mask, panel.values, np.nan), panel.title
    if layer is not None:
        values, title = (
            values[layer],
            f"{title}, layer {layer} (z = {grid.on_map(Z, grid.positions(Z)[layer]):.4g})",
        )
    scale: Any = panel.scale
    x, y = (grid.on_map(axis, _edges(grid, axis)) for axis in (X, Y))
    values = np.ma.masked_invalid(values)[
        :: 1 if y[0] < y[-1] else -1, :: 1 if x[0] < x[-1] else -1
    ]
    x, y = np.sort(x), np.sort(y)
    axes.pcolorfast(x, y, values, norm=scale.norm, cmap=scale.cmap)
    # North is on top, or else the boundary "top".
    axes.set(xlim=x[[0, -1]], ylim=y[[0, -1] if grid.georeference else [-1, 0]])
    if grid.georeference:
        axes.ticklabel_format(style="plain", useOffset=False)
    axes.set_title(textwrap.fill(title, max(12, int(15 * width))), y=1, pad=4, **canvas.TEXT)
    axes.tick_params(**canvas.TICKS)
    axes.locator_params(nbins="auto", steps=canvas.ROUND_STEPS)
    if grid.georeference:  # its labels are long
        axes.locator_params("x", nbins=max(1, int(1.5 * width)))
    axes.spines[:].set_linewidth(0.5)


def _draw_sensors(axes: Axes, marks: Marks, grid: Grid, layer: int | None) -> dict[str, Any]:
    entries = {}
    for number, (name, points) in enumerate(marks.sensors.items()):
        here = points if layer is None else points[_layer_of(points, grid) == layer]
        x, y = map(grid.on_map, (X, Y), np.unique(here[:, :2], axis=0).T)
        if len(x):
            size = float(np.clip(1000 / len(x), 0.3, 16))  # many must not hide the field
            style: Any = {
                "c": "white",
                "edgecolors": "black",
                "linewidths": size / 27,
                "clip_on": False,
            }
            entries[name] = axes.scatter(x, y, size, marker=MARKERS[number % len(MARKERS)], **style)
    return entries


def _draw_wells(axes: Axes, marks: Marks, grid: Grid, layer: int | None) -> dict[str, Any]:
    entries = {}
    for name, well in marks.wells.items():
        if layer is not None and layer not in well.get("layers", [layer]):
            continue
        x, y = grid.positions(X)[well["column"]], grid.positions(Y)[well["row"]]
        inward = 1 if x < 0.75 * grid.extent(X) else -1
        x, y = grid.on_map(X, x), grid.on_map(Y, y)
        style: Any = {"c": canvas.COLOURS[1], "edgecolors": "white", "linewidths": 0.6}
        entries["wells"] = axes.scatter(x, y, 36, marker="^", **style)
        if len(marks.wells) <= MAX_LABELLED_WELLS:
            axes.annotate(
                name[:24],
                (x, y),
                (5 * inward, 0),
                textcoords="offset points",
                ha="left" if inward > 0 else "right",
                va="center",
                path_effects=[withStroke(linewidth=2, foreground="white")],
                fontsize=7,
                parse_math=False,
            )
    return entries
