"""The constant mode of a field whose equations see only its differences.

On a periodic grid such a field is defined only up to a constant. A penalty on its mean then picks
the solution whose mean is zero, for the solver and for training alike. If the sources do not
balance there is no solution, and the penalty is left carrying their sum.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pcdl.arrays.stacks import Inputs
from pcdl.grid.space import Values
from pcdl.problems.law import Scalar
from pcdl.problems.system import Iterate
from pcdl.solvers import status

MIN_IMBALANCE = 1e-5  # of the sources' size: they may have been given in single precision


def penalty(problem: Any, values: Values, inputs: Inputs) -> Scalar:
    return jnp.sum(_weights(problem, inputs, values.dtype) * _means(problem, values) ** 2) / 2


def checked(problem: Any, found: Iterate, inputs: Inputs) -> Iterate:
    """Remove what is left of the means, and fail if the sources do not balance."""
    weights, means = _weights(problem, inputs, found.values.dtype), _means(problem, found.values)
    sources = problem.space.sums(abs(problem.outflow(0 * found.values, inputs)))
    eps = jnp.finfo(means.dtype).eps
    allowed = jnp.maximum(10 * jnp.minimum(found.error, 0.01), max(MIN_IMBALANCE, eps**0.5))
    unbalanced = (abs(weights * means) > allowed * sources) & (sources > 0)
    return Iterate(
        found.values - jnp.where(weights != 0, means, 0) * problem.space.free,
        jnp.where(unbalanced.any(), jnp.inf, found.error),
        found.iterations,
        jnp.where(unbalanced.any(), status.SINGULAR, found.cause),
    )


def _means(problem: Any, values: Values) -> Float[Array, " field"]:
    volumes = problem.grid.volumes()
    return problem.space.sums(values * (volumes / volumes.sum())[..., None])


def _weights(problem: Any, inputs: Inputs, dtype: Any) -> Float[Array, " field"]:
    """Return the curvature of the longest wave, or 0 for a field that a constant affects."""
    shape, space, inputs = problem.grid.shape, problem.space, jax.lax.stop_gradient(inputs)
    phases = (2 * np.pi * i / n for i, n in zip(np.indices(shape), shape, strict=True) if n > 1)
    wave = sum(map(np.cos, phases), np.zeros(shape))[..., None] / len(shape) * space.free
    jacobian = jax.linearize(
        lambda v: problem.outflow(v, inputs), jnp.asarray(1 + wave / 2, dtype)
    )[1]
    masks = np.eye(len(space.names)).reshape(-1, *[1] * len(shape), len(space.names))
    probes = jnp.asarray(np.concatenate([masks * space.free, masks * wave]), dtype)
    of_constant, of_wave = jnp.split(jax.vmap(jacobian)(probes) * space.free, 2)
    # Each row is a probed field, and each column one whose equations respond.
    moved, size = (jax.vmap(space.sums)(abs(x)) for x in (of_constant, of_wave))
    invariant = (moved <= max(shape) * jnp.finfo(dtype).eps * size).all(1) & problem.may_float
    curvatures = jax.vmap(space.sums)(of_wave * wave).diagonal()
    return jnp.where(invariant, 2 * len(shape) * curvatures, 0)
