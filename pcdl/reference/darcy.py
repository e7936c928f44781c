"""The classical solver for Darcy flow, against which surrogates are scored.

It solves  div t = source  with  -K grad u = t + a1 sqrt(K) t^2 + a2 K t^3  for each component of
the flux t, under the grid's conditions for "pressure". Without refinement, its pressure is the
exact minimiser of the training energy. With refinement, it converges to the solution of the PDE
for K linear on triangles (nodes) or constant in cells.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from pcdl.errors import PcdlError
from pcdl.physics.boundary import ENDS, SIDES, Dirichlet, Flux, X, Y
from pcdl.physics.grid import Grid
from pcdl.reference.five_point import Field, LinearSolver, direct
from pcdl.reference.newton import solve_flow
from pcdl.reference.refinement import coarsen, refine, refine_grid
from pcdl.reference.volumes import Volumes


@dataclass(frozen=True)
class Solution:
    """Pressure and flux at the grid's points, and the total flow in through each side."""

    fields: dict[str, Float[np.ndarray, "*field row column"]]
    inflow: dict[str, Float[np.ndarray, "*field"]]


def solve_darcy(permeability: Field, grid: Grid, **options: Any) -> Solution:
    """Solve for one field, with the options of `solve_many`."""
    stacked = solve_many(np.asarray(permeability)[None], grid, **options)
    return Solution(
        {name: values[0] for name, values in stacked.fields.items()},
        {side: flows[0] for side, flows in stacked.inflow.items()},
    )


def solve_many(
    permeability: Float[np.ndarray, "field row column"],
    grid: Grid,
    *,
    source: float | Field = 0.0,
    alphas: tuple[float, float] = (0.0, 0.0),
    refinement: int = 1,
    linear_solver: LinearSolver = direct,
    tolerance: float = 1e-7,
) -> Solution:
    """Solve for each field of a stack, with every interval or cell split `refinement` times.

    Newton's method stops once a step changes the flux by less than `tolerance`, relatively.
    """
    permeability = np.asarray(permeability)
    fine_source = refine(np.broadcast_to(source, grid.shape), grid, refinement)
    volumes = Volumes(refine_grid(grid, refinement), fine_source)
    fields = {name: np.empty(permeability.shape) for name in ("pressure", "flux_x", "flux_y")}
    inflow = {side: np.empty(len(permeability)) for side in SIDES}
    for index, field in enumerate(permeability):
        fine = refine(field.astype(float), grid, refinement)
        pressure, flux = solve_flow(volumes, fine, alphas, linear_solver, tolerance)
        flux = volumes.with_reactions(flux)
        results = pressure, volumes.at_points(flux, X), volumes.at_points(flux, Y)
        for name, values in zip(fields, results, strict=True):
            fields[name][index] = coarsen(values, grid, refinement)
        for side in SIDES:
            inflow[side][index] = volumes.inflow(flux, side)
    return Solution(fields, inflow)


def effective_permeability(
    inflow: Mapping[str, Float[np.ndarray, "*field"]], grid: Grid
) -> Float[np.ndarray, "*field"] | None:
    """The uniform K that would carry the same flow, under the linear law and with no source.

    None unless two opposite sides hold different constant pressures and the others are closed.
    """
    sides = grid.boundaries["pressure"]
    for along, across in [(X, Y), (Y, X)]:
        start, end = (sides[side] for side in ENDS[along])
        walls = (sides[side] for side in ENDS[across])
        driven = all(isinstance(c, Dirichlet) and np.ptp(c.value) == 0 for c in (start, end))
        closed = all(isinstance(c, Flux) and not np.any(c.value) for c in walls)
        drop = np.max(start.value) - np.max(end.value)
        if driven and closed and drop != 0:
            length, breadth = grid.lengths(along).sum(), grid.lengths(across).sum()
            return inflow[ENDS[along][0]] * length / (breadth * drop)
    return None
