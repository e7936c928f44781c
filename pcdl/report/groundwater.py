"""The reports of a groundwater model's calibration. Layers count from 1, as in MODFLOW."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from pcdl.equations.aquifers.periods import SECONDS
from pcdl.equations.aquifers.stresses import KINDS
from pcdl.inference.forecasts import PERCENTILES, percentiles, without_failures
from pcdl.inference.sensors import label
from pcdl.io.formats import units
from pcdl.report import canvas, maps
from pcdl.report.inversion import MAX_ROWS, Report, Rows, beside_prior, spread, with_unit
from pcdl.report.page import Section
from pcdl.report.posterior_charts import Series

MAX_LAYERS = 12
MAPPED = ("rivers", "streams", "drains", "general_heads", "fixed_heads", "wells")


class GroundwaterReport(Report):
    """What the reports share, whether pcdl or the user's MODFLOW solved the model."""

    def sections(self) -> list[Section]:
        unknowns = list(self.unknowns())  # first, since the first figure is the picture
        return [*self.forecasts(), *self.fit(), *self.budget(), *unknowns, self.diagnostics()]

    def settings(self) -> dict[str, Any]:
        settings = self.result.settings
        shown = {name: settings[name] for name in ("seed", "inference")}
        if settings["inference"]["unknowns"] is None:
            shown["inputs"] = settings["inputs"]
        return {"model": self.model.source.path or "built in Python"} | shown

    def budget(self) -> Iterator[Section]:
        yield from ()

    def unknowns(self) -> Iterator[Section]:
        table, drawn, factors = [], [], {}
        for name, samples in self.result.samples.items():
            prior, title = self.result.prior_samples[name], _words(label(name))
            kind, _, by = name.partition("_by_")
            if by.endswith("entry"):
                for entry in range(min(samples.shape[-1], MAX_ROWS)):
                    title = f"factor on {_words(kind)}: {self.entry(kind, entry)}"
                    factors[title] = samples[..., entry], prior[..., entry]
            elif by or samples.ndim == 1:
                factors[title] = samples, prior
            else:
                rows, panels = self._by_layer(title, samples, prior)
                table += rows
                drawn += self.draw(panels) if rows else []
        if table:
            text = (
                "The table gives each layer's geometric mean. Its spread is the standard deviation "
                "of the natural logarithm in a typical cell: where that is as large as the "
                "prior's, the observations say little. Each layer's map has its own colour scale, "
                "and the marks of all the layers."
            )
            yield self.section("Properties", text, table, drawn)
        if factors:
            text = (
                "Each factor multiplies the model's own rates, conductances or property. An entry "
                "is named by its number, its cell and any name that it has."
            )
            ends = np.cumsum([period.length for period in self.model.periods])
            yield self.section("Factors", text, *self.compare("unknown", factors, ends))

    def entry(self, kind: str, index: int) -> str:
        cell = np.unravel_index(self.model.entry_cells(kind)[index], self.model.active.shape)
        return f"{index + 1} ({', '.join(str(i + 1) for i in cell)})"

    def percentile_maps(self, title: str, levels: np.ndarray) -> Rows:
        levels, rows = levels.reshape(-1, *self.model.active.shape), []
        for i in _layers(np.isfinite(levels[1])):
            rows += super().percentile_maps(f"{title}, layer {i + 1}", levels[:, i])
        return rows

    def dated(self, times: np.ndarray) -> np.ndarray:
        start, unit = self.model.start, self.model.time_unit
        if start is None or unit not in SECONDS:
            return times
        return np.datetime64(start.replace(tzinfo=None)) + (times * SECONDS[unit]).astype("m8[s]")

    def time_label(self) -> str:
        return with_unit("time", self.model.time_unit)

    def _by_layer(self, title: str, *stacks: np.ndarray) -> tuple[list[dict], Rows]:
        """Return the table's rows and the maps of an unknown, for the layers in which it varies."""
        volumes = (x.reshape(len(x), *self.model.active.shape) for x in stacks)
        logs, before = (np.log(np.where(x > 0, x, np.nan)) for x in volumes)
        rows, medians, spreads = [], [], []
        for i in _layers(np.ptp(before, axis=0) > 0):
            cells = np.isfinite(logs[:, i]).all(0) & np.isfinite(before[:, i]).all(0)
            x, prior = logs[:, i, cells], before[:, i, cells]
            row = {"unknown": title, "layer": i + 1}
            row |= beside_prior(np.exp(x.mean(1)), np.exp(prior.mean(1)))
            rows.append(row | {"spread": spread(x), "prior spread": spread(prior)})
            median, std = np.exp(np.median(logs[:, i], 0)), logs[:, i].std(0, float)
            where = f"{title}, layer {i + 1}"
            medians.append(maps.Panel(f"{where}: P50", median, maps.input_scale(median)))
            spreads.append(maps.Panel(f"{where}: spread", std, maps.std_scale(std)))
        return rows, [medians, spreads] if len(rows) > 1 else [medians + spreads]


