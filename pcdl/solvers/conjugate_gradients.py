"""Preconditioned conjugate gradients, with an estimate of the error in the energy norm."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pcdl.backend.fusion import inner, staged, zero_like_batch
from pcdl.grid.space import Operator, Values
from pcdl.problems.terms import Scalar

SAFETY_FACTOR = 3.0  # on the estimated error


class LinearSolution(NamedTuple):
    solution: Values
    energy: Scalar  # the square of the solution, in the energy norm
    error: Scalar  # an estimate of the square of its error; infinite at negative curvature
    iterations: Array
    convex: Array  # whether all the curvature that it met was positive
    direction: Values  # the last one, in which the curvature is otherwise not


def conjugate_gradients(
    operator: Operator,
    precondition: Operator,
    load: Values,
    max_iterations: Any,
    target: Callable[[Scalar], Any] = lambda energy: 0.0,
) -> LinearSolution:
    """Solve `operator(x) = load`, until the squared error is under `target(energy)`.

    Each iteration adds a known energy to the solution, and the additions still to come are taken
    to fall at the rate of those so far. Negative curvature stops it, with a direction of descent.
    """

    def iterate(state: tuple) -> tuple:
        (x, energy, _, count, _, direction), residual, previous, first, recent, _ = state
        smoothed = precondition(residual)
        product = inner(residual, smoothed)
        direction = staged(lambda: smoothed + product / previous * direction)()
        response = staged(operator)(direction)
        curvature = inner(direction, response)
        convex = (curvature > 0) & (product > 0)
        length = jnp.where(convex, product / curvature, count == 0)
        gain = length * product
        first = jnp.where(count == 0, gain, first)
        rate = jnp.where(count == 0, 0.5, jnp.clip((gain / first) ** (1 / count), 0.02, 0.999))
        recent = jnp.maximum(gain, rate * recent).astype(gain.dtype)
        error = jnp.where(
            convex, SAFETY_FACTOR * recent * rate / (1 - rate), jnp.where(product > 0, jnp.inf, 0)
        ).astype(gain.dtype)
        x += length * direction
        was_convex = convex | (product <= 0)
        found = LinearSolution(x, energy + gain, error, count + 1, was_convex, direction)
        going = convex & (count + 1 < max_iterations) & (error > target(found.energy))
        return found, residual - length * response, product, first, recent, going

    zero = zero_like_batch(load)
    start = LinearSolution(
        0 * load, zero, zero + jnp.inf, zero.astype(jnp.int32), zero == 0, 0 * load
    )
    state = start, load, zero + jnp.inf, zero, zero, zero < max_iterations
    return lax.while_loop(lambda state: state[-1], iterate, state)[0]
