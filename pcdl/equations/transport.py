"""A tracer, carried by a solved Darcy flow, on a grid of cells."""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from pcdl.arrays.stacks import Inputs, fill_inactive, wrap
from pcdl.equations.darcy.energy import darcy_energy
from pcdl.equations.darcy.flow import FLUXES, isotropic_k
from pcdl.errors import PcdlError
from pcdl.grid.geometry import oriented, padded, sliced
from pcdl.grid.grid import Field, Grid
from pcdl.problems.steady import Problem
from pcdl.problems.terms import Fields
from pcdl.solvers.solve import solve

FLOW_TOLERANCE = {"float32": 1e-5, "float64": 1e-9}
SWEEPS = 4  # of the water's age, for each cell along the longest axis


def darcy_flow(inputs: Any, grid: Grid, drop: float = 1.0) -> dict[str, Array]:
    """Solve for the face fluxes, `flux_x` and so on, under a pressure `drop` from left to right.

    `log_age` is roughly the log of the time since the water entered, which guides a network.
    """
    if grid.on_nodes:
        raise PcdlError('a tracer needs the centring "cell"')
    k = isotropic_k(wrap(inputs))
    problem = Problem(
        replace(grid, boundaries={"pressure": {"left": drop, "right": 0}}), darcy_energy
    )
    solution = solve(problem, k, tolerance=FLOW_TOLERANCE[k.dtype.name], last_iterate=True)
    pressure = fill_inactive(solution["pressure"], problem.grid.active, 0)
    pressure = jnp.where(solution.error < 1e-3, pressure, jnp.nan)
    fluxes = darcy_energy.face_fluxes(pressure, wrap(k), problem.grid)
    flow = {FLUXES[axis]: flux for axis, flux in fluxes.items()}

    carried = functools.partial(_advection, flow=flow, grid=grid, inflow=0.0)
    emptying = sum(
        (
            sliced(flow[FLUXES[a]], a, 1, None).clip(min=0)
            - sliced(flow[FLUXES[a]], a, None, -1).clip(max=0)
        )
        / oriented(grid.lengths(a), a)
        for a in grid.axes
    )
    residence = 1 / (emptying + 1e-4 * jnp.mean(emptying))
    sweeps = SWEEPS * max(grid.shape)
    age = jax.lax.fori_loop(
        0, sweeps, lambda _, age: age + residence * (1 + carried(age)), residence
    )
    return flow | {"log_age": jnp.log(age)}


def tracer(fields: Fields, inputs: Inputs, grid: Grid, diffusion: float = 0.01) -> Field:
    """Return the upwind rate `diffusion laplacian(c) - div(q c)` of the field `concentration`.

    Water that enters carries a concentration of 1. The inputs are those of `darcy_flow`.
    """
    c = fields["concentration"]
    return _advection(c, inputs, grid, inflow=1.0) + grid.laplacian(c, "concentration", diffusion)


def breakthrough(fields: Fields, inputs: Inputs, grid: Grid) -> dict[str, Float[Array, ""]]:
    """Return the concentration of the water that leaves on the right, as `breakthrough`."""
    leaving = inputs["flux_x"][..., -1] * grid.areas(-1)
    return {"breakthrough": jnp.sum(leaving * fields["concentration"][..., -1]) / leaving.sum()}


def _advection(c: Field, flow: Inputs, grid: Grid, inflow: float) -> Field:
    rate = 0 * c
    for axis in grid.axes:
        q, before, after = flow[FLUXES[axis]], *(padded(c - inflow, axis, a, 1 - a) for a in (1, 0))
        flux = q * (jnp.where(q > 0, before, after) + inflow)
        rate -= jnp.diff(flux, axis=axis) / oriented(grid.lengths(axis), axis)
    return rate
