"""The classical solver for Darcy flow, against which surrogates are scored.

It solves  div t = source  with  -K grad u = t + a1 sqrt(K) t^2 + a2 K t^3  for each component of
the flux t, under the grid's conditions for "pressure". Without refinement, its pressure is the
exact minimiser of the training energy. With refinement, it converges to the solution of the PDE
for K linear on triangles (nodes) or constant in cells.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from jaxtyping import Float

from pcdl.errors import PcdlError
from pcdl.physics.boundary import ENDS, Dirichlet, Flux, X, Y
from pcdl.physics.grid import Grid
from pcdl.solvers.five_point import Field, LinearSolver, direct
from pcdl.solvers.newton import solve_flow
from pcdl.solvers.parallel import parallel_map
from pcdl.solvers.refinement import coarsen, refine, refine_grid
from pcdl.solvers.volumes import SIDES, Volumes

BYTES_PER_POINT = 1500  # of a sparse factorisation with a million unknowns
POINTS_PER_WORKER = 500_000  # about a second of solving, which is what a process takes to start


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
    tolerance: float = 1e-6,
    workers: int | None = None,
) -> Solution:
    """Solve for each field of a stack, with every interval or cell split `refinement` times.

    Newton's method stops once a step changes the flux by less than `tolerance`, relatively. The
    stack is shared among `workers` processes: by default, as many as have enough to do.
    """
    permeability = np.asarray(permeability)
    check_conditions(grid)
    check_inputs(permeability, grid, source, alphas, refinement)
    fine_source = refine(np.broadcast_to(source, grid.shape), grid, refinement)
    volumes = Volumes(refine_grid(grid, refinement), fine_source)

    def solve(field: Field) -> Solution:
        fine = refine(field.astype(float), grid, refinement)
        pressure, flux = solve_flow(volumes, fine, alphas, linear_solver, tolerance)
        flux = volumes.with_reactions(flux)
        fields = {
            "pressure": pressure,
            "flux_x": volumes.at_points(flux, X, kinked=refinement > 1),
            "flux_y": volumes.at_points(flux, Y, kinked=refinement > 1),
        }
        return Solution(
            {name: coarsen(values, grid, refinement) for name, values in fields.items()},
            {side: volumes.inflow(flux, side) for side in SIDES},
        )

    if workers is None:
        workers = len(permeability) * fine_source.size // POINTS_PER_WORKER
    solutions = parallel_map(solve, permeability, workers)
    return Solution(
        stack([solution.fields for solution in solutions]),
        stack([solution.inflow for solution in solutions]),
    )


def stack(records: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.array([record[name] for record in records]) for name in records[0]}


def check_conditions(grid: Grid) -> None:
    conditions = grid.boundaries.get("pressure", {})
    if not any(isinstance(condition, Dirichlet) for condition in conditions.values()):
        raise PcdlError(
            "flux conditions alone leave the level of pressure open: make one side Dirichlet"
        )
    for side, condition in conditions.items():
        check_values(
            f"the {side} side's value", condition.value, grid.areas(SIDES[side].axis).shape
        )


def check_inputs(
    permeability: Float[np.ndarray, "field row column"],
    grid: Grid,
    source: float | Field,
    alphas: tuple[float, float],
    refinement: int,
) -> None:
    if permeability.shape[1:] != grid.shape or not len(permeability):
        raise PcdlError(
            f"K must be one or more fields of the grid's shape {grid.shape}, "
            f"not a stack of shape {permeability.shape}"
        )
    valid = np.isfinite(permeability) & (permeability > 0)
    if not valid.all():
        field, row, column = np.unravel_index(valid.argmin(), valid.shape)
        raise PcdlError(
            f"K must be positive and finite, but field {field} has "
            f"{permeability[field, row, column]:g} at row {row}, column {column}"
        )
    check_values("the source", source, grid.shape)
    if np.shape(alphas) != (2,) or not np.isfinite(alphas).all():
        raise PcdlError(f"alphas must be two finite numbers, not {alphas}")
    if not isinstance(refinement, Integral) or refinement < 1:
        raise PcdlError(f"refinement must be a whole number, 1 or more, not {refinement}")
    check_memory(permeability[0].size * refinement**2)


def check_memory(points: int) -> None:
    """A factorisation that outgrows the machine is killed without a word, so refuse it first."""
    if not hasattr(os, "sysconf"):
        return
    needed, memory = (
        points * BYTES_PER_POINT,
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"),
    )
    if needed > memory:
        raise PcdlError(
            f"solving for {points:,} points needs about {needed / 1e9:.0f} GB, but this machine "
            f"has {memory / 1e9:.0f} GB: lower the refinement, or coarsen the field"
        )


def check_values(name: str, values: float | np.ndarray, shape: tuple[int, ...]) -> None:
    if np.shape(values) not in ((), shape):
        raise PcdlError(f"{name} must be a number or have shape {shape}, not {np.shape(values)}")
    if not np.isfinite(values).all():
        raise PcdlError(f"{name} must be finite, but holds NaN or infinity")


def effective_permeability(
    inflow: Mapping[str, Float[np.ndarray, "*field"]], grid: Grid
) -> Float[np.ndarray, "*field"] | None:
    """The uniform K that would carry the same flow, under the linear law and with no source.

    None unless two opposite sides hold different constant pressures and the others are closed.
    """
    sides = grid.boundaries["pressure"]
    for along, across in [(X, Y), (Y, X)]:
        start, end = (sides[side.name] for side in ENDS[along])
        walls = (sides[side.name] for side in ENDS[across])
        driven = all(isinstance(c, Dirichlet) and np.ptp(c.value) == 0 for c in (start, end))
        closed = all(isinstance(c, Flux) and not np.any(c.value) for c in walls)
        drop = np.max(start.value) - np.max(end.value)
        if driven and closed and drop != 0:
            length, breadth = grid.lengths(along).sum(), grid.lengths(across).sum()
            return inflow[ENDS[along][0].name] * length / (breadth * drop)
    return None
