"""Match each row of a table of observations to a quantity of an aquifer, and check the row."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from pcdl.app.observed import check_values, kinds_of, plain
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
from pcdl.inference.sensors import Observable, Sensor, label, observables
from pcdl.io import observations
from pcdl.io.formats import names, units
from pcdl.io.formats.options import ReadOptions
from pcdl.io.observations import Observations, read_mixed_observations

HEAD = Observable("head", "head", True)
STREAM_FLOW = Observable("stream_flow", "stream_downstream_flow", True)
STAGE = Observable("stream_stage", "stream_stage", True)
DRAWDOWN = Observable("drawdown", "head", True)  # only by a name of the OBS files
LEVELS = ("head", "stream_stage")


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


def read_table(
    path: Path, options: ReadOptions, aquifer: Aquifer, noise: float | None
) -> Observations:
    """Read a table, with its points in the grid's coordinates and its dates as times."""
    transient = bool(aquifer.problem.time_shape)
    table = read_mixed_observations(path, options, 2, transient, groundwater=True, noise=noise)
    length = aquifer.source.length_unit if aquifer.source else ""
    given = {x: (names.unit(table.header.get(x, "")), length) for x in observations.LENGTHS}
    given["time"] = units.of_time(table.header.get("time", "")), aquifer.time_unit
    for role, (unit, own) in given.items():
        if units.differ(unit, own):
            raise PcdlError(f"{path}, column {table.header[role]!r}: {_other_unit(unit, own)}")
    if table.on_map:
        table.points[:] = Sites(aquifer).from_map(table.points)
    for row, date in enumerate(table.dates):
        if date is not None:
            try:
                table.times[row] = aquifer.time_of(date)
            except PcdlError as error:
                raise table.error(row, str(error)) from None
    return table


def gauges_of(
    table: Observations, aquifer: Aquifer, inputs: Inputs
) -> tuple[list[Sensor], list[Gauge]]:
    """Return what each row observes and how, or name the first line that cannot be simulated."""
    sites, sensors, found = Sites(aquifer), [], []
    known: dict[tuple, tuple[Observable, list[Part], np.ndarray]] = {}
    for row, stated in enumerate(kinds_of(table, _observables(aquifer, inputs))):
        name, point, time = table.names[row], table.points[row], table.times[row]
        places = {role: x[row] for role, x in table.places.items() if not np.isnan(x[row])}
        key = stated, name, point.tobytes(), *places.items(), table.units[row]
        try:
            check_values(table.values[row : row + 1], table.noise[row : row + 1])
            if key not in known:
                _check_point(aquifer, point, table.on_map)
                known[key] = _match(sites, stated, table.has_kinds, name, point, places)
                _check_unit(aquifer, known[key][0], table.units[row])
            kind, parts, place = known[key]
            if aquifer.problem.time_shape and not kind.is_input:
                _check_time(aquifer, time, table.dates[row])
        except PcdlError as error:
            raise table.error(row, str(error)) from None
        sensors.append(Sensor(kind, place, name, time))
        found.append(Gauge(parts, time, kind.base))
    return sensors, found


