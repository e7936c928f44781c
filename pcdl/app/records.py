"""Derive the grid, the inputs and the wells from a file's record, and warn of what is ignored.

To solve, a file's own facts come before a config's, and flags before both. To train, they fill in
what a config leaves at its default. A trained model keeps its grid, and warns of another.
"""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from pcdl.app import permeability, well_limits
from pcdl.app.config.keys import ENERGIES, SOBEL_LOSSES
from pcdl.arrays.checks import as_stack, has_mask
from pcdl.arrays.stacks import format_shape
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.grid.georeference import Georeference
from pcdl.grid.grid import Grid
from pcdl.io.fields.stack import FieldStack
from pcdl.io.files import read_mask
from pcdl.io.record import Facts, Record, Well, plane_of

EXTENTS = ("width", "height", "depth")
FLOWS = {"x": ("left", "right"), "y": ("top", "bottom"), "z": ("front", "back")}


@dataclass(frozen=True)
class Request:
    """Holds the user's options for the domain."""

    size: Sequence[float] = ()
    centring: str | None = None
    flow: str | None = None
    volume: bool = False  # the values form a volume, however thin
    layered: bool = False  # each layer of a deck is a field, unless they are a volume


@dataclass(frozen=True)
class Case:
    """Holds a record's inputs, grid settings and wells, ready to solve."""

    inputs: Any  # K, or a dict of it by direction
    shape: tuple[int, ...]
    settings: dict[str, Any]  # by config key
    wells: Mapping[str, Well]
    thickness: float = 1.0  # of a plane with wells, which is solved per unit thickness
    given: Any = None  # the inputs with any K of 0, which the solver cannot take

    def well_settings(self, wells: Mapping[str, Well]) -> dict[str, Any]:
        return {name: _well(well, len(self.shape), self.thickness) for name, well in wells.items()}

    def through_thickness(self, result: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        rates = ("well_rates", "total_flow", "inflow_")
        return {n: x * self.thickness if n.startswith(rates) else x for n, x in result.items()}


def make_case(record: Record, config: ConfigDict, request: Request) -> Case:
    """Set up `record` to be solved with the physics of `config`, and warn of what is ignored."""
    wells, left_out = _usable_wells(record, config, request)
    axes = _axes(record, request, bool(wells))
    shape = record.values.shape[1:]
    if record.axes == "xyz":
        shape = tuple(shape["zyx".index(axis)] for axis in reversed(axes))
    settings, centring = inactive_cells(record, shape, config), request.centring or record.centring
    if "grid.active" in settings and not request.centring:
        centring = "cell"
        left_out += ["its nodes, as cells are needed for no data"] * (record.centring == "node")
    elif record.sizes and not centring:
        centring = "cell"
        _warn(
            f"{record.origin} does not say whether its values are on nodes or in cells, so cells "
            "are taken: give --centring"
        )
    settings |= _sizes(record, request, axes, centring or "", config)
    settings |= _boundary(request.flow, axes)
    if axes.startswith("xy"):
        settings |= _placed(record, centring or config.grid.centring)
    if centring:
        settings["grid.centring"] = centring
    if centring == "cell" and config.physics.energy in SOBEL_LOSSES:
        settings["physics.energy"] = "darcy"  # the same flow, but those losses need nodes
    thickness = 1.0
    if wells:
        lacking = [a for a in "xyz" if a not in record.sizes and a not in axes[: len(request.size)]]
        if lacking:
            raise PcdlError(
                f"{record.origin} has wells but no cell sizes in {', '.join(lacking)}: give "
                "--size=WIDTH,HEIGHT,DEPTH"
            )
        thickness = 1.0 if "z" in axes else float(record.sizes["z"].sum())
        start, _ = well_limits.solvable(wells, record.origin)
        settings["physics.wells"] = {n: _well(w, len(axes), thickness) for n, w in start.items()}
        settings["physics.boundary"] = {"pressure": {}}
    fields = permeability.by_axis(record, axes, shape)
    if multipliers := permeability.multipliers(record, axes, fields):
        if config.physics.energy not in ENERGIES or request.centring == "node":
            raise PcdlError(
                f"{record.origin} has multipliers or a K of 0, which need Darcy's law on cells"
            )
        settings |= {
            "physics.multipliers": multipliers,
            "grid.centring": "cell",
            "physics.energy": "darcy",
        }
    if record.multipliers and record.values.shape[1] > 1 and axes == "xy":
        left_out.append("its multipliers (with --key each layer is solved alone)")
    if left_out:
        _warn(f"{record.origin} is solved without: {'; '.join(left_out)}")
    inputs, given = map(permeability.as_inputs, (permeability.without_zeros(fields), fields))
    if isinstance(inputs, dict) and config.physics.energy not in ENERGIES:
        raise PcdlError(
            f"{record.origin}: permeability depends on direction, but your energy takes a scalar. "
            "Choose one with --key"
        )
    return Case(inputs, shape, settings, wells, thickness, given)


def grid_of(record: Record, shapes: Sequence[tuple[int, ...]]) -> Grid:
    """Return the record's grid, as a volume or a plane, whichever fits arrays of these shapes."""
    shape, axes = record.values.shape[1:], "xyz"[: record.values.ndim - 1]
    if record.axes == "xyz" and (shape[0] == 1 or not any(x[-3:] == shape for x in shapes)):
        axes = plane_of(shape)
        shape = tuple(shape["zyx".index(axis)] for axis in reversed(axes))
    is_cell = record.has_data is not None or (record.sizes and not record.centring)
    centring = "cell" if is_cell else record.centring or "node"
    sizes = {
        n: _extent(record, a, centring)
        for a, n in zip(axes, EXTENTS, strict=False)
        if a in record.sizes
    }
    if record.is_square and not sizes:
        sizes = {n: count / shape[-1] for n, count in zip(EXTENTS, shape[::-1], strict=False)}
    place = _placed(record, centring) if axes.startswith("xy") else {}
    settings: dict[str, Any] = dict(zip(("columns", "rows", "layers"), shape[::-1], strict=False))
    settings |= sizes | {"centring": centring, "georeference": place.get("grid.georeference")}
    active = None if record.has_data is None else record.has_data.reshape(-1, *shape).any(0)
    return Grid(**settings, active=active)


def _placed(facts: Facts, centring: str) -> dict[str, Any]:
    """Return the setting that keeps a file's place on the map, whatever size its grid is given."""
    if not (place := facts.georeference):
        return {}
    if {"x", "y"} <= set(facts.sizes):
        signs = np.sign(place.span or (1, 1))
        own, span = (
            signs * [facts.lengths(axis, c).sum() for axis in "xy"]
            for c in (facts.centring or "cell", centring)
        )
        east, south = (span - own) / 2  # cells reach half a step beyond the nodes at their centres
        place = place._replace(west=place.west - east, north=place.north + south, span=span)
    return {"grid.georeference": list(Georeference.parse(place))}


def record_of_inputs(given: Any, ndim: int) -> Record | None:
    """Return the record given, or one built from masked arrays, or None for plain inputs."""
    if isinstance(given, Record):
        return given
    named = given if isinstance(given, Mapping) else {"K": given}
    stacks = [
        as_stack(x, name, ndim) for name, x in named.items() if has_mask(x) and np.ndim(x) > 1
    ]
    if not stacks:
        return None
    has_data = np.logical_and.reduce([~np.isnan(stack) for stack in stacks])
    return Record(origin="the masked array", values=stacks[0], has_data=has_data)


def masked_values(record: Record, ndim: int) -> Any:
    """Return the values as a masked stack of rank `ndim`. In 2D, each layer is one field."""
    shape = record.values.shape[-ndim:]
    if record.axes == "xyz" and ndim == 2 and plane_of(record.values.shape[1:]) != "xy":
        shape = (record.values.shape[1], math.prod(shape))
    return np.ma.masked_invalid(record.values.reshape(-1, *shape))


def inactive_cells(record: Record, shape: tuple[int, ...], config: ConfigDict) -> dict[str, Any]:
    """Return the grid settings that deactivate cells with no data, on top of the config's mask."""
    if record.has_data is None:
        return {}
    masks, own = record.has_data.reshape(-1, *shape), config.grid.active
    if isinstance(own, str | os.PathLike):
        own = read_mask(os.fspath(own), shape)
    masks = masks & np.asarray(own, bool) if np.shape(own) == shape else masks
    if np.any(masks != masks[0]):
        raise PcdlError(
            f"{record.origin}: its layers differ in their inactive cells, so they are not "
            "fields on one grid. Give --layer for one, or --axes=dhw to solve them together"
        )
    return {"grid.active": masks[0], "grid.centring": "cell"}


def training_grid(source: FieldStack | Record, config: ConfigDict) -> dict[str, Any]:
    """Return the grid settings that the input file gives and the config leaves at its defaults."""
    grid, ndim = config.grid, 3 if config.grid.layers else 2
    shape, (origin, facts, axes) = (
        (grid.layers, grid.rows, grid.columns)[-ndim:],
        _file_metadata(source, ndim),
    )
    record = source if isinstance(source, Record) else None
    if isinstance(source, FieldStack) and source.stored.marker:
        values, holes = source.checked(np.array(source.numbers[:1]))
        record = Record(origin=origin, values=values, has_data=None if holes is None else ~holes)
    settings: dict[str, Any] = {}
    if config.physics.energy not in SOBEL_LOSSES:  # which need nodes
        settings = {"grid.centring": "cell"} if facts.centring == "cell" else {}
        if record and grid.active is None and masked_values(record, ndim).shape[1:] == shape:
            settings |= inactive_cells(record, shape, config)
    centring = settings.get("grid.centring", grid.centring)
    for axis, name, count in zip(axes, EXTENTS, shape[::-1], strict=False):
        if axis in facts.sizes and np.array_equal(grid[name], 1):
            extent = _extent(facts, axis, centring)
            is_usable = centring == "cell" and np.size(extent) == count
            settings[f"grid.{name}"] = extent if is_usable else float(np.sum(extent))
    if facts.is_square and centring == "cell":
        settings |= _square_cells(dict(zip(EXTENTS, shape[::-1], strict=False)), config)
    changed = {key: x for key, x in settings.items() if not np.array_equal(x, config[key])}
    is_free = grid.georeference is None and axes.startswith("xy")
    return changed | (_placed(facts, centring) if is_free else {})


def check_domain(source: FieldStack | Record, grid: Grid) -> None:
    """Warn if a file's centring, extent or cell sizes differ from those of the model's grid."""
    origin, facts, axes = _file_metadata(source, grid.ndim)
    if isinstance(source, Record) and (facts.multipliers or facts.net_to_gross is not None):
        _warn(f"the model takes {origin} without its NTG and multipliers")
    if facts.centring not in (None, grid.centring):
        _warn(
            f"{origin} holds values on {facts.centring}s, but the model takes them to be on "
            f"{grid.centring}s"
        )
    pairs = [
        (facts.lengths(name, grid.centring), grid.lengths(axis))
        for name, axis in zip(axes, grid.axes, strict=True)
        if name in facts.sizes
    ]
    theirs, ours = (tuple(pair[i].sum() for pair in pairs) for i in (0, 1))
    if not np.allclose(theirs, ours, rtol=1e-3, atol=0):
        _warn(
            f"the domain of {origin} is {format_shape(theirs)}, but the model's is "
            f"{format_shape(ours)}: the results are for the model's. `simulate` solves the file's "
            "own"
        )
    elif not all(_sizes_match(a, b, grid) for a, b in pairs):
        _warn(f"the cells of {origin} have other sizes than the model's, which are used")


def _file_metadata(source: FieldStack | Record, ndim: int) -> tuple[str, Facts, str]:
    """Return a file's name, its metadata, and its directions along a grid of rank `ndim`."""
    if isinstance(source, Record):
        origin, block = source.origin, source.values.shape[1:] if source.axes == "xyz" else None
    else:
        origin, block = str(source.path), source.stored.block
    facts = source if isinstance(source, Record) else source.facts()
    return origin, facts, plane_of(block) if block and ndim == 2 else "xyz"[:ndim]


def _extent(facts: Facts, axis: str, centring: str) -> float | list[float]:
    """Return the total length along an axis, or each cell's size if they are uneven."""
    sizes = facts.sizes[axis]
    if np.ptp(sizes) > 1e-9 * sizes.max():
        return sizes.tolist()
    return float(f"{facts.lengths(axis, centring).sum():.10g}")


def _sizes_match(theirs: np.ndarray, ours: np.ndarray, grid: Grid) -> bool:
    if grid.on_nodes or theirs.shape != ours.shape:
        return bool(np.allclose(theirs[1:-1], theirs[1:2], rtol=1e-3, atol=0))
    return np.allclose(theirs, ours, rtol=1e-3, atol=0)


def _usable_wells(
    record: Record, config: ConfigDict, request: Request
) -> tuple[Mapping[str, Well], list[str]]:
    reasons = {
        "--flow drives the flow instead": request.flow,
        "with --key each layer is solved alone": request.layered and not request.volume,
        "the config has its own": config.physics.wells,
        "they need cells": request.centring == "node",
        "they need Darcy's law": config.physics.energy not in ENERGIES,
    }
    reason = next((text for text, holds in reasons.items() if holds), None)
    if reason and record.wells:
        return {}, [f"its wells ({reason})", *record.left_out]
    return record.wells, list(record.left_out)


def _axes(record: Record, request: Request, has_wells: bool) -> str:
    """Return the file's directions along the grid's columns, rows and layers."""
    shape = record.values.shape[1:]
    if record.axes != "xyz" or request.volume:
        return "xyz"[: len(shape)]
    plane = plane_of(shape)
    if plane != "xy":  # a well's index needs the size of its cells across the section too
        return "xyz" if has_wells else plane
    return "xyz" if request.flow == "z" or (shape[0] > 1 and not request.layered) else plane


def _sizes(
    record: Record, request: Request, axes: str, centring: str, config: ConfigDict
) -> dict[str, Any]:
    if len(request.size) > len(axes):
        raise PcdlError(f"{record.origin} is read as a plane, so give --size=WIDTH,HEIGHT")
    settings: dict[str, Any] = {}
    for i, (axis, name) in enumerate(zip(axes, EXTENTS, strict=False)):
        extent = _extent(record, axis, centring) if axis in record.sizes else None
        if i < len(request.size):  # uneven cells keep their proportions
            ratios = np.divide(extent, np.sum(extent)) if isinstance(extent, list) else np.ones(())
            extent = (ratios * request.size[i]).tolist()
        settings |= {} if extent is None else {f"grid.{name}": extent}
    if record.is_square and not settings:
        counts = {
            n: record.values.shape[-1 - "xyz".index(a)] for a, n in zip(axes, EXTENTS, strict=False)
        }
        return _square_cells(counts, config)
    unknown = [name for name in EXTENTS[: len(axes)] if f"grid.{name}" not in settings]
    if (record.centring or record.sizes) and any(
        np.array_equal(config.grid[name], 1) for name in unknown
    ):
        _warn(
            f"{record.origin} gives no {' or '.join(unknown)}, so 1 is used: give "
            f"--size={','.join(EXTENTS[: len(axes)]).upper()}"
        )
    return settings


def _square_cells(counts: Mapping[str, int], config: ConfigDict) -> dict[str, float]:
    """Return the extents that a config leaves at 1, in proportion to the first that it sets."""
    given = [name for name in counts if not np.array_equal(config.grid[name], 1)] or ["width"]
    extent, count = float(np.sum(config.grid[given[0]])), counts[given[0]]
    return {f"grid.{name}": extent * n / count for name, n in counts.items() if name not in given}


def _boundary(flow: str | None, axes: str) -> dict[str, Any]:
    return flow_boundaries(
        "y" if flow == "z" and axes in ("xz", "yz") else flow
    )  # a section's rows


def flow_boundaries(flow: str | None) -> dict[str, Any]:
    if not flow:
        return {}
    inlet, outlet = FLOWS[flow]
    return {"physics.boundary": {"pressure": {inlet: 1.0, outlet: 0.0}}}


def _well(well: Well, ndim: int, thickness: float) -> dict[str, Any]:
    if well.rate is not None:
        well = well._replace(rate=well.rate / thickness)
    keys = ["column", "row", "radius", "skin", "rate" if well.pressure is None else "pressure"]
    found = {key: getattr(well, key) for key in keys}
    if well.well_index:
        found["well_index"] = [index / thickness for index in well.well_index]
    return found | ({"layers": list(well.layers)} if ndim == 3 or well.well_index else {})


def _warn(message: str) -> None:
    warnings.warn(message, PcdlWarning, stacklevel=3)
