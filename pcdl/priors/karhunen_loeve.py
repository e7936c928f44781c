"""Draw log-normal fields from a truncated Karhunen-Loeve expansion (KLE).

The modes are the leading eigenvectors of the covariance between the grid's points. We find them
in the basis of the discrete cosine transform, for two reasons. Cosines are even or odd about the
middle of an axis, and the covariance does not mix the two kinds, so the eigenproblem falls into
two for each axis. And the leading modes are smooth, so a large grid can drop its fastest
cosines (a Galerkin approximation) and never form a matrix of pixels by pixels. Grids of up to
`COSINES` points keep them all, and their expansion is exact.
"""

import itertools
import math
import warnings
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from pcdl.arrays.stacks import format_shape, per_input
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.grid.grid import Grid
from pcdl.grid.poisson import transform
from pcdl.priors.arguments import SHARE, check_logarithm, longest_side, mean_field
from pcdl.priors.circulant import is_even
from pcdl.priors.factors import BLOCK
from pcdl.priors.prior import Prior, transformed

COSINES = 65 * 65  # the fewest that a large grid keeps
COSINES_PER_TERM = 3
MIN_VARIANCE_FRACTION = 0.3  # warn if a KLE captures less of the variance than this

Waves = Sequence[Float[np.ndarray, "count point"]]  # for each axis, in the order of the shape


def kle(
    grid: Grid,
    terms: int = 100,
    length_scale: float | None = None,
    std: float = 1.0,
    mean: ArrayLike = 0.0,
) -> Prior:
    """Return a prior of K = exp(G), with G a Gaussian field's truncated Karhunen-Loeve expansion.

    Args:
        grid: A grid of any dimension.
        terms: How many modes to keep.
        length_scale: The l of the covariance `std^2 exp(-distance / l)`, in the grid's units.
            The default is a fifth of the domain's longest side.
        std: The standard deviation of G before truncation.
        mean: The mean of G, which is ln K, as a number or a field.
    """
    points = math.prod(grid.shape)
    if not (isinstance(terms, Integral) and 1 <= terms <= points):
        raise PcdlError(
            f"a KLE on {format_shape(grid.shape)} points has 1 to {points} terms, "
            f"not {terms}: change the number of terms or the grid"
        )
    if length_scale is None:
        length_scale = SHARE * longest_side(grid)
    if np.ndim(length_scale) or not (length_scale > 0 and std > 0):
        raise PcdlError(
            f"a KLE needs one positive length_scale and std, not {length_scale} and {std}"
        )
    offset = mean_field(grid, mean)
    check_logarithm("mean", offset)
    if is_even(grid):
        lags = np.stack([x - x.min() for x in map(grid.coordinate, grid.axes)])
        covariance = np.exp(-np.linalg.norm(lags, axis=0) / length_scale)
        variances, basis = leading_modes(covariance, terms, cosine_counts(grid, terms))
        captured = variances.sum() / points
    else:
        variances, basis, captured = modes_on_uneven_cells(grid, terms, length_scale)
    basis *= per_input(std * np.sqrt(variances), basis)
    if captured < MIN_VARIANCE_FRACTION:
        warnings.warn(
            f"a KLE of {terms} terms holds only {captured:.0%} of the variance with a length_scale "
            f"of {length_scale:g} on a domain {grid.extent(-1):g} wide: give "
            "inputs.length_scale in the domain's units, or keep more terms",
            PcdlWarning,
            stacklevel=2,
        )

    def expand(latents: Any) -> Any:
        xp = latents.__array_namespace__()
        return xp.exp(xp.tensordot(latents, basis, 1) + offset.astype(latents.dtype))

    return transformed(expand, terms, basis=None if offset.any() else basis, gaussian_in="log")


