"""Time integration by the Rosenbrock method RODAS3 of Sandu et al. (1997).

The method is L-stable and of third order, and an embedded second-order answer controls each step.
Its linear systems go to BiCGSTAB, preconditioned by multigrid. Derivatives are those of the steps
that were taken.

An L-stable method damps a mode that grows much within one step, and its error estimate with it. So
the steps are also kept shorter than the fastest growth's e-folding time.

The method is stiffly accurate, so it also serves fields that have no storage. Their algebraic
equations are solved first, at the start and after each jump.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import bicgstab
from jaxtyping import Float, Int

from pcdl.arrays.stacks import Inputs
from pcdl.backend.fusion import any_in_batch, zero_like_batch
from pcdl.grid.space import Operator, Values
from pcdl.problems.semidiscrete import Semidiscrete
from pcdl.problems.terms import Scalar, Traits
from pcdl.solvers import status
from pcdl.solvers.gmres import gmres
from pcdl.solvers.linear import BlockMultigrid, ByField
from pcdl.solvers.newton import MAX_ITERATIONS
from pcdl.solvers.probing import probe_stencils
from pcdl.solvers.roots import find_root
from pcdl.solvers.status import Iterate

MAX_REPLAYED = 1000  # steps that a derivative can follow, besides one for each output time
MAX_GROWTH = 1.0  # the most e-foldings of any mode in one step
JUMP = 4.0  # where the storage grows this much in a step, the whole change counts as an error
LINEAR_ITERATIONS = 30
GAMMA = 0.5
# For each stage, the weights of the earlier stages in its state and in its load.
STATES = np.array([[0, 0, 0, 0], [0, 0, 0, 0], [2, 0, 0, 0], [2, 0, 1, 0]])
LOADS = np.array([[0, 0, 0, 0], [4, 0, 0, 0], [1, -1, 0, 0], [1, -1, -8 / 3, 0]])
RESULT = np.array([2, 0, 1, 1])
# For each stage, whether it is at the step's end, and the weight of the derivative in time.
LATE, DRIFTS = np.array([0, 0, 1, 1]), np.array([0.5, 1.5, 0, 0])


class Steps(NamedTuple):
    ends: Float[Array, " step"]  # zero after the last
    arrivals: Int[Array, " time"]  # the step that ends on each of the times


class _Progress(NamedTuple):
    found: Iterate
    steps: Steps
    state: Values
    time: Scalar
    length: Scalar  # of the next step
    taken: Int[Array, ""]  # steps
    reached: Int[Array, ""]  # output times


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def integrate(
    make_ode: Callable[[Inputs], Semidiscrete], inputs: Inputs, tolerance: Any, max_steps: Any
) -> Iterate:
    """Return the state at each of the times, for one input."""
    return _adaptive(make_ode(inputs), tolerance, max_steps)[0]


@integrate.defjvp
def _replayed_jvp(
    make_ode: Callable[[Inputs], Semidiscrete], primals: tuple, tangents: tuple
) -> tuple:
    inputs, tolerance, max_steps = primals
    frozen = make_ode(lax.stop_gradient(inputs))
    found, steps = _adaptive(frozen, tolerance, max_steps)

    def replay(inputs: Inputs) -> Array:
        ode = make_ode(inputs)

        @jax.checkpoint
        def advance(state: Values, span: tuple[Scalar, Scalar]) -> tuple[Values, Values]:
            def stepped() -> Values:
                begin, end = jnp.where(taken, span[0], 0), jnp.where(taken, span[1], steps.ends[0])
                first = _consistent(ode, state, begin, tolerance)
                return jnp.where(taken, _step(ode, frozen, first, begin, end, tolerance)[0], state)

            taken = span[1] > 0
            return (state := lax.cond(any_in_batch(taken), stepped, lambda: state)), state

        spans = jnp.pad(steps.ends[:-1], (1, 0)), steps.ends
        states = lax.scan(advance, ode.start, spans)[1][steps.arrivals]
        return states * jnp.where(steps.arrivals[-1] < len(steps.ends), 1, jnp.nan)

    moved = jax.jvp(replay, (inputs,), (tangents[0],))[1]
    return found, Iterate(moved, *map(jnp.zeros_like, found[1:]))


def _adaptive(ode: Semidiscrete, tolerance: Any, max_steps: Any) -> tuple[Iterate, Steps]:
    times, start = jnp.asarray(ode.times.copy()), ode.start  # a copy: see `backend.precision`
    eps, last = jnp.finfo(start.dtype).eps, len(times)

    def attempt(carry: _Progress) -> _Progress:
        (values, worst, tries, _), steps, state, time, length, taken, reached = carry
        arrives = time + 1.1 * length >= times[reached]
        used = (end := jnp.where(arrives, times[reached], time + length)) - time
        solvable = jnp.isfinite(state := _consistent(ode, state, time, tolerance)).all()
        following, errors, resolved = _step(ode, ode, state, time, end, tolerance, True)
        # A field's error counts against its change from the start, as of the first output time.
        change = _change(ode, following, time) * jnp.maximum(1, times[0] / end) ** 0.25
        errors /= change + 10 * eps / tolerance * _rms(following) + jnp.finfo(start.dtype).tiny
        finite = jnp.isfinite(errors.max())
        error = jnp.where(finite, errors.max(), jnp.inf)
        good = (error <= tolerance) & resolved
        factor = jnp.clip(0.9 * (tolerance / error) ** (1 / 3), 0.1, jnp.where(resolved, 6, 0.25))
        cause = jnp.where(finite, status.BLOW_UP, status.NOT_FINITE)
        found = Iterate(
            values.at[reached].set(jnp.where(good & arrives, following, jnp.nan)),
            jnp.where(good, jnp.maximum(worst, error), worst),
            tries + 1,
            jnp.where(solvable | (not ode.algebraic), cause, status.SINGULAR).astype(start.dtype),
        )
        return _Progress(
            found,
            Steps(steps.ends.at[taken].set(end * good), steps.arrivals.at[reached].set(taken)),
            jnp.where(good, following, state),
            jnp.where(good, end, time),
            jnp.where(good & arrives, jnp.maximum(used * factor, length), used * factor),
            taken + good,
            reached + (good & arrives),
        )

    def advancing(carry: _Progress) -> Array:
        return carry.length > 2 * eps * carry.time + jnp.finfo(start.dtype).tiny ** 0.5 * times[0]

    def going(carry: _Progress) -> Array:
        within_limit = carry.found.iterations - carry.reached < max_steps
        return (carry.reached < last) & within_limit & advancing(carry)

    zero = zero_like_batch(ode.outflow(start, times[0]) + ode.masses(start, times[0]))
    none = zero.astype(jnp.int32)
    blank = Iterate(zero + jnp.full((last, *start.shape), jnp.nan), zero, zero, zero)
    steps = Steps(zero + jnp.zeros(MAX_REPLAYED + last), none + jnp.zeros(last, jnp.int32))
    first = _Progress(blank, steps, zero + start, zero, zero + times[0] / 100, none, none)
    end = lax.while_loop(going, attempt, first)
    error = jnp.where(end.reached == last, end.found.error, jnp.inf)
    cause = jnp.where(advancing(end), status.ITERATION_LIMIT, end.found.cause)
    return end.found._replace(error=error, cause=cause), end.steps


def _consistent(ode: Semidiscrete, state: Values, time: Scalar, tolerance: Any) -> Values:
    """Solve the algebraic equations, if they begin or have jumped at this time. Failure is NaN."""
    if not ode.algebraic:
        return state
    now = jnp.nextafter(time, jnp.inf)
    fresh = (time == np.array([0, *ode.breaks])).any()
    unknown = fresh & ode.space.free & (lax.stop_gradient(ode.masses(state, now)) == 0)

    def solved() -> Values:
        arguments = state, ode.space.grid, unknown, tolerance / 10, MAX_ITERATIONS
        found = find_root(lambda x: ode.outflow(x, now), *arguments)
        return found.values * jnp.where(found.error <= tolerance, 1, jnp.nan)

    return lax.cond(any_in_batch(unknown), solved, lambda: state)


def _change(ode: Semidiscrete, state: Values, time: Scalar) -> ByField:
    """Return each field's change from the start or, where it has no storage, its variation."""
    points = tuple(range(state.ndim - 1))
    mean = state.mean(points, where=ode.space.grid.active_mask[..., None])
    stored = ode.masses(state, jnp.nextafter(time, jnp.inf)) > 0 if ode.algebraic else True
    return _rms((state - jnp.where(stored, ode.start, mean)) * ode.space.free)


