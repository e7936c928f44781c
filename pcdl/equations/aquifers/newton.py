"""The heads at the end of a time step, by Newton's method, with their implicit derivative.

The equations have kinks where a cell wets or fills, and where a boundary starts to act. Four rules
keep the iteration from cycling about them, and none of them changes a converged answer:

- A dry cell has almost no slope, so it is damped to move by about its distance from being wet.
- A head stops just inside the range of its water table, when it enters that range.
- A head that enters the range over which evapotranspiration fades stops in its middle.
- A head that swings back and forth may move only half as far as it last did, and so may the whole.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from pcdl.backend.fusion import materialise, zero_like_batch
from pcdl.equations.aquifers.balance import Balance, Step
from pcdl.equations.aquifers.flow import Layers, Volume
from pcdl.equations.aquifers.streams import Reach, feedback
from pcdl.grid.space import Operator
from pcdl.solvers.gmres import gmres
from pcdl.solvers.orthomin import orthomin
from pcdl.solvers.upwind import UpwindMultigrid

Scalar = Float[Array, ""]

MAX_STEPS = 300
MAX_ITERATIONS, MAX_ADJOINT_ITERATIONS = 40, 2000  # of one linear solve
FORCING, LOOSEST = 0.003, 0.3  # the share of a Newton step that its linear solve may miss
FASTEST, SLOWEST = 0.03, 0.9  # the rates of convergence from which the error is estimated
ENTRY = 0.05  # of a cell's thickness: how far inside a head stops
KEPT = 0.1  # of the saturated thickness, by a step that would drain the lowest cell of a column
KEPT_WITHOUT_UPSTREAM = 0.5  # or else a well's cell may get too thin to draw water back in
THIN = 1e-4  # the saturation below which a sink may dry such a cell
FAR = 100  # times the aquifer's thickness
STRONG_FEEDBACK, VECTORS = 0.5, 160
RUNAWAY = 1e12  # a head that no model has, in any units, and that would soon overflow
SWING = 0.5  # of the largest change: a head that last moved so far the other way is cycling
RECOVERY = 1.5  # of a halved limit in each step. Doubling it would let the cycle repeat
ROUNDING = 16  # units in the last place of the heads
GRADIENT_MARGIN = 3  # by which a derivative's tolerance is looser


class Found(NamedTuple):
    head: Volume
    error: Scalar  # over the range of the heads
    cycles: Scalar


class _Search(NamedTuple):
    found: Found
    last: Volume  # the last change of each head
    limit: Volume  # on its next change
    size: Scalar  # of the last Newton step
    steps: Scalar
    going: Bool[Array, ""]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def heads(balance: Balance, step: Step, guess: Volume, tolerance: Any, max_cycles: Any) -> Found:
    """Iterate until the error of every head is within `tolerance` of the heads' range."""
    layers, eps = balance.layers, jnp.finfo(guess.dtype).eps

    def improve(state: _Search) -> _Search:
        head, _, cycles = state.found
        load = materialise(balance.residual(head, step))
        damping = abs(load) / _longest_move(layers, head)
        jacobian, stencil = balance.linearised(head, step, damping)
        enough = tolerance * _scale(layers, head, tolerance) / 4
        change, left, used = _linear_solver(balance)(
            jacobian,
            UpwindMultigrid(stencil),
            -load,
            MAX_ITERATIONS,
            lambda size: jnp.clip(enough / size, FORCING, LOOSEST),
        )
        change = jnp.where(step.free, change, 0)
        largest, before = abs(change).max(), abs(state.last).max()
        returns = (jnp.vdot(change, state.last) < 0) & (largest > before)
        damped = change * jnp.where(returns, before / largest / 2, 1)
        swings = (change * state.last < 0) & (abs(state.last) > SWING * abs(damped).max())
        limit = jnp.where(swings, abs(state.last) / 2, RECOVERY * state.limit)
        moved = _chopped(balance, step, head, head + damped.clip(-limit, limit))
        size = largest / jnp.maximum(1 - left, eps)
        unfinished = abs(head + change - moved).max()
        rate = jnp.clip(size / state.size, jnp.maximum(FASTEST, left), SLOWEST)
        error = jnp.where(state.steps > 0, rate / (1 - rate), 1) * size + unfinished
        error /= _scale(layers, moved, tolerance)
        error += jnp.where(left > LOOSEST, 2 * tolerance, 0)  # a stalled solve proves nothing
        found = Found(moved, error.astype(head.dtype), cycles + used)
        going = (error > tolerance) & (found.cycles < max_cycles) & (state.steps < MAX_STEPS)
        going &= abs(moved).max() < RUNAWAY
        return _Search(found, moved - head, limit, size, state.steps + 1, going)

    zero = zero_like_batch(balance.residual(guess, step))
    start = Found(zero + jnp.where(step.free, guess, step.old), zero + jnp.inf, zero)
    first = _Search(start, 0 * start.head, start.head + jnp.inf, zero + jnp.inf, zero, zero == 0)
    return lax.while_loop(lambda state: state.going, improve, first).found


