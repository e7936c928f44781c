"""A posteriori error indicators of a prediction, from which its variance is built.

A flow's own variance reflects beta, not how wrong the prediction is. Derivatives of the energy at a
steady prediction do. They give three estimates of the error, each of which grows with it on any
input, so weights fitted on familiar inputs carry over to unfamiliar ones. Each estimate is squared
and blurred over several of its own correlation lengths: that keeps its local size and drops its
phase, which leaves errors that are close to normal in units of the result.
"""

from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pcdl.arrays.stacks import Inputs, each
from pcdl.grid.geometry import repeat_ends
from pcdl.grid.grid import Field
from pcdl.grid.poisson import transform
from pcdl.grid.space import Values
from pcdl.problems.rescaling import field_weights
from pcdl.problems.semidiscrete import History, Semidiscrete
from pcdl.problems.system import System
from pcdl.problems.terms import Fields, Scalar
from pcdl.solvers.linear import solve_hessian
from pcdl.surrogate import errors_in_time

ITERATIONS = 6  # of conjugate gradients
FINE_ITERATIONS = 10  # on a finer grid the Newton step is most of the error, so it must converge
CORRELATION_LENGTHS = (4.5, 1.1)  # of the wide blur, and of the near one
TIME_WIDTH = 1.5  # of the blur of a transient error, in cells and in times
TINY = 1e-30

# A predictive variance is a weighted sum of these error indicators.
COMPONENTS = (
    "model",  # the model's own variance
    "residual",  # the distance to the discrete solution
    "coefficient",  # the response to the detail of K that the stencil misses
    "curvature",  # the field's second differences, which averaging onto points smears
    "near_residual",  # these two are blurred less, and so follow the peaks of a field
    "near_coefficient",
)


class Indicators(NamedTuple):
    """A posteriori error indicators of one prediction, which need no labels."""

    components: dict[str, Float[Any, "component *point"]]  # by output
    residual: Scalar  # the estimated size of the whole error
    diagnostics: dict[str, Any]  # further results for the user
    estimates: dict[str, Float[Any, "2 *point"]]  # of a steady problem's error, with its sign


class Estimates(NamedTuple):
    errors: dict[str, Float[Array, "2 *point"]]  # of each field: residual, coefficient
    curvatures: dict[str, Field]  # squared and blurred, of the fields that averaging smears
    squared_norm: Scalar


def error_indicators(
    problem: System, values: Values, mean: Fields, variance: Fields, inputs: Inputs
) -> Indicators:
    """Estimate the error of the predicted `values`, whose outputs are `mean`."""
    if problem.time_shape:
        return _in_time(problem, values, variance, inputs)
    estimate = _on_finer_grid if problem.traits.refined else _on_own_grid
    errors, curvatures, squared_norm = estimate(problem, values, mean, inputs)

    def blurred(name: str, lengths: float) -> Array:
        squares = errors[name] ** 2
        if mean[name].shape != problem.grid.shape:  # one number for each well: all are neighbours
            return (squares + jnp.mean(squares, -1, keepdims=True)) / 2
        widths = lengths * jax.vmap(_correlation_length)(errors[name])
        return jax.vmap(blur, (0, 0, None))(squares, widths, _envelope(problem, name))

    def components(name: str) -> Array:
        wide, near = (blurred(name, lengths) for lengths in CORRELATION_LENGTHS)
        return jnp.stack([variance[name], *wide, curvatures.get(name, 0 * mean[name]), *near])

    size = jnp.sqrt(jnp.abs(squared_norm))
    return Indicators({name: components(name) for name in mean}, size, {}, errors)


def _in_time(problem: System, history: History, variance: Fields, inputs: Inputs) -> Indicators:
    """Blur the change in each output that removing the estimated error would make."""
    error, diagnostics = 0 * history, {}
    if problem.energy is not None:
        ode, times = Semidiscrete(problem, inputs), problem.coordinates["times"]
        error = errors_in_time.estimated_error(ode, history)
        diagnostics = {"mass_balance_error": errors_in_time.mass_balance_error(ode, history, times)}
    ours, better = problem.outputs(history, inputs), problem.outputs(history - error, inputs)

    def components(name: str) -> Array:
        squares = (ours[name] - better[name]) ** 2
        near, far = (blur(squares, n * TIME_WIDTH, jnp.ones_like(squares)) for n in (1, 3))
        typical = squares.mean(tuple(range(1, squares.ndim)), keepdims=True)
        return jnp.stack(jnp.broadcast_arrays(variance[name], near, far, typical))

    size = jnp.sqrt(jnp.mean(error**2))
    return Indicators({name: components(name) for name in ours}, size, diagnostics, {})


