"""Draw a Gaussian field at scattered points, such as the centres of an unstructured grid."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from pcdl.grid.grid import Grid
from pcdl.priors.arguments import SHARE
from pcdl.priors.covariance import Correlation
from pcdl.priors.factors import MAX_DENSE, Cholesky, Factor, factor
from pcdl.priors.prior import Prior, transformed

LATTICE_POINTS = 2**18
POINTS_PER_LENGTH = 30


def unit_field(
    points: Float[np.ndarray, "*cell axis"],
    active: Bool[np.ndarray, "*cell"],
    length_scale: Any = None,
    covariance: str = "exponential",
    nu: float | None = None,
    angle: Any = 0.0,
) -> Prior:
    """Return the prior of a field of mean 0 and variance 1, whose settings are as in `gaussian`.

    Too many points for a dense factor each take the value at the nearest node of a fine lattice.
    """
    used = points[active] - points[active].min(0)
    if length_scale is None:
        length_scale = SHARE * used.max() or 1.0
    correlation = Correlation.of(used.shape[1], covariance, length_scale, angle, nu)
    index = np.maximum(np.cumsum(active) - 1, 0).reshape(active.shape)
    root: Factor
    if len(used) <= MAX_DENSE:
        root = Cholesky.of(used.T, np.ones(len(used), bool), correlation, 0.0)
    else:
        grid, nodes = _lattice(used, correlation)
        root, index = factor(grid, correlation, 0.0), nodes[index]
    return transformed(lambda latents: root(latents)[:, index], root.size, gaussian_in="value")


def _lattice(points: np.ndarray, correlation: Correlation) -> tuple[Grid, np.ndarray]:
    """Return an even grid over points that start from 0, and the flat index of each one's node."""
    spacing = correlation.reach / POINTS_PER_LENGTH
    while np.prod(points.max(0) / spacing + 2) > LATTICE_POINTS:
        spacing = 1.1 * spacing
    nodes = np.rint(points / spacing).astype(int)
    counts = nodes.max(0) + 1
    sizes = dict(zip(("columns", "rows", "layers"), counts.tolist(), strict=False))
    sizes |= dict(zip(("width", "height", "depth"), (counts * spacing).tolist(), strict=False))
    grid = Grid(**sizes, centring="cell")
    return grid, np.ravel_multi_index(tuple(nodes.T[::-1]), grid.shape)
