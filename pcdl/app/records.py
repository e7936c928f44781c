"""What follows from a file's record: the grid, the inputs and the wells, and what to warn of.

A file's own facts come before a config's, and flags before both.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from pcdl.app.config.keys import ENERGIES, SOBEL_LOSSES
from pcdl.arrays.stacks import Inputs, spelled
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.io.formats.stack import FieldStack
from pcdl.io.record import Record, Well, plane_of
from pcdl.physics.grid import Grid

EXTENTS = ("width", "height", "depth")
FLOWS = {"x": ("left", "right"), "y": ("top", "bottom"), "z": ("front", "back")}
SLACK = 1e-6  # of the largest rate or pressure, by which a well may pass its limit


@dataclass(frozen=True)
class Request:
    """What the user has said about the domain."""

    size: Sequence[float] = ()
    centring: str | None = None
    flow: str | None = None
    volume: bool = False  # the values are one, however thin
    layered: bool = False  # each layer of a deck is a field, unless they are a volume


@dataclass(frozen=True)
class Case:
    """A record, ready to solve."""

    inputs: Inputs
    shape: tuple[int, ...]
    settings: dict[str, Any]  # by config key
    wells: Mapping[str, Well]
    thickness: float = 1.0  # of a plane with wells, which is solved for a unit of it

    def through_thickness(self, result: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        rates = ("well_rates", "total_flow", "inflow_")
        return {n: x * self.thickness if n.startswith(rates) else x for n, x in result.items()}


def case_of(record: Record, config: ConfigDict, request: Request) -> Case:
    """How to solve `record` with the physics of `config`. It warns of all that this leaves out."""
    wells, left_out = _wells_taken(record, config, request)
    axes = _axes(record, request, bool(wells))
    shape = record.values.shape[1:]
    if record.axes:
        shape = tuple(shape["zyx".index(axis)] for axis in reversed(axes))
    settings = _sizes(record, request, axes, shape, config) | _sides(request.flow, axes)
    centring = request.centring or record.centring
    if record.has_data is not None:
        masks, centring = record.has_data.reshape(-1, *shape), centring or "cell"
        if np.any(masks != masks[0]):
            raise PcdlError(
                f"{record.origin}: its layers differ in their inactive cells, so they are not "
                "fields on one grid. Give --layer for one, or --axes=dhw to solve them together"
            )
        settings["grid.active"] = masks[0]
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
        settings["physics.wells"] = {n: _well(w, axes, thickness) for n, w in wells.items()}
        settings["physics.boundary"] = {"pressure": {}}
    if left_out:
        _warn(f"{record.origin} is solved without: {'; '.join(left_out)}")
    return Case(_inputs(record, axes, shape, config), shape, settings, wells, thickness)


def well_report(
    record: Record | None, names: Sequence[str], result: Mapping[str, np.ndarray]
) -> dict[str, Any]:
    """Each well's rates and pressures for each input, with their units."""

    def by_name(values: Float[np.ndarray, "n well"]) -> dict[str, list[float]]:
        return dict(zip(names, values.T.tolist(), strict=True))

    units, viscosity = (record.units, record.viscosity) if record else (None, None)
    product = f"mD {units.length} {units.pressure}" if units else "K x length x pressure"
    report = {
        "well_rates": by_name(result["well_rates"]),
        "well_rates_unit": f"{product}, for unit viscosity; injection is positive",
        "well_pressures": by_name(result["well_pressures"]),
    }
    if units and viscosity:
        report["water_rates"] = by_name(result["well_rates"] * units.darcy / viscosity)
        report["water_rates_unit"] = f"{units.rate} in the reservoir, at {viscosity:g} cP"
    return report


def check_limits(record: Record, case: Case, result: Mapping[str, np.ndarray]) -> None:
    """A simulator would put a well that passes a limit on another control, or shut it."""
    passed: set[str] = set()
    for key, limits in (("well_rates", "rate_range"), ("well_pressures", "pressure_range")):
        values, ranges = result[key], np.array([getattr(w, limits) for w in case.wells.values()])
        slack = SLACK * np.nanmax(abs(values), initial=0)
        outside = (values < ranges[:, 0] - slack) | (values > ranges[:, 1] + slack)
        passed.update(np.array(list(case.wells))[outside.any(0)].tolist())
    if passed:
        _warn(
            f"{record.origin}: the limits of {', '.join(sorted(passed))} are not applied: a rate "
            "or pressure passes its limit, or the flow is reversed"
        )


