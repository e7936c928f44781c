"""Time integration, whose derivatives are those of the steps that it took.

Forward mode takes the steps again with a tangent. Reverse mode is the discrete adjoint. The first
pass keeps evenly spaced checkpoints, and thins them out if it runs long. From the last checkpoint,
the steps are then taken again and kept, and the cotangent goes back through them; and so on to the
first. Neither the memory nor the program depends on how many steps there turn out to be.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from pcdl.arrays.stacks import Inputs
from pcdl.errors import PcdlError
from pcdl.grid.space import Values
from pcdl.problems.semidiscrete import History, Semidiscrete
from pcdl.solvers import status, stepping
from pcdl.solvers.runge_kutta import Span, TimeStep
from pcdl.solvers.status import Iterate
from pcdl.solvers.stepping import Checkpoint, Taken, is_before

MAX_STEPS = 100_000  # in one interval
# Up to the number of steps that is planned for, the adjoint takes each of them again only once.
PLANNED_STEPS, PLANNED_BY_INTERVAL = 8192, 30

Parameters = tuple[Inputs, Values]  # the inputs that are real numbers, and the start


def integrate(ode: Semidiscrete, tolerance: Any, max_steps: Any) -> Iterate:
    """Return the state at each of the time levels, for one input."""
    varied = ode.real_inputs
    others = {name: x for name, x in ode.inputs.items() if name not in varied}
    return _integrate(_Sweeps(ode), (varied, ode.start), (others, tolerance, max_steps))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _integrate(sweeps: "_Sweeps", parameters: Parameters, settings: tuple) -> Iterate:
    return sweeps.march(parameters, settings, checkpointing=False)[0]


@_integrate.defjvp
def _derivative(sweeps: "_Sweeps", primals: tuple, tangents: tuple) -> tuple[Iterate, Iterate]:
    parameters, settings = primals
    found, end, checkpoints = sweeps.march(parameters, settings, checkpointing=True)
    forward = partial(sweeps.tangent, parameters, settings, end)
    backward = partial(sweeps.adjoint, parameters, settings, end, checkpoints)
    moved = _linear_map(forward, backward, tangents[0], found.values)
    return found, Iterate(moved, *map(jnp.zeros_like, found[1:]))


class _Sweeps:
    """The passes through time, which share one traced step."""

    def __init__(self, ode: Semidiscrete) -> None:
        self.ode, self.intervals = ode, len(ode.knots) - 1
        self.method = stepping.method_of(ode)
        planned = max(PLANNED_STEPS, PLANNED_BY_INTERVAL * self.intervals)
        planned = self.intervals if ode.problem.steps else planned
        self.kept = math.ceil(math.sqrt(planned / len(self.method.matrix)))
        self.slots = math.ceil(planned / self.kept) | 1  # see `_checkpoint` for why it is odd
        self.attempt = jax.jit(self._attempt)

    def march(
        self, parameters: Parameters, settings: tuple, checkpointing: bool
    ) -> tuple[Iterate, Span, Any]:
        """Return the state at each time level, where the steps ended, and any checkpoints."""
        (_, tolerance, max_steps), first = settings, self._begin(parameters, settings)
        last = first.next._replace(interval=first.next.interval + self.intervals)

        def advance(carry: tuple) -> tuple:
            now, taken, stands = self.attempt(parameters, settings, carry[0], last)
            checkpoints = self._checkpoint(carry[2], now, stands) if checkpointing else None
            return now, carry[1].at[taken.slot].set(now.state, mode="drop"), checkpoints

        states = _repeated(first.state, len(self.ode.times)) * jnp.nan
        carry = first, states, _repeated(first, self.slots) if checkpointing else None
        going = partial(self._goes_on, last, max_steps)
        end, states, checkpoints = lax.while_loop(lambda carry: going(carry[0]), advance, carry)
        error = jnp.where(is_before(end.next, last), jnp.inf, end.error * tolerance)
        cause = jnp.where(end.tries >= max_steps, status.ITERATION_LIMIT, end.cause)
        convergence = (x.astype(states.dtype) for x in (error, end.taken, cause))
        return Iterate(states, *convergence), end.next, checkpoints

    def tangent(self, parameters: Parameters, settings: tuple, end: Span, moved: Any) -> History:
        def advance(carry: tuple) -> tuple:
            now, change, changes = carry
            now, taken, stands = self.attempt(parameters, settings, now, end)

            def stepped() -> Values:
                replay = partial(self._replay, settings, taken)
                return jax.jvp(replay, (parameters[0], taken.state), (moved[0], change))[1]

            change = lax.cond(stands, stepped, lambda: change)
            return now, change, changes.at[taken.slot].set(change, mode="drop")

        changes = _repeated(moved[1], len(self.ode.times)) * jnp.nan
        carry = self._begin(parameters, settings), moved[1], changes
        going = partial(self._goes_on, end, settings[2])
        return lax.while_loop(lambda carry: going(carry[0]), advance, carry)[2]

    def adjoint(
        self, parameters: Parameters, settings: tuple, end: Span, checkpoints: Any, loads: History
    ) -> Parameters:
        def retake(stop: Span, carry: tuple) -> tuple:
            now, taken, stands = self.attempt(parameters, settings, carry[0], stop)
            place = jnp.where(stands, carry[0].taken % self.kept, self.kept)
            return now, _stored(carry[1], place, taken)

        def step_back(steps: Taken, carry: tuple) -> tuple:
            number, _, adjoint, gradient = carry
            taken = jax.tree.map(lambda x: x[(number - 1) % self.kept], steps)
            adjoint += loads.at[taken.slot].get(mode="fill", fill_value=0)
            replay = partial(self._replay, settings, taken)
            more, adjoint = jax.vjp(replay, parameters[0], taken.state)[1](adjoint)
            return number - 1, taken.span, adjoint, jax.tree.map(jnp.add, gradient, more)

        def segment(carry: tuple) -> tuple:
            stop, adjoint, gradient, steps = carry
            latest = jnp.where(is_before(checkpoints.next, stop), checkpoints.taken, -1).argmax()
            begun = jax.tree.map(lambda x: x[latest], checkpoints)
            going = partial(self._goes_on, stop, settings[2])
            now, steps = lax.while_loop(
                lambda c: going(c[0]), partial(retake, stop), (begun, steps)
            )
            # Only the last steps of a long segment are kept. The rest are taken again next time.
            earliest = jnp.maximum(begun.taken, now.taken - self.kept)
            adjoint = jnp.where(is_before(now.next, stop), jnp.nan, adjoint)
            back = now.taken, begun.next, adjoint, gradient
            back = lax.while_loop(lambda c: c[0] > earliest, partial(step_back, steps), back)
            return *back[1:], steps

        first = jax.tree.map(lambda x: x[0], checkpoints)
        blank = jax.eval_shape(self.attempt, parameters, settings, first, end)[1]
        steps = jax.tree.map(lambda x: jnp.zeros((self.kept, *x.shape), x.dtype), blank)
        carry = end, 0 * loads[0], jax.tree.map(jnp.zeros_like, parameters[0]), steps
        _, adjoint, gradient, _ = lax.while_loop(
            lambda c: is_before(first.next, c[0]), segment, carry
        )
        return gradient, adjoint

    def _begin(self, parameters: Parameters, settings: tuple) -> Checkpoint:
        return stepping.begin(self.ode.with_inputs(parameters[0] | settings[0]), parameters[1])

    def _attempt(self, parameters: Parameters, settings: tuple, now: Checkpoint, stop: Span) -> Any:
        ode = self.ode.with_inputs(parameters[0] | settings[0])
        return stepping.attempt(ode, now, stop, settings[1])

    def _replay(self, settings: tuple, taken: Taken, inputs: Inputs, state: Values) -> Values:
        step = TimeStep(self.ode.with_inputs(inputs | settings[0]), self.method, taken.span, state)
        rtol = jnp.maximum(settings[1] / 100, 100 * jnp.finfo(state.dtype).eps)
        return step.replay(taken.stages, rtol)

    def _goes_on(self, stop: Span, max_steps: Any, now: Checkpoint) -> Array:
        is_stuck = stepping.is_stalled(self.ode, now.next) | (now.tries >= max_steps)
        return is_before(now.next, stop) & ~is_stuck

    def _checkpoint(self, checkpoints: Any, now: Checkpoint, stands: Array) -> Any:
        """Keep `now` if it is due, at a spacing that doubles whenever the slots are full.

        Modulo an odd number of slots, the new ones fall on just those that are no longer needed.
        """
        number = now.taken // self.kept
        spacing = 1 << (32 - lax.clz(number // self.slots))
        is_due = stands & (now.taken % (self.kept * spacing) == 0)
        return _stored(checkpoints, jnp.where(is_due, number % self.slots, self.slots), now)


def _repeated(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), tree)


def _stored(buffers: Any, place: Array, tree: Any) -> Any:
    """Put `tree` at one place in the buffers, unless that is beyond their end."""
    return jax.tree.map(lambda buffer, x: buffer.at[place].set(x, mode="drop"), buffers, tree)


def _linear_map(
    forward: Callable[[Any], Array], backward: Callable[[Array], Any], x: Any, like: Array
) -> Array:
    """Return `forward(x)`, as a linear operation whose transpose is `backward`.

    JAX offers that, with batching, only as a linear solve. So this poses as one, on vectors that
    are long enough for both the argument and the result.
    """
    flat, unravel = ravel_pytree(x)

    def padded(vector: Array) -> Array:
        return jnp.pad(vector, (0, max(flat.size, like.size) - vector.size))

    def as_result(vector: Array) -> Array:
        return vector[: like.size].reshape(like.shape)

    def solve(_: Any, vector: Array) -> Array:
        return padded(forward(unravel(vector[: flat.size])).ravel())

    def transposed(_: Any, vector: Array) -> Array:
        unit = jnp.where(vector.any(), abs(vector).max(), 1)  # of the loss, which may be tiny
        return unit * padded(ravel_pytree(backward(as_result(vector / unit)))[0])

    def identity(vector: Array) -> Array:
        return vector * _differentiable_once(like)

    return as_result(lax.custom_linear_solve(identity, padded(flat), solve, transposed))


@jax.custom_jvp
def _differentiable_once(_: Array) -> Array:
    return jnp.ones(())


@_differentiable_once.defjvp
def _refuse(*_: Any) -> Any:
    raise PcdlError("time integration has first derivatives only")
