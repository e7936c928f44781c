"""The No-U-Turn sampler, in coordinates that make the posterior nearly standard normal.

A transport is an invertible map from those coordinates to the latent. A good one makes sampling
fast. A poor one only makes it slow, since the sampler corrects for it.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pcdl.backend.batching import map_batches, vectorise
from pcdl.inference.chains import (
    BLOCK,
    CHAINS,
    HESSIANS_PER_CHAIN,
    Block,
    Chains,
    Target,
    Transition,
    draw,
    mean_hessian,
    run,
)
from pcdl.inference.forward import ForwardModel
from pcdl.inference.hessian import MAX_RANK, Hessian
from pcdl.inference.likelihood import Likelihood
from pcdl.inference.modes import Mode, chain_starts, find_modes
from pcdl.inference.problem import Draws, Job, negative_log_posterior
from pcdl.priors.prior import Latent

MAX_DOUBLINGS = 8
ACCEPTANCE = 0.8

Transport = Callable[[Any, Latent], tuple[Latent, Array]]  # gives its log determinant too


def whitened(gaussian: tuple[Latent, Hessian], position: Latent) -> tuple[Latent, Array]:
    """Map the standard normal to a Gaussian, given by its mean and Hessian."""
    mean, hessian = gaussian
    return mean + hessian.power(position, -0.5), jnp.zeros(())


def sample(
    job: Job, *, chains: int = CHAINS, max_gradients: int | None = None, max_rank: int = MAX_RANK
) -> Draws:
    """Sample with the Hessian at the mode, and then with its mean over the warmed-up chains."""
    modes, found = find_modes(job, max_rank)
    best = modes[0]
    rank = min(max_rank, job.size, (1 + chains * HESSIANS_PER_CHAIN) * len(best.residuals))
    first = transported(job, modes, whitened, (best.latent, best.hessian.padded(rank)))
    state = run(first, "first warm-up", start(modes, chains, found["gradients"]), 1)
    hessian, gradients = mean_hessian(job, best, state, max_rank)
    positions = hessian.power(state.latents[:, -1] - best.latent, 0.5)
    target = transported(job, modes, whitened, (best.latent, hessian.padded(rank)))
    return draw(target, Chains.at(positions, state.step_size, gradients), found, max_gradients)


def start(modes: list[Mode], count: int, gradients: float) -> Chains:
    """Start the chains at the modes, in coordinates that are whitened about the best one."""
    best = modes[0]
    # Draws from the Gaussian can be far off a curved posterior, so the chains start at its centre.
    positions = best.whitened(chain_starts(modes, count))
    return Chains.at(positions, len(best.latent) ** -0.25, gradients)


def transported(job: Job, modes: list[Mode], transport: Transport, variables: Any) -> Target:
    """Return the posterior with a kernel that runs NUTS in the coordinates of a transport."""
    program = job.model.program(_transitions, transport)

    def kernel(positions: Any, step_size: float, rate: float, rng: np.random.Generator) -> Block:
        count = len(positions)
        # A CPU runs each chain on a thread. Vectorised, they would wait for the longest trajectory.
        threads = job.model.batching()[1]
        size = 1 if jax.default_backend() == "cpu" else math.ceil(count / threads)
        shared = variables, job.likelihood, np.float32(step_size), np.float32(rate)
        own = positions, rng.integers(2**31, size=count)
        block = map_batches(lambda chain: program(*shared, *chain), own, size, threads)
        return block._replace(step_size=float(np.exp(np.log(block.step_size).mean())))

    return Target(job, modes, kernel)


def _transitions(
    model: ForwardModel,
    transport: Transport,
    variables: Any,
    likelihood: Likelihood,
    step_size: Array,
    rate: Array,
    *chains: Array,
) -> Block:
    """Make a block of transitions, and move the step size towards the target acceptance rate."""
    import blackjax  # slow, and only sampling needs it

    def log_density(position: Latent) -> Array:
        latent, log_determinant = transport(variables, position)
        return log_determinant - negative_log_posterior(model, likelihood, latent)

    kernel = blackjax.nuts.build_kernel()

    def transition(carry: tuple, key: Array) -> tuple[tuple, tuple]:
        state, size = carry
        metric = jnp.ones_like(state.position)
        state, info = kernel(key, state, log_density, size, metric, MAX_DOUBLINGS)
        size *= jnp.exp(rate * (info.acceptance_rate - ACCEPTANCE))
        ends = info.trajectory_leftmost_state, info.trajectory_rightmost_state
        failed = jnp.isnan(sum(end.logdensity + end.logdensity_grad.sum() for end in ends))
        latent, log_determinant = transport(variables, state.position)
        record = Transition(
            state.logdensity - log_determinant,
            info.energy,
            info.acceptance_rate,
            info.num_integration_steps,
            info.is_divergent,
            failed,
        )
        return (state, size), (latent, record)

    def block(position: Latent, seed: Array) -> Block:
        first = blackjax.nuts.init(position, log_density), step_size.astype(position.dtype)
        keys = jax.random.split(jax.random.key(seed), BLOCK)
        (state, size), drawn = jax.lax.scan(transition, first, keys)
        return Block(state.position, size, *drawn)

    return vectorise(block)(*chains)
