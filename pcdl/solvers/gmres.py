"""The minimal residual method, for linear equations that are not symmetric or not definite.

This is Jiránek and Rozložník's adaptive simpler GMRES, which needs no Hessenberg matrix. Unlike
JAX's own GMRES, it reports its iterations and its residual, which an honest status needs.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from pcdl.backend.fusion import any_in_batch, inner, zero_like_batch
from pcdl.grid.space import Operator, Values
from pcdl.problems.terms import Scalar

BLOCK = 8  # vectors that are orthogonalised against at once
PROGRESS = 0.9  # the residual is the next direction if the last iteration cut it to this share


def gmres(
    operator: Operator, load: Values, size: int, max_iterations: Any, rtol: Any
) -> tuple[Values, Scalar, Array]:
    """Solve `operator(x) = load` with at most `size` vectors, and no restart.

    Returns the solution, the norm of its residual over the load's, and the iterations taken.
    """
    unit = or_one(abs(load).max())
    load, eps = load / unit, jnp.finfo(load.dtype).eps
    first = _norm(load)

    def iterate(state: tuple) -> tuple:
        index, basis, x, residual, direction, count, going = state
        # The basis holds orthonormal responses, and beside each the direction that gives it.
        pair = jnp.stack([operator(direction), direction]).reshape(2, -1)
        before = _norm(pair[0])

        def project(number: Array, pair: Array) -> Array:
            block = lax.dynamic_slice_in_dim(basis, number % (index // BLOCK + 1) * BLOCK, BLOCK)
            return pair - ((block[:, 0] * pair[0]).sum(1)[:, None, None] * block).sum(0)

        pair = lax.fori_loop(0, 2 * (index // BLOCK + 1), project, pair)  # twice, for rounding
        length = _norm(pair[0])
        going &= length > eps * before
        pair = jnp.where(going, pair / length, 0)
        response, step = pair.reshape(2, *load.shape)
        share = inner(response, residual)
        following = residual - share * response
        left = _norm(following)
        direction = jnp.where(left < PROGRESS * _norm(residual), following / left, response)
        count += going
        going &= (left > rtol * first) & (count < max_iterations)
        basis = basis.at[index].set(pair)
        return index + 1, basis, x + share * step, following, direction, count, going

    zero = zero_like_batch(load)
    basis = zero + jnp.zeros((size + -size % BLOCK, 2, load.size), load.dtype)
    state = 0, basis, 0 * load, load, load, zero.astype(int), (first > 0) & (max_iterations > 0)
    # One test for a whole batch keeps `vmap` from copying the basis at each iteration.
    end = lax.while_loop(lambda s: (s[0] < size) & any_in_batch(s[-1]), iterate, state)
    return unit * end[2], jnp.where(first == 0, 0, _norm(end[3]) / first), end[5]


def or_one(size: Array) -> Array:
    """Return a size to divide by: itself, or 1 where it is zero."""
    return jnp.where(size > 0, size, 1)


def _norm(x: Array) -> Scalar:
    return jnp.sqrt(inner(x, x))
