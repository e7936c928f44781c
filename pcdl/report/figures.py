"""Draw the figures of a run and of the paper's studies, as pure functions of NumPy arrays.

Fields may have any names and come in any number. Values that are not finite are drawn grey in
images and left out of curves.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pcdl.io import storage
from pcdl.report import canvas
from pcdl.report.canvas import Domain, Image, Panel

Fields = Mapping[str, Image]

UNIT_SQUARE = Domain()
SAMPLES_SHOWN = 3
GALLERY_COLUMNS = 5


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


def prediction_panels(
    k: Image | Fields,
    reference: Fields | None,
    mean: Fields,
    std: Fields | None,
    domain: Domain = UNIT_SQUARE,
) -> Figure:
    """Draw the inputs, and each field's reference, mean, standard deviation and error."""
    rows = _comparison(reference, mean, std, ("reference", "mean" if std else "prediction", "std"))
    given = k if isinstance(k, Mapping) else {"input": k}
    sources = [Panel(name, x, canvas.input_scale(x)) for name, x in given.items() if np.ndim(x)]
    scalars = ", ".join(f"{name} = {x:.4g}" for name, x in given.items() if not np.ndim(x))
    return canvas.image_grid(rows, domain, scalars, sources)


def sample_panels(
    samples: Mapping[str, Float[np.ndarray, "sample row column"]],
    reference: Fields | None,
    domain: Domain = UNIT_SQUARE,
) -> Figure:
    """Draw the reference, one sample, and deviations from the mean, since samples look alike."""
    rows = []
    for name, draws in samples.items():
        deviations = draws[:SAMPLES_SHOWN] - draws.mean(axis=0, dtype=float)
        scale = canvas.error_scale(deviations)
        row = _pair(name, (reference or {}).get(name), draws[0], "reference", "sample 1")
        for number, deviation in enumerate(deviations, start=1):
            row.append(Panel(f"sample {number} \N{MINUS SIGN} mean", deviation, scale))
        rows.append(row)
    return canvas.image_grid(rows, domain)


def moment_panels(
    title: str,
    reference: Fields | None,
    estimate: Fields,
    std: Fields | None,
    domain: Domain = UNIT_SQUARE,
) -> Figure:
    """Draw a propagated moment beside Monte Carlo's, with its `std` over repeats."""
    doubled = {name: 2 * values for name, values in (std or {}).items()}
    rows = _comparison(reference, estimate, doubled, ("Monte Carlo", "surrogate", "2 std"))
    return canvas.image_grid(rows, domain, title)


def input_gallery(inputs: Fields, domain: Domain = UNIT_SQUARE) -> Figure:
    """Draw each input under its title, on its own log scale."""
    panels = [Panel(title, k, canvas.input_scale(k)) for title, k in inputs.items()]
    starts = range(0, len(panels), GALLERY_COLUMNS)
    return canvas.image_grid([panels[start : start + GALLERY_COLUMNS] for start in starts], domain)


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
        low, mean, high = (summary(axis=1) for summary in (valid.min, valid.mean, valid.max))
        shift = 0.5 * ((index + 0.5) / len(series) - 0.5) if named else 0.0
        bars = np.ma.abs([mean - low, high - mean])
        style = canvas.line_style(index)
        if named:
            style["linestyle"] = "none"
        handles[label] = axes.errorbar(
            positions + shift, mean, bars, marker="o", capsize=3, **style
        )
    if log_x and not named:
        axes.set_xscale("log")
    labels = [value if isinstance(value, str) else f"{value:g}" for value in x]
    axes.set_xticks(positions, labels, parse_math=False)
    axes.set_xticks([], minor=True)
    canvas.scale_y(axes, canvas.finite([], *series.values()))
    canvas.label_axes(axes, xlabel, ylabel)
    canvas.add_legend(figure, handles)
    return figure


def well_intervals(
    names: Sequence[str],
    reference: np.ndarray | None,
    mean: np.ndarray,
    half: np.ndarray | None,
    quantity: str = "rate; injection is positive",
) -> Figure:
    """Plot each well's predicted rate or pressure and its error, with any prediction interval."""
    titles = [quantity, "reference \N{MINUS SIGN} prediction"]
    figure, (rates, errors) = canvas.chart_grid(titles, columns=2, zoom=1.4)
    places, handles = np.arange(len(names)), {}
    (handles["prediction"],) = rates.plot(places, mean, "s", color=canvas.COLOURS[5])
    if half is not None:
        style = {"fmt": "none", "capsize": 3, "color": canvas.COLOURS[0]}
        rates.errorbar(places, mean, half, **style)  # type: ignore[arg-type]
        handles["90% interval"] = errors.errorbar(places, 0 * mean, half, **style)  # type: ignore[arg-type,assignment]
    if reference is not None:
        for axes, values in ((rates, reference), (errors, reference - mean)):
            (handles["reference"],) = axes.plot(places, values, ".", color=canvas.COLOURS[1])
    for axes in (rates, errors):
        axes.set_xticks(places, names, rotation=60, parse_math=False)
        axes.set_xlim(-0.5, len(names) - 0.5)
    canvas.add_legend(figure, handles)
    return figure


def save(figure: Figure, path: Path) -> None:
    """Write a PNG file, whole or not at all."""
    if layout := figure.get_layout_engine():  # left to `savefig`, it costs a further drawing
        layout.execute(figure)
        figure.set_layout_engine(None)
    with storage.atomic(path) as scratch:
        figure.savefig(scratch, format="png", dpi=canvas.DPI)


def _comparison(
    reference: Fields | None, estimate: Fields, std: Fields | None, labels: tuple[str, str, str]
) -> list[list[Panel | None]]:
    """Return a row of panels for each field: reference, estimate, standard deviation, error."""
    rows, shown = list[list[Panel | None]](), list[np.ndarray]()
    for name, values in estimate.items():
        truth, width = (reference or {}).get(name), (std or {}).get(name)
        blank = not canvas.finite(values, [] if truth is None else truth).any()
        both = np.array([values, values if truth is None else truth])
        if rows and (blank or any(np.array_equal(both, x, equal_nan=True) for x in shown)):
            continue
        shown.append(both)
        row = [*_pair(name, truth, values, *labels[:2]), None, None]
        if width is not None and canvas.finite(width).any():
            row[2] = Panel(f"{name}: {labels[2]}", width, canvas.std_scale(width))
        if truth is not None:
            row[3] = Panel(f"{name}: error", values - truth, canvas.error_scale(values - truth))
        rows.append(row)
    return rows


def _pair(
    name: str, truth: Image | None, estimate: Image, truth_label: str, estimate_label: str
) -> list[Panel | None]:
    """Return panels of the truth, if known, and its estimate, on one colour scale."""
    scale = canvas.value_scale(estimate) if truth is None else canvas.value_scale(truth, estimate)
    return [
        None if truth is None else Panel(f"{name}: {truth_label}", truth, scale),
        Panel(f"{name}: {estimate_label}", estimate, scale),
    ]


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
