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
from jaxtyping import Bool, Float

from pcdl.arrays.stacks import Inputs
from pcdl.grid.boundary import Dirichlet
from pcdl.grid.space import Values
from pcdl.problems.system import System
from pcdl.problems.terms import Scalar

MIN_IMBALANCE = 1e-5  # of the sources' size: they may have been given in single precision


def unanchored(problem: System) -> Bool[np.ndarray, " field"]:
    """Mark the steady fields whose mean a model has to predict, as no Dirichlet value sets it."""
    grid = problem.grid
    general = problem.traits.has_rate or grid.periodic or grid.has_robin
    if problem.time_shape or not general:
        return np.zeros(len(grid.boundaries), bool)
    return np.array([not any(grid.conditions(name, Dirichlet)) for name in grid.boundaries])


def may_be_singular(problem: System) -> Bool[np.ndarray, " field"]:
    """Mark the fields that nothing but their own equations can hold in place."""
    loose = [
        not (problem.grid.anchors(name) or problem.traits.held) for name in problem.space.names
    ]
    return unanchored(problem) & loose


def penalty(problem: System, values: Values, inputs: Inputs) -> Scalar:
    if not may_be_singular(problem).any():
        return jnp.zeros((), values.dtype)
    return jnp.sum(_weights(problem, inputs, values.dtype) * _means(problem, values) ** 2) / 2


def centred(
    problem: System, values: Values, error: Scalar, inputs: Inputs
) -> tuple[Values, Bool[Array, ""]]:
    """Remove what is left of a solution's means, and say whether the sources fail to balance."""
    weights, means = _weights(problem, inputs, values.dtype), _means(problem, values)
    sources = problem.space.sums(abs(problem.outflow(0 * values, inputs)))
    eps = jnp.finfo(means.dtype).eps
    allowed = jnp.maximum(10 * jnp.minimum(error, 0.01), max(MIN_IMBALANCE, eps**0.5))
    unbalanced = (abs(weights * means) > allowed * sources) & (sources > 0)
    return values - jnp.where(weights != 0, means, 0) * problem.space.free, unbalanced.any()


def _means(problem: System, values: Values) -> Float[Array, " field"]:
    volumes = problem.grid.volumes()
    return problem.space.sums(values * (volumes / volumes.sum())[..., None])


def _weights(problem: System, inputs: Inputs, dtype: Any) -> Float[Array, " field"]:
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
    invariant = (moved <= max(shape) * jnp.finfo(dtype).eps * size).all(1) & may_be_singular(
        problem
    )
    curvatures = jax.vmap(space.sums)(of_wave * wave).diagonal()
    return jnp.where(invariant, 2 * len(shape) * curvatures, 0)
