"""Draw fields as maps: in the domain's coordinates and proportions, with wells and sensors."""

import itertools
import textwrap
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from PIL import Image

from pcdl.arrays.stacks import fill_inactive
from pcdl.errors import PcdlError
from pcdl.grid.boundary import X, Y, Z
from pcdl.grid.grid import Grid
from pcdl.io import storage
from pcdl.report import canvas

MAP_INCHES = 2.0  # the side of a square map; other shapes get the same area
MAX_WIDTH_INCHES = 10
KEY_INCHES = 1.7  # the width of one entry of the legend
LEFT, BELOW, ABOVE, HEADING, GAP, BAR_GAP = 0.7, 0.45, 0.4, 0.25, 0.3, 0.8  # margins, in inches
ASPECT_LIMITS = (0.05, 8.0)  # a thinner domain is stretched, and its axes say so
MAX_LABELLED_WELLS, FRAME_MILLISECONDS = 24, 300
MARKERS = "osDP*Xh"
SENSOR: dict[str, Any] = {"c": "white", "edgecolors": "black", "clip_on": False}
WELL: dict[str, Any] = {"c": canvas.COLOURS[1], "edgecolors": "white", "linewidths": 0.6}
BOUNDARY_COLOURS = {"rivers": "#56b4e9", "streams": "cyan", "drains": "#e69f00", "fixed heads": "k"}
WELL_NAME: dict[str, Any] = {"fontsize": 7, "textcoords": "offset points", "parse_math": False}


class Panel(NamedTuple):
    """One field to draw. Neighbours in a row with the same `scale` share a colour bar."""

    title: str
    values: Float[np.ndarray, "*point"]
    scale: ScalarMappable


class Marks(NamedTuple):
    """What is marked on every map: sensors by kind, wells by name, and boundaries by kind."""

    sensors: Mapping[str, Float[np.ndarray, "point axis"]] = {}
    wells: Mapping[str, Mapping[str, Any]] = {}
    boundaries: Mapping[str, Float[np.ndarray, "point 2"]] = {}


NO_MARKS = Marks()


def value_scale(*fields: np.ndarray) -> ScalarMappable:
    values = canvas.finite(*fields)
    low, high = (values.min(), values.max()) if values.size else (0.0, 0.0)
    margin = 0.0 if low < high else 0.1 * abs(low) or 1.0
    return _scale(Normalize(low - margin, high + margin), "viridis")


def input_scale(field: np.ndarray) -> ScalarMappable:
    """Return a colour scale for an input, logarithmic if its values are positive."""
    values = canvas.finite(field)
    if values.size and 0 < values.min() < values.max():
        return _scale(LogNorm(values.min(), values.max()), "viridis")
    return value_scale(field)


def std_scale(field: np.ndarray) -> ScalarMappable:
    return _scale(Normalize(0.0, canvas.finite(field).max(initial=0.0) or 1.0), "magma")


def error_scale(field: np.ndarray) -> ScalarMappable:
    limit = np.abs(canvas.finite(field)).max(initial=0.0) or 1.0
    return _scale(Normalize(-limit, limit), "RdBu_r")


def moments(name: str, mean: np.ndarray, std: np.ndarray) -> list[Panel]:
    return [
        Panel(f"{name}: mean", mean, value_scale(mean)),
        Panel(f"{name}: standard deviation", std, std_scale(std)),
    ]


def on_one_scale(fields: Mapping[str, np.ndarray]) -> list[Panel]:
    scale = value_scale(*fields.values())
    return [Panel(title, values, scale) for title, values in fields.items()]


