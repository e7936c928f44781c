"""Draw the charts of an inversion: its fit, histograms, traces and forecasts over time."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from pcdl.report import canvas

POSTERIOR, PRIOR, OBSERVED = canvas.COLOURS[0], "0.72", canvas.COLOURS[1]
MAX_CHARTS, MAX_POINTS, BINS = 24, 1000, 30

Samples = Float[np.ndarray, "sample ..."]
Compared = tuple[Samples, Samples]  # of the posterior, and of the prior, which may have none
Fit = tuple[np.ndarray, np.ndarray, Float[np.ndarray, "3 row"]]  # observed, noise, P10 to P90


class Series(NamedTuple):
    """Holds a quantity over time, as P10, P50 and P90, with any observations of it."""

    times: Float[np.ndarray, " time"]
    posterior: Float[np.ndarray, "3 time"]
    prior: Float[np.ndarray, "3 time"] | None = None
    observed: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None  # times, values and noise


def observed_against_simulated(fits: Mapping[str, Fit]) -> Figure:
    """Plot the median simulation of each kind, and beside it the residuals in units of noise."""
    names = list(fits)[: MAX_CHARTS // 2]
    titles = [title for name in names for title in (name, f"{name}: residuals")]
    figure, charts = canvas.chart_grid(titles, 4, zoom=0.85 if len(names) > 1 else 1.0)
    for name, fitted, residual in zip(names, charts[::2], charts[1::2], strict=True):
        shown = slice(None, None, -(-len(fits[name][0]) // MAX_POINTS))
        observed, noise, bands = (x[..., shown] for x in fits[name])
        for axes, (low, middle, high) in ((fitted, bands), (residual, (bands - observed) / noise)):
            axes.vlines(observed, low, high, color=POSTERIOR, linewidth=0.8, alpha=0.6)
            axes.plot(observed, middle, "o", color=POSTERIOR, markersize=3)
            axes.ticklabel_format(scilimits=(-3, 6))
        ends = (observed - noise).min(), (observed + noise).max()
        fitted.plot(ends, ends, color="0.5", linewidth=0.8, zorder=1)
        residual.axhspan(-2, 2, color="0.93", zorder=0)
        residual.axhline(0, color="0.5", linewidth=0.8, zorder=1)
        canvas.label_axes(fitted, "observed", "simulated")
        canvas.label_axes(residual, "observed", "residual / noise")
    return figure


def histograms(quantities: Mapping[str, Compared]) -> Figure:
    """Plot each quantity's posterior samples over its prior ones, with P10, P50 and P90."""
    figure, charts = canvas.chart_grid(list(quantities)[:MAX_CHARTS], 3)
    entries: dict[str, Any] = {}
    for axes, (posterior, prior) in zip(charts, quantities.values(), strict=False):
        posterior, prior = canvas.finite(posterior), canvas.finite(prior)
        if not posterior.size:
            continue
        # The prior's tails would squeeze the posterior into a line.
        span = canvas.finite(posterior, np.percentile(prior, (2, 98)) if prior.size else [])
        for name, x, colour in (("prior", prior, PRIOR), ("posterior", posterior, POSTERIOR)):
            if x.size:
                within = x if name == "posterior" else span
                heights, edges = np.histogram(x, min(BINS, int(1.5 * x.size**0.5)), _range(within))
                heights = heights / max(1, heights.max())
                entries[name] = axes.stairs(heights, edges, fill=True, color=colour, alpha=0.8)
        for level in np.percentile(posterior, (10, 50, 90)):
            entries["P10, P50, P90"] = axes.axvline(level, color="black", linewidth=0.6, ls="--")
        axes.set_yticks([])
        axes.ticklabel_format(axis="x", scilimits=(-3, 6))
        axes.spines["left"].set_visible(False)
    canvas.add_legend(figure, entries)
    return figure


def traces(quantities: Mapping[str, Samples], chains: int) -> Figure:
    """Plot each quantity against the draw, with a line for each of the interleaved chains."""
    figure, charts = canvas.chart_grid(list(quantities)[:MAX_CHARTS], 3)
    style: Any = {"linewidth": 0.5, "alpha": 0.8} if chains > 1 else {"ls": "", "marker": "."}
    for axes, values in zip(charts, quantities.values(), strict=False):
        axes.set_prop_cycle(color=canvas.COLOURS)
        for chain in range(chains):
            axes.plot(values[chain::chains], markersize=2, **style)
        canvas.label_axes(axes, "draw of each chain" if chains > 1 else "sample")
    return figure


def over_time(quantities: Mapping[str, Series], time_label: str) -> Figure:
    """Plot each series with its bands, against times or dates."""
    figure, charts = canvas.chart_grid(list(quantities), 3)
    entries: dict[str, Any] = {}
    for axes, (times, posterior, prior, observed) in zip(charts, quantities.values(), strict=True):
        for name, band, colour in (("prior", prior, PRIOR), ("posterior", posterior, POSTERIOR)):
            if band is not None:
                style: Any = {"color": colour, "alpha": 0.4, "linewidth": 0}
                entries[f"{name}, P10 to P90"] = axes.fill_between(times, band[0], band[2], **style)
        (entries["P50"],) = axes.plot(times, posterior[1], ".-", color=POSTERIOR, markersize=3)
        if observed is not None:
            style = {"color": OBSERVED, "ms": 2.5, "elinewidth": 0.6}
            entries["observed"] = axes.errorbar(*observed, fmt="o", **style)
        if times.dtype.kind == "M":
            axes.xaxis.set_major_locator(AutoDateLocator(minticks=3, maxticks=6))
            axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
            continue
        if times[0] > 0 and times[-1] > 50 * times[0] and times[-1] > 4 * np.median(times):
            axes.set_xscale("log")
        canvas.label_axes(axes, time_label)
    canvas.add_legend(figure, entries, columns=len(charts) + 1)
    return figure


def _range(values: Samples) -> tuple[float, float]:
    """Return the ends of a histogram, apart even if the values differ only by rounding."""
    low, high = values.min(), values.max()
    margin = 0.0 if high - low > 1e-6 * abs(high) else 0.01 * abs(high) or 1.0
    return low - margin, high + margin
