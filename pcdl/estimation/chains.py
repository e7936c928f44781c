"""Search for failure without gradients.

Markov chains climb to the threshold through rising levels, as in subset simulation, and then wander
among the failing latents. The proposal is a Gaussian about each of their states, shifted only in
the few directions in which those states differ from the prior.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from pcdl.estimation.proposals import Gaussians, Latents, Proposal, stretch

CHAINS = 64
LEVEL_STEPS = 10  # so each level is a tenth as likely as the last
MAX_LEVELS = 16
ROUNDS, ROUND_STEPS = 4, 16  # of wandering
SETTLING = 50  # steps
FEW = 8  # a latent this short needs no choice of directions
MAX_DIRECTIONS = 24
CENTRES = 256
ACCEPTANCE = 0.35

Excess = Callable[[Latents], np.ndarray]  # of the quantity over the threshold
States = Float[np.ndarray, "step chain latent"]


def search(excess: Excess, known: Latents, size: int, rng: np.random.Generator) -> Proposal | None:
    """Fit a proposal to the failures that chains reach, from the prior and from `known` ones."""
    walk = _Walk(excess, rng)
    climbed = _climb(walk, size)
    if len(known):  # they come from wide draws, so they must first settle
        known = walk(known, np.ones(len(known)), 0.0, SETTLING, known[:0])[0][-1]
    found = [x[np.arange(CHAINS // 2) % len(x)] for x in (climbed, known) if len(x)]
    if not found:
        return None
    latents = np.concatenate(found)
    latents = walk(latents, np.ones(len(latents)), 0.0, ROUND_STEPS, latents[:0])[0][-1]
    directions = np.zeros((0, size))
    states = np.zeros((0, *latents.shape))
    for _ in range(ROUNDS if size > FEW else 2):
        latest, _ = walk(latents, np.ones(len(latents)), 0.0, ROUND_STEPS, directions)
        states = np.concatenate([states[-ROUND_STEPS:], latest])
        density = _fit(states, rng)
        ratios = density.log_ratio(latest.reshape(-1, size)).reshape(latest.shape[:2])
        missed = np.flatnonzero(ratios.mean(0) < np.median(ratios) / 4)
        # Copies of the chains that the proposal misses make their way to fail stand out.
        chains = np.concatenate([np.arange(len(latents)), np.tile(missed, 4)[: CHAINS // 4]])
        states = states[:, chains]
        latents = states[-1]
        if size > FEW:
            shifts = ((density.centres @ density.directions.T) ** 2).mean(0)
            directions = density.directions[shifts > shifts.max(initial=0) / 4]
    if len(missed):
        return Proposal(density, "the search found ways to fail that the draws seldom reach")
    return Proposal(density, "")


class _Walk:
    """Preconditioned Crank-Nicolson steps, which keep the prior, above a level of the quantity."""

    def __init__(self, excess: Excess, rng: np.random.Generator) -> None:
        self.excess, self.rng, self.step = excess, rng, 0.6

    def __call__(
        self, latents: Latents, values: np.ndarray, level: float, steps: int, slow: np.ndarray
    ) -> tuple[States, np.ndarray]:
        """Take short steps in the `slow` directions, so that those in the others can be long."""
        states, history = [], []
        step = np.full((len(latents), 1), self.step)  # each chain tunes its own
        for _ in range(steps):
            short = np.minimum(step, 0.25)
            noise = stretch(self.rng.standard_normal(latents.shape), slow, short, step)
            moved = stretch(latents, slow, np.sqrt(1 - short**2), np.sqrt(1 - step**2)) + noise
            found = self.excess(moved)
            accepted = found > level
            latents = np.where(accepted[:, None], moved, latents)
            values = np.where(accepted, found, values)
            step = np.minimum(1.0, step * np.exp((accepted[:, None] - ACCEPTANCE) / 3))
            states.append(latents)
            history.append(values)
        self.step = float(np.median(step))
        return np.array(states), np.array(history)


def _climb(walk: _Walk, size: int) -> Latents:
    """Return failing latents, or none if the levels stop rising short of the threshold."""
    latents = walk.rng.standard_normal((CHAINS * LEVEL_STEPS, size))
    values = np.nan_to_num(walk.excess(latents), nan=-np.inf)
    for _ in range(MAX_LEVELS):
        level = np.sort(values)[-CHAINS - 1]
        above = np.flatnonzero(values > level)
        if level > 0 or not len(above):
            break
        seeds = np.resize(above, CHAINS)
        states, history = walk(latents[seeds], values[seeds], level, LEVEL_STEPS, latents[:0])
        latents, values = states.reshape(-1, size), history.ravel()
    return walk.rng.permutation(latents[values > 0])[: CHAINS // 2]


def _fit(states: States, rng: np.random.Generator) -> Gaussians:
    size = states.shape[2]
    latents = states.reshape(-1, size)
    centres = latents[rng.choice(len(latents), CENTRES, replace=False)]
    if size <= FEW:
        return Gaussians(centres, np.eye(size), np.ones(size))
    # A direction counts if half of the chains suggest it, and the other half confirm it.
    first, second = (states[:, start::2].reshape(-1, size) for start in (0, 1))
    squares = ((second @ _principal_directions(first).T) ** 2).mean(0)
    count = min(MAX_DIRECTIONS, int(np.cumprod(squares > 1.4 * np.median(squares)).sum()))
    directions = _principal_directions(latents)[:count]
    inside = latents @ directions.T
    elsewhere = np.median((latents**2).sum(1) - (inside**2).sum(1)) / (size - count)
    centres = centres @ directions.T @ directions
    return Gaussians(centres, directions, np.ones(count), float(np.sqrt(max(elsewhere, 1))))


def _principal_directions(latents: Latents) -> Latents:
    return np.linalg.svd(latents, full_matrices=False)[2]
