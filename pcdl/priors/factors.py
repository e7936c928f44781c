"""Factor a grid's covariance matrix as A A^T, so that A turns standard normal draws into a field.

Small grids use a Cholesky factor, and large ones a circulant embedding.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from pcdl.errors import PcdlError
from pcdl.grid.grid import Grid
from pcdl.priors.circulant import Cells, Circulant, is_even
from pcdl.priors.covariance import Correlation
from pcdl.priors.layered import Layered

SMALL = 2500  # active cells: up to here the Cholesky factor is preferred, for its shorter latent
MAX_DENSE = 10_000  # active cells: the factorisation then needs 1.2 GB
MAX_EMBEDDING = 2**26
JITTER = 1e-9  # of the variance; a smooth covariance is singular to rounding
BLOCK = 256  # rows of the covariance matrix that are computed together


class Factor(Protocol):
    """Represents the factor A of a covariance C. Its maps take NumPy's or JAX's arrays."""

    @property
    def size(self) -> int:
        """The number of standard normal draws for one field."""

    def __call__(self, latent: Float[Any, "count size"]) -> Float[Any, "count point"]:
        """Return the flattened fields A z."""

    def between(self, first: Cells, second: Cells) -> Float[np.ndarray, "first second"]:
        """Return a block of C."""

    def columns(self, cells: Cells) -> Callable[[Any], Any]:
        """Return the map from weights on cells, which may repeat, to that sum of columns of C."""


def factor(grid: Grid, correlation: Correlation, nugget: float) -> Factor:
    """Factor the correlation plus `nugget` times the identity, or refuse if no method can."""
    active = int(grid.active_mask.sum())
    dense = active <= MAX_DENSE
    if active > SMALL:
        limit = active**2 // 32 if dense else MAX_EMBEDDING  # beyond it, a dense factor is faster
        embedding: Factor | None = Layered.of(grid, correlation, nugget, limit)
        if not embedding and (is_even(grid) or not dense):
            embedding = Circulant.of(grid, correlation, nugget, limit)
        if embedding:
            return embedding
    if dense:
        points = np.stack([grid.coordinate(axis) for axis in grid.axes])
        return Cholesky.of(points, grid.active_mask, correlation, nugget)
    raise PcdlError(
        f"the {correlation.model} covariance has no circulant embedding of up to "
        f"{MAX_EMBEDDING:,} points on this grid, and its {active:,} active cells are more than "
        f"the {MAX_DENSE:,} of a dense factor: use a shorter length_scale, fewer "
        f"{'' if is_even(grid) else 'or more even '}cells, or priors.kle"
    )


@dataclass(frozen=True, eq=False)
class Cholesky:
    """Represents the Cholesky factor of the covariance between the active cells."""

    correlation: Correlation
    nugget: float
    coordinates: Float[np.ndarray, "axis active"]
    rows: Int[np.ndarray, " point"]  # each point's row of `lower`; any row for an inactive one
    lower: Float[np.ndarray, "active active"]

    @classmethod
    def of(
        cls,
        points: Float[np.ndarray, "axis *point"],
        active: Bool[np.ndarray, "*point"],
        correlation: Correlation,
        nugget: float,
    ) -> "Cholesky":
        from scipy.linalg import cholesky  # slow to import

        coordinates, nugget = points[:, active], nugget + JITTER
        size = coordinates.shape[1]
        matrix = np.zeros((size, size), order="F")
        for start in range(0, size, BLOCK):  # LAPACK reads only the lower triangle
            block = slice(start, start + BLOCK)
            values = correlation(list(coordinates[:, start:, None] - coordinates[:, None, block]))
            matrix[start:, block] = _flushed(values)
        matrix[np.diag_indices(size)] += nugget
        matrix = cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
        for start in range(0, size, BLOCK):
            matrix[:, start : start + BLOCK] = _flushed(matrix[:, start : start + BLOCK])
        rows = np.maximum(np.cumsum(active.ravel()) - 1, 0)
        return cls(correlation, nugget, coordinates, rows, matrix.astype(np.float32))

    @property
    def size(self) -> int:
        return len(self.lower)

    def __call__(self, latent: Float[Any, "count size"]) -> Float[Any, "count point"]:
        return self._on_grid(latent @ self.lower.T)

    def between(self, first: Cells, second: Cells) -> Float[np.ndarray, "first second"]:
        return self._block(self.rows[first], self.rows[second])

    def columns(self, cells: Cells) -> Callable[[Any], Any]:
        block = self._block(self.rows[cells], np.arange(self.size))
        return lambda weights: self._on_grid(weights @ block.astype(weights.dtype))

    def _block(self, first: Cells, second: Cells) -> Float[np.ndarray, "first second"]:
        lags = self.coordinates[:, first, None] - self.coordinates[:, None, second]
        return _flushed(self.correlation(list(lags))) + self.nugget * (first[:, None] == second)

    def _on_grid(self, values: Float[Any, "count active"]) -> Float[Any, "count point"]:
        return values if len(self.rows) == self.size else values[:, self.rows]


def _flushed(values: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """Zero what is negligible, since arithmetic on subnormal numbers is very slow."""
    return np.where(abs(values) < 1e-16, 0.0, values)
