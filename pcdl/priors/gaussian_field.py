"""Draw stationary Gaussian and log-normal fields, which measured values may condition."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from pcdl.arrays.checks import AXES
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.grid.geometry import EXTENTS
from pcdl.grid.grid import Grid
from pcdl.grid.interpolation import Interpolation
from pcdl.priors.arguments import SHARE, check_logarithm, longest_side, mean_field, numbers
from pcdl.priors.conditioning import MAX_POINTS, conditioner
from pcdl.priors.covariance import Correlation
from pcdl.priors.factors import SMALL, factor
from pcdl.priors.prior import Prior, coefficients

BATCH = 2**22  # the most standard normal draws that the host transforms together
UNRESOLVED = 1e-3  # warn if no two neighbours are more correlated than this


def gaussian(
    grid: Grid,
    mean: ArrayLike = 0.0,
    std: float = 1.0,
    length_scale: float | Sequence[float] | None = None,
    *,
    angle: float | Sequence[float] = 0.0,
    covariance: str = "exponential",
    nu: float | None = None,
    nugget: float = 0.0,
    points: Any = None,
    values: Any = None,
    noise: Any = 0.0,
    log: bool = True,
) -> Prior:
    """Return a prior of K = exp(G), or of G itself, where G is a Gaussian random field.

    `mean`, `std`, `nugget`, `values` and `noise` all describe G. So by default they are of ln K,
    the natural logarithm, and not of K. The covariances follow the conventions of GSTools.

    Args:
        grid: A grid of any dimension.
        mean: The mean of G, as a number or a field.
        std: The standard deviation of G, without the nugget.
        length_scale: The correlation length in the grid's units, or one for each of x, y and z.
            The default is a fifth of the domain's longest side.
        angle: The rotation of those axes in radians, from x towards y. In three dimensions it may
            be yaw, pitch and roll. On a map, those axes point east, north and up.
        covariance: "exponential", "gaussian", "spherical" or "matern".
        nu: The smoothness of the Matérn covariance, from 0.2 to 20. The default is 1.
        nugget: The variance of a further part of G that is independent in every cell.
        points: Where G was measured, as rows of x, (x, y) or (x, y, z). They may lie beyond
            the grid, by up to its own extent.
        values: The values of G there, on which the fields are conditioned.
        noise: The standard deviation of those values' errors, or one for each.
        log: Whether to return exp(G). With False, the prior draws G.
    """
    mean = mean_field(grid, mean)
    scale, variance = numbers("std", std), numbers("nugget", nugget)
    if scale.ndim or scale <= 0:
        raise PcdlError(f"std must be one positive number, not {std}")
    if variance.ndim or variance < 0:
        raise PcdlError(f"nugget is a variance, so it must be one number from 0, not {nugget}")
    if length_scale is None:
        length_scale = SHARE * longest_side(grid)
    correlation = Correlation.of(grid.ndim, covariance, length_scale, angle, nu)
    if grid.georeference:
        signs = grid.georeference.signs[: grid.ndim]
        correlation = replace(correlation, metric=correlation.metric * signs)
    shape = grid.shape
    grid, points, inner = _enclosing(grid, points)
    if mean.ndim:
        margins = [(x.start, size - x.stop) for x, size in zip(inner, grid.shape, strict=True)]
        mean = np.pad(mean, margins, "edge")
    measured = _measurements(grid, points, values, noise)
    if log:
        check_logarithm("mean", mean)
        check_logarithm("std", np.array([0, scale]))
        if measured:
            check_logarithm("values", measured[1])
    _warn_if_unresolved(grid, correlation, length_scale)

    # The field has unit variance until the end, so that no units underflow in float32.
    std, root = float(scale), factor(grid, correlation, float(variance / scale**2))
    condition: Callable[[Any], Any] | None = None
    if measured:
        at_points, values, noise = measured
        residuals = values - at_points(np.broadcast_to(mean, grid.shape))
        condition = conditioner(root, at_points, residuals / std, noise / std)
    active = grid.active

    def transform(latent: Float[Any, "count size"]) -> Float[Any, "count *point"]:
        fields = condition(root(latent)) if condition else root(latent)
        fields = std * fields.reshape(len(latent), *grid.shape)
        fields = (fields if active is None else fields * active) + mean.astype(fields.dtype)
        fields = fields[:, *inner]
        return fields.__array_namespace__().exp(fields) if log else fields

    def stack(rng: Any, count: int) -> Any:
        if root.size <= SMALL:
            return transform(coefficients(rng, count, root.size))
        if not isinstance(rng, np.random.Generator):
            return transform(rng.standard_normal((count, root.size)))
        fields, batch = np.empty((count, *shape), np.float32), math.ceil(BATCH / root.size)
        for part in np.split(fields, range(batch, count, batch)):
            part[:] = transform(rng.standard_normal((len(part), root.size), np.float32))
        return fields

    return Prior(stack, size=root.size, transform=transform, gaussian_in="log" if log else "value")


def _enclosing(grid: Grid, points: Any) -> tuple[Grid, Any, list[slice]]:
    """Extend a grid to any points just beyond it. Return them on it, and the first grid's part."""
    whole = [slice(0, size) for size in grid.shape]
    if points is None or grid.periodic:
        return grid, points, whole
    at, extents = numbers("points", points), np.array([grid.extent(x) for x in grid.axes])
    at = at[:, None] if at.ndim == grid.ndim == 1 else at
    if at.shape[1:] != (grid.ndim,):
        return grid, points, whole
    beyond = np.stack([-at, at - extents]).max(1, initial=0)
    if np.all(beyond <= 1e-9 * extents) or np.any(beyond > extents):  # a far point is refused later
        return grid, points, whole
    changes: dict[str, Any] = {}
    margins: list[Any] = []
    shift = []
    for axis, distances in zip(grid.axes, beyond.T, strict=True):
        sizes = np.diff(grid.positions(axis)) if grid.on_nodes else grid.lengths(axis)
        counts = np.ceil(distances / sizes[[0, -1]] + 0.5).astype(int) * (distances > 0)
        sizes = np.pad(sizes, counts, "edge")
        changes[EXTENTS[axis]] = sizes.sum() if grid.on_nodes else tuple(sizes)
        changes[f"{AXES[axis]}s"] = len(sizes) + grid.on_nodes
        margins.insert(0, counts)
        shift.append(sizes[: counts[0]].sum())
    active = np.pad(grid.active_mask, margins, constant_values=True)
    inner = [slice(x[0], x[0] + size) for x, size in zip(margins, grid.shape, strict=True)]
    return replace(grid, **changes, active=active, boundaries={}), at + shift, inner


