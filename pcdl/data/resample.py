"""Moving a coefficient to another grid on the same domain."""

from typing import Literal

import numpy as np
from jaxtyping import Float

from pcdl.errors import PcdlError
from pcdl.physics.grid import Grid


def on_grid(
    K: Float[np.ndarray, "n row column"], grid: Grid, interpolate: bool
) -> Float[np.ndarray, "n grid_row grid_column"]:
    """K from another grid is refused unless the user has asked to `interpolate` it."""
    if K.shape[1:] != grid.shape and not interpolate:
        raise PcdlError(
            f"the inputs are {K.shape[1]} x {K.shape[2]}, but the grid is {grid.rows} x "
            f"{grid.columns}: to interpolate them, pass --resample (resample=True)"
        )
    return resample(K, grid.shape, grid.centring)


def resample(
    K: Float[np.ndarray, "n row column"], shape: tuple[int, int], centring: Literal["node", "cell"]
) -> Float[np.ndarray, "n new_row new_column"]:
    """Interpolate log K bilinearly, which keeps K positive and treats K and 1/K alike.

    Beyond the outermost cell centres K is held constant. Coarsening samples the field; it does not
    upscale it.
    """
    if K.shape[-2:] == tuple(shape):
        return K
    down = interpolation_matrix(K.shape[-2], shape[0], centring)
    across = interpolation_matrix(K.shape[-1], shape[1], centring)
    return np.exp(down @ np.log(K) @ across.T)


def interpolation_matrix(old: int, new: int, centring: str) -> Float[np.ndarray, "new old"]:
    """Each row holds the old points' hat functions at one new point."""
    if centring == "node":
        places = np.linspace(0, old - 1, new)
    else:
        places = np.clip((np.arange(new) + 0.5) * old / new - 0.5, 0, old - 1)
    return np.maximum(0, 1 - np.abs(places[:, None] - np.arange(old)))
