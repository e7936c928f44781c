"""The natural sizes of a problem, which let one recipe train in any units."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pcdl import devices
from pcdl.physics.problem import Problem


@dataclass(frozen=True)
class Scales:
    """All are 1 for the paper's problem."""

    coefficient: float = 1.0  # a typical K
    amplitude: float = 1.0  # the range of the solution for that K
    stiffness: float = 1.0  # the energy's curvature for that K, relative to Poisson's

    @property
    def energy(self) -> float:
        return self.stiffness * self.amplitude**2


def natural_scales(problem: Problem, coefficient: float) -> Scales:
    """From the energy's gradient and curvature in a uniform medium."""
    space = problem.space

    @devices.jit
    def measure(k: Float[Array, "row column"]) -> tuple[Array, Array]:
        lift = jnp.asarray(space.lift, k.dtype)
        residual, hessian = jax.linearize(lambda values: problem.residual(values, k), lift)
        load = jnp.asarray(space.free * problem.grid.areas()[..., None], k.dtype)
        bump = space.solve(load)
        stiffness = jnp.vdot(bump, hessian(bump)) / jnp.vdot(bump, load)
        return jnp.ptp(lift - space.solve(residual) / stiffness, axis=(0, 1)).max(), stiffness

    amplitude, stiffness = map(float, measure(np.full(problem.grid.shape, coefficient, np.float32)))
    if not stiffness > 0:  # flat or concave at the lift: it tells nothing about the sizes
        return Scales(coefficient)
    # Rounded, so that a scale of 1 is exactly 1.
    return Scales(*(float(f"{size:.3g}") or 1.0 for size in (coefficient, amplitude, stiffness)))
