"""Hamiltonian dynamics in function space, whose cost does not grow as the grid is refined.

Under a Gaussian approximation of the posterior, with its Hessian as the metric, the motion is a
rotation, which is followed exactly. Only the posterior's departure from that Gaussian kicks the
velocity. It lies in the few directions that the data inform, so only they limit the step. A poor
Gaussian makes sampling slow but not wrong, since each trajectory is accepted by Metropolis's rule.

The trajectories run on the host, so that the only program is the one that found the mode.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from pcdl.inference.chains import BLOCK, Block, Transition
from pcdl.inference.forward import Latents
from pcdl.inference.hessian import Hessian
from pcdl.inference.jumps import jump
from pcdl.inference.modes import Mode
from pcdl.inference.points import Point, where

ACCEPTANCE = 0.85
MAX_STEP = 1.5  # in radians of the rotation
QUARTER_TURN = math.pi / 2  # which gives an independent draw of a Gaussian
MAX_STEPS = 256  # of one trajectory
DIVERGENCE = 1000.0  # an error in the energy


class Motion(NamedTuple):
    """The dynamics: the posterior, the Gaussian that approximates it, and a trajectory's length."""

    evaluate: Callable[[Latents], Point]
    centre: Float[np.ndarray, " latent"]
    hessian: Hessian
    duration: float = QUARTER_TURN
    modes: Sequence[Mode] = ()  # between which to jump, after each trajectory

    def block(self, latents: Latents, size: float, rate: float, rng: np.random.Generator) -> Block:
        """Make a block of transitions, and move the step size towards the target acceptance."""
        point, drawn = self.evaluate(latents), []
        for _ in range(BLOCK):
            point, record = self.transition(point, size, rng)
            size = min(size * np.exp(rate * (record.acceptance_rate.mean() - ACCEPTANCE)), MAX_STEP)
            if self.modes:
                point = jump(self.modes, self.evaluate, point, rng)
                record = record._replace(lp=-point.potential, n_steps=record.n_steps + 1)
            drawn.append((point.latent.astype(jax.dtypes.canonicalize_dtype(float)), record))
        return Block(point.latent, size, *jax.tree.map(lambda *x: np.stack(x, 1), *drawn))

    @np.errstate(invalid="ignore", over="ignore")  # such a trajectory is rejected
    def transition(self, start: Point, size: float, rng: np.random.Generator) -> tuple:
        """Follow one trajectory for each chain. Return the next points, and their record."""
        count, duration = len(start.latent), self.duration * rng.uniform(0.5, 1.5)
        steps = min(math.ceil(duration / size), MAX_STEPS)
        # An occasional short step frees a chain from a narrow part of the posterior.
        angle = min(size, duration / steps) * rng.triangular(0.2, 1.2, 1.2, (count, 1))
        noise = rng.standard_normal(start.latent.shape)
        energy = start.potential + np.sum(noise**2, 1) / 2
        velocity = self.hessian.power(noise, -0.5)
        end, velocity = self._trajectory(start, velocity, angle, steps, energy)
        final = end.potential + np.sum(velocity * self.hessian.power(velocity, 1), 1) / 2
        diverging = ~(final - energy < DIVERGENCE)
        acceptance = np.where(diverging, 0, np.exp(np.minimum(energy - final, 0)))
        accepted = rng.uniform(size=count) < acceptance
        point = where(accepted, end, start)
        failed = np.isnan(end.potential + end.gradient.sum(1))
        energy = np.where(accepted, final, energy)
        counts = np.full(count, steps)
        return point, Transition(-point.potential, energy, acceptance, counts, diverging, failed)

    def _trajectory(
        self, start: Point, velocity: Latents, angle: np.ndarray, steps: int, energy: np.ndarray
    ) -> tuple[Point, Latents]:
        """Alternate kicks and rotations. A chain that diverges stays at the point where it did."""
        cos, sin = np.cos(angle), np.sin(angle)
        point, push = start, self._push(start)
        for _ in range(steps):
            alive = (point.potential < energy + DIVERGENCE) & np.isfinite(push.sum(1))
            velocity = velocity + angle / 2 * push
            offset = point.latent - self.centre
            latent = self.centre + cos * offset + sin * velocity
            if alive.all():
                point = self.evaluate(latent)
            else:  # a solver may take very long over a wild input
                moved = self.evaluate(np.where(alive[:, None], latent, start.latent))
                point = where(alive, moved, point)
            push = self._push(point)
            velocity = cos * velocity - sin * offset + angle / 2 * push
        return point, velocity

    def _push(self, point: Point) -> Latents:
        """Return the acceleration, less the Gaussian's own."""
        return point.latent - self.centre - self.hessian.power(point.gradient, -1)