@heads.defjvp
def _implicit_jvp(balance: Balance, primals: tuple, tangents: tuple) -> tuple[Found, Found]:
    """The residual stays zero as the step's values move, so the heads move by one linear solve."""
    step, _, tolerance, _ = primals
    found = heads(balance, *primals)
    # With a checkpoint, a gradient keeps little more than the heads of each step.
    residual = jax.checkpoint(balance.residual)
    load = jax.jvp(lambda x: residual(found.head, x), (step,), tangents[:1])[1]
    head, constant = lax.stop_gradient((found.head, step))

    def jacobian(x: Volume) -> Volume:
        return jax.jvp(lambda h: balance.residual(h, constant), (head,), (x,))[1]

    def solve(transposed: bool, _: Any, load: Volume) -> Volume:
        linear, stencil = balance.linearised(head, constant)
        backward, rtol = jax.linear_transpose(linear, head), GRADIENT_MARGIN * tolerance
        operator = (lambda x: backward(x)[0]) if transposed else linear
        cycle, load = UpwindMultigrid(stencil, transposed), jnp.where(constant.free, load, 0)
        x, left, _ = _linear_solver(balance)(
            operator, cycle, load, MAX_ADJOINT_ITERATIONS, lambda _: rtol
        )
        # No flag can leave a backward pass, so a failure gives NaN.
        return jnp.where(left <= jnp.maximum(10 * rtol, 1e-3), x, jnp.nan)

    solvers = (functools.partial(solve, transposed) for transposed in (False, True))
    change = lax.custom_linear_solve(jacobian, -load, *solvers)
    change = jnp.where(step.free, change, tangents[0].old)
    return found, Found(change, 0 * found.error, 0 * found.cycles)


def _linear_solver(balance: Balance) -> Callable[..., tuple[Volume, Scalar, Scalar]]:
    """Return Orthomin or, where streams feed back too strongly for its short memory, GMRES."""

    def with_gmres(operator: Operator, cycle: Operator, load: Volume, _: int, rtol: Any) -> tuple:
        smoothed = cycle(load)
        limits = VECTORS, VECTORS, rtol(abs(smoothed).max())
        x, left, used = gmres(lambda x: cycle(operator(x)), smoothed, *limits)
        return x, left, used.astype(x.dtype) + 1

    streams = balance.tables.get("streams")
    is_strong = streams and feedback(Reach(*streams.values.swapaxes(0, 1))) > STRONG_FEEDBACK
    return with_gmres if is_strong else orthomin


def _longest_move(layers: Layers, head: Volume) -> Volume:
    """Return how far a head may move in one step, however flat its equation is."""
    entry = ENTRY * layers.thickness
    distance = layers.bottom + entry - head
    # Even a wet cell has a limit, so that water which has nowhere to go shows as a rising head.
    far = FAR * (float(layers.thickness.sum(0).max()) + abs(head))
    return jnp.where(layers.unconfined & (distance > 0), jnp.maximum(distance, entry), far)


def _chopped(balance: Balance, step: Step, head: Volume, new: Volume) -> Volume:
    """Stop each head that enters the range of its water table, or that would drain too fast."""
    layers = balance.layers
    bottom, top, inside = layers.bottom, layers.top, ENTRY * layers.thickness
    if "evapotranspiration" in step.columns:
        new = _within_root_zone(balance, step, head, new)
    varies = layers.unconfined | layers.unconfined_storage
    new = jnp.where(varies & (head < bottom), jnp.minimum(new, bottom + inside), new)
    new = jnp.where(layers.unconfined_storage & (head > top), jnp.maximum(new, top - inside), new)
    guarded = head - bottom > THIN * layers.thickness
    if layers.upstream and not layers.floors.any():
        return new
    if layers.upstream:
        guarded = layers.floors & (guarded | (balance.stresses(head, step) >= 0))
    kept = KEPT if layers.upstream else KEPT_WITHOUT_UPSTREAM
    least = bottom + kept * jnp.maximum(head - bottom, 0)
    return jnp.where(layers.unconfined & guarded & step.free, jnp.maximum(new, least), new)


def _within_root_zone(balance: Balance, step: Step, head: Volume, new: Volume) -> Volume:
    """Stop each head that would leap the range in which evapotranspiration has a slope."""
    surface, rate, depth, *_ = step.columns["evapotranspiration"]
    cells = balance.tables["evapotranspiration"].cells
    old, middle = head.ravel()[cells], surface - depth / 2
    floor = jnp.where((rate != 0) & (old > surface), middle, -jnp.inf)
    ceiling = jnp.where((rate != 0) & (old < surface - depth), middle, jnp.inf)
    return new.ravel().at[cells].max(floor).at[cells].min(ceiling).reshape(new.shape)


def _scale(layers: Layers, head: Volume, tolerance: Any) -> Scalar:
    """Return the range of the wet cells' heads, and more if rounding is near the tolerance."""
    wet = layers.active & (~layers.unconfined | (head >= layers.bottom))
    highest, lowest = head.max(where=wet, initial=-np.inf), head.min(where=wet, initial=np.inf)
    rounding = ROUNDING * jnp.finfo(head.dtype).eps * jnp.maximum(highest, -lowest)
    return jnp.maximum(highest - lowest + rounding / tolerance, 1e-30)