def modes_on_uneven_cells(
    grid: Grid, terms: int, length_scale: float
) -> tuple[Float[np.ndarray, " term"], Float[np.ndarray, "term *point"], float]:
    """Return the eigenvalues, the modes, and the share of the variance that they hold.

    The modes are found on even cells, and extended to the grid's points by Nystrom's formula.
    """
    from scipy.spatial.distance import cdist  # slow to import

    counts, axes = cosine_counts(grid, terms), grid.axes[::-1]
    centres = [(np.arange(n) + 0.5) * grid.extent(a) / n for a, n in zip(axes, counts, strict=True)]
    knots = np.stack(np.meshgrid(*centres, indexing="ij"), -1).reshape(-1, grid.ndim) / length_scale
    variances, modes = leading_modes(
        np.exp(-cdist(knots[:1], knots)).reshape(counts), terms, counts
    )
    weights = modes.reshape(terms, -1) / variances[:, None]
    points = np.stack([grid.coordinate(axis).ravel() for axis in axes], 1) / length_scale
    parts = np.array_split(points, len(points) // BLOCK + 1)
    extended = np.hstack([weights @ np.exp(-cdist(knots, part)) for part in parts])
    captured = float(np.mean(variances @ extended**2))
    return variances, extended.reshape(terms, *grid.shape).astype(np.float32), captured


def cosine_counts(grid: Grid, terms: int) -> list[int]:
    """Return how many cosines to keep along each axis, so that all reach a similar wavelength."""
    counts: dict[int, int] = {}
    while len(counts) < grid.ndim:
        open_axes = [axis for axis in reversed(grid.axes) if axis not in counts]
        total = max(COSINES, COSINES_PER_TERM * terms) / math.prod(counts.values())
        density = (total / math.prod(map(grid.extent, open_axes))) ** (1 / len(open_axes))
        wanted = {axis: density * grid.extent(axis) for axis in open_axes}
        # An axis that has too few points gives its share to the others.
        axis = next((a for a in open_axes if wanted[a] > grid.shape[a]), open_axes[0])
        counts[axis] = min(grid.shape[axis], math.ceil(wanted[axis] - 1e-9))
    return [counts[axis] for axis in reversed(grid.axes)]


def cosines(points: int, count: int) -> Float[np.ndarray, "count point"]:
    """Return the first `count` basis vectors of the orthonormal discrete cosine transform."""
    waves = np.cos(np.pi * np.outer(np.arange(count), np.arange(points) + 0.5) / points)
    return waves / np.linalg.norm(waves, axis=1, keepdims=True)


def leading_modes(
    covariance: Float[np.ndarray, "*lag"], terms: int, counts: Sequence[int]
) -> tuple[Float[np.ndarray, " term"], Float[np.ndarray, "term *point"]]:
    """Return the largest eigenvalues and their unit eigenvectors, of a covariance given by lag."""
    parities = ((waves[0::2], waves[1::2]) for waves in map(cosines, covariance.shape, counts))
    blocks = list(itertools.product(*parities))
    values, vectors = zip(*(eigenpairs(covariance, block) for block in blocks), strict=True)

    # On a square, a mode and its transpose share an eigenvalue. Rounding must not order them.
    nudged = [value * (1 - 1e-8 * block) for block, value in enumerate(values)]
    order = np.argsort(-np.concatenate(nudged), kind="stable")[:terms]
    origin = np.repeat(np.arange(len(blocks)), [len(value) for value in values])[order]

    modes = np.empty((terms, *covariance.shape), np.float32)
    for block, waves in enumerate(blocks):
        chosen = origin == block
        modes[chosen] = transform(
            vectors[block][: chosen.sum()], dict(enumerate(waves, -len(waves)))
        )
    return np.concatenate(values)[order].clip(min=0), modes


def eigenpairs(
    covariance: Float[np.ndarray, "*lag"], waves: Waves
) -> tuple[Float[np.ndarray, " mode"], Float[np.ndarray, "mode *wave"]]:
    """Diagonalise the covariance within the products of these waves, largest value first."""
    counts, projected = [len(along) for along in waves], covariance
    size = math.prod(counts)
    for along in waves:  # each product turns the first axis into two last ones
        projected = np.tensordot(projected, by_lag(along), (0, 0))
    projected = projected.transpose(*range(0, projected.ndim, 2), *range(1, projected.ndim, 2))
    values, vectors = np.linalg.eigh(projected.reshape(size, size))
    # LAPACK's signs vary between builds. A fixed direction with no symmetry settles them.
    vectors *= np.sign(np.sin(np.arange(1.0, size + 1) ** 2) @ vectors)
    return values[::-1], vectors.T[::-1].reshape(size, *counts)


def by_lag(waves: Float[np.ndarray, "count point"]) -> Float[np.ndarray, "lag count count"]:
    """Return the symmetrised cross-correlation of each pair of waves, at each lag."""
    points = waves.shape[1]
    forward = np.stack([waves[:, lag:] @ waves[:, : points - lag].T for lag in range(points)])
    forward[0] /= 2
    return forward + forward.transpose(0, 2, 1)