def _on_own_grid(problem: System, values: Values, mean: Fields, inputs: Inputs) -> Estimates:
    if problem.energy is None:
        loads = steps = jnp.zeros((2, *values.shape))
    else:
        k = problem.traits.coefficient(inputs)
        detail = each(lambda x: _unresolved(x) if x is k else 0 * x, inputs)
        loads = jnp.stack(jax.jvp(lambda x: problem.residual(values, x), (inputs,), (detail,)))
        if problem.traits.penalised:  # too ill-conditioned for a few iterations, or a saddle
            steps = jax.vmap(problem.space.solve)(loads)
        else:
            steps = jax.vmap(lambda x: solve_hessian(problem, values, inputs, x, ITERATIONS))(loads)
    errors = jax.vmap(jax.linearize(lambda v: problem.outputs(v, inputs), values)[1])(steps)
    curvatures = {
        name: blur(_squared_second_differences(x), 1.0, _envelope(problem, name))
        for name, x in mean.items()
        if x.shape == problem.grid.shape
    }
    step = problem.space.solve(loads[0]) if problem.traits.has_rate else steps[0]  # for a true norm
    return Estimates(errors, curvatures, jnp.vdot(step, loads[0] * abs(field_weights(problem))))


def _on_finer_grid(problem: System, values: Values, mean: Fields, inputs: Inputs) -> Estimates:
    """Take the finer grid's own error to follow its difference from the coarse grid's fields."""
    stencil, load = problem.reference, problem.residual(values, inputs)
    # The stencil's Hessian is near the finer grid's, and far cheaper.
    step = solve_hessian(stencil, values, inputs, load / problem.weight, FINE_ITERATIONS)
    fine, coarse = (p.outputs(values - step, inputs) for p in (problem, stencil))
    errors = {
        name: jnp.stack([x - fine[name], coarse[name] - fine[name]]) for name, x in mean.items()
    }
    return Estimates(errors, {}, jnp.vdot(step, load))  # it is read at the points, not averaged


def _envelope(problem: System, name: str) -> Field:
    """Return a field that, like errors, fades towards a Dirichlet boundary."""
    grid, poissons = problem.grid, {p.name: p for p in problem.space.poissons}
    volumes: Any = grid.volumes()
    return jnp.abs(poissons[name].solve(volumes) if name in poissons else 1.0 * grid.active_mask)


def _squared_second_differences(field: Field) -> Field:
    axes = [axis for axis in range(-field.ndim, 0) if field.shape[axis] > 2]
    return sum((repeat_ends(jnp.diff(field, 2, a), a) ** 2 for a in axes), 0 * field)


def _unresolved(k: Field) -> Field:
    """Return the K that the stencil sees less that of a linear interpolant, to leading order."""
    axes = [axis for axis in range(k.ndim) if k.shape[axis] > 1]
    gradient: Any = jnp.gradient
    twist = sum(gradient(gradient(k, axis=b), axis=a) for a, b in combinations(axes, 2))
    steepness = sum(gradient(jnp.log(k), axis=axis) ** 2 for axis in axes)
    return (twist - k * steepness / 2) / 12


def _correlation_length(field: Field) -> Float[Array, ""]:
    """Estimate the correlation length of a field, in grid spacings."""
    differences = sum(jnp.sum(jnp.diff(field, axis=axis) ** 2) for axis in range(field.ndim))
    return jnp.sqrt((jnp.sum(field**2) + TINY) / (differences + TINY))


def blur(squares: Field, width: Float[Array, ""] | float, shape: Field) -> Field:
    """Scale `shape` to the same Gaussian average as `squares` around each point."""
    offsets = (np.subtract.outer(np.arange(n), np.arange(n)) for n in squares.shape)
    kernels = dict(enumerate((jnp.exp(-((x / width) ** 2) / 2) for x in offsets), -squares.ndim))
    blurred, weights = transform(jnp.stack([squares, shape]), kernels)
    return shape * blurred / (weights + TINY)
