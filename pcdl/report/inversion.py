"""Assemble the figures and the report page of one inversion."""

import itertools
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pcdl.arrays.stacks import Inputs, Stacks
from pcdl.grid.georeference import sign_on_map
from pcdl.inference.forecasts import (
    PERCENTILES,
    describe_failures,
    failure_counts,
    is_field,
    percentiles,
    without_failures,
)
from pcdl.inference.posterior import Posterior
from pcdl.inference.sensors import WELL_OUTPUTS, Sensor, WellSettings, label, rows_by_kind
from pcdl.io import storage
from pcdl.io.observations import Observations
from pcdl.problems.system import System
from pcdl.report import canvas, figures, maps
from pcdl.report import posterior_charts as charts
from pcdl.report.page import Section, write_page

SETTINGS = ("seed", "grid", "physics", "time", "inputs", "inference")
SAMPLES_DRAWN, WORST_ROWS, MAX_ENTRIES = 3, 5, 200
CONVENTION = (
    "P10, P50 and P90 are the 10th, 50th and 90th percentiles over the samples, so P10 is the "
    "low case. Petroleum reserves count the other way: there, swap P10 and P90."
)

Save = Callable[[Figure], Path]


@dataclass(frozen=True)
class Inversion:
    """Holds a finished inversion. Its stacks of inputs are NaN in inactive cells."""

    settings: dict[str, Any]
    problem: System
    table: Observations
    sensors: list[Sensor]
    posterior: Posterior
    samples: Inputs
    prior_samples: Inputs
    forecasts: Stacks
    prior_forecasts: Stacks  # without fields
    own: list[str]  # the names of the user's forecasts
    sites: dict[str, list[int]]  # of an aquifer: the rows that observe each, by its title

    @property
    def wells(self) -> WellSettings:
        return self.settings["physics"]["wells"]


def write_report(path: Path, picture: Path, result: Inversion) -> None:
    """Write the page to `path`, and its first figure to `picture`."""

    def sections(save: Save) -> list[Section]:
        parts = _unknowns, _fit, forecasts, diagnostics
        return [section for part in parts for section in part(result, save)]

    settings = {name: result.settings[name] for name in SETTINGS}
    write(path, picture, result, f"Inversion: {path.stem}", verdict(result), sections, settings)


def write(
    path: Path,
    picture: Path,
    result: Inversion,
    title: str,
    summary: list[str],
    make_sections: Callable[[Save], list[Section]],
    settings: dict[str, Any],
) -> None:
    """Write a page whose sections save their figures as they are made."""
    with tempfile.TemporaryDirectory() as folder:
        saved: list[Path] = []

        def save(figure: Figure) -> Path:
            saved.append(Path(folder, f"{len(saved)}.png"))
            figures.save(figure, saved[-1])
            return saved[-1]

        sections = make_sections(save)
        storage.write_bytes(picture, saved[0].read_bytes())
        trusted = result.posterior.converged and not failure_counts(result.forecasts)
        write_page(path, title, summary, sections, settings, trusted)


def verdict(result: Inversion) -> list[str]:
    posterior, misfit = result.posterior, result.posterior.diagnostics["misfit"]
    counts = ", ".join(f"{len(x):,} of {k.label}" for k, x in rows_by_kind(result.sensors).items())
    chains = f" in {posterior.chains} chains" if posterior.chains > 1 else ""
    lost = [describe_failures(result.forecasts)] if failure_counts(result.forecasts) else []
    return [
        "The posterior passed every check." if posterior.converged else "Do not trust this result.",
        *posterior.failures,
        *lost,
        f"The method is {posterior.method}, with {len(posterior.simulated):,} samples{chains}. It "
        f"was used because {posterior.reason}.",
        posterior.accuracy,
        f"The observations are from {result.table.origin}: {counts}.",
        *filter(None, [result.table.skipped]),
        f"The samples miss them by {misfit:#.3g} times their noise (root mean square), where "
        "about 1 is right.",
    ]


