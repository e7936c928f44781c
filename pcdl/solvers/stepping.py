"""Choosing the time steps: those that are given, or as long as the tolerance allows.

Time is divided into intervals by the knots: the output times, the breaks and any given steps. No
step crosses a knot.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from pcdl.backend.fusion import zero_like_batch
from pcdl.errors import PcdlError
from pcdl.grid.space import Values
from pcdl.problems.semidiscrete import Semidiscrete
from pcdl.problems.terms import Scalar
from pcdl.solvers import status, step_limits
from pcdl.solvers.gmres import or_one
from pcdl.solvers.linear import ByField
from pcdl.solvers.runge_kutta import BACKWARD_EULER, SDIRK4, Span, Stages, Tableau, TimeStep, rms

NEWTON_SHARE = 0.01  # of the tolerance: the later stages amplify what Newton's method leaves
NEWTON_STEPS, PATIENT_NEWTON_STEPS = 8, 40  # the second, where a shorter step would not help
# A derivative moves even where the solution does not, so the steps are kept short after each break,
# and while a field is at rest.
FIRST_SHARE, RESTING_SHARE = 1 / 16, 1 / 32
LEAST_SHARE = 1e-15  # of an interval


class Checkpoint(NamedTuple):
    """All that decides the steps from here on."""

    next: Span
    state: Values
    remainder: Values  # of the changes so far, which rounding has kept out of the state
    origin: Values  # the state when each point last had no mass
    scale: ByField  # the most that each field has moved from its origin
    forcing: step_limits.ByQuantity  # the most that the forcing has varied within a step
    since_break: Scalar
    at_rest: Bool[Array, ""]
    taken: Int[Array, ""]
    tries: Int[Array, ""]  # in this interval
    error: Scalar  # of the worst step, over the tolerance
    cause: Int[Array, ""]  # of the last failure


class Taken(NamedTuple):
    """A step, as it must be kept in order to differentiate it."""

    span: Span
    state: Values
    stages: Stages
    slot: Int[Array, ""]  # the time level that it ends on, or one beyond the last


class _Trial(NamedTuple):
    stages: Stages
    unsolved: ByField  # the error that Newton's method has left
    error: Scalar  # over what is allowed
    length: Scalar  # that the next step should have
    is_telling: Bool[Array, ""]  # whether its change is of the right size, though it may not stand
    forcing: step_limits.ByQuantity


def method_of(ode: Semidiscrete) -> Tableau:
    return BACKWARD_EULER if ode.problem.steps else SDIRK4


def begin(ode: Semidiscrete, start: Values) -> Checkpoint:
    zero = zero_like_batch(sum(map(jnp.sum, ode.inputs.values()), start.sum()))
    count, state, sizes = zero.astype(jnp.int32), zero + start, zero + 0 * rms(start)
    return Checkpoint(
        next=Span(count, zero, zero + float(ode.knots[1])),
        state=state,
        remainder=0 * state,
        origin=state,
        scale=sizes,
        forcing=jnp.stack([sizes, sizes]),
        since_break=zero,
        at_rest=zero > 0,
        taken=count,
        tries=count,
        error=zero,
        cause=count,
    )


def is_before(here: Span, there: Span) -> Bool[Array, "..."]:
    is_level = here.interval == there.interval
    return jnp.where(is_level, here.offset < there.offset, here.interval < there.interval)


def is_stalled(ode: Semidiscrete, span: Span) -> Bool[Array, ""]:
    least = LEAST_SHARE * ode.duration(span.interval)
    return ~(span.length > 2 * jnp.finfo(span.length.dtype).eps * span.offset + least)


def attempt(
    ode: Semidiscrete, now: Checkpoint, stop: Span, tolerance: Any
) -> tuple[Checkpoint, Taken, Bool[Array, ""]]:
    """Try one step, but not beyond `stop`. Return the progress, the step, and whether it stands."""
    span, following = _next_span(ode, now, stop)
    step = TimeStep(ode, method_of(ode), span, now.state)
    trial = (_adaptive if step.method is SDIRK4 else _given)(step, now, tolerance)
    change, arrives = trial.stages[-1], following.interval > span.interval
    state = now.state + change
    allowed = _allowed(step, now, tolerance, change)
    is_finite = jnp.isfinite(trial.error + rms(state).max())
    stands = is_finite & (trial.error <= 1)

    origin = jnp.where(step.stored, now.origin, state)
    is_still = rms(change * step.stored) <= _allowed(step, now, NEWTON_SHARE * tolerance, change)
    ends_at_break = arrives & jnp.asarray(np.isin(ode.knots[1:], ode.breaks))[span.interval]
    advanced = now._replace(
        next=following._replace(length=jnp.maximum(following.length, trial.length)),
        state=state,
        remainder=change - (state - now.state),
        origin=origin,
        scale=jnp.maximum(now.scale, rms(state - origin)),
        forcing=trial.forcing,
        since_break=jnp.where(ends_at_break, 0, now.since_break + span.length),
        at_rest=(is_still & _any_by_field(step.stored)).any(),
        taken=now.taken + 1,
        tries=jnp.where(arrives, 0, now.tries + 1),
        error=jnp.maximum(now.error, trial.error),
    )
    retried = now._replace(
        next=span._replace(length=trial.length),
        # A shorter step is no help to an algebraic equation, but a better start is.
        state=jnp.where(step.stored | ~is_finite, now.state, state),
        # A field that sets out from rest is measured against what it is about to do.
        scale=jnp.maximum(now.scale, jnp.where(trial.is_telling, rms(change * step.stored) / 2, 0)),
        forcing=trial.forcing,
        tries=now.tries + 1,
        cause=jnp.where(
            is_finite, _cause(step, (trial.unsolved / allowed).max()), status.NOT_FINITE
        ),
    )
    progress = jax.tree.map(
        lambda a, b, old: jnp.where(stands, a, b).astype(old.dtype), advanced, retried, now
    )
    slot = jnp.where(arrives & stands, _slots(ode)[span.interval], len(ode.times))
    return progress, Taken(span, now.state, trial.stages, slot), stands


def _next_span(ode: Semidiscrete, now: Checkpoint, stop: Span) -> tuple[Span, Span]:
    """Return the step to try, and the next, which keeps the length wanted if this is cut short."""
    interval, offset, length = now.next
    duration = ode.duration(interval)
    left, end = duration - offset, jnp.where(interval == stop.interval, stop.offset, duration)
    longest = jnp.maximum(now.since_break, FIRST_SHARE * left)
    longest = jnp.where(now.at_rest, RESTING_SHARE * (now.since_break + left), longest)
    length = jnp.minimum(length, longest) if method_of(ode) is SDIRK4 else duration
    reaches = offset + 1.1 * length >= end
    arrives = reaches & (end == duration)
    later = jnp.where(arrives, 0, jnp.where(reaches, end, offset + length))
    following = Span(interval + arrives, later, jnp.where(reaches, now.next.length, 0))
    return Span(interval, offset, jnp.where(reaches, end - offset, length)), following


def _given(step: TimeStep, now: Checkpoint, tolerance: Any) -> _Trial:
    """Solve a step that has no error but Newton's, and cannot be tried again."""
    aim = partial(_allowed, step, now, NEWTON_SHARE * tolerance, last_places=2)
    stages, unsolved = step.solve(now.remainder, aim, PATIENT_NEWTON_STEPS, 0 * now.state)
    error = (unsolved / _allowed(step, now, tolerance, stages[-1])).max()
    length = jnp.where(error <= 1, float(step.ode.knots[-1]), 0)
    return _Trial(stages, unsolved, error, length, jnp.array(False), now.forcing)


