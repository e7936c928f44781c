"""Guaranteed bounds for linear Darcy flow, after Prager and Synge.

For any pressure u that meets the Dirichlet values, and any conservative flux -s,

    |s - K grad u|^2 in the 1/K norm = |u - u*|^2 in the K norm + |s - K grad u*|^2 in the 1/K norm,

where u* solves the five-point equations. So the left side bounds the error from above. One Poisson
solve makes any flux conservative, and the closer that flux was to the truth the tighter the bound.
The distance from u* to the solution of the differential equation is not bounded here.

The guarantee is one of exact arithmetic, so call this in float64.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from pcdl.arrays.stacks import Inputs
from pcdl.physics.grid import Grid
from pcdl.physics.space import Values

if TYPE_CHECKING:
    from pcdl.physics.problem import Problem

ITERATIONS = 4  # of conjugate gradients, which bring the flux nearer the truth
ROUNDING = 1e-9  # slack for the case of equality


class Bounds(NamedTuple):
    error: Float[Array, ""]  # at least sqrt(integral of K |grad(u - u*)|^2)
    norm: Float[Array, ""]  # sqrt(integral of K |grad u|^2)
    # With no source and no flux given on a side, these enclose the effective permeability: the
    # uniform K that dissipates as much power as u* does, and so carries the same flow.
    permeability_lower: Float[Array, ""]
    permeability_upper: Float[Array, ""]


def darcy_bounds(problem: "Problem", given: Values, inputs: Inputs) -> Bounds:
    """Bounds for any `given` pressure; `problem` has the linear five-point energy."""
    grid, space, k = problem.grid.bind(inputs), problem.space, problem.coefficient(inputs)

    def slopes(u: Values, grid: Grid = grid) -> Float[Array, " edge"]:
        return jnp.concatenate([grid.edge_gradient(u[..., 0], axis).ravel() for axis in grid.axes])

    edge_k = jnp.concatenate([grid.edge_mean(k, axis).ravel() for axis in grid.axes])
    volumes = jnp.concatenate([grid.edge_volumes(axis).ravel() for axis in grid.axes])

    def norm(flux: Float[Array, " edge"]) -> Float[Array, ""]:
        return jnp.sqrt(jnp.sum(volumes * flux**2 / edge_k))

    u = space.impose(given, inputs)
    better = u - problem.respond(u, inputs, problem.residual(u, inputs), ITERATIONS, 1e-12)
    imbalance = space.solve(problem.residual(better, inputs))
    conservative = edge_k * slopes(better) - slopes(imbalance, grid.homogeneous)
    flux, given_flux = edge_k * slopes(u), edge_k * slopes(given)
    error = norm(conservative - flux) + norm(flux - given_flux)
    power = jnp.sum(volumes * conservative * slopes(better))
    uniform = jnp.sum(volumes * slopes(space.lift(inputs)) ** 2)
    return Bounds(
        error=error * (1 + ROUNDING) + ROUNDING * norm(flux),
        norm=norm(given_flux),
        permeability_lower=(power / norm(conservative)) ** 2 / uniform * (1 - ROUNDING),  # Thomson
        permeability_upper=norm(edge_k * slopes(better)) ** 2 / uniform * (1 + ROUNDING),
    )
