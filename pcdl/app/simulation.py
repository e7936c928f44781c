"""Solve a config's physics on the grid of an array or of a file.

A file's own facts come before a config's, and the user's explicit settings before both.
"""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from ml_collections import ConfigDict

from pcdl.app import records
from pcdl.app.config.configs import as_config, provenance
from pcdl.app.config.keys import ENERGIES, KEYS, SOBEL_LOSSES
from pcdl.app.config.resolve import make_problem, resolve
from pcdl.arrays.checks import as_stack
from pcdl.arrays.stacks import take
from pcdl.equations.reference import solve_reference
from pcdl.errors import PcdlError, PcdlWarning, reporting_errors
from pcdl.grid.grid import Grid
from pcdl.io.record import DEGREES, EXTENTS, Record, as_output, counts_of, leave_out
from pcdl.io.reservoir import Domain, reservoir
from pcdl.problems.system import System
from pcdl.surrogate.results import with_companions, with_coordinates

FLOWS = {"x": ("left", "right"), "y": ("top", "bottom"), "z": ("front", "back")}
RATES = ("well_rates", "total_flow", "inflow_")


class Simulation(NamedTuple):
    """A problem and its inputs, ready to solve."""

    problem: System
    inputs: Any
    given: Any = None  # the inputs as the file has them
    thickness: float = 1.0  # of a plane with wells, which is solved per unit thickness
    left_out: Sequence[str] = ()

    def run(self, refinement: int, tolerance: float | None) -> dict[str, np.ndarray]:
        stack, single = self.problem.checked(self.inputs)
        with reporting_errors("solving"):
            results = solve_reference(self.problem, stack, refinement, tolerance)
        if not np.any(results.get("effective_permeability", 1)):
            _warn("no path joins the two faces, so the flow and the effective permeability are 0")
        results |= {n: x * self.thickness for n, x in results.items() if n.startswith(RATES)}
        results = with_coordinates(take(results, 0 if single else ...), self.problem)
        return with_companions(results, {}, **as_output(self.left_out))


def simulate(
    K: Any,
    config: ConfigDict | str | None = None,
    *,
    tolerance: float | None = None,
    simplify: bool = False,
) -> dict[str, np.ndarray]:
    """Compute the reference solution on K's own grid, for `config`'s physics or the paper's.

    Darcy flow adds `inflow_<side>`, the `total_flow` through the domain, any `well_rates` and
    `well_pressures` and, where it is defined, the `effective_permeability`.

    Args:
        K: One field or a stack, or a dict of several inputs. If the config has `grid.layers`, a
            field is (layers, rows, columns). Masked cells are inactive. A record from
            `read_record` is solved on its own grid, with its wells.
        config: A config, or the name of one.
        tolerance: The relative error allowed, as for `solve`. With none, it is near rounding.
        simplify: Solve a record even if part of it must be left out. The result's `left_out` then
            lists that part.
    """
    settings = as_config(config)
    if isinstance(K, Record):
        is_stated = not K.centring and "grid.centring" in provenance(settings)[1]
        centring = settings.grid.centring if is_stated else None
        domain = Domain(centring=centring, volume=bool(settings.grid.layers))
        simulation = of_record(K, settings, domain, simplify)
    else:
        simulation = of_arrays(K, settings)
    return simulation.run(settings.reference.refinement, tolerance)


def of_arrays(inputs: Any, config: ConfigDict) -> Simulation:
    """Set up inputs that say nothing of their domain but its shape, and any masked cells."""
    grid, ndim = config.grid, 3 if config.grid.layers else 2
    fields = (
        [x for x in inputs.values() if np.ndim(x) > 1] if isinstance(inputs, Mapping) else [inputs]
    )
    if fields and not config.physics.aquifer:  # which has its own grid
        shape = as_stack(fields[0], "K", ndim).shape[1:]
        grid.update(counts_of(shape))
        masked = records.record_of_inputs(inputs, ndim)
        if masked:
            grid.update(active=records.active_cells(masked, shape, grid), centring="cell")
    return Simulation(_problem(config), inputs)


