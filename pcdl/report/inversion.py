"""Assemble the figures and the report page of one inversion."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pcdl.app.inversion.forecasts import is_field
from pcdl.app.inversion.forward import rows_by_kind
from pcdl.app.inversion.job import Inversion
from pcdl.app.inversion.kinds import WELL_OUTPUTS, label
from pcdl.io import storage
from pcdl.report import figures, maps
from pcdl.report import posterior_charts as charts
from pcdl.report.page import Section, write_page

SETTINGS = ("seed", "grid", "physics", "time", "inputs", "inference")
SAMPLES_DRAWN, WORST_ROWS, MAX_ENTRIES = 3, 5, 200
CONVENTION = (
    "P10, P50 and P90 are the 10th, 50th and 90th percentiles over the samples, so P10 is the "
    "low case. Petroleum reserves count the other way: there, swap P10 and P90."
)

Save = Callable[[str, Figure], Path]


def write_report(path: Path, picture: Path, result: Inversion) -> None:
    """Write the page to `path`, and its first figure to `picture`."""
    with tempfile.TemporaryDirectory() as folder:

        def save(name: str, figure: Figure) -> Path:
            figures.save(figure, file := Path(folder, f"{name}.png"))
            return file

        parts = _unknowns, _fit, _forecasts, _diagnostics
        sections = [section for part in parts for section in part(result, save)]
        storage.write_bytes(picture, sections[0].images[0].read_bytes())
        config = result.config.to_dict()
        settings = {name: config[name] for name in SETTINGS}
        trusted = result.posterior.converged
        write_page(path, f"Inversion: {path.stem}", _verdict(result), sections, settings, trusted)


def _verdict(result: Inversion) -> list[str]:
    posterior, misfit = result.posterior, result.diagnostics["misfit"]
    counts = ", ".join(f"{len(x):,} of {k.label}" for k, x in rows_by_kind(result.kinds).items())
    chains = f" in {posterior.chains} chains" * (posterior.chains > 1)
    return [
        "The posterior passed every check." if posterior.converged else "Do not trust this result.",
        *posterior.failures,
        f"The method is {posterior.method}, with {len(posterior.simulated):,} samples{chains}. It "
        f"was used because {posterior.reason}.",
        f"The observations are from {result.table.origin}: {counts}.",
        f"The samples miss them by {misfit:#.3g} times their noise (root mean square), where "
        "about 1 is right.",
    ]


def _marks(result: Inversion) -> maps.Marks:
    groups = rows_by_kind(result.kinds).items()
    sensors = {f"{k.label} observed": result.table.points[x] for k, x in groups if k.at_points}
    return maps.Marks(sensors, result.config.physics.wells)


def _shown_inputs(result: Inversion) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield each input's posterior and prior samples, as logarithms if they range widely."""
    for name, samples in result.samples.items():
        prior = result.prior_samples[name]
        low, high = np.nanmin(prior), np.nanmax(prior)
        if 0 < 5 * low < high and np.nanmin(samples) > 0:
            yield f"ln {label(name)}", np.log(samples), np.log(prior)
        else:
            yield label(name), samples, prior


def _unknowns(result: Inversion, save: Save) -> Iterator[Section]:
    grid, marks, inputs = result.problem.grid, _marks(result), list(_shown_inputs(result))
    fields = [(name, x, prior) for name, x, prior in inputs if x.ndim > 1]
    if fields:
        rows = [maps.moments(name, x.mean(0, float), x.std(0, float)) for name, x, _ in fields]
        text = " ".join(
            f"The standard deviation of {name} is {_spread(x):.3g}, against {_spread(prior):.3g} "
            "in the prior (root mean squares over the domain)."
            for name, x, prior in fields
        )
        yield Section("Posterior", text, None, [save("moments", maps.draw(rows, grid, marks))])
        chosen = np.unique(np.linspace(0, len(fields[0][1]) - 1, SAMPLES_DRAWN).astype(int))
        rows = [
            maps.on_one_scale({f"{name}: sample {i}": x[i] for i in chosen})
            for name, x, _ in fields
        ]
        text = "The mean is smoother than any plausible field, so forecast from the samples."
        yield Section("Samples", text, None, [save("samples", maps.draw(rows, grid, marks, 2))])
    if scalars := {name: (x, prior) for name, x, prior in inputs if x.ndim == 1}:
        table = [
            {"unknown": label(name), **_percentiles(x, result.prior_samples[name])}
            for name, x in result.samples.items()
            if x.ndim == 1
        ]
        figure = charts.histograms(scalars)
        yield Section("Scalar unknowns", CONVENTION, table, [save("scalars", figure)])


def _fit(result: Inversion, save: Save) -> Iterator[Section]:
    table, simulated = result.table, result.posterior.simulated
    groups = rows_by_kind(result.kinds)
    fits = {
        kind.label: charts.Fit(table.values[rows], table.noise[rows], simulated[:, rows])
        for kind, rows in groups.items()
    }
    images = [save("fit", charts.observed_against_simulated(fits))]
    if series := dict(_observed_series(result)):
        images.append(save("fit over time", charts.over_time(series)))
    median = np.nanmedian(simulated, 0)
    residuals = (median - table.values) / table.noise
    worst = [
        {
            "line": table.lines[row],
            "kind": result.kinds[row].label,
            "where": _place(result, row),
            "observed": float(table.values[row]),
            "simulated": float(median[row]),
            "noise": float(table.noise[row]),
            "residual / noise": f"{residuals[row]:+.2f}",
        }
        for row in np.argsort(-abs(residuals))[:WORST_ROWS]
    ]
    text = (
        "Dots are the median of the samples, and bars run from P10 to P90. A residual is simulated "
        "less observed, and most should lie in the grey band, within twice the noise. The table "
        "lists the rows that fit worst."
    )
    yield Section("Observed against simulated", text, worst, images, digits=5)


