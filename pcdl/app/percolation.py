"""The solution where no path of active cells joins the two boundaries that drive a flow."""

import os
import warnings
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from pcdl.equations.darcy import faces
from pcdl.equations.darcy.energy import FLUXES
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.grid.boundary import ENDS, Dirichlet, Flux
from pcdl.grid.grid import Grid


def blocked_grid(config: ConfigDict, shape: tuple[int, ...]) -> Grid | None:
    """Return the grid if a pressure drop alone drives Darcy flow, and nothing can cross it."""
    physics, active = config.physics, config.grid.active
    if isinstance(active, str | os.PathLike) or (active is None and physics.multipliers is None):
        return None
    others = physics.wells, physics.term, physics.rate, np.size(config.time.times)
    has_source = not isinstance(physics.source, int | float) or physics.source
    if physics.energy != "darcy" or any(others) or has_source or config.grid.periodic:
        return None
    counts: dict[str, Any] = dict(
        zip(("layers", "rows", "columns"), (None, *shape)[-3:], strict=True)
    )
    try:
        grid = Grid(**dict(config.grid) | counts, boundaries=physics.boundary)
        faces.check(multipliers := faces.parse(physics.multipliers), grid)
        fixed = dict(grid.conditions("pressure", Dirichlet))
    except (PcdlError, KeyError, AttributeError):  # resolving the config explains the fault
        return None
    values = [*fixed.values(), *(x for _, x in grid.conditions("pressure", Flux) if np.any(x))]
    if grid.has_robin or tuple(fixed) not in ENDS.values() or len(values) > 2:
        return None
    if not all(isinstance(value, float) for value in values):
        return None
    labels = faces.label(grid, multipliers)
    inlet, outlet = (faces.touching(labels, grid, multipliers, side) for side in fixed)
    return None if np.isin(inlet, outlet).any() else grid


def no_flow(grid: Grid, config: ConfigDict, leading: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Return the outputs on a blocked grid, where each pore has the pressure of its boundary."""
    multipliers = faces.parse(config.physics.multipliers)
    labels, pressure = faces.label(grid, multipliers), np.full(grid.shape, np.nan)
    fixed = dict(grid.conditions("pressure", Dirichlet))
    for side, value in fixed.items():
        pressure[np.isin(labels, faces.touching(labels, grid, multipliers, side))] = value
    warnings.warn(
        f"no path joins the two faces ({' and '.join(side.name for side in fixed)}), so the flow "
        "and the effective permeability are 0. Pores that reach neither have a pressure of NaN",
        PcdlWarning,
        stacklevel=3,
    )
    totals = ["effective_permeability", *(f"inflow_{s.name}" for s in grid.sides), "total_flow"]
    results = {"pressure": pressure} | {FLUXES[axis]: 0 * pressure for axis in grid.axes}
    results |= dict.fromkeys(totals, np.zeros(()))
    return {name: np.tile(x, (*leading, *[1] * x.ndim)) for name, x in results.items()}