def _maps(result: Inversion, rows: list[list[maps.Panel]], layers: int = 2) -> Figure:
    groups = rows_by_kind(result.sensors).items()
    points = {f"{k.label} observed": result.table.points[x] for k, x in groups if k.at_points}
    return maps.draw(rows, result.problem.grid, maps.Marks(points, result.wells), layers)


def _shown_inputs(result: Inversion) -> Iterator[tuple[str, charts.Compared]]:
    """Yield each input's posterior and prior samples, as logarithms if they range widely."""
    for name, samples in result.samples.items():
        prior = result.prior_samples[name]
        if 0 < 5 * np.nanmin(prior) < np.nanmax(prior) and np.nanmin(samples) > 0:
            yield f"ln {label(name)}", (np.log(samples), np.log(prior))
        else:
            yield label(name), (samples, prior)


def _unknowns(result: Inversion, save: Save) -> Iterator[Section]:
    moments, samples, sentences, scalars = [], [], [], {}
    for name, (x, prior) in _shown_inputs(result):
        if x.ndim == 1:
            scalars[name] = x, prior
            continue
        moments.append(maps.moments(name, x.mean(0, float), x.std(0, float)))
        chosen = np.linspace(0, len(x) - 1, SAMPLES_DRAWN, dtype=int)
        samples.append(maps.on_one_scale({f"{name}: sample {i}": x[i] for i in chosen}))
        sentences.append(
            f"The standard deviation of {name} is {_spread(x):.3g}, against {_spread(prior):.3g} "
            "in the prior (root mean squares over the domain)."
        )
    if moments:
        yield Section("Posterior", " ".join(sentences), None, [save(_maps(result, moments, 4))])
        text = "The mean is smoother than any plausible field, so forecast from the samples."
        yield Section("Samples", text, None, [save(_maps(result, samples))])
    if scalars:
        table = [
            {"unknown": label(name), **beside_prior(x, result.prior_samples[name])}
            for name, x in result.samples.items()
            if x.ndim == 1
        ]
        yield Section("Scalar unknowns", CONVENTION, table, [save(charts.histograms(scalars))])


def _fit(result: Inversion, save: Save) -> Iterator[Section]:
    table, bands = result.table, percentiles(result.posterior.simulated)
    fits = {
        kind.label: (table.values[rows], table.noise[rows], bands[:, rows])
        for kind, rows in rows_by_kind(result.sensors).items()
    }
    images = [save(charts.observed_against_simulated(fits))]
    places: dict[str, list[int]] = {}
    for row in np.argsort(table.times, kind="stable"):
        sensor = result.sensors[row]
        if _is_timed(sensor):
            places.setdefault(f"{sensor.kind.label} {_place(sensor)}", []).append(row)
    series = {
        name: charts.Series(table.times[rows], bands[:, rows], observed=table.values[rows])
        for name, rows in places.items()
        if len(rows) > 1
    }
    if series:
        images.append(save(charts.over_time(series)))
    residuals, worst = (bands[1] - table.values) / table.noise, []
    for row in np.argsort(-abs(residuals))[:WORST_ROWS]:
        sensor = result.sensors[row]
        when = f" t = {sensor.time:g}" if _is_timed(sensor) else ""
        worst.append(
            {
                "line": table.lines[row],
                "kind": sensor.kind.label,
                "where": _place(sensor) + when,
                "observed": table.values[row],
                "simulated": bands[1, row],
                "noise": table.noise[row],
                "residual / noise": f"{residuals[row]:+.2f}",
            }
        )
    text = (
        "Dots are the median of the samples, and bars run from P10 to P90. A residual is simulated "
        "less observed, and most should lie in the grey band, within twice the noise. The table "
        "lists the rows that fit worst."
    )
    yield Section("Observed against simulated", text, worst, images, digits=5)


def _is_timed(sensor: Sensor) -> bool:
    return not (sensor.kind.is_input or np.isnan(sensor.time))


def _place(sensor: Sensor) -> str:
    if not sensor.kind.at_points:
        return sensor.well
    return f"{sensor.well} ({', '.join(f'{x:g}' for x in sensor.point)})".strip()


