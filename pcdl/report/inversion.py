"""Assemble the figures and the report page of one inversion."""

import itertools
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pcdl.arrays.stacks import Inputs, Stacks
from pcdl.grid.georeference import sign_on_map
from pcdl.grid.grid import Grid
from pcdl.inference.forecasts import (
    PERCENTILES,
    describe_failures,
    failure_counts,
    is_field,
    percentiles,
    without_failures,
)
from pcdl.inference.posterior import Posterior
from pcdl.inference.sensors import WELL_OUTPUTS, Sensor, label, rows_by_kind
from pcdl.io import storage
from pcdl.io.observations import Observations
from pcdl.report import canvas, figures, maps
from pcdl.report import posterior_charts as charts
from pcdl.report.page import Section, write_page
from pcdl.report.posterior_charts import Compared

SAMPLES_DRAWN, MAX_ROWS, MAX_HYDROGRAPHS = 3, 200, 120
CONVENTION = (
    "P10, P50 and P90 are the 10th, 50th and 90th percentiles over the samples, so P10 is the "
    "low case. Petroleum reserves count the other way: there, swap P10 and P90."
)

Rows = list[list[maps.Panel]]


@dataclass(frozen=True)
class Inversion:
    """Holds a finished inversion. Its stacks of inputs are NaN in inactive cells.

    Attributes:
        model: The problem, the `Aquifer` or the `ModflowSimulator`.
        grid: The model's grid, unless that is MODFLOW's own.
        prior_forecasts: The forecasts of the prior's samples, other than fields.
        reported: The names of the forecasts that the report shows.
        axes: The labels of the forecasts' axes, such as `times`. With `site_names`, the forecast
            `hydrographs` holds the series of those sites.
    """

    settings: dict[str, Any]
    model: Any
    grid: Grid | None
    table: Observations
    sensors: list[Sensor]
    posterior: Posterior
    samples: Inputs
    prior_samples: Inputs
    forecasts: Stacks
    prior_forecasts: Stacks
    reported: list[str]
    axes: dict[str, Any]

    def is_field(self, name: str) -> bool:
        """Return whether a forecast has a value for each point of the grid."""
        return self.grid is not None and is_field(name, self.forecasts[name][0], self.grid)


