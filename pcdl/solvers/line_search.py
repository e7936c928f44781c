"""Searches along a line, for a lower energy or for the balance of some equations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from pcdl.grid.space import Operator, Values
from pcdl.problems.terms import Scalar

MAX_HALVINGS = 60
OCTAVES = 50  # on either side of 1, since a field's units are not known
BISECTIONS = 12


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

    def is_lower(length: Scalar) -> Bool[Array, ""]:
        lower, slope = jax.jvp(loss, (values + length * step,), (step,))
        hidden = (lower <= energy + _rounding(energy)) & (jnp.abs(slope) <= descent / 2)
        return (lower < energy - 1e-2 * length * descent) | hidden

    return halve_until(is_lower, values.dtype, MAX_HALVINGS, wanted)


def halve_until(
    accepts: Callable[[Scalar], Array], dtype: Any, halvings: int, wanted: Any = True
) -> Scalar:
    """Return the first length of 1, 1/2, ... that is accepted, or else 0."""

    def halve(state: tuple) -> tuple:
        length = state[0] / 2
        return length, accepts(length)

    def going(state: tuple) -> Array:
        return wanted & ~state[1] & (state[0] > 0.5**halvings)

    length, found = lax.while_loop(going, halve, (jnp.asarray(2.0, dtype), jnp.array(False)))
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


def balance(
    residual: Operator, values: Values, load: Values, direction: Values, wanted: Bool[Array, ""]
) -> Values:
    """Return the move along `direction` after which the residual has no component along it.

    `load` is the residual at `values`. The move is zero if there is none, or it is not `wanted`.
    """
    direction = direction / jnp.abs(direction).max()
    direction *= -jnp.sign(jnp.vdot(direction, load))

    def narrow(state: tuple) -> tuple:
        """Double the distance until the component changes its sign, and then bisect."""
        near, far, bisections = state
        length = jnp.where(far < jnp.inf, (near + far) / 2, 2 * near)
        short = jnp.vdot(direction, residual(values + length * direction)) < 0
        far = jnp.where(short, far, length)
        return jnp.where(short, length, near), far, bisections + (far < jnp.inf)

    def going(state: tuple) -> Array:
        return wanted & (state[0] < 2.0**OCTAVES) & (state[2] < BISECTIONS)

    shortest = jnp.asarray(2.0**-OCTAVES, values.dtype)
    far = lax.while_loop(going, narrow, (shortest, shortest * jnp.inf, 0))[1]
    return jnp.nan_to_num(jnp.where(far < jnp.inf, far * direction, 0))


def _rounding(energy: Scalar) -> Scalar:
    return 100 * jnp.finfo(energy.dtype).eps * jnp.abs(energy)
