"""Hamiltonian Monte Carlo: fit the dynamics to the posterior, and then sample it.

The trajectories may follow a stand-in for the forward function, which then has the last word.
"""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from pcdl.inference import stand_in
from pcdl.inference.chains import CHAINS, Chains, Target, draw, mean_hessian, run
from pcdl.inference.delayed_acceptance import DelayedAcceptance, shortened
from pcdl.inference.dynamics import QUARTER_TURN, Motion
from pcdl.inference.hessian import MAX_RANK, NEGLIGIBLE, Hessian
from pcdl.inference.modes import Mode, chain_starts, find_modes
from pcdl.inference.points import evaluator
from pcdl.inference.problem import Draws, Job

FIRST_STEP = 0.3  # in radians of the rotation
SAMPLES_PER_BLOCK = 2000  # a longer run gets a longer warm-up
USUAL_GRADIENTS, USUAL_DECISIONS = 30_000, 3000  # for 1,000 samples, to estimate the time
STAGES = ("leaving the mode", "exploring", "first fit", "second fit")
MAX_SPREAD = 1.5  # of the chains over the Gaussian's, beyond which that is widened
MAX_STAND_IN_ERROR = 3.0  # in the log-likelihood, beyond which it is the cause of slow mixing


def sample(
    job: Job, *, chains: int = CHAINS, max_gradients: int | None = None, max_rank: int = MAX_RANK
) -> Draws:
    """Start from the Laplace approximation, refit it to the chains, and then sample."""
    steering, modes, found = _find_modes(job, max_rank)
    motion = Motion(evaluator(steering), modes[0].latent, modes[0].hessian)
    starts = chain_starts(modes, chains)
    job.progress.expect(_expected_seconds(job, motion, starts, max_gradients))
    state = Chains.at(starts, FIRST_STEP, found["gradients"] + 2 * chains)
    blocks, corrected = math.ceil(job.samples / SAMPLES_PER_BLOCK), None
    explored = []
    for index, name in enumerate(STAGES):
        state = run(Target(job, modes, motion.block), f"warm-up, {name}", state, blocks)
        gradients = state.gradients
        if job.approximate:
            corrected = stand_in.refitted(job, name, state.latents, corrected)
            steering, motion = corrected.job, motion._replace(evaluate=evaluator(corrected.job))
        if index == 1:
            hessian, gradients = mean_hessian(steering, modes[0], state, max_rank)
            matters = hessian.eigenvalues > NEGLIGIBLE
            hessian = Hessian(*(x[matters] for x in hessian))
        if index > 0:
            explored.append(state.latents)
            motion = _fitted(motion._replace(hessian=hessian), explored)
        state = Chains.at(state.positions, state.step_size, gradients)
    if corrected is None:
        # A mode that only one start found suggests others, which jumps would leave out unnoticed.
        if len(modes) > 1 and not found["modes_found_once"]:
            motion = motion._replace(modes=modes)
        found["duration"] = float(motion.duration)
        return draw(Target(job, modes, motion.block), state, found, max_gradients)
    kernel = DelayedAcceptance(job, shortened(motion, corrected.error))
    found |= {"duration": float(kernel.motion.duration), "stand_in_error": float(corrected.error)}
    draws = draw(Target(job, modes, kernel), state, found, max_gradients)
    pairs = 2 + len(STAGES) * chains * stand_in.DRAWS_PER_FIT
    draws.diagnostics["evaluations"] = pairs + kernel.evaluations
    if draws.failures and corrected.error > MAX_STAND_IN_ERROR:
        cause = (
            "approximate is too far from forward for this noise: even when corrected, its "
            f"log-likelihood is off by about {corrected.error:.2g}. Use a closer stand-in."
        )
        return draws._replace(failures=[*draws.failures, cause])
    return draws


def _find_modes(job: Job, max_rank: int) -> tuple[Job, list[Mode], dict[str, float]]:
    """Return the job whose gradients steer the chains, its modes, and the search's diagnostics."""
    if job.approximate is None:
        return job, *find_modes(job, max_rank)
    steering = stand_in.shifted(job, "at the prior's mean", np.zeros(job.size))
    modes, first = find_modes(steering, max_rank, "the stand-in's mode")
    steering = stand_in.shifted(job, "at the stand-in's mode", modes[0].latent)
    modes, found = find_modes(steering, max_rank)
    found["gradients"] += first["gradients"]
    return steering, modes, found


def _expected_seconds(job: Job, motion: Motion, starts: np.ndarray, budget: int | None) -> float:
    length = max(1, job.samples / 1000)
    gradients = min(USUAL_GRADIENTS * length, budget or math.inf)
    seconds = gradients * min(_seconds(motion.evaluate, starts) for _ in range(2))
    if job.approximate:
        seconds += USUAL_DECISIONS * length * _seconds(job.model.simulate, job.model.decode(starts))
    return seconds / len(starts)


def _fitted(motion: Motion, stages: list[Float[np.ndarray, "chain draw latent"]]) -> Motion:
    """Centre the Gaussian on the chains, and let a trajectory cross their widest direction."""
    vectors, eigenvalues = motion.hessian
    # The mode is smoother than any sample, so it is off centre. But the chains' mean is only noise
    # in the many directions that the data do not inform.
    mean = stages[-1].mean((0, 1), float)
    centre = mean - motion.hessian.power(mean - motion.centre, -1)
    variances = (stages[-1] @ vectors.T).var(1).mean(0)
    if np.any(variances * (1 + eigenvalues) > MAX_SPREAD**2):
        # A curved posterior is wider than its Hessian says. A trajectory long enough to cross it
        # would turn the other directions round several times, so widen the Gaussian instead.
        variances = (np.concatenate(stages, 1) @ vectors.T).var(1).mean(0)
        precisions = 1 / np.maximum(variances, 1 / (1 + eigenvalues))
        eigenvalues = precisions - 1
    duration = QUARTER_TURN * np.sqrt(variances * (1 + eigenvalues)).max(initial=1.0)
    return motion._replace(centre=centre, hessian=Hessian(vectors, eigenvalues), duration=duration)


def _seconds(function: Callable[[Any], Any], argument: Any) -> float:
    began = time.perf_counter()
    function(argument)
    return time.perf_counter() - began
