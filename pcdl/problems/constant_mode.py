"""The constant mode of a field whose equations see only its differences.

On a periodic grid such a field is defined only up to a constant. A penalty on its mean then picks
the solution whose mean is zero, for the solver and for training alike. If the sources do not
balance there is no solution, and the penalty is left carrying their sum.
"""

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
WEIGHTS = "penalty:"  # the input that holds the penalty's weights, if they are known already
NEARBY = (1.0, 1.0037, 1.0091)  # factors that change a value's rounding, and little else
ABOVE_ROUNDING = 8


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


def with_weights(problem: System, inputs: Inputs) -> Inputs:
    """Add the penalty's weights to the inputs, so that a solver finds them only once."""
    if WEIGHTS in inputs or not may_be_singular(problem).any():
        return inputs
    return inputs | {WEIGHTS: _weights(problem, jax.lax.stop_gradient(inputs))}


def without_weights(inputs: Inputs) -> Inputs:
    return {name: x for name, x in inputs.items() if name != WEIGHTS}


def penalty(problem: System, values: Values, inputs: Inputs) -> Scalar:
    if not may_be_singular(problem).any():
        return jnp.zeros((), values.dtype)
    weights = with_weights(problem, inputs)[WEIGHTS].astype(values.dtype)
    return jnp.sum(weights * _means(problem, values) ** 2) / 2


def centred(
    problem: System, values: Values, error: Scalar, inputs: Inputs
) -> tuple[Values, Bool[Array, ""]]:
    """Remove what is left of a solution's means, and say whether the sources fail to balance."""
    weights, means = with_weights(problem, inputs)[WEIGHTS], _means(problem, values)
    sources = problem.space.sums(abs(problem.outflow(0 * values, without_weights(inputs))))
    eps = jnp.finfo(means.dtype).eps
    allowed = jnp.maximum(10 * jnp.minimum(error, 0.01), max(MIN_IMBALANCE, eps**0.5))
    unbalanced = (abs(weights * means) > allowed * sources) & (sources > 0)
    return values - jnp.where(weights != 0, means, 0) * problem.space.free, unbalanced.any()


def _means(problem: System, values: Values) -> Float[Array, " field"]:
    volumes = problem.grid.volumes()
    return problem.space.sums(values * (volumes / volumes.sum())[..., None])


def _weights(problem: System, inputs: Inputs) -> Float[Array, " field"]:
    """Return the curvature of the longest wave, or 0 for a field that a constant affects."""
    shape, space, dtype = problem.grid.shape, problem.space, jnp.result_type(float)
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
    invariant = (moved <= max(shape) * jnp.finfo(dtype).eps * size).all(1)
    invariant &= may_be_singular(problem) & ~_anchored(problem, inputs, masks * space.free)
    curvatures = jax.vmap(space.sums)(of_wave * wave).diagonal()
    return jnp.where(invariant, 2 * len(shape) * curvatures, 0)


def _anchored(
    problem: System, inputs: Inputs, constants: Float[np.ndarray, "field *point field"]
) -> Bool[Array, " field"]:
    """Mark the fields for which a huge constant, of either sign, changes a net outflow.

    That reveals an anchor however weak it is, and at whatever level it begins to act. Rounding
    changes an outflow too, but not by the same amount for several nearby constants.
    """
    space, dtype = problem.space, jnp.result_type(float)
    levels = float(jnp.finfo(dtype).max) ** (1 / 3) * np.outer([1, -1], NEARBY)
    states = jnp.tensordot(levels, constants, 0).reshape(-1, *space.free.shape)
    states = jnp.concatenate([jnp.zeros_like(states[:1]), states])
    outflows = jax.vmap(lambda v: problem.outflow(v, inputs) * space.free)(states)
    count = len(space.names)
    # The axes are the sign, the nearby constant, the field, the point and the equation.
    changes = (outflows[1:] - outflows[0]).reshape(*levels.shape, count, -1, count)
    nets, scatter = changes.sum(3), jnp.ptp(changes, 1).sum(2) / changes.shape[3] ** 0.5
    rounding = jnp.ptp(nets, 1) + scatter + jnp.finfo(dtype).eps * space.sums(abs(outflows[0]))
    is_rounding = abs(nets[:, 0]) <= ABOVE_ROUNDING * rounding
    overflows = ~jnp.isfinite(nets).all(1)
    return (overflows | ~is_rounding).any((0, 2)) & jnp.isfinite(outflows[0]).all()
