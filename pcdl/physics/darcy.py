"""Darcy flow on the five-point stencil: -div(K grad u) = f, with flux -K grad u.

The nonlinear law holds for each component t of the flux,

    -K du = t + a1 sqrt(K) t^2 + a2 K t^3,

and the linear law is a1 = a2 = 0. It has one root, and the energy one minimum, if a1^2 < 3 a2.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float

from pcdl.physics.boundary import ENDS, SIDE_INDEX, Flux, X, Y
from pcdl.physics.grid import Grid, cut, repeat_ends

Edges = Float[Array, "edge_row edge_column"]
Alphas = tuple[float, float]
LINEAR: Alphas = (0.0, 0.0)


def energy(
    fields: Mapping[str, Float[Array, "row column"]],
    k: Float[Array, "row column"],
    grid: Grid,
    *,
    source: Float[ArrayLike, "..."] = 0.0,
    alphas: Alphas = LINEAR,
) -> Float[Array, ""]:
    """The primal variational energy; for the linear law, the integral of K |grad u|^2 / 2 - f u."""
    u = fields["pressure"]
    total = -grid.integrate(source * u)
    for axis in (X, Y):
        density = _potential(
            grid.edge_gradient(u, axis, "pressure"), grid.edge_mean(k, axis), alphas
        )
        total += jnp.sum(grid.edge_areas(axis) * density)
    return total


def flux(
    fields: Mapping[str, Float[Array, "row column"]],
    k: Float[Array, "row column"],
    grid: Grid,
    *,
    source: Float[ArrayLike, "..."] = 0.0,
    alphas: Alphas = LINEAR,
) -> dict[str, Float[Array, "row column"]]:
    """Flux at the grid's points: found on edges, where it is conservative, and then averaged."""
    edges = {axis: _edge_flux(fields["pressure"], k, grid, axis, alphas) for axis in (X, Y)}
    return {
        "flux_x": _at_points(edges, source, grid, X),
        "flux_y": _at_points(edges, source, grid, Y),
    }


def _law(slope: Edges, k: Edges, alphas: Alphas) -> Edges:
    """The flux that a slope of pressure drives."""
    if alphas == LINEAR:
        return -k * slope
    a1, a2 = alphas
    drive = -k * jnp.sqrt(k) * slope  # s = sqrt(K) t solves s + a1 s^2 + a2 s^3 = drive
    offset = a1 / (3 * a2)
    p, q = 1 / a2 - 3 * offset**2, 2 * offset**3 - (offset + drive) / a2
    radius = 2 * (p / 3) ** 0.5
    s = jax.lax.stop_gradient(-radius * _third_sinh(3 * q / (p * radius)) - offset)
    # One Newton step mends the closed form's cancellation, and carries the root's derivative.
    s -= (s + a1 * s**2 + a2 * s**3 - drive) / (1 + 2 * a1 * s + 3 * a2 * s**2)
    return s / jnp.sqrt(k)


def _third_sinh(z: Edges) -> Edges:
    """sinh(arcsinh(z) / 3), from the few functions that XLA vectorises on a CPU."""
    w = jnp.exp(jnp.log(jnp.abs(z) + jnp.hypot(z, 1)) / 3)
    return jnp.sign(z) * (w - 1 / w) / 2


def _potential(slope: Edges, k: Edges, alphas: Alphas) -> Edges:
    """The energy density, whose derivative by the slope is minus the flux."""
    if alphas == LINEAR:
        return k * slope**2 / 2
    a1, a2 = alphas
    t = _law(slope, k, alphas)
    return -t * slope - (t**2 / 2 + a1 * jnp.sqrt(k) * t**3 / 3 + a2 * k * t**4 / 4) / k


def _edge_flux(u: Array, k: Array, grid: Grid, axis: int, alphas: Alphas) -> Edges:
    """One value on either side of every point; those on a Dirichlet side of nodes are copies."""
    edges = _law(grid.edge_gradient(u, axis, "pressure"), grid.edge_mean(k, axis), alphas)
    if grid.on_nodes:
        # Without the barrier XLA evaluates the law inside the padding, one number at a time.
        edges = repeat_ends(jax.lax.optimization_barrier(edges), axis)
    for side, inward in zip(ENDS[axis], (1, -1), strict=True):
        if isinstance(condition := grid.boundaries["pressure"][side], Flux):
            edges = edges.at[SIDE_INDEX[side]].set(jnp.asarray(inward * condition.value, u.dtype))
    return edges


def _at_points(edges: Mapping[int, Edges], source: ArrayLike, grid: Grid, axis: int) -> Array:
    along, across = edges[axis], Y if axis == X else X
    points = (cut(along, axis, None, -1) + cut(along, axis, 1, None)) / 2
    if not grid.on_nodes:
        return points
    # A boundary node lies half an edge beyond its neighbour's flux: continuity bridges the gap.
    sideways = jnp.diff(edges[across], axis=across) * grid.lengths(axis).reshape(_along(axis))
    gain = (source * grid.areas() - sideways) / grid.lengths(across).reshape(_along(across))
    for side, inward in zip(ENDS[axis], (1, -1), strict=True):
        index = SIDE_INDEX[side]
        given = isinstance(grid.boundaries["pressure"][side], Flux)
        on_side = along[index] if given else along[index] - inward * gain[index]
        points = points.at[index].set(on_side.astype(points.dtype))
    return points


def _along(axis: int) -> tuple[int, int]:
    return (1, -1) if axis == X else (-1, 1)
