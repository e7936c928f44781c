"""Kriging, which turns values at any number of scattered points into images for a network."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float

NUGGET = 1e-3  # which keeps the Cholesky factor finite in float32 where points coincide
MIN_STD = 1e-3  # of the largest, as at a Dirichlet boundary
ABSENT = 1e12  # the noise variance of a point that only pads a list


class Scattered(NamedTuple):
    """Standardised values with their noise variances, at places counted in grid spacings."""

    places: Float[Any, "*batch well axis"]  # in the order of the arrays' axes
    values: Float[Any, "*batch well"]
    variances: Float[Any, "*batch well"]


class Statistics(NamedTuple):
    """A random field's mean and deviation at each point, and its correlation lengths in points."""

    mean: Float[Any, "*point"]
    std: Float[Any, "*point"]
    lengths: Float[Any, " axis"]

    @classmethod
    def of(
        cls, fields: Float[np.ndarray, "example *point"], active: Bool[np.ndarray, "..."]
    ) -> Any:
        fields = np.where(active, fields, np.mean(fields[:, active], dtype=float))
        mean, std = fields.mean(0, float), fields.std(0, float)
        std = np.maximum(std, MIN_STD * std.max() or 1)
        anomalies = (fields - mean) / std
        lengths = [_half_lag(np.moveaxis(anomalies, axis, 0)) for axis in range(1, fields.ndim)]
        return cls(mean, std, np.array(lengths))


def krige(
    data: Scattered, lengths: Float[Any, " axis"], shape: tuple[int, ...]
) -> tuple[Float[Array, "*point"], Float[Array, "*point"]]:
    """Return the mean and deviation of a standard Matérn field of smoothness 3/2, given data."""

    def covariance(others: Any) -> Array:
        squares = (
            ((data.places[:, None, i] - others[:, i]) / lengths[i]) ** 2 for i in range(len(shape))
        )
        distance = jnp.sqrt(3 * sum(squares))
        return (1 + distance) * jnp.exp(-distance)

    factor = jnp.linalg.cholesky(covariance(data.places) + jnp.diag(data.variances + NUGGET))
    whitening = solve_triangular(factor, jnp.eye(len(factor)), lower=True)
    points = np.indices(shape, np.float32).reshape(len(shape), -1).T
    weights = jnp.matmul(whitening, covariance(points), precision="highest")
    mean = jnp.matmul((whitening * data.values).sum(1), weights, precision="highest")
    return mean.reshape(shape), jnp.sqrt(jnp.maximum(1 - (weights**2).sum(0), 0)).reshape(shape)


def _half_lag(anomalies: Float[np.ndarray, "along ..."]) -> float:
    """Return the lag at which the correlation falls to a half, or the whole length."""
    variance, previous = np.mean(anomalies**2), 1.0
    for lag in range(1, len(anomalies)):
        correlation = np.mean(anomalies[lag:] * anomalies[:-lag]) / (variance or 1)
        if correlation < 0.5:
            return lag - (0.5 - correlation) / (previous - correlation)
        previous = correlation
    return float(len(anomalies))