def _measurements(
    grid: Grid, points: Any, values: Any, noise: Any
) -> tuple[Interpolation, Float[np.ndarray, " measured"], Float[np.ndarray, " measured"]] | None:
    """Check the measurements, and return the interpolation to them, their values and noise."""
    noise = numbers("noise", noise)
    if (points is None) != (values is None):
        raise PcdlError("conditioning needs both points and values")
    if points is None or not (np.size(numbers("points", points)) or np.size(values)):
        if noise.any():
            raise PcdlError("noise is the error of measured values: give points and values too")
        return None
    at_points, values = Interpolation.of(grid, points), np.atleast_1d(numbers("values", values))
    count = at_points.indices.shape[1]
    if values.shape != (count,):
        raise PcdlError(f"there are {count} points, but values has the shape {values.shape}")
    if noise.shape not in ((), (count,)) or np.any(noise < 0):
        raise PcdlError(f"noise must be one number from 0, or one for each of the {count} values")
    if count > MAX_POINTS:
        raise PcdlError(f"kriging takes at most {MAX_POINTS:,} points, not {count:,}")
    return at_points, values, np.broadcast_to(noise, count)


def _warn_if_unresolved(grid: Grid, correlation: Correlation, length_scale: Any) -> None:
    gaps = np.array([np.diff(grid.positions(axis)).min(initial=1e30) for axis in grid.axes])
    if grid.active_mask.size > 1 and correlation(list(np.diag(gaps))).max() < UNRESOLVED:
        warnings.warn(
            f"with a length_scale of {length_scale}, points that are {gaps.min():.3g} apart are "
            "uncorrelated, so the field is white noise: give length_scale in the domain's units",
            PcdlWarning,
            stacklevel=3,
        )