def _place(result: Inversion, row: int, timed: bool = True) -> str:
    kind, table = result.kinds[row], result.table
    point = f"({', '.join(f'{x:g}' for x in table.points[row])})" * kind.at_points
    time = f"t = {table.times[row]:g}" * bool(timed and result.problem.time_shape)
    return " ".join(filter(None, [table.wells[row], point, time * (not kind.is_input)]))


def _observed_series(result: Inversion) -> Iterator[tuple[str, charts.Series]]:
    places: dict[str, list[int]] = {}
    table = result.table
    for row in np.argsort(table.times, kind="stable") if result.problem.time_shape else ():
        if not (kind := result.kinds[row]).is_input:
            places.setdefault(f"{kind.label} {_place(result, row, False)}", []).append(row)
    repeated = [(name, rows) for name, rows in places.items() if len(rows) > 1]
    for name, rows in repeated[: charts.MAX_CHARTS]:
        band = np.nanpercentile(result.posterior.simulated[:, rows], (10, 50, 90), 0)
        observed = np.stack([table.times[rows], table.values[rows]])
        yield name, charts.Series(table.times[rows], band, None, observed)


def _quantities(result: Inversion) -> Iterator[tuple[str, np.ndarray, np.ndarray | None]]:
    """Split the forecasts that are not fields into numbers and series, with the prior's."""
    wells, times = list(result.config.physics.wells), result.problem.coordinates.get("times", ())
    for name, forecast in result.forecasts.items():
        samples, prior = forecast.samples, result.prior_forecasts.get(name)
        if is_field(name, samples[0], result.problem.grid):
            continue
        timed = samples.shape[1:2] == (len(times),)
        for index in list(np.ndindex(samples.shape[1 + timed :]))[:MAX_ENTRIES]:
            title = f"{name} {list(index)}" if index else name
            if name in WELL_OUTPUTS and wells:
                control = WELL_OUTPUTS[name][0].removeprefix("well_")
                if control in result.config.physics.wells[wells[index[0]]]:
                    continue  # it is prescribed
                title = f"{control} of {wells[index[0]]}"
            yield title, samples[..., *index], None if prior is None else prior.samples[..., *index]


def _forecasts(result: Inversion, save: Save) -> Iterator[Section]:
    grid, times = result.problem.grid, result.problem.coordinates.get("times")
    quantities = list(_quantities(result))
    table, images, last = [], [], "" if times is None else f" at t = {times[-1]:g}"
    for name, x, prior in quantities:
        if x.ndim > 1:
            name, x, prior = name + last, x[:, -1], None if prior is None else prior[:, -1]
        table.append({"forecast": name, **_percentiles(x, prior)})
    if numbers := {name: (x, prior) for name, x, prior in quantities if x.ndim == 1}:
        images.append(save("forecasts", charts.histograms(numbers)))
    series = {
        name: charts.Series(times, _band(x), None if prior is None else _band(prior))
        for name, x, prior in quantities
        if x.ndim > 1 and times is not None
    }
    if series:
        images.append(save("forecasts over time", charts.over_time(series)))
    rows = []
    for name, forecast in result.forecasts.items():
        if is_field(name, (band := forecast.percentiles)[0], grid) and not name.startswith("flux_"):
            suffix = last * (band.ndim > 1 + grid.ndim)
            band = band.reshape(3, -1, *grid.shape)[:, -1]
            titles = (f"{name}{suffix}: P{level}" for level in (10, 50, 90))
            rows.append(maps.on_one_scale(dict(zip(titles, band, strict=True))))
    if rows:
        images.append(save("forecast maps", maps.draw(rows, grid, _marks(result), 2)))
    rates = "\n\nWell rates are positive for injection." * ("well_rates" in result.forecasts)
    rates += " They are for unit thickness." * bool(rates and grid.ndim == 2)
    yield Section("Forecasts", CONVENTION + rates, table, images, digits=4)


def _diagnostics(result: Inversion, save: Save) -> Iterator[Section]:
    posterior = result.posterior
    misfits = np.sqrt(np.mean((result.residuals / result.table.noise) ** 2, 1))
    traced = {"misfit / noise": misfits}
    for name, x, _ in _shown_inputs(result):
        flat = x.reshape(len(x), -1)
        traced[f"{name}, mean over the domain" if x.ndim > 1 else name] = np.nanmean(flat, 1)
        if x.ndim > 1:
            traced[f"{name}, where least certain"] = flat[:, np.nanargmax(flat.std(0))]
    text = "The samples come from no Markov chain, so their order means nothing."
    if posterior.chains > 1:
        text = (
            "Each colour is one chain. They should overlap, and none should drift or stand still."
        )
    table: Any = [{"diagnostic": name, "value": x} for name, x in result.diagnostics.items()]
    figure = charts.traces(traced, posterior.chains)
    yield Section("Diagnostics", text, table, [save("traces", figure)], digits=4)


def _band(samples: np.ndarray) -> np.ndarray:
    return np.percentile(samples, (10, 50, 90), 0)


def _percentiles(samples: np.ndarray, prior: np.ndarray | None) -> dict[str, Any]:
    row = dict(zip(("P10", "P50", "P90"), _band(samples).tolist(), strict=True))
    if prior is not None:
        row["prior P10"], _, row["prior P90"] = _band(prior).tolist()
    return row


def _spread(samples: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(samples.var(0, float))))
