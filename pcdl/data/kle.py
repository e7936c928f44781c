"""Log-normal fields from a truncated Karhunen-Loeve expansion (KLE).

The modes are the leading eigenvectors of the covariance between the grid's points. We find them
in the basis of the discrete cosine transform, for two reasons. Cosines are even or odd about the
middle of an axis, and the covariance does not mix the two kinds, so the eigenproblem falls into
four of a quarter the size. And the leading modes are smooth, so a large grid can drop its fastest
cosines (a Galerkin approximation) and never form a matrix of pixels by pixels. Grids of up to
`COSINES` points keep them all, and their expansion is exact.
"""

import itertools
import math

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from pcdl.errors import PcdlError
from pcdl.physics.grid import Grid

COSINES = 65 * 65  # the fewest that a large grid keeps
COSINES_PER_TERM = 3


class KLE:
    """K = exp(G), where G has `terms` modes of the covariance std^2 exp(-distance / length_scale).

    log K is `coefficients @ basis` for standard normal coefficients. `captured_variance` is the
    share of the untruncated field's variance that the terms hold.
    """

    def __init__(self, grid: Grid, terms: int, length_scale: float, std: float = 1.0) -> None:
        pixels = grid.rows * grid.columns
        if not 1 <= terms <= pixels:
            raise PcdlError(
                f"a KLE on {grid.rows} x {grid.columns} points has 1 to {pixels} terms, "
                f"not {terms}: change the number of terms or the grid"
            )
        if not (length_scale > 0 and std > 0):
            raise PcdlError(
                f"a KLE needs a positive length_scale and std, not {length_scale} and {std}"
            )
        distance = np.hypot(grid.x - grid.x[0, 0], grid.y - grid.y[0, 0])
        variances, modes = leading_modes(
            np.exp(-distance / length_scale), terms, cosine_counts(grid, terms)
        )
        modes *= std * np.sqrt(variances)[:, None, None]
        self.shape = grid.shape
        self.basis: Float[np.ndarray, "term row column"] = modes
        self.captured_variance = float(variances.sum() / pixels)

    def draw(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count row column"]:
        coefficients = latin_hypercube_normal(rng, count, len(self.basis))
        return np.exp(np.tensordot(coefficients, self.basis, 1))


def latin_hypercube_normal(
    rng: np.random.Generator, count: int, dimensions: int
) -> Float[np.ndarray, "count dimension"]:
    """Standard normal draws, with one in each of `count` equally likely strata of every column."""
    from scipy.stats import qmc  # slow to import, and prediction never needs it

    # SciPy spawns from a generator's seed, ignoring its state, so hand it a draw instead.
    sampler = qmc.LatinHypercube(dimensions, rng=rng.integers(2**63))
    return ndtri(sampler.random(count)).astype(np.float32)


def cosine_counts(grid: Grid, terms: int) -> tuple[int, int]:
    """How many cosines to keep along y and x, so that both reach about the same wavelength."""
    total = max(COSINES, COSINES_PER_TERM * terms)
    balanced = math.sqrt(total * grid.height / grid.width)
    rows = min(grid.rows, math.ceil(max(balanced, total / grid.columns)))
    return rows, min(grid.columns, math.ceil(total / rows))


def cosines(points: int, count: int) -> Float[np.ndarray, "count point"]:
    """The slowest `count` vectors of the orthonormal discrete cosine transform."""
    waves = np.cos(np.pi * np.outer(np.arange(count), np.arange(points) + 0.5) / points)
    return waves / np.linalg.norm(waves, axis=1, keepdims=True)


def leading_modes(
    covariance: Float[np.ndarray, "row column"], terms: int, counts: tuple[int, int]
) -> tuple[Float[np.ndarray, " term"], Float[np.ndarray, "term row column"]]:
    """The largest eigenvalues and their unit eigenvectors, of a covariance given by lag."""
    along_y, along_x = map(cosines, covariance.shape, counts)
    blocks = list(itertools.product(split_by_parity(along_y), split_by_parity(along_x)))
    values, vectors = zip(*(eigenpairs(covariance, *block) for block in blocks), strict=True)

    # On a square, a mode and its transpose share an eigenvalue. Rounding must not order them.
    nudged = [value * (1 - 1e-8 * block) for block, value in enumerate(values)]
    order = np.argsort(-np.concatenate(nudged), kind="stable")[:terms]
    origin = np.repeat(np.arange(len(blocks)), [len(value) for value in values])[order]

    modes = np.empty((terms, *covariance.shape), np.float32)
    for block, (waves_y, waves_x) in enumerate(blocks):
        chosen = origin == block
        modes[chosen] = waves_y.T @ vectors[block][: chosen.sum()] @ waves_x
    return np.concatenate(values)[order].clip(min=0), modes


def split_by_parity(
    waves: Float[np.ndarray, "count point"],
) -> list[Float[np.ndarray, "_ point"]]:
    return [waves[0::2], waves[1::2]]


def eigenpairs(
    covariance: Float[np.ndarray, "row column"],
    waves_y: Float[np.ndarray, "a row"],
    waves_x: Float[np.ndarray, "b column"],
) -> tuple[Float[np.ndarray, " mode"], Float[np.ndarray, "mode a b"]]:
    """Diagonalise the covariance within the products of two sets of waves, largest value first."""
    size = len(waves_y) * len(waves_x)
    projected = np.einsum(
        "iac,ij,jbd->abcd", by_lag(waves_y), covariance, by_lag(waves_x), optimize=True
    )
    values, vectors = np.linalg.eigh(projected.reshape(size, size))
    # LAPACK's signs vary between builds. A fixed direction with no symmetry settles them.
    vectors *= np.sign(np.sin(np.arange(1.0, size + 1) ** 2) @ vectors)
    return values[::-1], vectors.T[::-1].reshape(size, len(waves_y), len(waves_x))


def by_lag(waves: Float[np.ndarray, "count point"]) -> Float[np.ndarray, "lag count count"]:
    """For each lag, the sum of one wave times another over all pairs of points that far apart."""
    points = waves.shape[1]
    forward = np.stack([waves[:, lag:] @ waves[:, : points - lag].T for lag in range(points)])
    forward[0] /= 2
    return forward + forward.transpose(0, 2, 1)
