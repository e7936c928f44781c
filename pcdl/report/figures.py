"""Draw the figures of a run and of the paper's studies, as pure functions of NumPy arrays.

Fields may have any names and come in any number. Values that are not finite are drawn grey in
maps and left out of curves.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pcdl.arrays.stacks import masked
from pcdl.grid.georeference import following_map
from pcdl.grid.grid import Grid
from pcdl.io import storage
from pcdl.report import canvas, maps
from pcdl.report.maps import Panel

Arrays = Mapping[str, np.ndarray]

SAMPLES_SHOWN = 3


def prediction_panels(
    inputs: Arrays, reference: Arrays, mean: Arrays, std: Arrays, grid: Grid
) -> Figure:
    """Draw the inputs, and each field's reference, mean, standard deviation and error."""
    labels = "reference", "mean" if std else "prediction", "std"
    rows = [input_panels(inputs, grid), *comparison(reference, mean, std, labels, grid)]
    scalars = ", ".join(f"{name} = {x:.4g}" for name, x in inputs.items() if not np.ndim(x))
    return maps.draw(rows, grid, layers=1, title=scalars)


def moment_panels(
    title: str,
    reference: Arrays | None,
    estimate: Arrays,
    margin: Arrays,
    grid: Grid,
    margin_label: str = "95% interval, ±",
) -> Figure:
    """Draw a propagated moment beside Monte Carlo's, with the half-width of its 95% interval."""
    labels = "Monte Carlo", "estimate", margin_label
    rows = comparison(reference or {}, estimate, margin, labels, grid, signed=title != "variance")
    return maps.draw(rows, grid, layers=1, title=title)


def sample_panels(samples: Arrays, reference: Arrays, grid: Grid) -> Figure:
    """Draw the reference, one sample, and deviations from the mean, since samples look alike."""
    rows, reference = [], following_map(reference, grid.georeference)
    for name, draws in following_map(samples, grid.georeference).items():
        fields = {f"{name}: reference": reference[name]} if name in reference else {}
        row = maps.on_one_scale(fields | {f"{name}: sample 1": draws[0]})
        deviations = draws[:SAMPLES_SHOWN] - draws.mean(axis=0, dtype=float)
        scale = maps.error_scale(deviations)
        for number, deviation in enumerate(deviations, start=1):
            row.append(Panel(f"sample {number} \N{MINUS SIGN} mean", deviation, scale))
        rows.append(row)
    return maps.draw(rows, grid, layers=1)


def input_panels(inputs: Arrays, grid: Grid) -> list[Panel]:
    """Return a panel for each input that is a field, on a colour scale of its own."""
    inputs = following_map(masked(inputs, grid.active, np.nan), grid.georeference)
    return [Panel(name, x, maps.input_scale(x)) for name, x in inputs.items() if np.ndim(x)]


def comparison(
    reference: Arrays,
    estimate: Arrays,
    std: Arrays,
    labels: tuple[str, str, str],
    grid: Grid,
    signed: bool = True,
) -> list[list[Panel]]:
    """Return a row for each field: reference, estimate, standard deviation and error.

    After the first, a field that is zero everywhere or repeats an earlier one is left out.
    """
    if signed:
        reference, estimate = (following_map(x, grid.georeference) for x in (reference, estimate))
    rows: list[list[Panel]] = []
    shown: list[np.ndarray] = []
    for name, values in estimate.items():
        both = np.array([values, reference.get(name, values)])
        repeated = any(np.array_equal(both, earlier, equal_nan=True) for earlier in shown)
        if rows and (repeated or not canvas.finite(both).any()):
            continue
        shown.append(both)
        fields = {f"{name}: {labels[0]}": reference[name]} if name in reference else {}
        row = maps.on_one_scale(fields | {f"{name}: {labels[1]}": values})
        if name in std and canvas.finite(std[name]).any():
            row.append(Panel(f"{name}: {labels[2]}", std[name], maps.std_scale(std[name])))
        if name in reference:
            error = values - reference[name]
            row.append(Panel(f"{name}: error", error, maps.error_scale(error)))
        rows.append(row)
    return rows