def _step(
    ode: Semidiscrete,
    frozen: Semidiscrete,
    state: Values,
    begin: Scalar,
    end: Scalar,
    tolerance: Any,
    check_growth: bool = False,
) -> tuple[Values, ByField, Array]:
    """Take one step, estimate each field's error, and say whether the step resolves all growth.

    `frozen` is `ode` with no gradients.
    """
    free, grid, length, fixed = (
        ode.space.free,
        ode.space.grid,
        end - begin,
        lax.stop_gradient(state),
    )
    early, late = jnp.nextafter(begin, end), jnp.nextafter(end, begin)  # within any jumps
    masses, fixed_masses = ode.masses(state, early), frozen.masses(fixed, early)
    stored = fixed_masses > 0

    def outflow(of: Semidiscrete, held: Values, x: Values, time: Scalar) -> Values:
        """Return the outflow that gives the same du/dt with the masses `held` as they began."""
        return of.outflow(x, time) * (
            jnp.where(stored, held, 1) / jnp.where(stored, of.masses(x, time), 1)
        )

    jacobian = jax.linearize(lambda x: outflow(ode, masses, x, early), state)[1]
    fixed_jacobian = jax.linearize(lambda x: outflow(frozen, fixed_masses, x, early), fixed)[1]
    drift = jax.jvp(lambda time: outflow(ode, masses, state, time), (early,), (length,))[1]
    weight, fixed_weight = (x / (GAMMA * length) for x in (masses, fixed_masses))
    stencils = probe_stencils(grid, lambda x: fixed_weight * x + fixed_jacobian(x), state.dtype)
    precondition, change = BlockMultigrid(grid, stencils, Traits()), _change(frozen, fixed, begin)
    if ode.algebraic:  # such an equation's residual stands for an error far beyond its own point
        diagonal = precondition.by_field(lambda c, _: c.levels[0].stencil.diagonal(), state)
        scale = jnp.where(diagonal > 0, diagonal / max(grid.shape), 1)
        weight, fixed_weight = (jnp.where(stored, x, scale) for x in (weight, fixed_weight))

    def operator(x: Values) -> Values:  # in the units of the state, so that nothing underflows
        return jnp.where(free, stored * x + jacobian(jnp.where(free, x, 0)) / weight, x)

    def stage(earlier: Array, rows: tuple) -> tuple[Array, ByField]:
        number, is_late, drifting, *weights = rows
        shift, carried = (jnp.tensordot(w, earlier, 1, precision="highest") for w in weights)
        lost = outflow(ode, masses, state + shift, jnp.where(is_late, late, early))
        load = GAMMA * stored * carried - (lost + drifting * drift) / weight
        load = jnp.where(free, jnp.where(number < len(RESULT), load, suspect * probe * stored), 0)
        # Each field is solved in its own units, or the largest would rule BiCGSTAB's norm.
        sizes = change + _rms(load)
        if len(sizes) > 1:  # a field that is at rest, or algebraic, moves as the others drive it
            driven = _rms(operator(load))
            sizes = sizes + driven if ode.algebraic else jnp.where(sizes > 0, sizes, driven)
        sizes = jnp.where(sizes > 0, sizes, 1)
        found = (_by_gmres if ode.algebraic else _by_bicgstab)(
            lambda x: operator(x * sizes) / sizes,
            lambda x: precondition(x * fixed_weight),
            load / sizes,
            jnp.maximum(tolerance / 10, 10 * jnp.finfo(load.dtype).eps),
        )
        return earlier.at[number].set(found * sizes), _rms(load - operator(found * sizes))

    # Diffusion may hold a growing reaction in check. For one field, a further solve can tell: the
    # response to a uniform load is positive and small only if no mode grows fast.
    probed = check_growth and len(ode.space.names) == 1
    suspect = (
        check_growth
        and length * _growth_rate(free & stored, fixed_masses, fixed_jacobian) > MAX_GROWTH
    )
    probe, count = jnp.where(change > 0, change, 1), len(RESULT) + probed
    tables = (np.pad(x, (0, int(probed))) for x in (LATE, DRIFTS, STATES, LOADS))
    rows = np.arange(count), *(jnp.asarray(x, state.dtype) for x in tables)
    stages, unsolved = lax.scan(stage, 0 * jnp.stack([state] * count), rows)
    step = sum(int(share) * stages[i] for i, share in enumerate(RESULT))
    errors = jnp.maximum(_rms(stages[len(RESULT) - 1]), unsolved[: len(RESULT)].max(0))
    # The stages can pass over a jump up in storage, as where a head falls below an aquifer's top.
    jumped = stored & (frozen.masses(lax.stop_gradient(state + step), early) > JUMP * fixed_masses)
    errors = jnp.maximum(errors, _rms(step * jumped))
    response = jnp.where(free & stored, stages[-1] / probe, 1)
    damped = (
        probed & (response > 0).all() & (response < 4).all() & (unsolved[-1] < probe / 10).all()
    )
    return state + step, errors, jnp.logical_not(suspect) | damped


