"""Guaranteed bounds for linear Darcy flow, after Prager and Synge.

Let u* solve the two-point equations, and let b be a few iterations nearer to it than a pressure u.
With r the residual of b, and A the equations' matrix, in the energy norm

    |u - u*|^2 = |u - b|^2 + 2 r . (u - b) + r . A^-1 r.

The last term is the least power of any flux that carries r away, so each such flux bounds it. The
distance from u* to the solution of the differential equation is not bounded here.

The guarantee is one of exact arithmetic, so call this in float64.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pcdl.arrays.stacks import Inputs, wrap
from pcdl.equations.darcy.energy import Darcy
from pcdl.equations.darcy.faces import has_closed
from pcdl.equations.darcy.totals import pressure_drop
from pcdl.grid.grid import Field, Grid
from pcdl.grid.space import Values
from pcdl.problems.system import System
from pcdl.problems.terms import Fields, Scalar
from pcdl.solvers import linear

# Of conjugate gradients. Hardy's inequality is loose, so it needs a far smaller residual.
ITERATIONS, HARDY_ITERATIONS = 4, 40
ROUNDING = 1e-9  # slack for the case of equality


def error_bounds(problem: System, fields: Fields, inputs: Inputs) -> dict[str, Scalar]:
    """Bound the error of any pressure, for one input of a problem whose energy is quadratic."""
    problem = problem.reference
    darcy, given = problem.energy, problem.space.stacked(fields)
    assert isinstance(darcy, Darcy)
    grid, space = problem.grid.bind(inputs), problem.space
    u = space.impose(given, inputs)
    is_box = linear.is_box(problem) and not has_closed(darcy.multipliers)
    iterations = ITERATIONS if is_box else HARDY_ITERATIONS
    load = problem.residual(u, inputs)
    better = u - linear.solve_hessian(problem, u, inputs, load, iterations, 1e-5)
    residual = problem.residual(better, inputs)

    def drops(values: Values, grid: Grid = grid) -> Float[Array, " link"]:
        return _links(darcy, values[..., 0], inputs, grid)[0]

    _, conductances, volumes = _links(darcy, u[..., 0], inputs, grid)

    def power(drops: Float[Array, " link"]) -> Scalar:
        return jnp.sum(volumes * conductances * drops**2)

    dissipated = power(drops(better))
    if is_box:  # one Poisson solve gives a flux that carries the residual away
        flux = drops(space.solve(residual), grid.homogeneous)
        left, shared = power(flux / conductances), jnp.sum(volumes * flux * drops(better))
        least = (dissipated - shared) ** 2 / (dissipated - 2 * shared + left)  # Thomson's principle
    else:
        left = _hardy(darcy, grid, inputs, residual[..., 0])
        least = jnp.maximum(dissipated - left, 0)
    squared = power(drops(u) - drops(better)) + 2 * jnp.vdot(residual, u - better) + left
    norm = jnp.sqrt(power(drops(given)))
    error = jnp.sqrt(jnp.abs(squared)) + jnp.sqrt(power(drops(u) - drops(given)))
    error = error * (1 + ROUNDING) + ROUNDING * norm
    results = {
        "error_bound": error,
        "relative_error_bound": error / jnp.maximum(norm, np.finfo(float).tiny),
    }
    # The effective permeability is the uniform K that dissipates as much power as u* does.
    if drop := pressure_drop(darcy, problem.grid, inputs):
        uniform = jnp.asarray(drop.uniform_power)
    elif is_box and darcy.scale_exponent(problem.grid) == 0 and "source" not in inputs:
        uniform = jnp.sum(volumes * drops(space.lift(inputs)) ** 2)
    else:
        return results
    return results | {
        "effective_permeability_lower": least / uniform * (1 - ROUNDING),
        "effective_permeability_upper": dissipated / uniform * (1 + ROUNDING),
    }


def _links(darcy: Darcy, u: Field, inputs: Inputs, grid: Grid) -> list[Float[Array, " link"]]:
    """Return the gradient, K and volume of each edge, and their like for each perforation."""
    parts = [(*darcy.edges(u, inputs, grid, a), grid.edge_volumes(a)) for a in grid.axes]
    if darcy.well_term:
        bores = darcy.well_term.bores(u, inputs, grid)
        parts.append((bores.drop, bores.well_index, np.ones(())))
    flat = ([x.ravel() for x in jnp.broadcast_arrays(*part)] for part in parts)
    return [jnp.concatenate(column) for column in zip(*flat, strict=True)]


def _hardy(darcy: Darcy, grid: Grid, inputs: Inputs, residual: Field) -> Scalar:
    """Bound r . A^-1 r for any shape of domain.

    If a stencil B maps the positive field w to the positive load f, then v . B v is at least
    the sum of v^2 f / w for every v. And A is at least B times the least ratio of their links.
    """
    if darcy.well_term and darcy.well_term.floating(grid).any():
        return jnp.array(jnp.inf)  # the stencil then has a leak, which A has not
    with_ones = replace(darcy, anisotropy=tuple(np.mean(x) for x in darcy.anisotropy))
    uniform = with_ones.linear_stencil(wrap(np.ones(grid.shape)), grid)
    actual = darcy.linear_stencil(inputs, grid)
    w = uniform.solve(uniform.diagonal())
    weights = np.divide(w, uniform.apply(w), np.zeros(grid.shape), where=grid.active_mask)
    assert (weights[grid.active_mask] > 0).all()
    pairs = [
        (actual.diagonal_term, uniform.diagonal_term),
        *((actual.edges[a], uniform.edges[a]) for a in grid.axes),
    ]
    ratios = [jnp.min(a / np.where(b > 0, b, 1), where=b > 0, initial=jnp.inf) for a, b in pairs]
    return jnp.sum(residual**2 * weights) / jnp.min(jnp.stack(ratios))
