"""Normal errors with a given covariance, to which the independent noise is added."""

from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_triangular

from pcdl.errors import PcdlError
from pcdl.inference.likelihood import Gaussian, Likelihood, Vectors
from pcdl.priors.prior import in_full_precision


class Covariance(Likelihood):
    """Errors whose whole deviation is `noise`, and which `whitening` makes independent."""

    normal: ClassVar[bool] = True
    whitening: Float[np.ndarray, "observation observation"]

    @classmethod
    def of(cls, observed: Any, noise: Any, *, matrix: Any) -> Self:  # type: ignore[override]
        alone = np.array_equal(noise, 0)
        data, matrix = Gaussian.of(observed, 1.0 if alone else noise), np.asarray(matrix, float)
        size = len(data.values)
        if matrix.shape != (size, size):
            raise PcdlError(f"the covariance matrix must be {size} x {size}, not {matrix.shape}")
        total = matrix if alone else matrix + np.diag(data.noise**2)
        fault = PcdlError("the covariance matrix must be finite, symmetric and positive definite")
        if not (np.isfinite(total).all() and np.all(total.diagonal() > 0)):
            raise fault
        stds = np.sqrt(total.diagonal())
        correlation = total / np.outer(stds, stds)
        if not np.allclose(correlation, correlation.T, atol=1e-6):
            raise fault
        try:
            whitening = solve_triangular(np.linalg.cholesky(correlation), np.eye(size), lower=True)
        except np.linalg.LinAlgError:
            raise fault from None
        return cls(data.values, stds, data.shapes, whitening)

    @in_full_precision
    def residuals(self, simulated: Vectors) -> Vectors:
        return self.errors(simulated) @ self.whitening.T