def training_curves(rows: Sequence[Mapping[str, float]]) -> Figure:
    """Plot each logged column against "step". A row may lack any other column."""
    names = list(dict.fromkeys(name for row in rows for name in row if name != "step"))
    titles = [name.replace("error_", "error: ", 1).replace("_norm", " norm") for name in names]
    figure, charts = canvas.chart_grid(titles, columns=3 if len(names) in (5, 6, 9) else 4)
    for axes, name in zip(charts, names, strict=True):
        steps, values = np.array([(row["step"], row[name]) for row in rows if name in row], float).T
        axes.plot(steps, values, marker="." if len(steps) < 30 else "", **canvas.line_style(0))
        canvas.scale_y(axes, values)
        canvas.label_axes(axes, "step")
    return figure


def time_curves(
    times: Sequence[float], grid: Grid, reference: Arrays, mean: Arrays, half_widths: Arrays
) -> Figure:
    """Plot the first field at two points, and each scalar output, over time with 90% intervals."""
    first, cells = next(iter(mean)), np.argwhere(grid.active_mask)
    series: dict[str, tuple[str, tuple]] = {}
    for fraction in (0.2, 0.6):
        wanted = np.append(np.divide(grid.shape[:-1], 2), fraction * grid.shape[-1])
        cell = tuple(cells[np.linalg.norm(cells - wanted, axis=1).argmin()])
        place = ", ".join(f"{grid.coordinate(axis)[cell]:.3g}" for axis in grid.axes)
        series[f"{first} at ({place})"] = first, (slice(None), *cell)
    series |= {name: (name, ()) for name, values in mean.items() if values.ndim == 1}
    figure, charts = canvas.chart_grid(list(series), columns=3, zoom=1.2)
    handles: dict[str, Any] = {}
    for axes, (name, index) in zip(charts, series.values(), strict=True):
        values = mean[name][index]
        (handles["prediction"],) = axes.plot(times, values, **canvas.line_style(0))
        if name in half_widths:
            ends = values - half_widths[name][index], values + half_widths[name][index]
            handles["90% interval"] = axes.fill_between(times, *ends, alpha=0.3, linewidth=0)
        if name in reference:
            (handles["reference"],) = axes.plot(times, reference[name][index], "k.")
        if times[0] and times[-1] > 50 * times[0]:
            axes.set_xscale("log")
        canvas.label_axes(axes, "time")
    canvas.add_legend(figure, handles)
    return figure


def reliability_diagram(
    coverages: Float[np.ndarray, " level"],
    curves: Mapping[str, Mapping[str, Float[np.ndarray, " level"]]],
) -> Figure:
    """Plot observed against nominal coverage, by chart title and curve label."""
    figure, charts = canvas.chart_grid(list(curves), 3, zoom=1.6 if len(curves) == 1 else 1.0)
    labels = list(dict.fromkeys(label for observed in curves.values() for label in observed))
    lines = {}
    for axes, observed in zip(charts, curves.values(), strict=True):
        axes.plot([0, 1], [0, 1], color="0.6", linewidth=0.8)
        for label, curve in observed.items():
            style = canvas.line_style(labels.index(label))
            (lines[label],) = axes.plot(coverages, curve, marker=".", **style)
        axes.set(xlim=(0, 1), ylim=(0, 1.02))
        canvas.label_axes(axes, "stated coverage", "observed coverage")
    canvas.add_legend(figure, lines)
    return figure


def point_densities(
    points: Sequence[tuple[float, ...]],
    values: Mapping[str, Mapping[str, Float[np.ndarray, "draw point"]]],
) -> Figure:
    """Plot kernel density estimates by label, with points in rows and fields in columns."""
    names = list(dict.fromkeys(name for fields in values.values() for name in fields))
    places = [", ".join(f"{x:.3g}" for x in point) for point in points]
    titles = [f"{name} at ({place})" for place in places for name in names]
    figure, charts = canvas.chart_grid(titles, columns=len(names))
    for axes, (point, column) in zip(charts, np.ndindex(len(points), len(names)), strict=True):
        draws = [
            canvas.finite(fields[names[column]][:, point] if names[column] in fields else [])
            for fields in values.values()
        ]
        lines = _draw_densities(axes, draws)
        canvas.label_axes(axes, "", "" if column else "density")
    canvas.add_legend(figure, dict(zip(values, lines, strict=True)))
    return figure