def _entries(result: Inversion, name: str, timed: bool) -> Iterator[tuple[str, Any]]:
    """Yield the title and the index of each number or series in a forecast that is not a field."""
    if name in WELL_OUTPUTS and result.wells:
        for column, (well, settings) in enumerate(result.wells.items()):
            if WELL_OUTPUTS[name] not in settings:  # otherwise it is prescribed
                yield f"{WELL_OUTPUTS[name]} of {well}", (column,)
    else:
        for index in np.ndindex(result.forecasts[name].shape[1 + timed :]):
            yield f"{name} {list(index)}" if index else name, index


def forecasts(result: Inversion, save: Save) -> Iterator[Section]:
    grid, times = result.problem.grid, result.problem.coordinates.get("times", np.zeros(0))
    table, numbers, series, rows = [], {}, {}, []
    text = CONVENTION
    for number, (name, stack) in enumerate(result.forecasts.items(), 1):
        sign = sign_on_map(f"{name}_p50", grid.georeference)  # as in a GeoTIFF
        prior = sign * without_failures(result.prior_forecasts.get(name, stack[:0]))
        stack, shown = sign * without_failures(stack), name
        if not len(stack):
            continue
        if not canvas.can_draw(name):
            shown = f"forecast {number}"
            text += f"\n\nIn the figures, {shown} is {name}."
        field = is_field(name, stack[0], grid)
        timed = stack.ndim > 1 + grid.ndim if field else stack.shape[1:2] == (len(times),)
        when, last = (f" at t = {times[-1]:g}", (slice(None), -1)) if timed else ("", ())
        if field:
            if not name.startswith("flux_"):
                titles = [f"{shown}{when}: P{level}" for level in PERCENTILES]
                fields = dict(zip(titles, percentiles(stack[last]), strict=True))
                rows.append(maps.on_one_scale(fields))
            continue
        for title, index in itertools.islice(_entries(result, name, timed), MAX_ENTRIES):
            x, before = stack[..., *index], prior[..., *index]
            table.append({"forecast": title + when, **beside_prior(x[last], before[last])})
            title = title.replace(name, shown, 1)
            if timed:
                band = percentiles(before) if len(before) else None
                series[title] = charts.Series(times, percentiles(x), band)
            else:
                numbers[title] = x, before
    drawn = [charts.histograms(numbers)] if numbers else []
    if series:
        drawn.append(charts.over_time(series))
    if rows:
        drawn.append(_maps(result, rows))
    if "well_rates" in result.forecasts:
        text += "\n\nWell rates are positive for injection."
        if grid.ndim == 2:
            text += " They are for unit thickness."
    yield Section("Forecasts", text, table, list(map(save, drawn)), digits=4)


def diagnostics(result: Inversion, save: Save) -> Iterator[Section]:
    posterior = result.posterior
    traced = {"misfit / noise": posterior.likelihood.misfit(posterior.simulated)}
    for name, (x, _) in _shown_inputs(result):
        if x.ndim == 1:
            traced[name] = x
        else:
            flat = x.reshape(len(x), -1)
            traced[f"{name}, mean over the domain"] = np.nanmean(flat, 1)
            traced[f"{name}, where least certain"] = flat[:, np.nanargmax(flat.std(0))]
    text = "The samples come from no Markov chain, so their order means nothing."
    if posterior.chains > 1:
        text = (
            "Each colour is one chain. They should overlap, and none should drift or stand still."
        )
    table: Any = [{"diagnostic": name, "value": x} for name, x in posterior.diagnostics.items()]
    figure = charts.traces(traced, posterior.chains)
    yield Section("Diagnostics", text, table, [save(figure)], digits=4)


def beside_prior(samples: np.ndarray, prior: np.ndarray) -> dict[str, Any]:
    row = dict(zip(("P10", "P50", "P90"), percentiles(samples).tolist(), strict=True))
    if len(prior):
        row["prior P10"], _, row["prior P90"] = percentiles(prior).tolist()
    return row


def _spread(samples: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(samples.var(0, float))))