def draw(
    rows: Sequence[Sequence[Panel]],
    grid: Grid,
    marks: Marks = NO_MARKS,
    layers: int = 4,
    *,
    title: str = "",
    section: bool = False,
) -> Figure:
    """Draw rows of fields, and wrap a row that is too wide for the page.

    In a volume, each row is repeated for at most that many `layers`. A `section` shows the
    vertical plane through the grid's middle row instead.
    """
    if not any(rows):
        raise PcdlError("nothing to draw: give at least one field")
    vertical = Z if section else Y
    true_aspect = grid.extent(vertical) / grid.extent(X)
    aspect = float(np.clip(true_aspect, *ASPECT_LIMITS))
    width, height = MAP_INCHES / aspect**0.5, MAP_INCHES * aspect**0.5
    columns = min(max(map(len, rows)), max(1, int(MAX_WIDTH_INCHES / width)))
    lines = [
        (row[start : start + columns], layer)
        for row in rows
        for layer in ([None] if section else _choose_layers(grid, marks, layers))
        for start in range(0, len(row), columns)
    ]
    names = ("easting", "northing", "elevation") if grid.georeference else ("x", "y", "z")
    x_name = names[0] if aspect == true_aspect else f"{names[0]} (not to scale)"
    # Matplotlib's own layout lets the labels of axes with a fixed aspect overlap.
    gap = BAR_GAP if any(len({id(x.scale) for x in row}) > 1 for row in rows) else GAP
    left = LEFT + 0.2 if grid.georeference else LEFT  # northings are long
    across, down = width + gap, height + ABOVE + BELOW
    full_width = left + columns * across - gap + BAR_GAP
    keys = len(marks.sensors) + len(marks.boundaries) + bool(marks.wells)
    per_line = max(1, int(full_width / KEY_INCHES))
    size = np.array([full_width, len(lines) * down + HEADING * max(1, -(-keys // per_line))])
    figure = canvas.sheet(*size)
    figure.set_layout_engine(None)
    figure.suptitle(title, y=1 - 0.1 / size[1], fontsize=11, parse_math=False)
    legend: dict[str, Any] = {}
    for i, (row, layer) in enumerate(lines):
        for j, panel in enumerate(row):
            corner = left + j * across, BELOW + (len(lines) - 1 - i) * down
            axes = figure.add_axes(tuple([*corner, width, height] / np.tile(size, 2)))
            _draw_field(axes, panel, grid, vertical, layer, width)
            axes.set_aspect(aspect * np.ptp(axes.get_xlim()) / np.ptp(axes.get_ylim()))
            axes.tick_params(labelleft=j == 0)
            canvas.label_axes(axes, x_name, names[-1 - vertical] if j == 0 else "")
            legend |= _draw_boundaries(axes, marks, grid, width)
            legend |= _draw_sensors(axes, marks, grid, layer)
            legend |= _draw_wells(axes, marks, grid, layer)
            if j + 1 == len(row) or row[j + 1].scale is not panel.scale:
                _draw_colour_bar(axes, panel.scale, width)
    if legend:
        canvas.add_legend(figure, legend, columns=per_line)
    return figure


def save_animation(frames: Iterable[Figure], path: Path) -> None:
    """Write figures of one size as an animated PNG file."""
    images = []
    for figure in frames:
        pixels = FigureCanvasAgg(figure)
        pixels.draw()
        images.append(Image.fromarray(np.asarray(pixels.buffer_rgba())))
    with storage.atomic(path) as scratch:
        options = {"append_images": images[1:], "duration": FRAME_MILLISECONDS}
        images[0].save(scratch, "png", save_all=True, **options)


def _scale(norm: Normalize, colours: str) -> ScalarMappable:
    return ScalarMappable(norm, colormaps[colours].with_extremes(bad="0.6"))


def _choose_layers(grid: Grid, marks: Marks, count: int) -> Sequence[int | None]:
    """Choose the layers with the most sensors, then the middle one or evenly spaced ones."""
    if not grid.layers:
        return [None]
    found = Counter(int(layer) for x in marks.sensors.values() for layer in _layer_of(x, grid))
    observed = sorted(found, key=lambda layer: (-found[layer], layer))
    spaced = np.linspace(0, grid.layers - 1, count).round() if count > 1 else [grid.layers // 2]
    return sorted(list(dict.fromkeys([*observed, *map(int, spaced)]))[:count])


def _layer_of(points: Float[np.ndarray, "point 3"], grid: Grid) -> np.ndarray:
    return np.searchsorted(np.cumsum(grid.lengths(Z))[:-1], points[:, 2], "right")


def _edges(grid: Grid, axis: int, count: int) -> Float[np.ndarray, " edge"]:
    """Return the map coordinates of the edges of `count` cells along an axis."""
    if count != grid.shape[axis]:  # an input that was resampled for its prediction
        return grid.on_map(axis, np.linspace(0, grid.extent(axis), count + 1))
    return grid.on_map(axis, np.append(0.0, np.cumsum(grid.lengths(axis))))


def _draw_field(
    axes: Axes, panel: Panel, grid: Grid, vertical: int, layer: int | None, width: float
) -> None:
    values = fill_inactive(np.asarray(panel.values), grid.active, np.nan)
    title = textwrap.fill(panel.title, max(12, int(15 * width)))
    if vertical == Z:
        row = values.shape[Y] // 2
        values = values[:, row]
        title += f"\nsection at row {row}"
    elif layer is not None:
        values = values[layer * len(values) // grid.shape[Z]]
        title += f"\nlayer {layer} (z = {grid.on_map(Z, grid.positions(Z)[layer]):.4g})"
    x, y = _edges(grid, X, values.shape[1]), _edges(grid, vertical, values.shape[0])
    # Matplotlib needs rising coordinates.
    values = np.ma.masked_invalid(values)[:: int(np.sign(y[-1] - y[0]))]
    values = values[:, :: int(np.sign(x[-1] - x[0]))]
    x, y = np.sort(x), np.sort(y)
    axes.pcolorfast(x, y, values, norm=panel.scale.norm, cmap=panel.scale.cmap)  # type: ignore[arg-type]
    axes.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    axes.locator_params(nbins="auto", steps=canvas.ROUND_STEPS)
    if grid.georeference:  # north is up, and the labels are long
        axes.ticklabel_format(style="plain", useOffset=False)
        axes.locator_params("x", nbins=max(1, int(1.5 * width)))
    else:  # the first row or layer is on top
        axes.invert_yaxis()
    axes.set_title(title, y=1, pad=4, **canvas.TEXT)
    axes.tick_params(**canvas.TICKS)
    axes.spines[:].set_linewidth(0.5)


def _draw_colour_bar(axes: Axes, scale: ScalarMappable, width: float) -> None:
    slot = axes.inset_axes((1 + 0.05 / width, 0, 0.08 / width, 1))
    ticks = MaxNLocator(5, steps=canvas.ROUND_STEPS)
    axes.figure.colorbar(scale, cax=slot, ticks=ticks, format="%g")
    if isinstance(scale.norm, LogNorm):
        canvas.set_log_ticks(slot.yaxis, *scale.get_clim())
    slot.spines[:].set_linewidth(0.5)
    slot.tick_params(**canvas.TICKS)


def _draw_boundaries(axes: Axes, marks: Marks, grid: Grid, width: float) -> dict[str, Any]:
    legend, size = {}, float(np.clip((45 * width / grid.shape[X]) ** 2, 1, 25))
    for name, points in marks.boundaries.items():
        x, y = map(grid.on_map, (X, Y), np.unique(points, axis=0).T)
        if name == "wells":
            legend[name] = axes.scatter(x, y, np.clip(900 / len(x), 3, 36), marker="^", **WELL)
        elif len(x) < grid.x.size / 2:  # more would hide the field
            colour = BOUNDARY_COLOURS.get(name, canvas.COLOURS[3])
            legend[name] = axes.scatter(x, y, size, colour, marker="s", linewidths=0)
    return legend


def _draw_sensors(axes: Axes, marks: Marks, grid: Grid, layer: int | None) -> dict[str, Any]:
    legend = {}
    for (name, points), marker in zip(marks.sensors.items(), itertools.cycle(MARKERS)):
        here = points if layer is None else points[_layer_of(points, grid) == layer]
        x, y = map(grid.on_map, (X, Y), np.unique(here[:, :2], axis=0).T)
        if len(x):
            size = float(np.clip(1000 / len(x), 0.3, 16))  # many must not hide the field
            legend[name] = axes.scatter(x, y, size, marker=marker, linewidths=size / 27, **SENSOR)
    return legend


def _draw_wells(axes: Axes, marks: Marks, grid: Grid, layer: int | None) -> dict[str, Any]:
    legend = {}
    for name, well in marks.wells.items():
        if layer is not None and layer not in well.get("layers", [layer]):
            continue
        x, y = grid.positions(X)[well["column"]], grid.positions(Y)[well["row"]]
        place = grid.on_map(X, x), grid.on_map(Y, y)
        legend["wells"] = axes.scatter(*place, 36, marker="^", **WELL)
        if len(marks.wells) <= MAX_LABELLED_WELLS:
            shift, anchor = (5, "left") if x < 0.75 * grid.extent(X) else (-5, "right")
            label = axes.annotate(name[:24], place, (shift, 0), ha=anchor, va="center", **WELL_NAME)
            label.set_path_effects([withStroke(linewidth=2, foreground="white")])
    return legend
