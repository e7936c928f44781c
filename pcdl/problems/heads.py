"""What a network needs of a problem: further inputs, and a head that builds in what is known."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from pcdl.arrays.stacks import LONE_K, Inputs
from pcdl.backend import devices
from pcdl.grid.grid import Field
from pcdl.grid.space import Values
from pcdl.problems.rescaling import field_weights
from pcdl.problems.semidiscrete import History, Semidiscrete
from pcdl.problems.steady import Problem, squared_residual
from pcdl.problems.system import System
from pcdl.problems.terms import Scalar

MARGIN = 0.02  # of the range, by which a network can pass the limits, so that it can reach them


def constrain(problem: System, output: Values, inputs: Inputs) -> Values:
    """Turn a network's output into unknowns that satisfy the Dirichlet conditions.

    A steady output is added to the solution for a uniform K. The energy is then minimised along
    each well's own field in that medium. That sets the pressure around the well, and makes the
    error of its rate a product of two errors.
    """
    if not isinstance(problem, Problem):
        return _constrain_in_time(problem, output, inputs)
    medium = problem.uniform_medium
    start = problem.space.lift(inputs) if medium.solution is None else medium.solution[..., None]
    values = start + jnp.where(problem.space.free, output, 0)
    if medium.modes is None:
        return values
    modes = jnp.asarray(medium.modes[..., None], values.dtype)
    residual, hessian = jax.linearize(lambda v: problem.residual(v, inputs), values)
    with jax.default_matmul_precision("highest"):
        flat = modes.reshape(len(modes), -1)
        gram = flat @ jax.vmap(hessian)(modes).reshape(flat.shape).T
        return values - jnp.tensordot(jnp.linalg.solve(gram, flat @ residual.ravel()), modes, 1)


def _constrain_in_time(problem: Any, output: History, inputs: Inputs) -> History:
    ode = Semidiscrete(problem, inputs)
    values = ode.start + output
    if problem.limits is not None:
        low, high = map(ode.unit.nondimensionalise, problem.limits)
        values = low + (high - low) * ((1 + 2 * MARGIN) * jax.nn.sigmoid(4 * output) - MARGIN)
    return jnp.where(problem.space.free, values, ode.start)


def extra_features(problem: System, inputs: Inputs) -> list[Any]:
    """Return the fields that a network should see besides the inputs and the coordinates.

    Given wells or inactive cells, they are the solution for a uniform K and the mask. In time, they
    are the inputs that `prepare` adds.
    """
    grid = problem.grid
    if isinstance(problem, Problem):
        solution = problem.uniform_medium.solution
        return [] if solution is None else [solution.copy(), 1.0 * grid.active_mask]
    prepared, features = Semidiscrete(problem, inputs).inputs, []
    given = {"K" if name == LONE_K else name for name in inputs} | set(inputs)
    for name in sorted(set(prepared) - given):
        x = jnp.arcsinh(prepared[name] / problem.units.scales.derived.get(name, 1.0))
        # Of values on faces, each point takes the one before it.
        features.append(x[tuple(map(slice, grid.shape))] if x.ndim else x + 0 * grid.x)
    return features


@functools.lru_cache(maxsize=8)
def prescribed(problem: System) -> dict[str, Bool[np.ndarray, "*point"]]:
    """Mark the points of each output that a boundary condition sets, whatever the unknowns are."""

    def outputs(values: Values, inputs: Inputs) -> dict[str, Field]:
        return problem.outputs(constrain(problem, values, inputs), inputs)

    values = np.random.default_rng(0).normal(0, 0.1, (2, *problem.values_shape))
    example = problem.units.typical_inputs(problem.input_shapes)
    pairs = devices.jit(jax.vmap(outputs, (0, None)), optimise=False)(values, example)
    return {name: np.equal(*np.asarray(pair)) for name, pair in pairs.items()}


def gradient_weights(problem: System) -> Float[np.ndarray, " field"]:
    """Return the factor that training puts on the gradient of the loss in each field."""
    if problem.traits.has_rate and not problem.time_shape:  # the loss has the weights already
        return np.ones(len(problem.space.names))
    return field_weights(problem)


def residual_norm(problem: System, values: Values, inputs: Inputs) -> Scalar:
    """Return the size of the residual, in a norm that follows the error."""
    if problem.time_shape:
        return jnp.sqrt(2 * problem.total(values, inputs))
    if problem.traits.penalised:
        return jnp.linalg.norm(jax.grad(problem.total)(values, inputs))
    return jnp.sqrt(jnp.abs(squared_residual(problem, values, inputs)))