def of_record(
    record: Record, config: ConfigDict, domain: Domain, simplify: bool, kept: Collection[str] = ()
) -> Simulation:
    """Set up a file's record with the physics of `config`, whose `kept` keys come first."""
    physics = config.physics
    is_replaced = bool(domain.flow or physics.wells)  # the user drives the flow in another way
    left_out = record.left_out_of_rock() if is_replaced else list(record.left_out)
    no_wells = _why_no_wells(config, domain)
    if record.wells and no_wells and not is_replaced:
        left_out.insert(0, f"its wells ({no_wells})")
    has_own_boundary = any(key.startswith("physics.boundary") for key in kept)
    flow = None if has_own_boundary else domain.flow
    with_wells = bool(record.wells) and not (no_wells or is_replaced)
    found = reservoir(record, domain, with_wells, _is_left_to_right(config, flow))
    geometry, shape = dict(found.geometry), record.shape_along(found.axes)
    left_out += found.left_out
    if (found.darcy or isinstance(found.inputs, dict)) and physics.energy not in ENERGIES:
        raise PcdlError(
            f"{record.origin} has multipliers, a K of 0 or a K for each direction, which your own "
            "energy cannot take. Choose one array with --key"
        )
    unknown = [name for name in EXTENTS[: len(shape)] if name not in geometry]
    stated = provenance(config)[1]
    lacking = [
        x for x in unknown if f"grid.{x}" not in stated and np.array_equal(config.grid[x], 1)
    ]
    if record.is_square and len(unknown) == len(shape):
        geometry |= records.square_cells(shape, config.grid)
    elif (record.centring or record.sizes) and lacking:
        flag = ",".join(EXTENTS[: len(shape)]).upper()
        left_out.append(f"its {' and '.join(lacking)}: give --size={flag}, or else 1 is used")
    if not lacking and DEGREES in left_out:
        left_out.remove(DEGREES)
    leave_out(record.origin, left_out, simplify)
    if record.remarks:
        _warn(f"{record.origin}: {'; '.join(record.remarks)}")
    active = None if record.has_data is None else records.active_cells(record, shape, config.grid)
    config.grid.update({name: x for name, x in geometry.items() if f"grid.{name}" not in kept})
    if config.grid.centring == "cell" and physics.energy in SOBEL_LOSSES:
        physics.update(energy="darcy", smoothing=0.0)  # the same flow, but those losses need nodes
    if flow:  # in a section, z runs down the rows
        physics.boundary = pressure_drop("y" if flow == "z" and len(shape) == 2 else flow)

    problem: Any = _problem(config)
    grid = problem.grid if active is None else replace(problem.grid, active=active)
    if "wells" in found.darcy and not has_own_boundary:
        grid = replace(grid, boundaries={"pressure": {}})
    energy = replace(problem.reference.energy, **found.darcy) if found.darcy else problem.energy
    problem = replace(problem, grid=grid, energy=energy)
    return Simulation(problem, found.inputs, found.given, found.thickness, left_out)


def pressure_drop(axis: str) -> dict[str, Any]:
    inlet, outlet = FLOWS[axis]
    return {"pressure": {inlet: 1.0, outlet: 0.0}}


def _problem(config: ConfigDict) -> System:
    config = resolve(config)
    return make_problem(config, Grid(**config.grid, boundaries=config.physics.boundary))


def _is_left_to_right(config: ConfigDict, flow: str | None) -> bool:
    """Return whether nothing but the steady pressure drop along x shapes a config's flow."""
    keys = ("physics.source", "physics.wells", "physics.multipliers", "grid.active", "time.times")
    boundary = pressure_drop(flow) if flow else config.physics.boundary
    is_plain = all(np.array_equal(config[key], KEYS[key][0]) for key in keys)
    return (
        is_plain
        and config.physics.energy in ENERGIES
        and repr(boundary) == repr(pressure_drop("x"))
    )


def _why_no_wells(config: ConfigDict, domain: Domain) -> str:
    reasons = {
        "with --key each layer is solved alone": domain.layered and not domain.volume,
        "they need cells": domain.centring == "node",
        "they need Darcy's law": config.physics.energy not in ENERGIES,
    }
    return next((reason for reason, holds in reasons.items() if holds), "")


def _warn(message: str) -> None:
    warnings.warn(message, PcdlWarning, stacklevel=4)
