"""Assemble the report of an inversion whose forward model was the user's own MODFLOW."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from pcdl.arrays.stacks import Inputs, Stacks
from pcdl.inference.forecasts import describe_failures, failure_counts, percentiles
from pcdl.inference.posterior import Posterior
from pcdl.inference.sensors import label
from pcdl.io.observations import Observations
from pcdl.io.simulator.model import ModflowSimulator
from pcdl.report import canvas, maps
from pcdl.report import posterior_charts as charts
from pcdl.report.inversion import CONVENTION, MAX_ENTRIES, Inversion, Save, beside_prior, write
from pcdl.report.page import Section

MAX_LAYERS = 4
OUTCOMES = {"failed": "failed", "not_converged": "did not converge", "timed_out": "took too long"}


@dataclass(frozen=True)
class Calibration:
    """Holds a finished inversion. Its stacks of inputs are NaN in inactive cells."""

    settings: dict[str, Any]
    simulator: ModflowSimulator
    table: Observations
    posterior: Posterior
    samples: Inputs
    prior_samples: Inputs
    forecasts: Stacks


def write_report(path: Path, picture: Path, result: Calibration) -> None:
    """Write the page to `path`, and its first figure to `picture`."""

    def sections(save: Save) -> list[Section]:
        found: Any = [
            {"diagnostic": x, "value": y} for x, y in result.posterior.diagnostics.items()
        ]
        parts = *_unknowns(result, save), _fit(result, save), _forecasts(result, save)
        return [*parts, Section("Diagnostics", "", found, digits=4)]

    prior = "inputs" if result.settings["inference"]["unknowns"] is None else "inference"
    shown = {name: result.settings[name] for name in ("seed", prior, "inference")}
    judged = cast(Inversion, result)  # only its posterior and its forecasts are read
    write(path, picture, judged, f"Calibration: {path.stem}", _verdict(result), sections, shown)


def describe_runs(simulator: ModflowSimulator) -> str:
    runs = simulator.runs
    sentences = [f"MODFLOW finished {runs['finished']:,} of {sum(runs.values()):,} runs."]
    for outcome, cause in simulator.causes.items():
        sentences.append(f"{runs[outcome]:,} {OUTCOMES[outcome]} (the first: {cause}).")
    return " ".join(sentences)


def _verdict(result: Calibration) -> list[str]:
    posterior, misfit = result.posterior, result.posterior.diagnostics["misfit"]
    return [
        "The posterior passed every check." if posterior.converged else "Do not trust this result.",
        *posterior.failures,
        *([describe_failures(result.forecasts)] if failure_counts(result.forecasts) else []),
        f"The model is {result.simulator.path}. {describe_runs(result.simulator)}",
        f"The method is {posterior.method}, with {len(posterior.simulated):,} samples. "
        f"{posterior.accuracy}",
        f"The samples miss the {len(posterior.observed):,} observations of {result.table.origin} "
        f"by {misfit:#.3g} times their noise (root mean square), where about 1 is right. "
        f"{result.table.skipped}",
    ]


def _unknowns(result: Calibration, save: Save) -> Iterator[Section]:
    """Map each unknown field, and list the others."""
    model, drawn, table = result.simulator.inputs, [], []
    for name, stack in result.samples.items():
        if stack.shape[1:] == model.shape and "_by_" not in name and model.has_vertices:
            logs = np.log(stack).reshape(len(stack), *model.active.shape)
            drawn.append(save(_maps(result, f"ln {label(name)}", logs)))
            continue
        for index in list(np.ndindex(stack.shape[1:]))[:MAX_ENTRIES]:
            title = " ".join([label(name), *(str(x + 1) for x in index)])
            row = beside_prior(stack[:, *index], result.prior_samples[name][:, *index])
            table.append({"unknown": title} | row)
    if drawn:
        yield Section("Posterior", "Dots mark the observed heads of each layer.", None, drawn)
    if table:
        yield Section("Other unknowns", "Periods and entries count from 1.", table)


def _maps(result: Calibration, name: str, stack: np.ndarray) -> Figure:
    """Draw the mean and the deviation on the cells, in the layers with the most observations."""
    model, observed = result.simulator.inputs, {x.lower() for x in result.table.names}
    rows = [x for x in result.simulator.template.observations if x[0] in observed]
    cells = [
        [int(x) - 1 for x in row[2 : 2 + model.cell_words]] for row in rows if row[1] == "head"
    ]
    is_marked = np.zeros(model.active.shape, bool)
    for cell in cells:
        is_marked[(0, *cell)[-is_marked.ndim :]] = True
    ranked = sorted(range(len(is_marked)), key=lambda layer: -is_marked[layer].sum())
    panels = {
        f"{panel.title}, layer {layer + 1}": (panel, layer)
        for layer in sorted([x for x in ranked if model.active[x].any()][:MAX_LAYERS])
        for panel in maps.moments(name, stack[:, layer].mean(0), stack[:, layer].std(0))
    }
    figure, sheets = canvas.chart_grid(list(panels), 2, zoom=1.4)
    vertices = np.array(model.grid.verts)
    outlines = [vertices[[x for x in corners if x is not None]] for corners in model.grid.iverts]
    for axes, (panel, layer) in zip(sheets, panels.values(), strict=True):
        style: Any = {"norm": panel.scale.norm, "cmap": panel.scale.cmap, "edgecolors": "face"}
        # Where the cells of a DISU grid overlap, the first is the uppermost.
        shapes = PolyCollection(outlines[::-1], array=panel.values.ravel()[::-1], **style)
        axes.add_collection(shapes)
        points = model.centres[layer][is_marked[layer]]
        axes.scatter(points[:, 0], points[:, 1], s=14, **maps.SENSOR)
        axes.set(aspect="equal", xmargin=0, ymargin=0)
        axes.ticklabel_format(useOffset=False, style="plain")
        axes.grid(False)
        figure.colorbar(shapes, ax=axes).ax.tick_params(**canvas.TICKS)
    return figure


def _fit(result: Calibration, save: Save) -> Section:
    table, bands = result.table, percentiles(result.posterior.simulated)
    types = result.simulator.template.types
    kinds = np.array([types[name.lower()] for name in table.names])
    fits, errors = {}, []
    for kind in dict.fromkeys(kinds.tolist()):
        rows = kinds == kind
        fits[kind] = table.values[rows], table.noise[rows], bands[:, rows]
        error = np.sqrt(np.mean((bands[1, rows] - table.values[rows]) ** 2))
        errors.append({"type": kind, "observations": rows.sum(), "RMS error": error})
    text = (
        "Dots are the median of the samples, and bars run from P10 to P90. The RMS error is that "
        "of the median, in the model's units."
    )
    figure = charts.observed_against_simulated(fits)
    return Section("Observed against simulated", text, errors, [save(figure)])


def _forecasts(result: Calibration, save: Save) -> Section:
    """List the forecasts at the last time, and draw their hydrographs, the observed first."""
    times, names = result.simulator.times, np.char.lower(result.table.names)
    series = {x: y for x, y in result.forecasts.items() if y.shape[1:] == times.shape}
    listed = {x: y for x, y in result.forecasts.items() if y.ndim == 1}
    listed |= {f"{name} at t = {times[-1]:g}": x[:, -1] for name, x in series.items()}
    shown = list(listed.items())[:MAX_ENTRIES]
    table = [{"forecast": name} | beside_prior(x, x[:0]) for name, x in shown]
    observed, others = {}, {}
    for name, stack in series.items() if len(times) > 1 else ():
        rows, drawn = names == name, charts.Series(times, percentiles(stack))
        if rows.any():
            given = result.table
            observed[name] = drawn._replace(
                observed=given.values[rows], observed_at=given.times[rows], noise=given.noise[rows]
            )
        else:
            others[name] = drawn
    unit = result.simulator.inputs.time_unit
    clock = "time" if unit in ("", "unknown") else f"time ({unit})"
    images = [save(charts.over_time(x, clock)) for x in (observed, others) if x]
    return Section("Forecasts", CONVENTION, table, images, digits=5)
