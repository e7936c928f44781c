"""The Sobel derivative of Zhu et al. (2019), with their correction at the boundary.

The 3 x 3 kernel is a central difference along one axis and a (1, 2, 1) average across it, both on
replicate padding. The correction turns the first and last difference into one-sided ones.

The error is of second order inside and on the two sides that the axis ends on. On the two sides
that it runs along, corners included, it is of first order: there the padded average is centred a
quarter of a spacing inside the domain. Away from the sides the kernel is blind to any pattern that
alternates from row to row or from column to column.
"""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pcdl.errors import PcdlError
from pcdl.grid.geometry import repeat_ends, sliced
from pcdl.grid.grid import Field, Grid


def sobel(u: Field, grid: Grid) -> tuple[Field, ...]:
    """Return du/dx, du/dy and so on at every node, by the paper's corrected Sobel filter."""
    return tuple(sobel_along(u, grid, axis) for axis in grid.axes)


def sobel_along(u: Field, grid: Grid, axis: int) -> Field:
    if min(grid.shape) < 3:
        raise PcdlError(f"Sobel derivatives need at least 3 points a side, not {grid.shape}")
    before, after = _neighbours(smooth(u, [other for other in grid.axes if other != axis]), axis)
    derivative = (after - before) / (2 * grid.spacing(axis))
    first = 4 * sliced(derivative, axis, 0, 1) - sliced(derivative, axis, 1, 2)
    last = 4 * sliced(derivative, axis, -1, None) - sliced(derivative, axis, -2, -1)
    return jnp.concatenate([first, sliced(derivative, axis, 1, -1), last], axis)


def smooth(u: Field, axes: Iterable[int]) -> Field:
    """Apply the Sobel kernel's (1, 2, 1) average along each of `axes`."""
    for axis in axes:
        before, after = _neighbours(u, axis)
        u = (before + 2 * u + after) / 4
    return u


def quadrature(grid: Grid, axis: int) -> Float[np.ndarray, " point"]:
    """Return second-order weights under which the differences along `axis` telescope.

    The trapezoidal rule does not telescope over the corrected ends. What it leaves drives an
    alternating pattern, which makes a variational loss first order.
    """
    weights = grid.lengths(axis)
    for end, inner in ((0, 1), (-1, -2)):
        weights[end] -= grid.spacing(axis) / 4
        weights[inner] += grid.spacing(axis) / 4
    return weights


def _neighbours(u: Array, axis: int) -> tuple[Array, Array]:
    padded = repeat_ends(u, axis)
    return sliced(padded, axis, None, -2), sliced(padded, axis, 2, None)
