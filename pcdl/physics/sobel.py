"""The Sobel derivative of Zhu et al. (2019), with their correction at the boundary.

The 3 x 3 kernel is a central difference along one axis and a (1, 2, 1) average across it, both on
replicate padding. The correction turns the first and last difference into one-sided ones.

The error is of second order inside and on the two sides that the axis ends on. On the two sides
that it runs along, corners included, it is of first order: there the padded average is centred a
quarter of a spacing inside the domain. Away from the sides the kernel is blind to any pattern that
alternates from row to row or from column to column.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pcdl.errors import PcdlError
from pcdl.physics.boundary import X, Y
from pcdl.physics.grid import Grid, cut, repeat_ends


def sobel(u: Float[Array, "row column"], grid: Grid, axis: int) -> Float[Array, "row column"]:
    """du/dx or du/dy at every node, for `axis` X or Y."""
    if min(grid.shape) < 3:
        raise PcdlError(
            f"Sobel derivatives need at least 3 x 3 points, not {grid.rows} x {grid.columns}"
        )
    before, after = _neighbours(smooth(u, Y if axis == X else X), axis)
    slope = (after - before) / (2 * grid.spacing(axis))
    first = 4 * cut(slope, axis, 0, 1) - cut(slope, axis, 1, 2)
    last = 4 * cut(slope, axis, -1, None) - cut(slope, axis, -2, -1)
    return jnp.concatenate([first, cut(slope, axis, 1, -1), last], axis)


def smooth(u: Float[Array, "*points"], axis: int) -> Float[Array, "*points"]:
    """The kernel's (1, 2, 1) average along `axis`. Values along a side have only the axis X."""
    before, after = _neighbours(u, axis)
    return (before + 2 * u + after) / 4


def quadrature(grid: Grid, axis: int) -> Float[np.ndarray, " point"]:
    """Second-order weights under which the differences along `axis` sum to last minus first.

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
    return cut(padded, axis, None, -2), cut(padded, axis, 2, None)
