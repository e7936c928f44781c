"""Independent errors with heavy tails, so that a wild reading has little pull."""

from typing import Any, Self

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri, stdtr

from pcdl.inference.likelihood import Gaussian, Likelihood, Vectors, positive


class Student(Likelihood):
    """Errors that are the noise times Student's t, with these degrees of freedom."""

    degrees: Float[np.ndarray, ""]

    @classmethod
    def of(cls, observed: Any, noise: Any, *, degrees: float = 4.0) -> Self:
        return cls(**vars(Gaussian.of(observed, noise)), degrees=positive("degrees", degrees))

    def residuals(self, simulated: Vectors) -> Vectors:
        errors = self.errors(simulated)
        return errors * shrinkage(errors**2, 1, self.degrees)

    def scores(self, simulated: Vectors) -> Vectors:
        errors = self.errors(simulated)
        return -np.sign(errors) * ndtri(stdtr(self.degrees, -np.abs(errors)).clip(1e-300))


def shrinkage(squares: Any, count: Any, degrees: Any) -> Any:
    """Return the factor from errors with this sum of squares to residuals of a multivariate t."""
    xp, ratio = squares.__array_namespace__(), squares / degrees + 1e-12
    return xp.sqrt((1 + count / degrees) * xp.log1p(ratio) / ratio)
