"""The Laplace approximation: a Gaussian in the latent, with the Hessian at the mode."""

import jax
import numpy as np

from pcdl.inference.hessian import MAX_RANK
from pcdl.inference.modes import STALLED, check_modes, find_modes
from pcdl.inference.problem import Draws, Job

MINIMA = {"max_rank": 1}
CHUNK_ENTRIES = 2**24  # of the latents that are held at once


def sample(job: Job, *, max_rank: int = MAX_RANK) -> Draws:
    """Draw from the Gaussian in opposite pairs, and simulate each draw."""
    modes, diagnostics = find_modes(job, max_rank)
    best, total = modes[0], job.samples
    batch, _ = job.model.batching()
    size = batch * int(np.clip(CHUNK_ENTRIES // (job.size * batch), 2, 16))
    parts = []
    for start in range(0, total, size):
        noise = job.rng("laplace", start).normal(size=((size + 1) // 2, 1, job.size))
        pairs = (best.hessian.power(noise, -0.5) * [[1], [-1]]).reshape(-1, job.size)
        parts.append(job.model.decode(best.latent + pairs[: min(size, total - start)]))
    samples = jax.tree.map(lambda *stacks: np.concatenate(stacks), *parts)
    diagnostics |= {
        "evaluations": diagnostics["evaluations"] + total,
        "modes": len(modes),
        "distance_to_mode": float(best.distance),
        "neglected_eigenvalue": float(best.neglected),
    }
    failures = list(check_modes(diagnostics))
    if best.distance > STALLED:
        failures.append(
            f"Gauss-Newton stopped {best.distance:.3g} deviations from the mode. Tighten the "
            'solver\'s tolerance, use float64, or try method="nuts".'
        )
    if best.neglected > 1:
        failures.append(
            "The data inform more directions than max_rank, so the spread is too wide: raise it."
        )
    return Draws(samples, job.simulate("simulating the samples", samples), diagnostics, failures)
