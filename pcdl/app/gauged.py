"""Match each row of a table of observations to a quantity of an aquifer, and check the row."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from pcdl.app.observed import kinds_of, plain
from pcdl.arrays.stacks import Inputs
from pcdl.equations.aquifers import gauges
from pcdl.equations.aquifers.aquifer import Aquifer
from pcdl.equations.aquifers.gauges import Gauge, Part
from pcdl.equations.aquifers.problem import PROPERTIES
from pcdl.equations.aquifers.readings import Reading
from pcdl.equations.aquifers.sites import Sites
from pcdl.equations.aquifers.stresses import KINDS
from pcdl.errors import PcdlError
from pcdl.grid.boundary import LETTERS, X, Y
from pcdl.grid.georeference import Georeference, sign_on_map
from pcdl.inference.sensors import Observable, Sensor, label, observables
from pcdl.io.column_roles import LENGTHS
from pcdl.io.formats import names, units
from pcdl.io.formats.options import ReadOptions
from pcdl.io.observations import Observations, read_mixed_observations

HEAD = Observable("head", "head", True)
STREAM_FLOW = Observable("stream_flow", "stream_downstream_flow", True)
STAGE = Observable("stream_stage", "stream_stage", True)
DRAWDOWN = Observable("drawdown", "head", True)  # only by a name of the OBS files
LEVELS = ("head", "stream_stage", "stage", "drawdown")  # the last two as MODFLOW names them


class Gauged(NamedTuple):
    """A table's observations of an aquifer, as `pcdl.infer` takes them."""

    forward: Callable[[Any], Any]
    values: Float[np.ndarray, " row"]
    noise: Float[np.ndarray, " row"]
    names: list[str]
    times: Float[np.ndarray, " row"]


def read_observations(
    path: str | os.PathLike, aquifer: Aquifer, noise: float | None = None, **options: Any
) -> Gauged:
    """Read a table of observations of an aquifer, as `pcdl invert` does.

    The result's `forward` maps an input of `aquifer.problem` to the simulated `values`. `noise`
    serves the rows that give none, and `options` are `key`, `column`, `decimal` and `nodata`.
    """
    table = read_table(Path(path), ReadOptions.parse(options), aquifer, noise)
    properties = dict.fromkeys(PROPERTIES, np.ones((1, *aquifer.grid.shape)))
    forward = gauges.forward_function(aquifer, gauges_of(table, aquifer, properties)[1])
    return Gauged(forward, table.values, table.noise, table.names, table.times)


def read_table(path: Path, options: ReadOptions, model: Any, noise: float | None) -> Observations:
    """Read a table for an `Aquifer` or a `ModflowSimulator`, with its dates as times."""
    transient = len(model.periods) > 1 or not model.periods[0].steady
    table = read_mixed_observations(path, options, 2, transient, groundwater=True, noise=noise)
    length = model.source.length_unit
    given = {x: (names.unit(table.header.get(x, "")), length) for x in LENGTHS}
    given["time"] = units.of_time(table.header.get("time", "")), model.time_unit
    for role, (unit, own) in given.items():
        if units.differ(unit, own):
            raise PcdlError(f"{path}, column {table.header[role]!r}: {_other_unit(unit, own)}")
    for row, date in enumerate(table.dates):
        if date is not None:
            with table.naming(row):
                table.times[row] = model.time_of(date)
    return table


def gauges_of(
    table: Observations, aquifer: Aquifer, inputs: Inputs
) -> tuple[list[Sensor], list[Gauge]]:
    """Return what each row observes and how, or name the first line that cannot be simulated.

    The table's units become the model's own.
    """
    sites, sensors, found = Sites(aquifer), [], []
    points = sites.from_map(table.points) if table.on_map else table.points
    known: dict[tuple, tuple[Observable, list[Part], np.ndarray]] = {}
    for row, stated in enumerate(kinds_of(table, _observables(aquifer, inputs))):
        name, point, time = table.names[row].lower(), points[row], table.times[row]
        key = stated, name, point.tobytes(), *table.places[row].items()
        with table.naming(row):
            table.check_values(row)
            if key not in known:
                _check_point(aquifer, point, table.on_map)
                known[key] = _match(sites, table, row, stated, point)
            kind, parts, place = known[key]
            table.units[row] = own_unit(aquifer, kind, table.units[row])
            if aquifer.problem.time_shape and not kind.is_input:
                _check_time(aquifer, time, table.dates[row])
        sensors.append(Sensor(kind, place, name, time))
        found.append(Gauge(parts, time, kind.base))
    return sensors, found


def own_unit(model: Any, kind: Observable, given: str) -> str:
    """Return the model's unit for a level or a flow, and refuse a row that is in another."""
    if kind.is_input:
        return ""
    own = model.source.length_unit
    if kind.name not in LEVELS:
        own = units.of_flow(own, model.time_unit)
    if re.search("bgl|bgs|below|btoc", plain(given)):
        raise PcdlError(f"a level in {given} is a depth: give its elevation")
    if units.differ(given, own):
        raise PcdlError(_other_unit(given, own))
    return own