def error_bars(
    x: Sequence[float] | Sequence[str],
    series: Mapping[str, Float[np.ndarray, "x repeat"]],
    xlabel: str,
    ylabel: str,
    log_x: bool = False,
) -> Figure:
    """Plot the mean over repeats, with bars from minimum to maximum. `x` may name categories."""
    figure, (axes,) = canvas.chart_grid([""], columns=1, zoom=1.6)
    named = any(isinstance(value, str) for value in x)
    positions = np.arange(len(x)) if named else np.asarray(x, float)
    handles = {}
    for index, (label, repeats) in enumerate(series.items()):
        valid = np.ma.masked_invalid(np.asarray(repeats, float))
        mean = valid.mean(1)
        shift = 0.5 * ((index + 0.5) / len(series) - 0.5) if named else 0.0
        bars = np.ma.abs([mean - valid.min(1), valid.max(1) - mean])
        style: Any = canvas.line_style(index) | {"marker": "o", "capsize": 3}
        if named:
            style["linestyle"] = "none"
        handles[label] = axes.errorbar(positions + shift, mean, bars, **style)
    if log_x and not named:
        axes.set_xscale("log")
    labels = [value if isinstance(value, str) else f"{value:g}" for value in x]
    axes.set_xticks(positions, labels, parse_math=False)
    axes.set_xticks([], minor=True)
    canvas.scale_y(axes, canvas.finite([], *series.values()))
    canvas.label_axes(axes, xlabel, ylabel)
    canvas.add_legend(figure, handles)
    return figure


def well_intervals(names: Sequence[str], columns: Arrays, quantity: str) -> Figure:
    """Plot each well's "prediction" and its error, with any "reference", "5%" and "95%"."""
    titles = [quantity, "reference \N{MINUS SIGN} prediction"]
    figure, (rates, errors) = canvas.chart_grid(titles, columns=2, zoom=1.4)
    places, mean = np.arange(len(names)), columns["prediction"]
    handles: dict[str, Any] = {}
    (handles["prediction"],) = rates.plot(places, mean, "s", color=canvas.COLOURS[5])
    for axes, origin in ((rates, 0.0), (errors, mean)):
        if "5%" in columns:
            ends = columns["5%"] - origin, columns["95%"] - origin
            handles["90% interval"] = axes.vlines(places, *ends, color=canvas.COLOURS[0])
        if "reference" in columns:
            values = columns["reference"] - origin
            (handles["reference"],) = axes.plot(places, values, ".", color=canvas.COLOURS[1])
        axes.set_xticks(places, names, rotation=60, parse_math=False)
        axes.set_xlim(-0.5, len(names) - 0.5)
    canvas.add_legend(figure, handles)
    return figure


def save(figure: Figure, path: Path) -> None:
    """Write a PNG file, whole or not at all."""
    layout = figure.get_layout_engine()
    if layout:  # left to `savefig`, it costs a further drawing
        layout.execute(figure)
        figure.set_layout_engine(None)
    with storage.atomic(path) as scratch:
        figure.savefig(scratch, format="png", dpi=canvas.DPI)


def _draw_densities(axes: Axes, samples: Sequence[Float[np.ndarray, " draw"]]) -> list[Line2D]:
    """Draw each sample's density. A constant, as on a Dirichlet boundary, is a vertical line."""
    from scipy.stats import gaussian_kde  # slow to import, and most reports have no densities

    rounding = 1e-6 * np.abs(np.concatenate(samples)).max(initial=0.0)
    lines = []
    for index, draws in enumerate(samples):
        (line,) = axes.plot([], [], **canvas.line_style(index))
        if draws.size and np.ptp(draws) > rounding:
            margin = draws.std() / 2
            support = np.linspace(draws.min() - margin, draws.max() + margin, 200)
            line.set_data(support, gaussian_kde(draws)(support))
        elif draws.size:
            line.set_data([draws[0]] * 2, [0, 1])
            line.set_transform(axes.get_xaxis_transform())
        lines.append(line)
    axes.relim()
    axes.autoscale_view()
    axes.set_ylim(bottom=0)
    return lines
