"""Searches for a lower energy along a line."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from pcdl.grid.space import Values
from pcdl.problems.terms import Scalar

MAX_HALVINGS = 60
OCTAVES = 50  # on either side of 1, since a field's units are not known


def backtrack(
    loss: Callable[[Values], Scalar],
    values: Values,
    step: Values,
    gradient: Values,
    wanted: Bool[Array, ""],
) -> Scalar:
    """Return the first of 1, 1/2, ... that lowers the loss, or its slope if rounding hides that.

    The result is 0 if there is none, or if the search is not `wanted`.
    """
    energy, descent = loss(values), -jnp.vdot(gradient, step)

    def halve(state: tuple) -> tuple:
        length = state[0] / 2
        lower, slope = jax.jvp(loss, (values + length * step,), (step,))
        hidden = (lower <= energy + _rounding(energy)) & (jnp.abs(slope) <= descent / 2)
        return length, (lower < energy - 1e-2 * length * descent) | hidden

    def going(state: tuple) -> Array:
        return wanted & ~state[1] & (state[0] > 0.5**MAX_HALVINGS)

    length, found = lax.while_loop(going, halve, (jnp.asarray(2.0, values.dtype), jnp.array(False)))
    return length * found


def nearest_minimum(
    loss: Callable[[Values], Scalar], values: Values, direction: Values, wanted: Bool[Array, ""]
) -> Values:
    """Move along `direction` by doubling distances until the loss rises, if it falls at all."""
    energy, direction = loss(values), direction / jnp.abs(direction).max()

    def double(state: tuple) -> tuple:
        length, best, least, _ = state
        found = loss(values + length * direction)
        lower = found < least - _rounding(least)
        going = (found <= least + _rounding(least)) & (length < 2.0**OCTAVES)
        return 2 * length, jnp.where(lower, length, best), jnp.where(lower, found, least), going

    shortest = jnp.asarray(2.0**-OCTAVES, values.dtype)
    best = lax.while_loop(lambda s: s[-1], double, (shortest, 0 * shortest, energy, wanted))[1]
    return jnp.where(best > 0, values + best * direction, values)


def _rounding(energy: Scalar) -> Scalar:
    return 100 * jnp.finfo(energy.dtype).eps * jnp.abs(energy)
