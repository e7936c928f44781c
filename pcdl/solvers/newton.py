"""Newton's method for the minimum of an energy, with gradients by implicit differentiation."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from pcdl.arrays.stacks import Inputs
from pcdl.backend.fusion import zero_like_batch
from pcdl.grid.grid import Grid
from pcdl.grid.space import Values
from pcdl.problems.system import System
from pcdl.problems.terms import Scalar
from pcdl.solvers import line_search, status
from pcdl.solvers.conjugate_gradients import conjugate_gradients
from pcdl.solvers.gmres import or_one
from pcdl.solvers.linear import MAX_STALLS, Linearisation, failure_cause
from pcdl.solvers.status import Iterate

MAX_ITERATIONS = 2000  # of conjugate gradients, over all steps
MAX_STEPS = 100
FORCING = 1e-3  # the share of a Newton step's energy that its linear solve may leave
CURVATURE_ITERATIONS = 100
# A gradient may be far smaller than the product of the two solutions' norms, which bounds its
# error.
GRADIENT_MARGIN = 0.1


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def minimise(
    system: System, inputs: Inputs, start: Values, tolerance: Any, max_iterations: Any
) -> Iterate:
    """Minimise the energy for one dimensionless input; with no `tolerance`, to rounding."""
    tolerance = tolerance_or_rounding(system.grid, tolerance, start)
    if not system.traits.quadratic:
        return _newton(system, inputs, start, tolerance, max_iterations)
    linear = Linearisation(system, start, inputs)
    residual = functools.partial(system.residual, inputs=inputs)
    return linear.solve(residual, start, linear.energies, tolerance, max_iterations)


@minimise.defjvp
def _implicit_jvp(system: System, primals: tuple, tangents: tuple) -> tuple[Iterate, Iterate]:
    """The residual stays zero as the inputs move, so the minimum moves by one linear solve."""
    (inputs, start, tolerance, max_iterations), space = primals, system.space
    eps = jnp.finfo(jnp.result_type(float)).eps
    accepted = jnp.maximum(eps**0.5, 0 if tolerance is None else tolerance)
    tight = None if tolerance is None else GRADIENT_MARGIN * tolerance
    found = minimise(system, inputs, start, tight, max_iterations)

    def imposed(inputs: Inputs) -> tuple[Values, Values]:
        values = space.impose(found.values, inputs)
        return values, system.residual(values, inputs)

    def hessian(direction: Values) -> Values:
        direction = jnp.where(space.free, direction, 0)
        return jax.jvp(lambda v: system.residual(v, inputs), (found.values,), (direction,))[1]

    def solve(_: Any, load: Values) -> Values:
        linear = Linearisation(system, *lax.stop_gradient((found.values, inputs)))
        unit = or_one(abs(load).max())
        load = jnp.where(space.free, load / unit, 0)

        def sizes(x: Values, unit: Scalar) -> Array:
            edges = linear.energies(x, unit, linear.grid.homogeneous)
            whole = jnp.maximum(edges, space.sums(x / unit * (load / unit)))
            return whole + linear.rounding_energies(x / unit) if len(space.names) > 1 else whole

        aim = tolerance_or_rounding(system.grid, tight, load)
        limits = aim, jnp.maximum(max_iterations, found.iterations)
        x, error, *_ = linear.solve(lambda x: linear.hessian(x) - load, 0 * load, sizes, *limits)
        # No flag can leave a backward pass, so a failure that `converged` would hide gives NaN.
        return jnp.where((error <= accepted) | ~(found.error <= accepted), unit * x, jnp.nan)

    _, (on_boundary, load) = jax.jvp(imposed, (inputs,), (tangents[0],))
    moved = on_boundary - lax.custom_linear_solve(hessian, load, solve, symmetric=True)
    return found, Iterate(moved, *map(jnp.zeros_like, found[1:]))


def tolerance_or_rounding(grid: Grid, given: Any, like: Array) -> Any:
    eps = jnp.finfo(like.dtype).eps
    return min(4 * max(grid.shape) * eps, eps**0.5) if given is None else given


class _State(NamedTuple):
    found: Iterate
    residual: Values
    size: Scalar  # of the smallest field, in the energy norm
    safety: Scalar  # by which the linear solves aim lower than they seem to need to
    steps: Scalar
    stalls: Scalar
    stationary: Bool[Array, ""]
    done: Bool[Array, ""]


def _newton(
    system: System, inputs: Inputs, start: Values, tolerance: Any, max_iterations: Any
) -> Iterate:
    """Descend to a stationary point and, unless the energy is convex, away from any saddle."""
    space, convex, eps = system.space, system.traits.convex, jnp.finfo(start.dtype).eps
    # An inner `jit` is traced once, however often it is called.
    loss = jax.jit(lambda values: system.total(values, inputs))
    gradient = jax.jit(lambda values: system.residual(values, inputs))

    def advance(state: _State) -> _State:
        (values, before, count, _), residual = state.found, state.residual
        linear = Linearisation(system, values, inputs)
        # At a stationary point, a solve for a random load meets any negative curvature there is.
        probing = state.stationary & (not convex)
        noise = 1 + np.random.default_rng(0).normal(size=values.shape)
        probe = jnp.asarray(noise * space.free, values.dtype) * linear.diagonal**0.5
        load = jnp.where(probing, probe, residual)
        unit = linear.unit(load)

        def target(energy: Scalar) -> Scalar:
            # Dirichlet values drive the energy down from the start's, and sources drive it up.
            wanted = tolerance**2 * jnp.abs((state.size / unit) ** 2 - energy)
            wanted = jnp.maximum(wanted, FORCING * energy) / state.safety
            return jnp.where(probing, FORCING / values.size * energy, wanted)

        limit = jnp.where(probing, CURVATURE_ITERATIONS, max_iterations - count)
        step = conjugate_gradients(linear.hessian, linear.precondition, load / unit, limit, target)
        change = unit * step.solution
        length = line_search.backtrack(loss, values, -change, residual, ~probing)
        moved = values - jnp.where(length > 0, length * change, 0)
        escapes = probing & ~step.convex
        if not convex:
            moved = line_search.nearest_minimum(loss, moved, step.direction, escapes)
            escapes &= (moved != values).any()

        residual = gradient(moved)
        sizes = linear.energies(moved, unit) + linear.offset_energies((moved - start) / unit)
        sizes += linear.rounding_energies((abs(start) + space.ranges(moved)) / unit)
        error = linear.relative_error(residual / unit, step.error, sizes)
        error = jnp.where(probing, jnp.where(escapes, jnp.inf, before), error)
        slow = ~(error < before / 2) & ~probing
        stalls = jnp.where(escapes, 0, state.stalls + (slow & ((length == 0) | (error < eps**0.5))))
        count += jnp.where(probing, 0, step.iterations)
        exhausted = (count >= max_iterations) | (state.steps >= MAX_STEPS)
        stationary = (error <= tolerance) | ((stalls >= MAX_STALLS) & (error < eps**0.25))
        failed = ~stationary & (exhausted | (stalls >= MAX_STALLS) | jnp.isnan(error))
        # Along a direction with no curvature, a step grows without limit.
        flat = step.energy < 10 * eps * jnp.vdot(step.solution, linear.diagonal * step.solution)
        unbounded = (flat | ~step.convex | (length == 0)) & ~stationary & (not convex)
        finite = jnp.isfinite(state.residual).all()
        cause = jnp.where(
            finite & unbounded,
            status.NO_MINIMUM,
            failure_cause(jnp.where(finite, error, jnp.nan), exhausted),
        )
        return _State(
            Iterate(moved, error.astype(start.dtype), count, cause.astype(start.dtype)),
            residual,
            jnp.where(probing, 0, unit * sizes.min() ** 0.5),
            jnp.where(slow & (length == 1), jnp.minimum(10 * state.safety, 1 / eps), state.safety),
            state.steps + 1,
            stalls,
            stationary,
            failed | (stationary & (probing | convex)),
        )

    residual = gradient(start)
    zero = zero_like_batch(residual)
    found, no = Iterate(zero + start, zero + jnp.inf, zero, zero), zero > 0
    first = _State(found, residual, zero, zero + 1, zero, zero, no, no)
    return lax.while_loop(lambda state: ~state.done, advance, first).found
