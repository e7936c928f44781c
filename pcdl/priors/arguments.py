"""Check the arguments that several priors share."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from pcdl.arrays.stacks import format_shape
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.grid.grid import Grid

MAX_LOG = 80.0  # exp leaves the range of float32 at about 87
SHARE = 0.2  # of the domain's longest side, which is the default length scale
SUSPECT_LOG = 1e-3  # a positive mean below this is far more likely a K than its logarithm


def numbers(name: str, value: Any, finite: bool = True) -> Float[np.ndarray, "..."]:
    """Return an argument as an array of float64, or refuse it by name."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):  # ragged, or traced by JAX
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise PcdlError(f"{name} must be a number or an array of numbers, not {value!r:.80}")
    if finite and not np.isfinite(array).all():
        raise PcdlError(f"{name} must be finite, but holds NaN or infinity")
    return array.astype(float)


def mean_field(grid: Grid, mean: Any) -> Float[np.ndarray, "*#point"]:
    """Return a mean as a number or a field. Inactive cells take the average of the others."""
    mean = numbers("mean", mean, finite=False)
    if mean.shape not in ((), grid.shape):
        raise PcdlError(
            f"mean must be a number or a field of {format_shape(grid.shape)}, not of "
            f"{format_shape(mean.shape)}"
        )
    used = numbers("mean", mean[grid.active_mask] if mean.ndim else mean)
    return np.where(grid.active_mask, mean, used.mean()) if mean.ndim else mean


def check_logarithm(name: str, values: Float[np.ndarray, "..."]) -> None:
    """Refuse or warn of values of ln K that look like K itself."""
    largest = abs(values).max()
    if largest > MAX_LOG:
        raise PcdlError(
            f"{name} is of ln K, and reaches {largest:g} in size, so K would be out of range: "
            "give the natural logarithm"
        )
    if values.min() > 0 and largest < SUSPECT_LOG:
        warnings.warn(
            f"{name} is of ln K, so {largest:g} means a K of about 1: if it is K itself, give its "
            "natural logarithm",
            PcdlWarning,
            stacklevel=3,
        )


def longest_side(grid: Grid) -> float:
    return max(map(grid.extent, grid.axes))


def reference_length(grid: Grid, what: str, length: float | None) -> float:
    """Return the size of plane that a prior is scaled for, and warn if the grid's is far off."""
    if grid.ndim != 2:
        raise PcdlError(f"{what} need a grid of rows and columns, not of shape {grid.shape}")
    if length is None:
        return longest_side(grid)
    if not 0 < length < np.inf:
        raise PcdlError(f"{what} need a positive length, not {length}")
    extents = tuple(map(grid.extent, grid.axes))
    if not 0.1 <= max(extents) / length <= 10:
        warnings.warn(
            f"{what} suit a domain about {length:g} across, not {format_shape(extents)}: "
            "give their length (inputs.length) in the domain's units",
            PcdlWarning,
            stacklevel=3,
        )
    return length