def _adaptive(step: TimeStep, now: Checkpoint, tolerance: Any) -> _Trial:
    ode, forcing, missed = step.ode, now.forcing, jnp.zeros(())
    if step_limits.reads_time(ode, now.state):
        _check_digits(ode, now.state.dtype)
        misses, variation = step_limits.scan_forcing(step)
        forcing = jnp.maximum(forcing, variation)
        missed = jnp.where(misses > 0, misses / (3 * tolerance * forcing), 0).max()

    # Diffusion may hold a growing reaction in check. For one field, a further solve can tell: the
    # response to a uniform nudge is positive and small only if no mode grows fast.
    may_grow = step_limits.may_grow(step)
    nudge = or_one(rms(now.state)) / 1000 + now.scale / 100
    nudge = nudge * step.stored * (may_grow & (len(nudge) == 1))
    aim = partial(_allowed, step, now, NEWTON_SHARE * tolerance, last_places=2)
    limit = PATIENT_NEWTON_STEPS if ode.algebraic else NEWTON_STEPS
    solved, unsolved = step.solve(now.remainder, aim, limit, nudge)
    change, rougher, nudged = solved[-3:]
    response = jnp.where(step.stored, (nudged - change) / nudge, 1)
    is_damped = ~may_grow | ((response > 0) & (response < 1.5)).all()

    # Where the mass has jumped, the whole change counts as an error.
    jumped, allowed = step.jump(change)[1], _allowed(step, now, tolerance, change)
    estimate = rms(jnp.where(jumped, change, rougher - change) * step.stored)
    error = jnp.maximum((jnp.maximum(estimate, unsolved) / allowed).max(), missed)
    error = jnp.where(is_damped, error, jnp.maximum(error, 200))  # which quarters the step
    length = step.span.length * jnp.clip(jnp.nan_to_num(0.9 * error**-0.25), 0.1, 6)
    is_telling = (unsolved <= allowed).all() & is_damped & (missed <= 1) & ~jumped.any()
    return _Trial(solved[:-2], unsolved, error, length, is_telling, forcing)


