"""Delayed acceptance (Christen and Fox, 2005): a stand-in proposes, and the true model decides.

A transition is reversible under the stand-in's posterior. Accepting it with the ratio of the two
posteriors at its end, over that at its start, makes it reversible under the true one.
"""

import math
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float

from pcdl.inference.chains import BLOCK, Block
from pcdl.inference.dynamics import QUARTER_TURN, Motion
from pcdl.inference.forward import Latents, Simulated
from pcdl.inference.points import where
from pcdl.inference.problem import Job


def shortened(motion: Motion, error: float) -> Motion:
    """Shorten the trajectories until a third are accepted, given the log-likelihood's error.

    A rotation by an angle changes a linear error by 2 sin(angle / 2) of its deviation.
    """
    share = min(1, 2 * math.asin(1 / max(error, 1)) / QUARTER_TURN)
    return motion._replace(duration=share * motion.duration)


@dataclass
class DelayedAcceptance:
    """The kernel of the job's own posterior, made from the motion of its stand-in's."""

    job: Job
    motion: Motion
    evaluations: int = 0

    def __call__(
        self, latents: Latents, size: float, rate: float, rng: np.random.Generator
    ) -> Block:
        """Make a block of transitions. The step size is the motion's concern, and is kept."""
        point, simulated, drawn = self.motion.evaluate(latents), self._simulate(latents), []
        for _ in range(BLOCK):
            proposal, record = self.motion.transition(point, size, rng)
            moved, new = (proposal.latent != point.latent).any(1), simulated.copy()
            if moved.any():
                new[moved] = self._simulate(proposal.latent[moved])
            before = self._potential(point.latent, simulated)
            after = self._potential(proposal.latent, new)
            with np.errstate(invalid="ignore"):
                change = (after - proposal.potential) - (before - point.potential)
            accepted = change < rng.exponential(size=len(change))
            point = where(accepted, proposal, point)
            simulated = np.where(accepted[:, None], new, simulated)
            failed = np.isinf(after)
            record = record._replace(
                lp=-np.where(accepted, after, before),
                diverging=record.diverging | failed,
                failed=record.failed | failed,
            )
            latent = point.latent.astype(jax.dtypes.canonicalize_dtype(float))
            drawn.append((latent, record, simulated))
        return Block(point.latent, size, *jax.tree.map(lambda *x: np.stack(x, 1), *drawn))

    def _simulate(self, latents: Latents) -> Simulated:
        self.evaluations += len(latents)
        return self.job.model.simulate(self.job.model.decode(latents)).astype(float)

    def _potential(self, latents: Latents, simulated: Simulated) -> Float[np.ndarray, " chain"]:
        potential = self.job.likelihood.cost(simulated) + np.sum(latents**2, 1) / 2
        return np.where(np.isfinite(potential), potential, np.inf)
