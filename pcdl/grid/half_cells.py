"""The gradient in the half cells that a grid of cells holds no value beyond.

They lie beside an inactive cell, and on a side that has no Dirichlet condition. There
`grid.gradient` takes the normal component as zero, since a problem adds any inflow itself.
"""

import copy
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from pcdl.grid.boundary import Flux, Robin
from pcdl.grid.geometry import sliced
from pcdl.grid.grid import Field, Grid
from pcdl.grid.operators import Corners

Fill = Callable[[Corners, int, str], Corners]  # given a component, its axis and the field's name


def has_missing_slopes(grid: Grid) -> bool:
    is_closed = any(any(grid.conditions(name, Flux | Robin)) for name in grid.boundaries)
    return not grid.on_nodes and (is_closed or grid.active is not None)


def with_slopes(grid: Grid, fill: Fill) -> Grid:
    """Return a grid whose gradient takes the values of `fill` in those half cells."""

    def gradient(u: Field, name: str | None = None) -> tuple[Corners, ...]:
        components = grid.gradient(u, name)
        if name == "":
            return components
        name = name or next(iter(grid.boundaries))
        return tuple(
            jnp.where(_missing(grid, axis, name), fill(x, axis, name), x)
            for axis, x in zip(grid.axes, components, strict=True)
        )

    changed = copy.copy(grid)
    vars(changed).update(gradient=gradient)
    return changed


def for_outputs(grid: Grid, energy: Callable[[Grid], Array]) -> Grid:
    """Return a grid whose gradient is exact for a linear solution, in those half cells too.

    A slope of zero is right if nothing flows in and the `energy` is stationary there, which under
    gravity it is not. Any other half cell takes the slope of the other half of its cell.
    """
    if not has_missing_slopes(grid):
        return grid

    def fill(component: Corners, axis: int, name: str) -> Corners:
        def tilted(slopes: Corners) -> Array:
            return energy(with_slopes(grid, lambda _, *at: slopes * (at == (axis, name))))

        is_pulled = abs(jax.grad(tilted)(jnp.zeros(component.shape))) > 0
        opposite = np.arange(len(component)) ^ 2 ** grid.axes.index(axis)
        return jnp.where(is_pulled | _fed(grid, axis, name), component[opposite], 0)

    return with_slopes(grid, fill)


def _missing(grid: Grid, axis: int, name: str) -> Bool[np.ndarray, "corner *point"]:
    faces = np.broadcast_to(grid.edge_volumes(axis) == 0, grid.face_shape(axis)).copy()
    for side, _ in grid.conditions(name, Flux | Robin):
        faces[side.index] |= side.axis == axis
    return _in_corners(grid, faces, axis)


def _fed(grid: Grid, axis: int, name: str) -> Bool[np.ndarray, "corner *point"]:
    """Mark the half cells on the sides that may have an inflow."""
    faces = np.zeros(grid.face_shape(axis), bool)
    for side, value in grid.conditions(name, Flux | Robin):
        is_flux = isinstance(grid.boundaries[name][side.name], Flux)
        is_sealed = is_flux and isinstance(value, float) and value == 0
        faces[side.index] |= side.axis == axis and not is_sealed
    return _in_corners(grid, faces, axis)


def _in_corners(grid: Grid, faces: np.ndarray, axis: int) -> np.ndarray:
    halves = sliced(faces, axis, None, -1), sliced(faces, axis, 1, None)
    return np.stack([halves[c >> grid.axes.index(axis) & 1] for c in range(2**grid.ndim)])
