"""Symmetric positive definite five-point systems, and direct solvers for them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Float

from pcdl.errors import PcdlError

Field: TypeAlias = Float[np.ndarray, "row column"]

WIDEST_BAND = 200  # beyond this, sparse LU is faster and needs less memory


class FivePoint(NamedTuple):
    """A matrix with `diagonal` at each point, and minus a conductance between neighbours."""

    diagonal: Field
    along_x: Float[np.ndarray, "row column-1"]
    along_y: Float[np.ndarray, "row-1 column"]

    def transposed(self) -> "FivePoint":
        """The same system with the roles of rows and columns swapped."""
        return FivePoint(self.diagonal.T, self.along_y.T, self.along_x.T)

    def sparse(self) -> scipy.sparse.csr_array:
        """The matrix, with the points numbered row by row."""
        size, columns = self.diagonal.size, self.diagonal.shape[1]
        in_row = np.pad(self.along_x, ((0, 0), (0, 1))).ravel()[:-1]
        band = partial(scipy.sparse.diags_array, shape=(size, size), format="csr")
        upper = band(in_row, offsets=1) + band(self.along_y.ravel(), offsets=columns)
        return band(self.diagonal.ravel()) - upper - upper.T


LinearSolver: TypeAlias = Callable[[FivePoint, Field], Field]


def banded_cholesky(matrix: FivePoint, load: Field) -> Field:
    rows, columns = load.shape
    if columns > rows:  # the band is as wide as a row is long
        return banded_cholesky(matrix.transposed(), load.T).T
    bands = np.zeros((rows, columns, columns + 1))  # LAPACK's own layout, so it makes no copy
    bands[:, :, 0] = matrix.diagonal
    bands[:, :-1, 1] = -matrix.along_x
    bands[:-1, :, columns] = -matrix.along_y
    factor = scipy.linalg.cholesky_banded(
        bands.reshape(load.size, -1).T, lower=True, overwrite_ab=True, check_finite=False
    )
    solution = scipy.linalg.cho_solve_banded((factor, True), load.ravel(), check_finite=False)
    return solution.reshape(load.shape)


def sparse_lu(matrix: FivePoint, load: Field) -> Field:
    # A positive definite matrix needs no pivoting, which would spoil the symmetric ordering.
    factors = scipy.sparse.linalg.splu(
        matrix.sparse().T,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        panel_size=2,  # a quarter faster than the default on matrices this sparse
        options={"SymmetricMode": True},
    )
    return factors.solve(load.ravel()).reshape(load.shape)


def direct(matrix: FivePoint, load: Field) -> Field:
    """Solve by whichever factorisation suits the size."""
    solver = banded_cholesky if min(load.shape) <= WIDEST_BAND else sparse_lu
    try:
        return solver(matrix, load)
    except (np.linalg.LinAlgError, RuntimeError) as error:
        raise PcdlError(
            "the flow equations are singular to rounding: clip K to a contrast under about 1e12"
        ) from error
