"""Orthomin: a minimal residual method that keeps only its last few directions.

With a strong preconditioner it needs hardly more iterations than GMRES, and each costs far less.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pcdl.backend.fusion import inner, materialise, zero_like_batch
from pcdl.grid.space import Operator, Values
from pcdl.problems.terms import Scalar

KEPT = 3


class _State(NamedTuple):
    x: Values
    residual: Values  # preconditioned, over `unit`
    earlier: tuple[tuple[Values, Values], ...]  # directions, with their orthonormal responses
    unit: Scalar  # the first residual's largest value
    first: Scalar  # its sum of squares, as `left` is the latest one's
    left: Scalar
    cycles: Scalar


def orthomin(
    operator: Operator,
    precondition: Operator,
    load: Values,
    max_cycles: int,
    rtol: Callable[[Scalar], Any],
) -> tuple[Values, Scalar, Scalar]:
    """Solve `operator(x) = load`, preconditioned from the left, so that it minimises the error.

    `rtol` gives the share of the residual to leave, from the rough size of the solution. Returns
    the solution, the share that is left, and the uses of the preconditioner.
    """

    def cycle(state: _State) -> _State:
        # The load passes through the loop too, so that the preconditioner is compiled only once.
        started, direction = state.cycles > 0, state.residual
        response = precondition(jnp.where(started, operator(direction), load))
        unit = jnp.where(started, state.unit, abs(response).max() + jnp.finfo(load.dtype).tiny)
        shares = [inner(response, old_response) for _, old_response in state.earlier]
        for share, (old_direction, old_response) in zip(shares, state.earlier, strict=True):
            direction, response = direction - share * old_direction, response - share * old_response
        direction, response = materialise((direction, response))
        square = inner(response, response)
        scale = jnp.where(started & (square > 0), lax.rsqrt(square), 0)
        length = jnp.where(started, inner(response, state.residual) * scale**2, -1 / unit)
        x, residual = materialise(
            (state.x + length * direction, state.residual - length * response)
        )
        earlier = (scale * direction, scale * response), *state.earlier[:-1]
        left = inner(residual, residual)
        first = jnp.where(started, state.first, left)
        return _State(x, residual, earlier, unit, first, left, state.cycles + 1)

    def going(state: _State) -> Array:
        unfinished = state.left > rtol(state.unit) ** 2 * state.first
        return (state.cycles == 0) | (unfinished & (state.cycles < max_cycles))

    zero, zeros = zero_like_batch(load), 0 * load
    start = _State(zeros, zeros, ((zeros, zeros),) * KEPT, zero + 1, zero, zero, zero)
    end = lax.while_loop(going, cycle, start)
    left = jnp.sqrt(jnp.where(end.first == 0, 0, end.left / end.first))
    return end.unit * end.x, left, end.cycles
