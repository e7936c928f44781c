"""A transient problem for one input, discretised in space alone (the method of lines)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from pcdl.arrays.stacks import Inputs
from pcdl.grid import time_levels
from pcdl.grid.space import Space, Values

History = Float[Array, "time *point field"]


def just_before(times: Any) -> Array:
    return jnp.nextafter(jnp.array(times, float), 0)


@dataclass(eq=False)
class Semidiscrete:
    """The equations `masses du/dt + outflow(u, t) = 0` in dimensionless u, from `start`."""

    space: Space
    times: time_levels.Times
    breaks: tuple[float, ...]  # the times at which the equations jump
    inputs: Inputs  # in the user's units, with those that `prepare` adds
    start: Values
    storage: Callable[[Values, Any], Values]
    outflow: Callable[[Values, Any], Values]
    algebraic: bool  # whether any storage is zero

    @property
    def instants(self) -> Float[Array, " time"]:
        """The times, but for the last bit, so that each belongs to the period that it ends."""
        return just_before(self.times)

    def masses(self, state: Values, time: Any) -> Values:
        grid = self.space.grid
        return self.storage(state, time) * grid.product(grid.lengths)[..., None]

    def residuals(self, history: History, order: int = 2) -> History:
        """Return the residual of the backward differentiation formula at each time level."""
        weights = time_levels.backward_differences(self.times, order)
        changes = jnp.tensordot(weights[:, 1:], history - self.start, 1, precision="highest")
        stored = jax.vmap(self.masses)(history, self.instants) * changes
        return jnp.where(
            self.space.free, stored + jax.vmap(self.outflow)(history, self.instants), 0
        )

    def preconditioner(self, history: History) -> Callable[[History], History]:
        """Return the solver of the BDF2 steps in a uniform medium like that of `history`."""
        typical, bands = lax.stop_gradient(history).mean(0), time_levels.bdf2_bands(self.times)
        stiffness, speed = self._conductivities(typical), self._advection_speed(typical)
        storage = self._mean_storage(typical)

        def precondition(loads: History) -> History:
            fields = [
                poisson.diffuse(loads[..., i], stiffness[i], speed, storage[i] * bands)
                for i, poisson in enumerate(self.space.poissons)
            ]
            return jnp.stack(fields, -1)

        return precondition

    def implicit_step(self, state: Values) -> Callable[[Values, Any], Values]:
        """Return the solver of `(rate masses + Jacobian) x = load`, in a uniform medium."""
        stiffness, storage = self._conductivities(state), self._mean_storage(state)

        def solve(load: Values, rate: Any) -> Values:
            fields = [
                poisson.solve_shifted(load[..., i], stiffness[i], storage[i] * rate)
                for i, poisson in enumerate(self.space.poissons)
            ]
            return jnp.stack(fields, -1)

        return solve

    def _mean_storage(self, state: Values) -> Float[Array, " field"]:
        return self.storage(state, self.instants[-1]).mean(tuple(range(self.space.grid.ndim)))

    def _last_outflow(self, state: Values) -> Values:
        return self.outflow(state, self.instants[-1])

    def _conductivities(self, state: Values) -> Float[Array, " field"]:
        """Estimate each field's stiffness at the grid's scale, relative to the Laplacian's."""
        signs = (-1.0) ** np.indices(state.shape[:-1]).sum(0)[..., None] * self.space.free
        ripple = self.space.solve(load := jnp.asarray(signs, state.dtype))
        response = jax.jvp(self._last_outflow, (state,), (ripple,))[1]
        return jnp.maximum(self.space.sums(ripple * response) / self.space.sums(ripple * load), 0)

    def _advection_speed(self, state: Values) -> Float[Array, ""]:
        """Estimate the speed of a flow that would make the Jacobian as asymmetric as it is."""
        grid, free = self.space.grid, self.space.free
        bump = math.prod(np.sin(np.pi * grid.coordinate(a) / grid.extent(a)) for a in grid.axes)
        bump = jnp.asarray(bump[..., None] * free, state.dtype)  # type: ignore[index]
        jacobian = jax.linearize(self._last_outflow, state)[1]
        skew = (jacobian(bump) - jax.linear_transpose(jacobian, bump)(bump)[0]) * free / 2
        wavenumber = np.pi * math.hypot(*(1 / grid.extent(axis) for axis in grid.axes))
        return jnp.abs(skew).sum() / (wavenumber * jnp.sum(bump * grid.volumes()[..., None]))