def sites_of(table: Observations, found: list[Gauge]) -> dict[str, list[int]]:
    """Return the rows that observe one thing at one place, by the name or the line of the first."""
    groups: dict[tuple, list[int]] = {}
    for row, gauge in enumerate(found):
        terms = [(x.indices.tobytes(), x.weights.tobytes()) for x, *_ in gauge.parts]
        groups.setdefault((gauge.output, gauge.base, *terms), []).append(row)
    sites: dict[str, list[int]] = {}
    for rows in groups.values():
        name, line = table.names[rows[0]], f"line {table.lines[rows[0]]}"
        sites[f"{name}, {line}" if name in sites else name or line] = rows
    return sites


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
    sites: Sites,
    kind: Observable,
    is_stated: bool,
    name: str,
    point: np.ndarray,
    places: dict[str, float],
) -> tuple[Observable, list[Part], np.ndarray]:
    """Return a row's kind, its parts, and the point at which a map marks it."""
    aquifer, has_point, reach = sites.aquifer, not np.isnan(point).any(), places.pop("reach", None)
    is_named = aquifer.source and name.lower() in aquifer.source.observations
    stress = kind.name.removesuffix("_inflow")
    if is_named or (name and kind.name == "head" and not has_point):
        reading = gauges.named(aquifer, name)
        own = _kind_of(reading)
        if is_stated and own != kind and (own.name in LEVELS or not _is_flow(kind)):
            raise PcdlError(f"the model's observation {name} is of {own.label}, not {kind.label}")
        if reading.output == "head":
            _check_agreement(sites, name, reading, point, places)
        return own, [Part(reading)], sites.centre(reading)
    if reach is not None and kind not in (STREAM_FLOW, STAGE) and stress != "streams":
        raise PcdlError(f"it gives a reach, so its kind must be stream_flow, not {kind.label}")
    if kind == DRAWDOWN:
        raise PcdlError(
            "a drawdown must be named in the model's OBS files. Otherwise give the head"
        )
    if kind in (STREAM_FLOW, STAGE) or stress in aquifer.tables:
        cells = sites.column(point) if has_point else None
        if places and not has_point:
            raise PcdlError(f"its {min(places)} needs a point")
        if places:
            cells = np.array([cell for cell, *_ in sites.screened(point, places)])
        if stress not in aquifer.tables:
            reading = Reading(kind.name, sites.reach(reach, name, cells), np.ones(1))
        elif reach is not None:
            reading = sites.total(stress, sites.reach(reach, name, cells))
        else:
            reading = sites.total(stress, sites.entries(stress, name, cells))
        return kind, [Part(reading)], sites.centre(reading)
    if not kind.at_points:
        if has_point or places:
            raise PcdlError(f"{kind.label} is one number for the whole model, so it takes no place")
        reading = Reading(label(kind.name), np.zeros(1, int), np.ones(1))
        return kind, [Part(reading)], np.full(aquifer.grid.ndim, np.nan)
    if not has_point:
        raise PcdlError(f"an observation of {kind.label} needs an easting and a northing")
    parts = sites.interpolated(label(kind.name), point, places)
    centre = sites.centre(Reading("head", np.array([parts[0].cell]), np.ones(1)))
    return kind, parts, np.r_[point, centre[2:]]


def _kind_of(reading: Reading) -> Observable:
    if reading.output == "head":
        return HEAD if reading.weights.sum() > 0 else DRAWDOWN
    if re.fullmatch("stream_.*_flow", reading.output):
        return STREAM_FLOW
    name = reading.output.replace("_rates", "_inflow")
    # MODFLOW signs some exchanges as the boundary's gain, so the label claims no direction.
    return Observable(name.replace("_inflow", "_exchange"), name, True)


def _is_flow(kind: Observable) -> bool:
    return not kind.is_input and kind.name not in LEVELS


def _check_agreement(
    sites: Sites, name: str, reading: Reading, point: np.ndarray, places: dict[str, float]
) -> None:
    """Refuse a row whose name is the model's, but whose own place is another."""
    layers, size = len(sites.aquifer.layers.active), sites.aquifer.layers.active[0].size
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


def _check_unit(aquifer: Aquifer, kind: Observable, unit: str) -> None:
    own = aquifer.source.length_unit if aquifer.source else ""
    if kind.name in LEVELS and re.search("bgl|bgs|below|btoc", plain(unit)):
        raise PcdlError(f"a level in {unit} is a depth: give its elevation")
    if _is_flow(kind):
        own = units.of_flow(own, aquifer.time_unit)
    if not kind.is_input and units.differ(unit, own):
        raise PcdlError(_other_unit(unit, own))


def _other_unit(unit: str, own: str) -> str:
    return f"it is in {unit}, but the model is in {own}. No unit is converted"