def _by_bicgstab(operator: Operator, precondition: Operator, load: Values, rtol: Any) -> Values:
    return bicgstab(operator, load, tol=rtol, maxiter=LINEAR_ITERATIONS, M=precondition)[0]


def _by_gmres(operator: Operator, precondition: Operator, load: Values, rtol: Any) -> Values:
    """Solve where BiCGSTAB breaks down, as it does if one field drives an algebraic one."""

    def solve(operator: Operator, load: Values) -> Values:
        limits = LINEAR_ITERATIONS, LINEAR_ITERATIONS, rtol
        return precondition(gmres(lambda x: operator(precondition(x)), load, *limits)[0])

    return lax.custom_linear_solve(operator, load, solve, solve)


def _growth_rate(free: Array, masses: Values, jacobian: Callable[[Values], Values]) -> Scalar:
    """Estimate the fastest rate of growth, from the reactions among the fields at each point.

    Advection and diffusion cancel from the Jacobian's row sums or, in conservative form, from its
    column sums. What is left is a small matrix at each point.
    """
    uniform = jnp.asarray([free * mask for mask in np.eye(free.shape[-1])], masses.dtype)
    transposed = jax.linear_transpose(jacobian, uniform[0])
    rows = jnp.moveaxis(jax.vmap(jacobian)(uniform), 0, -1)
    columns = jnp.moveaxis(jax.vmap(transposed)(uniform)[0], 0, -2)
    coupled = free[..., None] & free[..., None, :]
    reactions = jnp.where(
        coupled, jnp.nan_to_num(-jnp.stack([rows, columns]) / masses[..., None]), 0
    )
    rates = jnp.linalg.eigvals(reactions).real if free.shape[-1] > 1 else reactions
    return rates.reshape(2, -1).max(1).min()


def _rms(values: Values) -> ByField:
    values = lax.stop_gradient(values).reshape(-1, values.shape[-1])
    return jnp.sqrt(jnp.mean(values**2, 0))
