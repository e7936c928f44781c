"""The energy of Robin boundary conditions, for any equations.

A cell's value lies half a cell from the boundary, so that half cell and the boundary conduct in
series. Its conductance is measured from the equations themselves, as the change of the cell's
outflow with a Dirichlet value on that side.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from pcdl.grid.boundary import Dirichlet, Robin, Side
from pcdl.grid.grid import Field, Grid

Outflow = Callable[[Grid], Mapping[str, Field]]  # of every point, under these boundary conditions


def exchange_energy(grid: Grid, fields: Mapping[str, Field], outflow: Outflow) -> Any:
    """Return the integral of h (u - g)^2 / 2 over the Robin sides of a bound grid."""
    total: Any = 0.0
    for name in grid.boundaries:
        for side, value in grid.conditions(name, Robin):
            condition: Any = grid.boundaries[name][side.name]
            conductance = condition.coefficient * grid.areas(side.axis)
            if not grid.on_nodes:
                conductance = in_series(conductance, _half_cell(grid, name, side, value, outflow))
            energies = conductance * (fields[name][side.index] - value) ** 2 / 2
            total += jnp.sum(energies, where=grid.active_mask[side.index])
    return total


def in_series(boundary: Any, half_cell: Any) -> Any:
    """Combine two conductances. A half cell with none, as in pure advection, is left out."""
    conducts = half_cell > 0
    # Squares of conductances in SI units would underflow in the derivative.
    unit = jax.lax.stop_gradient(jnp.where(conducts, half_cell + boundary, 1))
    share, rest = jnp.where(conducts, half_cell / unit, 1), jnp.where(conducts, boundary / unit, 0)
    return boundary * share / (share + rest)


def _half_cell(grid: Grid, name: str, side: Side, value: Any, outflow: Outflow) -> Any:
    def at_side(held: Any) -> Any:
        changed = grid.with_conditions(
            lambda n, s, c: Dirichlet(held) if (n, s) == (name, side) else c
        )
        return outflow(changed)[name][side.index]

    value = jnp.asarray(value, float)
    return -jax.jvp(at_side, (value,), (jnp.ones_like(value),))[1]
