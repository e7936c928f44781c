"""Newton's method for equations that have no energy, with gradients by implicit differentiation.

Each step is solved by GMRES, with multigrid on the symmetric part as its preconditioner. The error
is the size of the last step, or what rounding leaves of a nearly singular system if that is more.
Where the Jacobian is singular, as it may be at the start, a search along a line replaces the step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from pcdl.backend.fusion import zero_like_batch
from pcdl.grid.grid import Grid
from pcdl.grid.space import Operator, Values
from pcdl.problems.terms import Scalar, Traits
from pcdl.solvers import line_search, status
from pcdl.solvers.gmres import gmres, or_one
from pcdl.solvers.linear import MAX_STALLS, BlockMultigrid, ByField, failure_cause
from pcdl.solvers.newton import MAX_STEPS, tolerance_or_rounding
from pcdl.solvers.probing import probe_stencils
from pcdl.solvers.status import Iterate

FORCING = 1e-3  # the share of the preconditioned residual that a step's linear solve may leave
BASIS_VALUES, BASIS_RANGE = 2**24, (24, 200)  # GMRES's memory, and its vectors within that
MAX_HALVINGS = 20
SHORT = 1e-3  # of a step: if no more of it is of use, it says nothing of the distance to go
SEARCHES = 6  # equations that are still singular after so many steps are singular everywhere
ROUNDING = 8  # units in the last place, within which a value counts as exact
SINGULAR_ERROR = 0.02  # a solve that can get no nearer than this has failed for more than rounding


def find_root(
    residual: Operator, start: Values, grid: Grid, free: Any, tolerance: Any, max_iterations: Any
) -> Iterate:
    """Solve `residual(values) = 0` for the `free` values. The others stay those of `start`."""
    aim = tolerance_or_rounding(grid, tolerance, start)
    accepted = jnp.maximum(aim, jnp.finfo(start.dtype).eps ** 0.5)

    def equations(x: Values) -> Values:
        return jnp.where(free, residual(jnp.where(free, x, start)), x - start)

    def solve(function: Operator, guess: Values) -> tuple[Values, tuple]:
        values, *convergence = _newton(function, guess, grid, free, aim, max_iterations)
        return values, tuple(convergence)

    def solve_linear(operator: Operator, load: Values) -> Values:
        found = _newton(lambda x: operator(x) - load, 0 * load, grid, free, aim, max_iterations)
        return jnp.where(found.error <= accepted, found.values, jnp.nan)  # no flag can leave

    def solve_tangent(jacobian: Operator, load: Values) -> Values:
        def within(x: Values) -> Values:
            return jnp.where(free, jacobian(x), 0)

        free_load = jnp.where(free, load, 0)
        solved = lax.custom_linear_solve(within, free_load, solve_linear, solve_linear)
        return jnp.where(free, solved, load)

    values, convergence = lax.custom_root(equations, start, solve, solve_tangent, has_aux=True)
    return Iterate(values, *convergence)


class _Search(NamedTuple):
    found: Iterate
    steps: Scalar
    stalls: Scalar
    done: Bool[Array, ""]


def _newton(
    residual: Operator, start: Values, grid: Grid, free: Any, tolerance: Any, max_iterations: Any
) -> Iterate:
    eps = jnp.finfo(start.dtype).eps
    vectors = int(min(np.clip(BASIS_VALUES // start.size, *BASIS_RANGE), start.size))
    active, points = grid.active_mask[..., None], tuple(range(grid.ndim))

    def rms(x: Values) -> ByField:
        unit = or_one(abs(x).max(points))
        return unit * jnp.sqrt(jnp.mean((x / unit) ** 2, points, where=active))

    def sizes_of(x: Values) -> ByField:
        varying = jnp.where(active, x - x.mean(points, where=active), 0)
        return rms(varying) + ROUNDING * eps / jnp.maximum(tolerance, eps**0.5) * rms(x)

    def advance(state: _Search) -> _Search:
        values, before, count, _ = state.found
        load, jacobian = jax.linearize(residual, values)
        stencils = probe_stencils(grid, lambda x: jacobian(x) * free, values.dtype, definite=False)
        cycle = BlockMultigrid(grid, stencils, Traits())

        def precondition(x: Values) -> Values:
            return jnp.where(free, cycle(jnp.where(free, x, 0)), 0)

        # Each field is solved in its own units, or the largest would rule the norm.
        units = sizes_of(values) + rms(smoothed := precondition(load))
        units = jnp.where(units > 0, units, or_one(units.max()))

        def operator(x: Values) -> Values:
            return precondition(jacobian(x * units)) / units

        limits = vectors, max_iterations - count, FORCING
        step, left, iterations = gmres(operator, smoothed / units, *limits)
        step, sizes = step * units, sizes_of(values - step * units)
        # An unfinished linear solve may have missed far more than it found.
        change = jnp.where(left > FORCING, (rms(step) + rms(smoothed)) * left / FORCING, rms(step))
        error = jnp.where(change == 0, 0, change / sizes).max()
        size = rms(smoothed / units).sum()

        def is_better(length: Scalar) -> Array:
            """Accept a step that lowers the residual, or is too small for that to show."""
            after = rms(precondition(residual(values - length * step)) / units).sum()
            return (error < eps**0.25) | (after < (1 - length / 100) * size)

        length = line_search.halve_until(is_better, values.dtype, MAX_HALVINGS)
        moved = values - jnp.where(length > 0, length * step, 0)
        # A singular Jacobian gives no step at all, or one that is far too long.
        no_step = left > 0.99
        too_long = (length < SHORT) | (size < SHORT * rms(step / units).sum())
        lost = (no_step | too_long) & (error > jnp.maximum(tolerance, SINGULAR_ERROR))
        lost &= state.steps < SEARCHES
        direction = jnp.where(no_step, smoothed, step)
        jump = line_search.balance(residual, values, load, direction, lost)
        moved = jnp.where(jump.any(), values + jump, moved)

        travelled = (moved - start) / units
        floor = eps * jnp.nan_to_num(rms(travelled).sum() / rms(operator(travelled)).sum())
        floor = jnp.where(jump.any(), 0, floor)  # which was that of the Jacobian left behind
        slow = (length == 0) | no_step | (~(error < before / 2) & (error < SINGULAR_ERROR))
        stalls, count = state.stalls + slow, count + iterations
        exhausted = (count >= max_iterations) | (state.steps >= MAX_STEPS)
        stuck = (stalls >= MAX_STALLS) | jnp.isnan(error) | (floor > SINGULAR_ERROR)
        done = (error <= tolerance) | exhausted | stuck
        error = jnp.maximum(error, floor)
        singular = stuck & (error > SINGULAR_ERROR) & ~exhausted
        cause = jnp.where(singular, status.SINGULAR, failure_cause(error, exhausted))
        cause = jnp.where(jnp.isfinite(load).all(), cause, status.NOT_FINITE)
        found = Iterate(moved, error.astype(start.dtype), count, cause.astype(start.dtype))
        return _Search(found, state.steps + 1, stalls, done)

    zero = zero_like_batch(residual(start))
    first = _Search(Iterate(zero + start, zero + jnp.inf, zero, zero), zero, zero, zero > 0)
    return lax.while_loop(lambda state: ~state.done, advance, first).found
