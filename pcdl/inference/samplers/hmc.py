"""Hamiltonian Monte Carlo in function space, whose cost does not grow as the grid is refined.

Under a Gaussian approximation of the posterior, with its Hessian as the metric, the motion is a
rotation, which is followed exactly. Only the posterior's departure from that Gaussian kicks the
velocity. It lies in the few directions that the data inform, so only they limit the step. A poor
Gaussian makes sampling slow but not wrong, since each trajectory is accepted by Metropolis's rule.

The trajectories run on the host, so that the only program is the one that found the mode.
"""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from pcdl.inference.chains import (
    BLOCK,
    CHAINS,
    Block,
    Chains,
    Target,
    Transition,
    draw,
    mean_hessian,
    run,
)
from pcdl.inference.forward import Latents
from pcdl.inference.hessian import MAX_RANK, NEGLIGIBLE, Hessian, adjoint
from pcdl.inference.modes import find_modes
from pcdl.inference.problem import Draws, Job

ACCEPTANCE = 0.85
FIRST_STEP, MAX_STEP = 0.3, 1.5  # in radians of the rotation
QUARTER_TURN = math.pi / 2  # which gives an independent draw of a Gaussian
MAX_STEPS = 256  # of one trajectory
DIVERGENCE = 1000.0  # an error in the energy
SAMPLES_PER_BLOCK = 2000  # a longer run gets a longer warm-up
USUAL_GRADIENTS = 30_000  # for up to 1,000 samples, from which the time is estimated


class Point(NamedTuple):
    """The latent of each chain, with the negative log-posterior there and its gradient."""

    latent: Latents
    potential: Float[np.ndarray, " chain"]
    gradient: Latents


class Motion(NamedTuple):
    """The dynamics: the posterior, the Gaussian that approximates it, and a trajectory's length."""

    evaluate: Callable[[Latents], Point]
    centre: Float[np.ndarray, " latent"]
    hessian: Hessian
    duration: float = QUARTER_TURN

    def block(self, latents: Latents, size: float, rate: float, rng: np.random.Generator) -> Block:
        """Make a block of transitions, and move the step size towards the target acceptance."""
        point, drawn = self.evaluate(latents), []
        for _ in range(BLOCK):
            with np.errstate(invalid="ignore", over="ignore"):  # such a trajectory is rejected
                point, record = self._transition(point, size, rng)
            size = min(size * np.exp(rate * (record.acceptance_rate.mean() - ACCEPTANCE)), MAX_STEP)
            drawn.append((point.latent.astype(jax.dtypes.canonicalize_dtype(float)), record))
        return Block(point.latent, size, *jax.tree.map(lambda *x: np.stack(x, 1), *drawn))

    def _transition(self, start: Point, size: float, rng: np.random.Generator) -> tuple:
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
        point = _where(accepted, end, start)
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
                point = _where(alive, moved, point)
            push = self._push(point)
            velocity = cos * velocity - sin * offset + angle / 2 * push
        return point, velocity

    def _push(self, point: Point) -> Latents:
        """Return the acceleration, less the Gaussian's own."""
        return point.latent - self.centre - self.hessian.power(point.gradient, -1)


def sample(
    job: Job, *, chains: int = CHAINS, max_gradients: int | None = None, max_rank: int = MAX_RANK
) -> Draws:
    """Start from the Laplace approximation, refit it to the chains, and then sample."""
    modes, found = find_modes(job, max_rank)
    best, gradient = modes[0], adjoint(job.model, job.likelihood)

    def evaluate(latents: Latents) -> Point:
        residuals, gradients = gradient(latents)
        potential = (np.sum(residuals**2, 1) + np.sum(latents**2, 1)) / 2
        return Point(latents, potential, gradients + latents)

    def warmed(name: str, motion: Motion, old: Chains, gradients: int) -> Chains:
        fresh = Chains.at(old.positions, old.step_size, gradients)
        blocks = math.ceil(job.samples / SAMPLES_PER_BLOCK)
        return run(Target(job, modes, motion.block), f"warm-up, {name}", fresh, blocks)

    # The chains are shared among the modes, so that R-hat shows if they cannot pass between them.
    starts = np.array([modes[i % len(modes)].latent for i in range(chains)])
    expected = min(USUAL_GRADIENTS * max(1, job.samples / 1000), max_gradients or math.inf)
    job.progress.expect(expected / chains * min(_seconds(evaluate, starts) for _ in range(2)))
    state = Chains.at(starts, FIRST_STEP, found["gradients"] + 2 * chains)
    motion = Motion(evaluate, best.latent, best.hessian)
    for name in ("leaving the mode", "exploring"):
        state = warmed(name, motion, state, state.gradients)
    (vectors, eigenvalues), gradients = mean_hessian(job, best, state, max_rank)
    hessian = Hessian(vectors[eigenvalues > NEGLIGIBLE], eigenvalues[eigenvalues > NEGLIGIBLE])
    motion = _fitted(motion._replace(hessian=hessian), state.latents)
    for name in ("first fit", "second fit"):
        state = warmed(name, motion, state, max(gradients, state.gradients))
        motion = _fitted(motion, state.latents)
    state = Chains.at(state.positions, state.step_size, state.gradients)
    found["duration"] = float(motion.duration)
    return draw(Target(job, modes, motion.block), state, found, max_gradients)


def _fitted(motion: Motion, latents: Float[np.ndarray, "chain draw latent"]) -> Motion:
    """Centre the Gaussian on the chains, and let a trajectory cross their widest direction."""
    vectors, eigenvalues = motion.hessian
    # The mode is smoother than any sample, so it is off centre. But the chains' mean is only noise
    # in the many directions that the data do not inform.
    mean = latents.mean((0, 1), float)
    centre = mean - motion.hessian.power(mean - motion.centre, -1)
    spreads = np.sqrt((latents @ vectors.T).var(1).mean(0) * (1 + eigenvalues))
    return motion._replace(centre=centre, duration=QUARTER_TURN * spreads.max(initial=1.0))


def _where(chosen: np.ndarray, new: Point, old: Point) -> Point:
    return Point(*(np.where(chosen, a.T, b.T).T for a, b in zip(new, old, strict=True)))


def _seconds(function: Callable[[Any], Any], argument: Any) -> float:
    began = time.perf_counter()
    function(argument)
    return time.perf_counter() - began