class Report:
    """The report of any problem. That of a groundwater model replaces some of its parts."""

    def __init__(self, result: Inversion, folder: Path) -> None:
        self.result, self.model, self.table = result, result.model, result.table
        self.times = result.axes.get("times", np.zeros(0))
        self.kinds, self.sites = rows_by_kind(result.sensors), self.table.sites(result.sensors)
        self.bands = percentiles(result.posterior.simulated)
        self.errors = self.bands[1] - self.table.values
        self._folder, self._images, self._aliases = folder, list[Path](), dict[str, str]()

    @classmethod
    def write(cls, path: Path, picture: Path, result: Inversion) -> None:
        """Write the page to `path`, and the first figure that is drawn to `picture`."""
        trusted = result.posterior.converged and not failure_counts(result.forecasts)
        with tempfile.TemporaryDirectory() as folder:
            report = cls(result, Path(folder))
            sections, verdict = report.sections(), list(report.verdict())
            storage.write_bytes(picture, report._images[0].read_bytes())
            title = f"Inversion: {path.stem}"
            write_page(path, title, verdict, sections, report.settings(), trusted)

    def sections(self) -> list[Section]:
        return [*self.unknowns(), *self.fit(), *self.forecasts(), self.diagnostics()]

    def settings(self) -> dict[str, Any]:
        names = "seed", "grid", "physics", "time", "inputs", "inference"
        return {name: self.result.settings[name] for name in names}

    def verdict(self) -> Iterator[str]:
        posterior, forecasts = self.result.posterior, self.result.forecasts
        passed = posterior.converged
        yield "The posterior passed every check." if passed else "Do not trust this result."
        yield from posterior.failures
        if failure_counts(forecasts):
            yield describe_failures(forecasts)
        chains = f" in {posterior.chains} chains" if posterior.chains > 1 else ""
        yield (
            f"The method is {posterior.method}, with {len(posterior.simulated):,} samples{chains}. "
            f"It was used because {posterior.reason}."
        )
        yield posterior.accuracy
        counts = ", ".join(f"{len(rows):,} of {kind.label}" for kind, rows in self.kinds.items())
        yield f"The observations are from {self.table.origin}: {counts}. {self.table.skipped}"
        yield (
            f"The samples miss them by {posterior.diagnostics['misfit']:#.3g} times their noise "
            "(root mean square), where about 1 is right."
        )
        for kind, rows in self.kinds.items():
            error = f"{rms(self.errors[rows]):.3g} {self.table.units[rows[0]]}".strip()
            yield f"The RMS error of {kind.label} is {error}, for the samples' median."

    def unknowns(self) -> Iterator[Section]:
        moments, samples, sentences, scalars = [], [], [], {}
        for name, (x, prior) in self._inputs():
            if x.ndim == 1:
                scalars[name] = x, prior
                continue
            moments.append(maps.moments(name, x.mean(0, float), x.std(0, float)))
            chosen = np.linspace(0, len(x) - 1, SAMPLES_DRAWN, dtype=int)
            samples.append(maps.on_one_scale({f"{name}: sample {i}": x[i] for i in chosen}))
            sentences.append(
                f"The standard deviation of {name} is {spread(x):.3g}, against {spread(prior):.3g} "
                "in the prior (root mean squares over the domain)."
            )
        if moments:
            yield self.section("Posterior", " ".join(sentences), None, self.draw(moments, 4))
            text = "The mean is smoother than any plausible field, so forecast from the samples."
            yield self.section("Samples", text, None, self.draw(samples))
        if scalars:
            table = [
                {"unknown": label(name), **beside_prior(x, self.result.prior_samples[name])}
                for name, x in self.result.samples.items()
                if x.ndim == 1
            ]
            yield self.section("Scalar unknowns", CONVENTION, table, [charts.histograms(scalars)])

    def fit(self) -> Iterator[Section]:
        table, sites = self.table, []
        for title, rows in self.sites.items():
            scaled = self.errors[rows] / table.noise[rows]
            sites.append(
                {
                    "site": title,
                    "observed": self._quantity(rows[0]),
                    "values": len(rows),
                    "mean error": self.errors[rows].mean(),
                    "RMS error": rms(self.errors[rows]),
                    "RMS error / noise": rms(scaled),
                    "worst line": table.lines[rows[abs(scaled).argmax()]],
                }
            )
        sites.sort(key=lambda site: -site["RMS error / noise"])
        fits = {
            self._quantity(rows[0]): (table.values[rows], table.noise[rows], self.bands[:, rows])
            for rows in self.kinds.values()
        }
        text = (
            "An error is the median of the samples less the observed value. The sites that fit "
            "worst come first. Bars run from P10 to P90, and the grey band is twice the noise."
        )
        figure = charts.observed_against_simulated(fits)
        yield self.section("Observed against simulated", text, sites[:MAX_ROWS], [figure])
        hydrographs = dict(self._hydrographs())
        if hydrographs:
            text = (
                "Each band holds 80% of the samples. It leaves out the noise, which the bars show "
                "as one deviation."
            )
            yield self.section("Hydrographs", text, None, self.over_time(hydrographs, 5))

    def forecasts(self) -> Iterator[Section]:
        result, quantities, rows = self.result, {}, []
        for name in result.reported:
            place = result.grid.georeference if result.grid else None
            sign = sign_on_map(f"{name}_p50", place)  # as in a GeoTIFF
            stack = sign * without_failures(result.forecasts[name])
            prior = sign * without_failures(result.prior_forecasts.get(name, stack[:0]))
            if not len(stack):
                continue
            if not result.is_field(name):
                for title, index in itertools.islice(self._entries(name), MAX_ROWS):
                    quantities[title] = stack[..., *index], prior[..., *index]
            elif result.grid and not name.startswith("flux_"):
                title = self._drawable(name)
                if stack.shape[1:] == (len(self.times), *result.grid.shape):
                    title += f" at t = {self.times[-1]:g}"
                last = stack.reshape(len(stack), -1, *result.grid.shape)[:, -1]
                rows += self.percentile_maps(title, percentiles(last))
        table, drawn = self.compare("forecast", quantities, self.times)
        text = CONVENTION
        if "well_rates" in result.reported and result.grid:
            text += "\n\nWell rates are positive for injection."
            if result.grid.ndim == 2:
                text += " They are for unit thickness."
        if rows:
            drawn += self.draw(rows)
        if drawn:
            yield self.section("Forecasts", text, table, drawn, digits=4)

    def diagnostics(self) -> Section:
        posterior = self.result.posterior
        traced = {"misfit / noise": posterior.likelihood.misfit(posterior.simulated)}
        for name, (x, _) in self._inputs():
            if x.ndim == 1:
                traced[name] = x
            else:
                flat = x.reshape(len(x), -1)
                traced[f"{name}, mean"] = np.nanmean(flat, 1)
                traced[f"{name}, where least certain"] = flat[:, np.nanargmax(flat.std(0))]
        text = (
            "Each colour is one chain. They should overlap, and none should drift or stand still."
        )
        if posterior.chains == 1:
            text = "The samples come from no Markov chain, so their order means nothing."
        table = [{"diagnostic": name, "value": x} for name, x in posterior.diagnostics.items()]
        figure = charts.traces(traced, posterior.chains)
        return self.section("Diagnostics", text, table, [figure], digits=4)

    def section(
        self, title: str, text: str, table: Any, drawn: Sequence[Figure], digits: int = 3
    ) -> Section:
        """Save a section's figures, and add to its text any names that they could not show."""
        images = [self._folder / f"{len(self._images) + i}.png" for i in range(len(drawn))]
        for figure, image in zip(drawn, images, strict=True):
            figures.save(figure, image)
        self._images += images
        for name, alias in self._aliases.items():
            text += f"\n\nIn the figures, {alias} is {name}."
        self._aliases.clear()
        return Section(title, text, table, images, digits)

    def compare(
        self, heading: str, quantities: Mapping[str, Compared], times: np.ndarray
    ) -> tuple[list[dict], list[Figure]]:
        """List and draw numbers, and series over these times, beside those of the prior."""
        table, numbers, series = [], {}, {}
        for title, (x, prior) in quantities.items():
            if x.ndim > 1 and len(times) > 1:
                band = percentiles(prior) if len(prior) else None
                series[title] = charts.Series(self.dated(times), percentiles(x), band)
                title, x, prior = f"{title} at t = {times[-1]:g}", x[:, -1], prior[:, -1]
            else:
                x, prior = x.ravel(), prior.ravel()
                numbers[self._drawable(title)] = x, prior
            table.append({heading: title, **beside_prior(x, prior)})
        drawn = [charts.histograms(numbers)] if numbers else []
        return table, drawn + self.over_time(series)

    def over_time(self, series: Mapping[str, charts.Series], most: int = 1) -> list[Figure]:
        """Draw series in up to `most` figures."""
        named = [(self._drawable(title), x) for title, x in series.items()]
        size = charts.MAX_CHARTS
        starts = range(0, len(named), size)[:most]
        return [charts.over_time(dict(named[i : i + size]), self.time_label()) for i in starts]

    def percentile_maps(self, title: str, levels: np.ndarray) -> Rows:
        titles = [f"{title}: P{level}" for level in PERCENTILES]
        return [maps.on_one_scale(dict(zip(titles, levels, strict=True)))]

    def draw(self, rows: Rows, layers: int = 2) -> list[Figure]:
        """Draw rows of maps, with the wells and the observed points."""
        groups = self.kinds.items()
        points = {f"{k.label} observed": self.table.points[x] for k, x in groups if k.at_points}
        marks = maps.Marks(points, self.result.settings["physics"]["wells"])
        return [maps.draw(rows, self.model.grid, marks, layers)]

    def dated(self, times: np.ndarray) -> np.ndarray:
        return times

    def time_label(self) -> str:
        return "time"

    def _drawable(self, name: str) -> str:
        """Return a name, or an alias if the figures' font lacks its script."""
        if canvas.can_draw(name):
            return name
        return self._aliases.setdefault(name, f"name {len(self._aliases) + 1}")

    def _quantity(self, row: int) -> str:
        return with_unit(self.result.sensors[row].kind.label, self.table.units[row])

    def _inputs(self) -> Iterator[tuple[str, Compared]]:
        """Yield each input's posterior and prior samples, as logarithms if they range widely."""
        for name, samples in self.result.samples.items():
            prior = self.result.prior_samples[name]
            if 0 < 5 * np.nanmin(prior) < np.nanmax(prior) and np.nanmin(samples) > 0:
                yield f"ln {label(name)}", (np.log(samples), np.log(prior))
            else:
                yield label(name), (samples, prior)

    def _hydrographs(self) -> Iterator[tuple[str, charts.Series]]:
        """Yield each site's series: at the observed times, and at the model's if those are kept."""
        result, table = self.result, self.table
        for index, (title, rows) in enumerate(list(self.sites.items())[:MAX_HYDROGRAPHS]):
            times, bands = table.times[rows], self.bands[:, rows]
            observed = self.dated(times), table.values[rows], table.noise[rows]
            if "site_names" in result.axes:
                times = np.r_[self.times, times]
                bands = np.hstack([percentiles(result.forecasts["hydrographs"][..., index]), bands])
            times, first = np.unique(times, return_index=True)
            if len(times) > 1 and not result.sensors[rows[0]].kind.is_input:
                series = charts.Series(self.dated(times), bands[:, first], observed=observed)
                yield f"{title}: {self._quantity(rows[0])}", series

    def _entries(self, name: str) -> Iterator[tuple[str, Any]]:
        """Yield the title and index of each number or series in a forecast that is not a field."""
        wells, shape = self.result.settings["physics"]["wells"], self.result.forecasts[name].shape
        if name in WELL_OUTPUTS and wells:
            for column, (well, settings) in enumerate(wells.items()):
                if WELL_OUTPUTS[name] not in settings:  # otherwise it is prescribed
                    yield f"{WELL_OUTPUTS[name]} of {well}", (column,)
        else:
            is_series = shape[1:2] == (len(self.times),)
            for index in np.ndindex(shape[2:] if is_series else shape[1:]):
                yield f"{name} {list(index)}" if index else name, index


def beside_prior(samples: np.ndarray, prior: np.ndarray) -> dict[str, Any]:
    row = dict(zip(("P10", "P50", "P90"), percentiles(samples).tolist(), strict=True))
    if len(prior):
        row["prior P10"], _, row["prior P90"] = percentiles(prior).tolist()
    return row


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def spread(samples: np.ndarray) -> float:
    """Return the standard deviation of a field, as a root mean square over its active points."""
    return float(np.sqrt(np.nanmean(samples.var(0, float))))


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name
