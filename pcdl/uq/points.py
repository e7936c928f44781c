"""Reading fields at points that need not lie on the grid."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from pcdl.errors import PcdlError
from pcdl.physics.boundary import X, Y
from pcdl.physics.grid import Grid


def interpolation(grid: Grid, points: ArrayLike) -> Float[np.ndarray, "row column point"]:
    """Bilinear weights for points (x, y): `tensordot(field, weights, 2)` reads the field there."""
    points = np.asarray(points, float)
    if points.ndim != 2 or points.shape[1] != 2:
        raise PcdlError(f"points must be a list of (x, y), not an array of shape {points.shape}")
    inside = ((points >= 0) & (points <= (grid.width, grid.height))).all(1)
    if not inside.all():
        x, y = points[~inside][0]
        raise PcdlError(
            f"the point ({x:g}, {y:g}) is outside the {grid.width:g} x {grid.height:g} domain"
        )
    x, y = (
        np.array([np.interp(at, grid.positions(axis), hat) for hat in np.eye(grid.shape[axis])])
        for at, axis in zip(points.T, (X, Y), strict=True)
    )
    return y[:, None] * x
