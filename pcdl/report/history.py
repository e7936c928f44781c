"""Draw the figures of a transient run: curves over time, and an animation."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from pcdl.grid.grid import Grid
from pcdl.io import storage
from pcdl.report import canvas

Histories = Mapping[str, np.ndarray]  # by name, with time on the first axis

FRAME_PIXELS, GAP_PIXELS, FRAME_MILLISECONDS = 320, 12, 300


def curves(
    times: Sequence[float], grid: Grid, reference: Histories, mean: Histories, half: Histories
) -> Figure:
    """Plot the first field at two points, and each scalar output, over time with 90% intervals."""
    first, cells = next(iter(mean)), np.argwhere(grid.active_mask)
    series: dict[str, tuple[str, tuple]] = {}
    for fraction in (0.2, 0.6):
        wanted = np.r_[np.divide(grid.shape[:-1], 2), fraction * grid.shape[-1]]
        cell = tuple(cells[np.linalg.norm(cells - wanted, axis=1).argmin()])
        place = ", ".join(f"{grid.coordinate(axis)[cell]:.3g}" for axis in grid.axes)
        series[f"{first} at ({place})"] = first, (slice(None), *cell)
    series |= {name: (name, ()) for name, values in mean.items() if values.ndim == 1}
    figure, charts = canvas.chart_grid(list(series), columns=3, zoom=1.2)
    handles: dict[str, object] = {}
    for axes, (name, index) in zip(charts, series.values(), strict=True):
        values = mean[name][index]
        (handles["prediction"],) = axes.plot(times, values, **canvas.line_style(0))
        if name in half:
            ends = values - half[name][index], values + half[name][index]
            handles["90% interval"] = axes.fill_between(times, *ends, alpha=0.3, linewidth=0)
        if name in reference:
            (handles["reference"],) = axes.plot(times, reference[name][index], "k.")
        if times[0] and times[-1] > 50 * times[0]:
            axes.set_xscale("log")
        canvas.label_axes(axes, "time")
    canvas.add_legend(figure, handles)
    return figure


def save_animation(histories: Sequence[np.ndarray], domain: canvas.Domain, path: Path) -> None:
    """Save an animated PNG of the 2D time series side by side, on one colour scale."""
    scale = canvas.value_scale(*histories)
    width = FRAME_PIXELS / max(1, domain.aspect)
    size = round(width), round(width * domain.aspect)
    frames = []
    for planes in zip(*histories, strict=True):
        frame = Image.new("RGB", (len(planes) * (size[0] + GAP_PIXELS), size[1]), "white")
        for place, plane in enumerate(planes):
            image = Image.fromarray(scale.to_rgba(np.ma.masked_invalid(plane), bytes=True))
            corner = place * (size[0] + GAP_PIXELS), 0
            frame.paste(image.resize(size, Image.Resampling.NEAREST), corner)
        frames.append(frame)
    with storage.atomic(path) as scratch:
        options = {"append_images": frames[1:], "duration": FRAME_MILLISECONDS, "loop": 0}
        frames[0].save(scratch, "png", save_all=True, **options)
