"""Independent normal errors, whose deviation is the noise times an unknown scale for each group.

A scale's square has the scaled inverse chi-squared prior about 1. It is integrated out exactly,
which leaves a multivariate t for each group, and no more unknowns to sample.
"""

from typing import Any, Self

import numpy as np
from flax import struct
from jaxtyping import Float

from pcdl.inference.likelihood import Gaussian, Likelihood, Vectors, positive
from pcdl.inference.likelihoods.student import shrinkage
from pcdl.priors.prior import in_full_precision


class UnknownScale(Likelihood):
    """Errors whose stated noise is a guess, which is worth `degrees` observations in each group."""

    degrees: Float[np.ndarray, ""]
    membership: Float[np.ndarray, "group observation"]
    groups: tuple[str, ...] = struct.field(pytree_node=False)

    @classmethod
    def of(cls, observed: Any, noise: Any, *, groups: Any = None, degrees: float = 1.0) -> Self:
        data = Gaussian.of(observed, noise)
        names, index = np.unique(data.group_names(groups, "groups"), return_inverse=True)
        own = positive("degrees", degrees), np.eye(len(names))[:, index], tuple(names.tolist())
        return cls(data.values, data.noise, data.shapes, *own)

    @in_full_precision
    def residuals(self, simulated: Vectors) -> Vectors:
        errors = self.errors(simulated)
        factors = shrinkage(errors**2 @ self.membership.T, self.membership.sum(1), self.degrees)
        return errors * (factors @ self.membership)

    def scales(self, simulated: Vectors) -> Float[np.ndarray, "*batch group"]:
        """Draw each group's scale from its posterior, given the simulated values of each sample."""
        squares = self.degrees + self.errors(simulated) ** 2 @ self.membership.T
        degrees = self.degrees + self.membership.sum(1)
        return np.sqrt(squares / np.random.default_rng(0).chisquare(degrees, squares.shape))

    def scores(self, simulated: Vectors) -> Vectors:
        return self.errors(simulated) / (self.scales(simulated) @ self.membership)

    def diagnostics(self, simulated: Vectors) -> dict[str, float]:
        medians = np.median(self.scales(simulated), 0).tolist()
        return {f"noise_scale_{name}": x for name, x in zip(self.groups, medians, strict=True)}
