"""What a time step's own error estimate cannot see: fast growth, and forcing between its stages."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from pcdl.grid.space import Values
from pcdl.problems.semidiscrete import Semidiscrete
from pcdl.solvers.runge_kutta import TimeStep, rms

SCANS = 2000  # panels over the whole run, each of which samples the forcing twice
GAUSS = 0.5 / 3**0.5  # the distance of a panel's two points from its middle

ByQuantity = Float[Array, "2 field"]  # of the outflow, and of its derivative by the inputs


def may_grow(step: TimeStep) -> Bool[Array, ""]:
    """Return whether reactions among the fields could grow by more than e within the step.

    An L-stable method would damp such a mode, and its error estimate with it. Advection and
    diffusion cancel from the Jacobian's row sums or, in conservative form, from its column sums.
    That leaves a small matrix R at each point. With its couplings made positive it grows no slower,
    and it grows by less than e if every pivot of I - length R is positive.
    """
    stored, count = step.stored, step.stored.shape[-1]
    uniform = jnp.asarray([stored * mask for mask in np.eye(count)], step.state.dtype)
    transposed = jax.linear_transpose(step.jacobian, uniform[0])
    rows = jnp.moveaxis(jax.vmap(step.jacobian)(uniform), 0, -1)
    columns = jnp.moveaxis(jax.vmap(transposed)(uniform)[0], 0, -2)
    losses = jnp.nan_to_num(
        jnp.stack([rows, columns]) * (step.span.length / step.masses)[..., None]
    )
    losses = jnp.where(stored[..., None] & stored[..., None, :], losses, 0)
    matrix = jnp.where(np.eye(count, dtype=bool), 1 + losses, -abs(losses))
    is_stable = jnp.ones(2, bool)
    for _ in range(count):
        pivot = matrix[..., :1, :1]
        is_stable &= (pivot > 0).reshape(2, -1).all(1)
        matrix = matrix[..., 1:, 1:] - matrix[..., 1:, :1] / pivot * matrix[..., :1, 1:]
    return ~is_stable.any()


def reads_time(ode: Semidiscrete, state: Values) -> bool:
    """Return whether the equations use the time itself, and not only the schedules' periods."""

    def evaluate(time: Array) -> tuple[Values, Values]:
        instant = ode.instant(jnp.array(0), jnp.zeros(())).at(time)
        return ode.outflow(state, instant), ode.masses(state, instant)

    jaxpr = jax.make_jaxpr(evaluate)(jnp.zeros(())).jaxpr
    return any(x is jaxpr.invars[0] for equation in jaxpr.eqns for x in equation.invars)


def scan_forcing(step: TimeStep) -> tuple[ByQuantity, ByQuantity]:
    """Sample the outflow of the step's first state closely in time.

    Returns what the stages miss of its mean, and how far it varies. Its derivative by the inputs is
    sampled too, since a forcing that an input switches off still has a gradient.
    """
    ode, matrix, dtype = step.ode, step.method.matrix, step.state.dtype
    varied = ode.real_inputs
    direction = {name: jnp.where(x == 0, 1, x) for name, x in varied.items()}
    panels = jnp.ceil(step.span.length * (SCANS / ode.knots[-1])).astype(jnp.int32)
    shares = jnp.asarray(np.r_[0, matrix.sum(1)], dtype)
    weights = jnp.asarray(np.r_[0, matrix[-1]], dtype)

    def add_sample(number: Array, sums: tuple) -> tuple:
        first, by_stages, mean, variation = sums
        point = number - len(shares)  # the step's start and its stages come before the panels
        within = (point // 2 + 0.5 + GAUSS * (2 * (point % 2) - 1)) / panels
        instant = step.instant(jnp.where(point < 0, shares[number], within).astype(dtype))

        def outflow(varied: dict) -> Values:
            return ode.with_inputs(varied).outflow(step.state, instant)

        sample = jnp.nan_to_num(jnp.stack(jax.jvp(outflow, (varied,), (direction,)))) * step.free
        first = jnp.where(number == 0, sample, first)
        change, weight = sample - first, jnp.where(point < 0, 0, 0.5 / panels).astype(dtype)
        by_stages += jnp.where(point < 0, weights[number], 0) * change
        return first, by_stages, mean + weight * change, variation + weight * abs(change)

    zeros = jnp.stack([0 * step.state] * 2)
    first, by_stages, mean, variation = lax.fori_loop(
        0, len(shares) + 2 * panels, add_sample, (zeros,) * 4
    )
    rounding = 100 * jnp.finfo(dtype).eps * jax.vmap(rms)(first)
    # A step that is shorter than a panel can miss only so much.
    share = step.span.length / (step.span.length + ode.knots[-1] / SCANS)
    missed = jnp.maximum(jax.vmap(rms)(mean - by_stages) - rounding, 0) * share
    return missed, jax.vmap(rms)(variation)
