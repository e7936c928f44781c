"""Orthomin: a minimal residual method that keeps only its last few directions.

With a strong preconditioner it needs hardly more iterations than GMRES, and each costs far less.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from pcdl.backend.fusion import inner, materialise, zero_like_batch
from pcdl.grid.space import Operator, Values
from pcdl.problems.terms import Scalar

KEPT = 3


def orthomin(
    operator: Operator, load: Values, max_iterations: Any, rtol: Any
) -> tuple[Values, Scalar, Scalar]:
    """Solve `operator(x) = load`, for an operator that is near the identity.

    Returns the solution, the norm of its residual over the load's, and the iterations taken.
    """
    unit = jnp.where((largest := abs(load).max()) > 0, largest, 1)
    load = load / unit
    first = inner(load, load)

    def iterate(state: tuple) -> tuple:
        x, residual, earlier, _, count = state
        direction, response = residual, materialise(operator(residual))
        shares = [inner(response, old_response) for _, old_response in earlier]
        for share, (old_direction, old_response) in zip(shares, earlier, strict=True):
            direction, response = direction - share * old_direction, response - share * old_response
        direction, response = materialise((direction, response))
        square = inner(response, response)
        scale = jnp.where(square > 0, lax.rsqrt(square), 0)
        length = inner(response, residual) * scale**2
        x, residual = materialise((x + length * direction, residual - length * response))
        earlier = (scale * direction, scale * response), *earlier[:-1]
        return x, residual, earlier, inner(residual, residual), count + 1

    def going(state: tuple) -> Array:
        return (state[3] > rtol**2 * first) & (state[4] < max_iterations)

    zero = 0 * load
    start = zero, load, ((zero, zero),) * KEPT, first, zero_like_batch(load)
    x, _, _, left, count = lax.while_loop(going, iterate, start)
    return unit * x, jnp.sqrt(jnp.where(first == 0, 0, left / first)), count
