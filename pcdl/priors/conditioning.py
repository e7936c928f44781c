"""Condition a Gaussian field on measured values, by simple kriging.

With H the interpolation to the points, R the noise's covariance and S = H C H^T + R = L L^T, an
unconditional draw g becomes

    g + C H^T (S^-1 y - L^-T (L + R^1/2)^-1 H g).

This square-root update has the kriging mean and covariance, and needs no draws of the noise.
"""

import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import chdtrc

from pcdl.errors import PcdlError, PcdlWarning
from pcdl.grid.interpolation import Interpolation
from pcdl.priors.factors import Factor

MAX_AMPLIFICATION = 1e4  # of rounding errors, which in float32 then reach about 1e-3
IMPLAUSIBLE = 9.0  # the mean squared standardised residual from which pcdl warns
MAX_POINTS = 10_000

Matrix = Float[np.ndarray, "measured measured"]


def conditioner(
    factor: Factor,
    interpolation: Interpolation,
    residuals: Float[np.ndarray, " measured"],
    noise: Float[np.ndarray, " measured"],
) -> Callable[[Any], Any]:
    """Return the map from a stack of flattened, unconditional fields to conditional ones.

    Args:
        factor: The factor of the fields' covariance. Their mean is zero.
        interpolation: The interpolation to the measured points.
        residuals: The measured values, less the mean there.
        noise: The standard deviation of each one's error.
    """
    from scipy.linalg import solve_triangular  # slow to import

    cells, weights = interpolation.indices.T, interpolation.weights.T
    covariance = np.diag(noise**2)
    for i, j in itertools.product(range(cells.shape[1]), repeat=2):
        block = factor.between(cells[:, i], cells[:, j])
        covariance += weights[:, i, None] * block * weights[:, j]
    lower, inverse = _cholesky(covariance)
    whitened = inverse @ residuals
    _warn_if_implausible(whitened)
    # The gain stays in two factors, since their product would square the condition number.
    damped = solve_triangular(lower + np.diag(noise), np.eye(len(noise)), lower=True)
    spread = factor.columns(cells.ravel())

    def kriged(coefficients: Float[Any, "count measured"]) -> Float[Any, "count point"]:
        by_cell = coefficients[:, :, None] * weights.astype(coefficients.dtype)
        return spread(by_cell.reshape(len(coefficients), cells.size))

    mean = kriged(whitened[None] @ inverse)  # once, and in double precision

    def condition(fields: Float[Any, "count point"]) -> Float[Any, "count point"]:
        dtype = fields.dtype
        measured = (fields[:, cells] * weights.astype(dtype)).sum(-1)
        coefficients = (measured @ damped.T.astype(dtype)) @ inverse.astype(dtype)
        return fields - kriged(coefficients) + mean.astype(dtype)

    return condition


def _cholesky(covariance: Matrix) -> tuple[Matrix, Matrix]:
    """Return a Cholesky factor and its inverse, or name a value that the others determine."""
    from scipy.linalg.lapack import dpotrf, dtrtri

    lower, failed = dpotrf(covariance, lower=True)
    inverse, _ = dtrtri(lower, lower=True)
    unstable = np.linalg.norm(inverse, axis=1) > MAX_AMPLIFICATION
    if failed or unstable.any():
        raise PcdlError(
            "the value at "
            f"points[{np.argmax([*unstable[: failed - 1 if failed else None], True])}] is "
            "determined by those before it, since the points repeat, crowd into a cell, or are "
            "too close for so smooth a covariance: give the values' noise, or leave some out"
        )
    return lower, inverse


def _warn_if_implausible(whitened: Float[np.ndarray, " measured"]) -> None:
    misfit = np.mean(whitened**2)
    if misfit > IMPLAUSIBLE and chdtrc(len(whitened), len(whitened) * misfit) < 1e-5:
        warnings.warn(
            f"the measured values are {misfit**0.5:.3g} standard deviations from what the prior "
            "expects: check that they are in the units of mean (ln K, unless log=False), or raise "
            "std, nugget or noise",
            PcdlWarning,
            stacklevel=4,
        )