class AquiferReport(GroundwaterReport):
    """The report of a model that pcdl solved."""

    def verdict(self) -> Iterator[str]:
        yield from super().verdict()
        if self.model.origin[2]:
            yield f"Maps show the grid without its rotation of {self.model.origin[2]:g}°."

    def budget(self) -> Iterator[Section]:
        forecasts, series = self.result.forecasts, {}
        unit = units.of_flow(self.model.source.length_unit, self.model.time_unit)
        lengths = np.array([period.length for period in self.model.periods])
        weights = lengths if lengths.any() else None
        table: list[dict[str, Any]] = []
        for kind in (x for x in (*KINDS, "storage") if f"{x}_in" in forecasts):
            gains, losses = (without_failures(forecasts[f"{kind}_{x}"]) for x in ("in", "out"))
            if not len(gains):
                continue
            if len(self.times):
                title = with_unit(f"{_words(kind)}: net inflow", unit)
                series[title] = Series(self.dated(self.times), percentiles(gains - losses))
                gains, losses = (np.average(x, 1, weights) for x in (gains, losses))
            net = zip(PERCENTILES, percentiles(gains - losses).tolist(), strict=True)
            row = {"kind": _words(kind), "in": gains.mean(), "out": losses.mean()}
            table.append(row | {f"net, P{level}": x for level, x in net})
        table.append({"kind": "total"} | {x: sum(row[x] for row in table) for x in ("in", "out")})
        text = f"{with_unit('Flows', unit)} into and out of the aquifer, as means of the samples."
        if len(self.times):
            text += (
                " The table averages the rates at the ends of the periods, by the periods' lengths."
                " Water that is released from storage counts as an inflow."
            )
        yield self.section("Water budget", text, table, self.over_time(series), digits=4)

    def entry(self, kind: str, index: int) -> str:
        return f"{super().entry(kind, index)} {self.model.tables[kind].labels[index].name}".strip()

    def draw(self, rows: Rows, layers: int = 2) -> list[Figure]:
        grid, tables = self.model.grid, self.model.tables
        centres = np.stack([grid.x.ravel(), grid.y.ravel()], 1)
        cells = {_words(x): centres[tables[x].cells] for x in MAPPED if x in tables}
        points = {}
        for kind, chosen in self.kinds.items():
            places = np.array([self.result.sensors[row].point for row in chosen])
            points[f"{_words(kind.label)} observed"] = places[np.isfinite(places).all(1)]
        plane = self.model.plane(georeference=grid.georeference)
        return [maps.draw(rows, plane, maps.Marks(points, boundaries=cells))]


class SimulatorReport(GroundwaterReport):
    """The report of a model that the user's MODFLOW solved, on a grid of any kind."""

    def verdict(self) -> Iterator[str]:
        yield from super().verdict()
        yield self.model.describe_runs()

    def draw(self, rows: Rows, layers: int = 2) -> list[Figure]:
        if not self.model.has_vertices:
            return []
        panels, grid = [panel for row in rows for panel in row], self.model.grid
        figure, sheets = canvas.chart_grid([x.title for x in panels], min(3, len(rows[0])), 1.4)
        vertices = np.array(grid.verts)
        outlines = [vertices[[x for x in corners if x is not None]] for corners in grid.iverts]
        names = {name.lower() for name in self.table.names}
        cells = [self.model.cell_of(x) for x in self.model.template.observations if x[0] in names]
        heads = np.reshape([self.model.centres[cell][:2] for cell in cells if cell], (-1, 2))
        for axes, panel in zip(sheets, panels, strict=True):
            style: Any = {"norm": panel.scale.norm, "cmap": panel.scale.cmap, "edgecolors": "face"}
            # Where the cells of a DISU grid overlap, the first is the uppermost.
            shapes = PolyCollection(outlines[::-1], array=panel.values.ravel()[::-1], **style)
            axes.add_collection(shapes)
            marks = axes.scatter(heads[:, 0], heads[:, 1], 14, **maps.SENSOR)
            axes.set(aspect="equal", xmargin=0, ymargin=0)
            axes.ticklabel_format(useOffset=False, style="plain")
            axes.grid(False)
            figure.colorbar(shapes, ax=axes).ax.tick_params(**canvas.TICKS, which="both")
        canvas.add_legend(figure, {"head observed": marks})
        return [figure]


def _layers(shown: np.ndarray) -> list[int]:
    """Return the layers that have any of these cells, or an even choice of them."""
    layers = np.flatnonzero(shown.reshape(len(shown), -1).any(1))
    return layers[:: max(1, -(-len(layers) // MAX_LAYERS))].tolist()


def _words(name: str) -> str:
    return name.replace("_", " ")
