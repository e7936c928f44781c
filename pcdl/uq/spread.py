"""Label-free signs of a prediction's error, from which its variance is built.

A flow's own variance reflects beta, not how wrong the prediction is. The energy's gradient at the
prediction does: a few Newton iterations on it estimate the distance to the discrete solution, and
the prediction's roughness indicates how far that lies from the true one. The variance at a point
is a weighted sum of the maps below. All but the first grow with the error, on any input, so
weights fitted on familiar inputs carry over to unfamiliar ones.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pcdl.physics.boundary import X, Y
from pcdl.physics.grid import repeat_ends
from pcdl.physics.problem import Coefficient, Fields, Problem

COMPONENTS = (
    "model",  # the model's own variance
    "error_size",  # that shape, times the estimated error in the energy norm, squared
    "error_near",  # the squared estimate of the error, blurred over a few points
    "error_around",  # the same, blurred over a good part of the domain
    "roughness_size",  # the model's shape, times the mean squared second difference
    "roughness_near",  # the squared second difference, blurred over a few points
)
ITERATIONS = 6
NEAR = 1.0  # grid spacings
AROUND = 0.15  # of the domain

Components = Float[Array, "component row column"]


def components(
    problem: Problem, mean: Fields, variance: Fields, k: Coefficient
) -> tuple[dict[str, Components], Float[Array, ""]]:
    """The maps for each field, and the estimated error in the energy norm (0 with no energy)."""
    values = jnp.stack([mean[name] for name in problem.space.names], -1)
    if problem.function is None:
        step, size = jnp.zeros_like(values), jnp.zeros(())
    else:
        step, residual = problem.newton_step(values, k, 0 if problem.penalised else ITERATIONS)
        size = jnp.abs(jnp.vdot(step, residual))
    _, errors = jax.jvp(lambda v: problem.outputs(v, k), (values,), (step,))
    rows, columns = problem.grid.shape

    def maps(name: str) -> Components:
        shape, squares = variance[name] / variance[name].mean(), errors[name] ** 2
        roughness = sum(_second_difference(mean[name], axis) ** 2 for axis in (X, Y))
        return jnp.stack(
            [
                variance[name],
                shape * size,
                _blur(squares, NEAR, NEAR),
                shape * _blur(squares, AROUND * rows, AROUND * columns),
                shape * jnp.mean(roughness),
                _blur(roughness, NEAR, NEAR),
            ]
        )

    return {name: maps(name) for name in mean}, jnp.sqrt(size)


def _second_difference(field: Float[Array, "row column"], axis: int) -> Float[Array, "row column"]:
    return repeat_ends(jnp.diff(field, 2, axis), axis)


def _blur(field: Float[Array, "row column"], down: float, across: float) -> Array:
    """A Gaussian average, with widths in grid spacings."""

    def weights(size: int, width: float) -> Array:
        offsets = (np.arange(size)[:, None] - np.arange(size)) / width
        kernel = np.exp(-(offsets**2) / 2) * (np.abs(offsets) < 4)
        return jnp.asarray(kernel / kernel.sum(1, keepdims=True), field.dtype)

    return weights(field.shape[0], down) @ field @ weights(field.shape[1], across).T
