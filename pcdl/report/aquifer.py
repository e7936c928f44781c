"""The report of a groundwater model's calibration. Layers count from 1, as in MODFLOW."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pcdl.equations.aquifers.aquifer import Aquifer
from pcdl.equations.aquifers.gauges import HYDROGRAPHS
from pcdl.equations.aquifers.periods import SECONDS
from pcdl.equations.aquifers.stresses import KINDS
from pcdl.grid.grid import Grid
from pcdl.inference.forecasts import PERCENTILES, is_field, percentiles, without_failures
from pcdl.inference.sensors import Observable, label, rows_by_kind
from pcdl.io.formats import units
from pcdl.report import inversion, maps
from pcdl.report import posterior_charts as charts
from pcdl.report.inversion import Inversion, Save, beside_prior
from pcdl.report.page import Section

MAX_LAYERS, MAX_ROWS = 12, 200
MAPPED = ("rivers", "streams", "drains", "general_heads", "fixed_heads", "wells")


def write_report(path: Path, picture: Path, result: Inversion) -> None:
    """Write the page to `path`, and the maps of the first unknown to `picture`."""
    aquifer, settings = result.settings["physics"]["aquifer"], result.settings
    report = _Report(aquifer, result)
    shown = {"model": aquifer.source.path if aquifer.source else "built in Python"}
    shown |= {name: settings[name] for name in ("seed", "inference")}
    if settings["inference"]["unknowns"] is None:
        shown["inputs"] = settings["inputs"]

    def sections(save: Save) -> list[Section]:
        unknowns = list(report.unknowns(save))  # first, since the first figure is the picture
        results = *report.forecasts(save), *report.fit(save), report.budget(save)
        traced = replace(result, samples=dict(itertools.islice(result.samples.items(), 1)))
        return [*results, *unknowns, *inversion.diagnostics(traced, save)]

    summary = [*inversion.verdict(result), *report.errors()]
    inversion.write(path, picture, result, f"Calibration: {path.stem}", summary, sections, shown)


@dataclass(frozen=True)
class _Report:
    aquifer: Aquifer
    result: Inversion

    def errors(self) -> Iterator[str]:
        residuals = percentiles(self.result.posterior.simulated)[1] - self.result.table.values
        for kind, rows in rows_by_kind(self.result.sensors).items():
            error = f"{_rms(residuals[rows]):.3g} {self._unit(kind)}".strip()
            yield f"The RMS error of {_words(kind.label)} is {error}, for the samples' median."

    def forecasts(self, save: Save) -> Iterator[Section]:
        result, grid = self.result, self.aquifer.grid
        own = {name: result.forecasts[name] for name in result.own}
        fields = [name for name, x in own.items() if is_field(name, x[0], grid)]
        numbers = {name: x for name, x in own.items() if name not in fields}
        if numbers:
            yield from inversion.forecasts(replace(result, forecasts=numbers), save)
        images = []
        for name in ("head", *fields):
            stack = result.forecasts[name]
            levels = percentiles(stack.reshape(len(stack), -1, *self._shape)[:, -1])
            titles = [f"P{level} of {name}" for level in PERCENTILES]
            rows = [
                maps.on_one_scale(
                    {f"{x}, layer {i + 1}": y[i] for x, y in zip(titles, levels, strict=True)}
                )
                for i in self._layers(np.isfinite(levels[1]))
            ]
            if rows:
                images.append(save(self._maps(rows)))
        text = f"{_titled('Heads', self._length)} at the end of the last period. {self._caption}"
        yield Section("Heads", text, None, images)

    def fit(self, save: Save) -> Iterator[Section]:
        result, table = self.result, self.result.table
        bands = percentiles(result.posterior.simulated)
        residuals, sites = bands[1] - table.values, []
        for title, rows in result.sites.items():
            kind, scaled = result.sensors[rows[0]].kind, residuals[rows] / table.noise[rows]
            sites.append(
                {
                    "site": title,
                    "observed": _titled(_words(kind.label), self._unit(kind)),
                    "values": len(rows),
                    "mean error": residuals[rows].mean(),
                    "RMS error": _rms(residuals[rows]),
                    "RMS error / noise": _rms(scaled),
                    "worst line": table.lines[rows[abs(scaled).argmax()]],
                }
            )
        fits = {
            _titled(_words(kind.label), self._unit(kind)): (
                table.values[x],
                table.noise[x],
                bands[:, x],
            )
            for kind, x in rows_by_kind(result.sensors).items()
        }
        text = (
            "An error is the median of the samples less the observed value. The sites that fit "
            "worst come first. Bars run from P10 to P90, and the grey band is twice the noise."
        )
        sites.sort(key=lambda site: -site["RMS error / noise"])
        figure = charts.observed_against_simulated(fits)
        yield Section("Observed against simulated", text, sites[:MAX_ROWS], [save(figure)])
        if HYDROGRAPHS in result.forecasts:
            text = (
                "Each band holds 80% of the samples, at the ends of the periods and at the "
                "observed times. It leaves out the noise, which the bars show as one deviation."
            )
            yield Section("Hydrographs", text, None, list(map(save, self._hydrographs(bands))))

    def budget(self, save: Save) -> Section:
        forecasts, timed = self.result.forecasts, bool(self.aquifer.problem.time_shape)
        lengths = np.array([period.length for period in self.aquifer.periods])
        weights = lengths if lengths.any() else None
        table: list[dict[str, Any]] = []
        series = {}
        for kind in (x for x in (*KINDS, "storage") if f"{x}_in" in forecasts):
            gains, losses = (without_failures(forecasts[f"{kind}_{x}"]) for x in ("in", "out"))
            if not len(gains):
                continue
            if timed:
                title = _titled(f"{_words(kind)}: net inflow", self._flow)
                series[title] = charts.Series(self._dated(self._ends), percentiles(gains - losses))
                gains, losses = (np.average(x, 1, weights) for x in (gains, losses))
            net = zip(PERCENTILES, percentiles(gains - losses).tolist(), strict=True)
            row = {"kind": _words(kind), "in": gains.mean(), "out": losses.mean()}
            table.append(row | {f"net, P{level}": x for level, x in net})
        table.append({"kind": "total"} | {x: sum(row[x] for row in table) for x in ("in", "out")})
        text = (
            f"{_titled('Flows', self._flow)} into and out of the aquifer, as means of the samples."
        )
        if timed:
            text += (
                " The table averages the rates at the ends of the periods, by the periods' lengths."
                " Water that is released from storage counts as an inflow."
            )
        return Section("Water budget", text, table, self._over_time(series, save), digits=4)

    def unknowns(self, save: Save) -> Iterator[Section]:
        fields, factors, series, images = [], [], {}, []
        for name, samples in self.result.samples.items():
            prior, title = self.result.prior_samples[name], _words(label(name))
            if "_by_" in name:
                for entry, x, before in self._entries(name, samples, prior):
                    if x.ndim == 1:
                        factors.append({"unknown": entry, **beside_prior(x, before)})
                    else:
                        bands = percentiles(x), percentiles(before)
                        series[entry] = charts.Series(self._dated(self._ends), *bands)
            elif samples.ndim == 1:
                factors.append({"unknown": title, **beside_prior(samples, prior)})
            else:
                rows, panels = self._field(title, samples, prior)
                fields += rows
                if rows:
                    images.append(save(self._maps(panels)))
        if fields:
            text = (
                "The table gives each layer's geometric mean. Its spread is the standard deviation "
                "of the natural logarithm in a typical cell: where that is as large as the "
                f"prior's, the observations say little. {self._caption}"
            )
            yield Section("Properties", text, fields, images)
        if factors or series:
            text = (
                "Each factor multiplies the model's own rates, conductances or property. An entry "
                "is named by its layer, row and column."
            )
            yield Section("Factors", text, factors[:MAX_ROWS], self._over_time(series, save))

    def _field(self, title: str, *stacks: np.ndarray) -> tuple[list[dict], list[list[maps.Panel]]]:
        """Return the table's rows and the maps of an unknown, for the layers in which it varies."""
        volumes = (x.reshape(len(x), *self._shape) for x in stacks)
        logs, before = (np.log(np.where(x > 0, x, np.nan)) for x in volumes)
        rows, medians, spreads = [], [], []
        for i in self._layers(np.ptp(before, axis=0) > 0):
            cells = np.isfinite(logs[:, i]).all(0) & np.isfinite(before[:, i]).all(0)
            x, prior = logs[:, i, cells], before[:, i, cells]
            row = {"unknown": title, "layer": i + 1}
            row |= beside_prior(np.exp(x.mean(1)), np.exp(prior.mean(1)))
            rows.append(row | {"spread": _rms(x.std(0)), "prior spread": _rms(prior.std(0))})
            median, spread = np.exp(np.median(logs[:, i], 0)), logs[:, i].std(0, float)
            where = f"{title}, layer {i + 1}"
            medians.append(maps.Panel(f"{where}: P50", median, maps.input_scale(median)))
            spreads.append(maps.Panel(f"{where}: spread", spread, maps.std_scale(spread)))
        return rows, [medians, spreads] if len(rows) > 1 else [medians + spreads]

    def _entries(self, name: str, *stacks: np.ndarray) -> Iterator[tuple[str, Any, Any]]:
        """Yield the title of each entry of a listed factor, with its samples and the prior's."""
        kind, _, by = name.partition("_by_")
        if "period" in by and len(self.aquifer.periods) == 1:
            stacks = tuple(x[:, 0] for x in stacks)
        if by == "period":
            yield f"factor on {_words(kind)}", stacks[0], stacks[1]
            return
        table = self.aquifer.tables[kind]
        for entry in range(min(stacks[0].shape[-1], MAX_ROWS)):
            cell = ", ".join(str(i + 1) for i in np.unravel_index(table.cells[entry], self._shape))
            title = f"factor on {_words(kind)}: {table.labels[entry].name} ({cell})"
            yield " ".join(title.split()), stacks[0][..., entry], stacks[1][..., entry]

    def _hydrographs(self, at_rows: np.ndarray) -> Iterator[Figure]:
        result, table = self.result, self.result.table
        at_ends, series = percentiles(result.forecasts[HYDROGRAPHS]).transpose(2, 0, 1), {}
        for bands, (title, rows) in zip(at_ends, result.sites.items(), strict=False):
            kind = result.sensors[rows[0]].kind
            if not kind.is_input:
                times, order = np.unique(np.r_[self._ends, table.times[rows]], return_index=True)
                series[_titled(f"{title}: {_words(kind.label)}", self._unit(kind))] = charts.Series(
                    self._dated(times),
                    np.hstack([bands, at_rows[:, rows]])[:, order],
                    observed=table.values[rows],
                    observed_at=self._dated(table.times[rows]),
                    noise=table.noise[rows],
                )
        for start in range(0, len(series), charts.MAX_CHARTS):
            yield charts.over_time(dict(itertools.islice(series.items(), start, None)), self._clock)

    def _over_time(self, series: dict[str, charts.Series], save: Callable) -> list[Path]:
        return [save(charts.over_time(series, self._clock))] if series else []

    def _maps(self, rows: list[list[maps.Panel]]) -> Figure:
        grid, tables, sensors = self.aquifer.grid, self.aquifer.tables, self.result.sensors
        sizes = grid.rows, grid.columns, grid.width, grid.height
        plane = Grid(*sizes, "cell", georeference=grid.georeference)
        centres = np.stack([grid.x.ravel(), grid.y.ravel()], 1)
        cells = {_words(x): centres[tables[x].cells] for x in MAPPED if x in tables}
        points = {}
        for kind, chosen in rows_by_kind(sensors).items():
            places = np.array([sensors[row].point[:2] for row in chosen])
            points[f"{_words(kind.label)} observed"] = places[np.isfinite(places).all(1)]
        return maps.draw(rows, plane, maps.Marks(points, boundaries=cells))

    def _layers(self, shown: np.ndarray) -> list[int]:
        """Return the layers that have any of these cells, or an even choice of them."""
        layers = np.flatnonzero(shown.any((1, 2)))
        return layers[:: max(1, -(-len(layers) // MAX_LAYERS))].tolist()

    def _dated(self, times: np.ndarray) -> np.ndarray:
        start, unit = self.aquifer.start, self.aquifer.time_unit
        if start is None or unit not in SECONDS:
            return times
        return np.datetime64(start.replace(tzinfo=None)) + (times * SECONDS[unit]).astype("m8[s]")

    def _unit(self, kind: Observable) -> str:
        if kind.is_input:
            return ""
        return self._length if kind.name in ("head", "stream_stage") else self._flow

    @property
    def _caption(self) -> str:
        text = "Each layer has its own colour scale. The marks are those of all the layers."
        if self.aquifer.source and self.aquifer.source.origin[2]:
            text += (
                f" The grid is drawn without its rotation of {self.aquifer.source.origin[2]:g}°."
            )
        return text

    @property
    def _clock(self) -> str:
        return _titled("time", self.aquifer.time_unit)

    @property
    def _ends(self) -> np.ndarray:
        return self.aquifer.problem.coordinates["times"]

    @property
    def _flow(self) -> str:
        return units.of_flow(self._length, self.aquifer.time_unit)

    @property
    def _length(self) -> str:
        return self.aquifer.source.length_unit if self.aquifer.source else ""

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.aquifer.layers.active.shape


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _titled(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def _words(name: str) -> str:
    return name.replace("_", " ")
