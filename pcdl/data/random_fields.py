"""Two smooth random fields: the paper's warped field, and the operator-learning benchmark's."""

import numpy as np
from jaxtyping import Float

from pcdl.data.kle import latin_hypercube_normal
from pcdl.errors import PcdlError
from pcdl.physics.boundary import X, Y
from pcdl.physics.grid import Grid

WARP_STD = 0.5
WARP_TERMS = 16
FIELD_TERMS = 128
KNOTS = 32  # per axis, about twice the most modes that FIELD_TERMS uses along one


class WarpedField:
    """K(s) = exp(G(s + w(s))), where G and both components of the warp w are Gaussian fields.

    Each is a truncated KLE of the covariance exp(-distance^2 / l^2), with `length_scales` giving l
    for the warp and for G. G is expanded on the rectangle around the warped points.
    """

    def __init__(self, grid: Grid, length_scales: tuple[float, float] = (2.0, 0.1)) -> None:
        if not all(scale > 0 for scale in length_scales):
            raise PcdlError(f"a warped field needs positive length scales, not {length_scales}")
        self.shape = grid.shape
        warp_scale, self.length_scale = length_scales
        self.points = np.stack([grid.x.ravel(), grid.y.ravel()])
        self.warp_basis = WARP_STD * expand(np.eye(WARP_TERMS), self.points, warp_scale)

    def draw(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count row column"]:
        coefficients = latin_hypercube_normal(rng, count, 2 * WARP_TERMS + FIELD_TERMS)
        log_k = np.empty((count, *self.shape), np.float32)
        for index, sample in enumerate(coefficients):
            warp = sample[FIELD_TERMS:].reshape(2, WARP_TERMS) @ self.warp_basis
            field = expand(sample[None, :FIELD_TERMS], self.points + warp, self.length_scale)
            log_k[index] = field.reshape(self.shape)
        return np.exp(log_k)


def expand(
    coefficients: Float[np.ndarray, "field term"],
    points: Float[np.ndarray, "2 point"],
    length_scale: float,
) -> Float[np.ndarray, "field point"]:
    """Sum a squared-exponential KLE, whose modes are products of modes along x and along y."""
    fields, terms = coefficients.shape
    (values_x, modes_x), (values_y, modes_y) = (line_modes(p / length_scale) for p in points)
    # Pairs tie on a square, so favour one axis by more than rounding could.
    variances = np.outer(values_y, values_x ** (1 + 1e-6))
    weights = np.zeros((fields, KNOTS * KNOTS))
    weights[:, np.argsort(-variances, axis=None, kind="stable")[:terms]] = coefficients
    return np.einsum("fyp,yp->fp", weights.reshape(fields, KNOTS, KNOTS) @ modes_x, modes_y)


def line_modes(
    positions: Float[np.ndarray, " point"],
) -> tuple[Float[np.ndarray, " mode"], Float[np.ndarray, "mode point"]]:
    """Eigenvalues of exp(-distance^2) on the positions' span, and their root times each mode.

    The modes are found on evenly spaced knots, and extended to the positions by Nystrom's formula.
    """
    knots = np.linspace(positions.min(), positions.max(), KNOTS)[:, None]
    values, vectors = np.linalg.eigh(np.exp(-((knots - knots.T) ** 2)))
    values = values.clip(min=1e-12)
    vectors *= np.sign(vectors[0]) / np.sqrt(values)  # LAPACK's signs vary between builds
    return values, vectors.T @ np.exp(-((knots - positions) ** 2))


class ThresholdedField:
    """K is `values[0]` where a Gaussian field is negative, and `values[1]` elsewhere.

    The field has covariance (-Laplacian + 9)^-2 with no flux through the sides, less its constant
    mode, as in the Darcy data sets of the Fourier neural operator.
    """

    def __init__(self, grid: Grid, values: tuple[float, float] = (4.0, 12.0)) -> None:
        self.shape = grid.shape
        self.values = two_permeabilities(values)
        wavenumber_y, self.modes_y = neumann_modes(grid.positions(Y), grid.height)
        wavenumber_x, self.modes_x = neumann_modes(grid.positions(X), grid.width)
        self.std = 1 / (wavenumber_y[:, None] ** 2 + wavenumber_x**2 + 9)
        self.std[0, 0] = 0

    def draw(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count row column"]:
        coefficients = self.std * rng.standard_normal((count, *self.shape))
        return self.values.take(self.modes_y.T @ coefficients @ self.modes_x >= 0)


def neumann_modes(
    positions: Float[np.ndarray, " point"], length: float
) -> tuple[Float[np.ndarray, " mode"], Float[np.ndarray, "mode point"]]:
    """Wavenumbers and eigenfunctions of the Laplacian on an interval, all of equal norm."""
    wavenumbers = np.pi * np.arange(len(positions)) / length
    modes = np.cos(np.outer(wavenumbers, positions))
    modes[1:] *= np.sqrt(2)
    return wavenumbers, modes


def two_permeabilities(values: tuple[float, float]) -> Float[np.ndarray, " 2"]:
    if len(values) != 2 or not all(0 < value < np.inf for value in values):
        raise PcdlError(f"a two-valued field needs two positive values of K, not {values}")
    return np.array(values, np.float32)
