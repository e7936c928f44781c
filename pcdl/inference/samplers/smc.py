"""Tempered sequential Monte Carlo, with preconditioned Crank-Nicolson (pCN) moves in the latent.

The likelihood's exponent rises from 0 to 1. After each rise the particles are resampled, and then
moved by Metropolis steps. A pCN proposal preserves the standard normal prior, so only likelihoods
are compared, and nothing needs a gradient or even continuity.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import brentq
from scipy.special import softmax

from pcdl.errors import PcdlError
from pcdl.inference.diagnostics import MAX_FAILED_SHARE, check_shift
from pcdl.inference.forward import Latents, Simulated
from pcdl.inference.problem import Draws, Job
from pcdl.inference.remote import Remote

MINIMA = {"rounds": 1}
MAX_TEMPERATURES = 100
ESS_SHARE = 0.5  # of the particles, which each rise leaves as the effective sample size
TARGET_ACCEPTANCE = 0.3
MIN_ANCESTORS, MAX_AUTOCORRELATION = 20, 0.5

PerParticle = Float[np.ndarray, " particle"]


class Particles(NamedTuple):
    latents: Latents
    inputs: Any  # kept, since decoding can be the main cost
    simulated: Simulated
    ancestors: Int[np.ndarray, " particle"]  # among the first draws from the prior


class Tempering(NamedTuple):
    particles: Particles
    resampled: Latents  # as they were before this temperature's moves
    exponent: float = 0.0
    step_size: float = 1.0
    acceptance: float = 0.0  # at this temperature
    moves: int = 0
    failed: int = 0


def sample(job: Job, *, rounds: int = 8) -> Draws:
    """Carry `samples` particles to the posterior, with `rounds` moves at each temperature."""
    count = job.samples
    latents = job.rng("particles").normal(size=(count, job.size))
    inputs = job.model.decode(latents)
    first = Particles(latents, inputs, job.simulate("prior draws", inputs), np.arange(count))
    failed = int(np.isinf(_costs(job, first)).sum())
    if count - failed < 2:
        raise PcdlError("forward is not finite for any two draws from the prior")
    name = "moving the particles"
    start = Tempering(first, latents, failed=failed)
    steps, saved = job.progress.restored(name, start)
    if steps:
        job.check_unchanged(saved.particles.inputs, saved.particles.simulated)
    state = job.progress.loop(
        name,
        functools.partial(_step, job, rounds),
        start,
        MAX_TEMPERATURES * rounds,
        lambda state: state.exponent == 1 and state.moves % rounds == 0,
    )
    last = state.particles
    found: dict[str, Any] = {
        "gradients": 0,
        "evaluations": count * (int(state.moves) + 1),
        "failed_solves": int(state.failed),
        "temperatures": int(state.moves) // rounds,
        "exponent": float(state.exponent),
        "acceptance": float(state.acceptance),
        "step_size": float(state.step_size),
        "particles": count,
        "ancestors": len(np.unique(last.ancestors)),
        "autocorrelation": _correlation(state.resampled, last.latents),
        "largest_shift": float(np.abs(last.latents.mean(0)).max()),
    }
    failures = list(check_shift(found["largest_shift"]))
    if state.exponent < 1:
        failures.append(
            f"Tempering stopped after {found['temperatures']} temperatures, with the likelihood's "
            f"exponent at {state.exponent:.2g} and not 1. The data are too precise for it."
        )
    # Shared ancestors do no harm where the moves forget them.
    few = found["ancestors"] < min(MIN_ANCESTORS, count / 2)
    if few and found["autocorrelation"] > MAX_AUTOCORRELATION:
        failures.append(
            f"The particles have collapsed: all {count} descend from {found['ancestors']} of the "
            "first draws, and the moves hardly separate them, so their spread is too narrow. Use "
            "more samples and more rounds."
        )
    tolerated = MAX_FAILED_SHARE * found["evaluations"]
    return Draws(last.inputs, last.simulated, found, failures, tolerated=tolerated)


def _step(job: Job, rounds: int, index: int, state: Tempering) -> Tempering:
    rng = job.rng("moves", index)
    if index % rounds == 0:
        state = _temper(job, state, rng)
    return _move(job, rounds, state, rng)


def _temper(job: Job, state: Tempering, rng: np.random.Generator) -> Tempering:
    """Raise the exponent as far as the effective sample size allows, and resample."""
    costs = _costs(job, state.particles)
    finite = np.flatnonzero(np.isfinite(costs))
    costs = costs[finite] - costs.min()

    def spare(log_rise: float) -> float:
        return 1 / np.sum(softmax(-np.exp(log_rise) * costs) ** 2) - ESS_SHARE * len(costs)

    exponent, most = 1.0, np.log(1 - state.exponent)
    if spare(most) < 0:  # the search is in the logarithm, since precise data need tiny rises
        exponent = state.exponent + np.exp(brentq(spare, np.log(0.1 / costs.max()), most))
    weights, count = softmax((state.exponent - exponent) * costs), job.samples
    # Systematic resampling, shuffled so that any slice of the samples is a fair one.
    positions = (rng.permutation(count) + rng.uniform()) / count
    chosen = finite[np.searchsorted(np.cumsum(weights)[:-1], positions)]
    particles = jax.tree.map(lambda x: x[chosen], state.particles)
    return state._replace(
        particles=particles, resampled=particles.latents, exponent=exponent, acceptance=0.0
    )


def _move(job: Job, rounds: int, state: Tempering, rng: np.random.Generator) -> Tempering:
    old, size = state.particles, state.step_size
    latents = np.sqrt(1 - size**2) * old.latents + size * rng.normal(size=old.latents.shape)
    inputs = job.model.decode(latents)
    if isinstance(job.model.function, Remote):  # such runs are dear enough to save one by one
        simulated = job.simulate(f"move {state.moves + 1}", inputs)
    else:
        simulated = job.model.simulate(inputs)
    new = Particles(latents, inputs, simulated, old.ancestors)
    costs = _costs(job, new)
    accepted = state.exponent * (costs - _costs(job, old)) < rng.exponential(size=len(costs))
    return state._replace(
        particles=jax.tree.map(lambda a, b: np.where(accepted, a.T, b.T).T, new, old),
        step_size=min(1.0, size * np.exp(2 * (accepted.mean() - TARGET_ACCEPTANCE))),
        acceptance=state.acceptance + accepted.mean() / rounds,
        moves=state.moves + 1,
        failed=state.failed + np.isinf(costs).sum(),
    )


def _costs(job: Job, particles: Particles) -> PerParticle:
    """Return the negative log-likelihoods, which are infinite where forward is not finite."""
    costs = job.likelihood.cost(particles.simulated)
    return np.where(np.isnan(costs), np.inf, costs)


def _correlation(before: Latents, after: Latents) -> float:
    """Return the correlation over the particles, as a mean over the latent's coordinates."""
    a, b = before - before.mean(0), after - after.mean(0)
    scale = a.std(0) * b.std(0)
    return float(np.mean((a * b).mean(0) / scale)) if np.ptp(before, axis=0).all() else 1.0