def _allowed(
    step: TimeStep, now: Checkpoint, tolerance: Any, change: Values, last_places: int = 10
) -> ByField:
    """Return the error allowed in each field: a share of how far it has moved, and its rounding.

    A field that has no mass anywhere is measured by how much it varies in space instead.
    """
    state, floats = now.state + change, jnp.finfo(change.dtype)
    mean = state.mean(range(state.ndim - 1), where=step.ode.space.grid.active_mask[..., None])
    moved = jnp.maximum(now.scale, rms((now.state - now.origin + change) * step.stored))
    size = jnp.where(_any_by_field(step.stored), moved, rms((state - mean) * step.free))
    return tolerance * size + last_places * floats.eps * (rms(state) + rms(change)) + floats.tiny


def _any_by_field(marks: Array) -> Bool[Array, " field"]:
    return marks.reshape(-1, marks.shape[-1]).any(0)


def _cause(step: TimeStep, unsolved: Scalar) -> Int[Array, ""]:
    """Return why a step has failed, given Newton's error over what was allowed."""
    is_rigid = (step.free & ~step.stored).any() | (step.method is BACKWARD_EULER)
    stuck = jnp.where(unsolved < 100, status.ROUNDING, status.SINGULAR)
    return jnp.where(is_rigid & (unsolved > 1), stuck, status.BLOW_UP)


def _slots(ode: Semidiscrete) -> Int[Array, " interval"]:
    ends = ode.knots[1:]
    slots = np.where(np.isin(ends, ode.times), np.searchsorted(ode.times, ends), len(ode.times))
    return jnp.asarray(slots, jnp.int32)


def _check_digits(ode: Semidiscrete, dtype: Any) -> None:
    breaks = np.array(ode.breaks, dtype)
    for time in breaks[1:][np.diff(breaks) == 0]:
        raise PcdlError(
            f"your functions read grid.time, and {breaks.dtype} cannot tell apart the breaks near "
            f"{time:g}: use float64 (jax.enable_x64), or count the time from nearer to them"
        )
