"""The error of a transient prediction, from its residuals carried forward in time."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import bicgstab
from jaxtyping import Float

from pcdl.grid import time_levels
from pcdl.grid.space import Values
from pcdl.problems.semidiscrete import History, Semidiscrete

ITERATIONS = 3  # of BiCGSTAB, at each time level
TINY = 1e-30


def estimated_error(ode: Semidiscrete, history: History) -> History:
    """Solve the linearised steps roughly for third-order residuals, which include their error."""

    def advance(earlier: tuple[Values, Values], level: tuple) -> tuple[tuple, Values]:
        state, time, load, (oldest, older, newest) = level
        jacobian, masses = (
            jax.linearize(lambda x: ode.outflow(x, time), state)[1],
            ode.masses(state, time),
        )
        weight = jnp.where(
            masses > 0, masses * newest, 1 / abs(precondition(jnp.ones_like(load), newest)).max()
        )
        error, _ = bicgstab(
            lambda x: (masses * newest * x + jnp.where(ode.space.free, jacobian(x), 0)) / weight,
            (load - masses * (oldest * earlier[0] + older * earlier[1])) / weight,
            maxiter=ITERATIONS,
            M=lambda x: precondition(x * weight, newest),
        )
        return (earlier[1], error), error

    precondition = ode.implicit_step(history.mean(0))
    loads, bands = ode.residuals(history, order=3), time_levels.bdf2_bands(ode.times)
    levels = history, ode.instants, loads, bands
    return lax.scan(advance, (0 * history[0], 0 * history[0]), levels)[1]


def mass_balance_error(
    ode: Semidiscrete, history: History, times: time_levels.Times
) -> Float[Array, " time"]:
    """Return the first unknown's gain less its net inflow, over its largest total change."""
    points = tuple(range(1, history.ndim - 1))
    gained = (jax.vmap(ode.masses)(history, ode.instants) * (history - ode.start))[..., 0]
    unexplained = ode.residuals(history)[..., 0].sum(points)
    integration = np.linalg.inv(time_levels.backward_differences(ode.times, 2)[:, 1:])
    weights = time_levels.interpolate(ode.times, times, np.pad(integration, [(1, 0), (0, 0)]))
    return weights @ unexplained / (jnp.abs(gained).sum(points).max() + TINY)