def check_domain(stack: FieldStack, grid: Grid) -> None:
    """Warn if a file says that its values lie elsewhere than a model's do."""
    facts, block = stack.stored.describe(), stack.stored.block
    if facts.centring not in (None, grid.centring):
        _warn(
            f"{stack.path} holds values on {facts.centring}s, but the model takes them to be on "
            f"{grid.centring}s"
        )
    axes = "xyz" if grid.ndim == 3 or not block else plane_of(block)
    if not all(axis in facts.sizes for axis in axes):
        return
    pairs = [
        (facts.sizes[name], grid.lengths(axis)) for name, axis in zip(axes, grid.axes, strict=True)
    ]
    theirs, ours = (tuple(pair[i].sum() for pair in pairs) for i in (0, 1))
    if not np.allclose(theirs, ours, rtol=1e-3, atol=0):
        _warn(
            f"the domain of {stack.path} is {spelled(theirs)}, but the model's is {spelled(ours)}: "
            "the results are for the model's. `simulate` solves the file's own"
        )
    elif not all(_are_alike(a, b, grid) for a, b in pairs):
        _warn(f"the cells of {stack.path} have other sizes than the model's, which are used")


def _are_alike(theirs: np.ndarray, ours: np.ndarray, grid: Grid) -> bool:
    if grid.on_nodes or theirs.shape != ours.shape:
        return bool(np.ptp(theirs) == 0)
    return np.allclose(theirs, ours, rtol=1e-3, atol=0)


def _wells_taken(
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
    """The file's directions along the grid's columns, rows and layers."""
    shape = record.values.shape[1:]
    if not record.axes or request.volume:
        return "xyz"[: len(shape)]
    plane = plane_of(shape)
    if plane != "xy":  # a well's index needs the size of its cells across the section too
        return "xyz" if has_wells else plane
    return "xyz" if request.flow == "z" or (shape[0] > 1 and not request.layered) else plane


def _sizes(
    record: Record, request: Request, axes: str, shape: tuple[int, ...], config: ConfigDict
) -> dict[str, Any]:
    if len(request.size) > len(axes):
        raise PcdlError(f"{record.origin} is read as a plane, so give --size=WIDTH,HEIGHT")
    settings: dict[str, Any] = {}
    for i, (axis, name) in enumerate(zip(axes, EXTENTS, strict=False)):
        sizes = record.sizes.get(axis)
        if i < len(request.size):
            settings[f"grid.{name}"] = request.size[i]
        if sizes is not None and len(sizes) == shape[-1 - i]:
            total = settings.get(f"grid.{name}", float(sizes.sum()))
            is_even = np.ptp(sizes) <= 1e-9 * sizes.max()
            settings[f"grid.{name}"] = (
                total if is_even else (sizes * (total / sizes.sum())).tolist()
            )
    unknown = [name for name in EXTENTS[: len(axes)] if f"grid.{name}" not in settings]
    if record.centring and any(np.array_equal(config.grid[name], 1) for name in unknown):
        _warn(
            f"{record.origin} gives no {' or '.join(unknown)}, so 1 is used: give "
            f"--size={','.join(EXTENTS[: len(axes)]).upper()}"
        )
    return settings


def _sides(flow: str | None, axes: str) -> dict[str, Any]:
    return sides_for("y" if flow == "z" and axes in ("xz", "yz") else flow)  # a section's rows


def sides_for(flow: str | None) -> dict[str, Any]:
    if not flow:
        return {}
    inlet, outlet = FLOWS[flow]
    return {"physics.boundary": {"pressure": {inlet: 1.0, outlet: 0.0}}}


def _inputs(record: Record, axes: str, shape: tuple[int, ...], config: ConfigDict) -> Inputs:
    given = [axis for axis in axes if axis in record.directions]
    first = record.directions[given[0]] if given else record.values
    if given and len(axes) == 3 and shape[0] > 1 and "z" not in given:
        _warn(f"{record.origin} has no permeability in z: that in {given[0]} is used")
    fields = {
        f"k{own}": record.directions.get(a, first) for own, a in zip("xyz", axes, strict=False)
    }
    fields = {n: k for n, k in fields.items() if n == "kx" or not np.array_equal(k, first, True)}
    if len(fields) == 1:
        return first.reshape(-1, *shape)
    if config.physics.energy not in ENERGIES:
        raise PcdlError(
            f"{record.origin}: permeability depends on direction, but your energy takes a scalar. "
            "Choose one with --key"
        )
    return {name: k.reshape(-1, *shape) for name, k in fields.items()}


def _well(well: Well, axes: str, thickness: float) -> dict[str, Any]:
    if well.rate is not None:
        well = well._replace(rate=well.rate / thickness)
    keys = ["column", "row", "radius", "skin", "rate" if well.pressure is None else "pressure"]
    layers = {"layers": list(well.layers)} if "z" in axes else {}
    return {key: getattr(well, key) for key in keys} | layers


def _warn(message: str) -> None:
    warnings.warn(message, PcdlWarning, stacklevel=3)