def _observables(aquifer: Aquifer, inputs: Inputs) -> list[Observable]:
    grid, problem = aquifer.grid, aquifer.problem
    kinds = [kind for kind in aquifer.tables if kind in KINDS]
    found = [HEAD, STREAM_FLOW, STAGE] if "streams" in kinds else [HEAD]
    if not all(period.steady for period in aquifer.periods):
        kinds.append("storage")
    fields = [f"{kind}_inflow" for kind in kinds] + [f"flow_{LETTERS[x]}" for x in grid.axes]
    found += [Observable(name, name, True) for name in fields]
    found += [Observable(x, x, False) for kind in kinds for x in (f"{kind}_in", f"{kind}_out")]
    inputs = {name: x for name, x in inputs.items() if x.shape[1:] in ((), grid.shape)}
    found += observables(problem, {"head": np.zeros(0)}, inputs)
    return [*dict.fromkeys(x for x in found if x.name != "head" or x == HEAD), DRAWDOWN]


def _match(
    sites: Sites, table: Observations, row: int, kind: Observable, point: np.ndarray
) -> tuple[Observable, list[Part], np.ndarray]:
    """Return a row's kind, its parts, and the point at which a map marks it."""
    aquifer, name, levels = sites.aquifer, table.names[row], dict(table.places[row])
    has_point, reach = not np.isnan(point).any(), levels.pop("reach", None)
    stress = kind.name.removesuffix("_inflow")
    is_named = name.lower() in aquifer.source.observations
    if is_named or (name and kind.name == "head" and not has_point):
        reading = gauges.named(aquifer, name)
        own = _kind_of(reading)
        are_flows = not kind.is_input and {own.name, kind.name}.isdisjoint(LEVELS)
        if table.has_kinds and own != kind and not are_flows:
            raise PcdlError(f"the model's observation {name} is of {own.label}, not {kind.label}")
        if reading.output == "head":
            _check_agreement(sites, name, reading, point, levels)
        return own, [Part(reading)], sites.centre(reading)
    if reach is not None and kind not in (STREAM_FLOW, STAGE) and stress != "streams":
        raise PcdlError(f"it gives a reach, so its kind must be stream_flow, not {kind.label}")
    if kind == DRAWDOWN:
        raise PcdlError("a drawdown must be named in the model's OBS files, or else give the head")
    if kind in (STREAM_FLOW, STAGE) or stress in aquifer.tables:
        cells = sites.column(point) if has_point else None
        if levels and not has_point:
            raise PcdlError(f"its {min(levels)} needs a point")
        if levels:
            cells = np.array([cell for cell, *_ in sites.screened(point, levels)])
        if stress not in aquifer.tables:
            reading = Reading(kind.name, sites.reach(reach, name, cells), np.ones(1))
        elif reach is not None:
            reading = sites.total(stress, sites.reach(reach, name, cells))
        else:
            reading = sites.total(stress, sites.entries(stress, name, cells))
        return kind, [Part(reading)], sites.centre(reading)
    if not kind.at_points:
        if has_point or levels:
            raise PcdlError(f"{kind.label} is one number for the whole model, so it takes no place")
        return kind, [Part(Reading(label(kind.name), np.zeros(1, int), np.ones(1)))], point
    if not has_point:
        raise PcdlError(f"an observation of {kind.label} needs an easting and a northing")
    sign = sign_on_map(kind.name, Georeference(0, 0)) if table.on_map else 1
    return kind, sites.interpolated(label(kind.name), point, levels, sign), point


def _kind_of(reading: Reading) -> Observable:
    if reading.output == "head":
        return HEAD if reading.weights.sum() > 0 else DRAWDOWN
    if re.fullmatch("stream_.*_flow", reading.output):
        return STREAM_FLOW
    name = reading.output.replace("_rates", "_inflow")
    # MODFLOW signs some exchanges as the boundary's gain, so the label claims no direction.
    return Observable(name.replace("_inflow", "_exchange"), name, True)


def _check_agreement(
    sites: Sites, name: str, reading: Reading, point: np.ndarray, places: dict[str, float]
) -> None:
    """Refuse a row whose name is the model's, but whose own place is another."""
    layers, size = len(sites.aquifer.active), sites.aquifer.active[0].size
    cells = np.arange(layers * size) if np.isnan(point).any() else sites.column(point)
    if "layer" in places:
        cells = cells[cells // size + 1 == places["layer"]]
    if not np.isin(reading.indices, cells).any():
        raise PcdlError(
            f"the model's OBS files put {name} in another cell than the row does: rename the row, "
            "or remove its coordinates and layer"
        )


def _check_point(aquifer: Aquifer, point: np.ndarray, on_map: bool) -> None:
    width, height = aquifer.grid.extent(X), aquifer.grid.extent(Y)
    if np.isnan(point).sum() == 1:
        raise PcdlError("the point needs both of its coordinates")
    if (point < 0).any() or (point > (width, height)).any():
        advice = "If x and y are map coordinates, name them easting and northing"
        if on_map:
            advice = "Check its coordinates against the model's XORIGIN, YORIGIN and ANGROT"
        raise PcdlError(f"the point is outside the {width:g} x {height:g} grid. {advice}")


def _check_time(aquifer: Aquifer, time: float, date: Any) -> None:
    last = sum(period.length for period in aquifer.periods)
    if np.isnan(time):
        raise PcdlError("the model is transient, so the row needs a time or a date")
    if not 0 <= time <= last * (1 + 1e-9):
        when = f"the time {time:g}" if date is None else f"the date {date}, at time {time:g},"
        raise PcdlError(f"{when} is outside the model's periods, which run from 0 to {last:g}")


def _other_unit(unit: str, own: str) -> str:
    return f"it is in {unit}, but the model is in {own}. No unit is converted"
