"""What follows from the compartments of a Darcy problem: the sets of cells that open faces join."""

import warnings
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from pcdl.arrays.checks import AXES
from pcdl.equations.darcy import faces
from pcdl.equations.darcy.flow import DarcyFlow
from pcdl.equations.darcy.perforations import Perforations
from pcdl.equations.darcy.wells import PeacemanWells, compartments
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.grid.boundary import Dirichlet, Flux
from pcdl.grid.grid import Grid


def pressure_at_rest(flow: DarcyFlow, grid: Grid) -> Float[np.ndarray, "*point"] | None:
    """Return the solution if only boundary pressures drive the flow, and no path joins two of them.

    Each compartment then has the pressure of its side, or NaN if it reaches none.
    """
    sides = dict(grid.conditions("pressure", Dirichlet))
    inflows = [flow.source, *(x for _, x in grid.conditions("pressure", Flux))]
    is_uniform = all(isinstance(x, float) for x in sides.values())
    is_driven = any(np.asarray(x).dtype.kind not in "iuf" or np.any(x) for x in inflows)
    if faces.is_whole(grid, flow.multipliers) or grid.has_robin or is_driven or not is_uniform:
        return None
    labels, pressure = faces.label(grid, flow.multipliers), np.full(grid.shape, np.nan)
    for side, value in sides.items():
        reached = np.isin(labels, faces.touching(labels, grid, flow.multipliers, side))
        if np.any(abs(pressure[reached] - value) > 0):
            return None
        pressure[reached] = value
    return pressure


def without_stranded(flow: DarcyFlow, wells: PeacemanWells | None, grid: Grid) -> Grid:
    """Make inactive the cells that reach no prescribed pressure, and so have no solution."""
    if faces.is_whole(grid, flow.multipliers):
        return grid
    labels, reached = compartments(grid, flow.multipliers, wells)
    touched = np.zeros((0, 1), int)
    if wells:
        perforations = Perforations(wells.wells, grid)
        touched = perforations.read(labels) * perforations.is_open
    for _ in touched:  # a bore connects the compartments that it is open in
        joined = touched[np.isin(touched, reached).any(1)]
        reached = np.setdiff1d(np.union1d(reached, joined), 0)
    stranded = np.setdiff1d(np.arange(1, labels.max() + 1), reached)
    if not len(stranded):
        return grid
    if not (len(reached) or wells) and pressure_at_rest(flow, grid) is not None:
        return grid  # a grid needs an active cell, and these closed pores are at rest
    cells = np.isin(labels, stranded)
    first = zip(AXES[-grid.ndim :], np.argwhere(cells)[0], strict=True)
    found = (
        f"{len(stranded)} of {labels.max()} compartments ({cells.sum()} cells, the first at "
        f"{', '.join(f'{axis} {i}' for axis, i in first)}) touch no well or boundary with a "
        "pressure"
    )
    sides = grid.conditions("pressure", Flux)
    is_fed = any(np.any(cells[side.index] * q) for side, q in sides if not isinstance(q, str))
    if not len(reached) or is_fed or np.isin(touched, stranded).any():
        raise PcdlError(
            f"{found}, so the flow has no steady solution: give each such compartment a pressure, "
            "or make it inactive"
        )
    message = f"{found}. They are left out, and their outputs are NaN"
    warnings.warn(message, PcdlWarning, stacklevel=5)
    return replace(grid, active=grid.active_mask & ~cells)
