"""A normalising flow fitted to the posterior by reverse KL, and corrected by NUTS.

The reverse KL needs no samples of its target, only the density, but it cuts long tails short.
So the fitted flow serves as the transport for NUTS, whose samples have no such bias.
"""

import functools
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from pcdl.inference.chains import CHAINS, draw
from pcdl.inference.forward import ForwardModel
from pcdl.inference.hessian import MAX_RANK, Hessian
from pcdl.inference.modes import find_modes
from pcdl.inference.problem import Draws, Job, negative_log_posterior
from pcdl.inference.samplers import nuts
from pcdl.models.model import antithetic_noise
from pcdl.priors.prior import Latent, in_full_precision
from pcdl.training import Objective, Trainer, trainer

STEPS, BLOCK, BATCH = 3000, 100, 16
MAX_SHARE = 0.25  # of `max_gradients`, for the fitting
LEARNING_RATE = 3e-3
COUPLINGS, WIDTH = 4, 64
MAX_DENSE = 512  # the longest latent that gets a triangular matrix, not a diagonal one


class LatentFlow(nn.Module):
    """Maps the standard normal to the latent. It starts as the Laplace approximation."""

    @nn.compact
    def __call__(self, gaussian: tuple[Latent, Hessian], x: Latent) -> tuple[Latent, Array]:
        size, log_determinant = len(x), jnp.zeros(())

        def zeros(name: str, *shape: int) -> Array:
            return self.param(name, nn.initializers.zeros, (*shape, size))

        for layer in range(COUPLINGS):  # affine couplings, as in RealNVP
            moved = (np.arange(size) >> layer // 2) % 2 == layer % 2
            hidden = nn.gelu(nn.Dense(WIDTH)(x * ~moved))
            output = nn.Dense(2 * size, kernel_init=nn.initializers.zeros)(hidden) / 4
            shift, log_scale = output[:size] * moved, jnp.tanh(output[size:]) * moved
            x, log_determinant = x * jnp.exp(log_scale) + shift, log_determinant + log_scale.sum()
        log_scale = zeros("log_scale")
        mixed = jnp.tril(zeros("matrix", size), -1) @ x / 2 if size <= MAX_DENSE else 0
        x = (x + mixed) * jnp.exp(log_scale) + 3 * zeros("shift")
        mean, hessian = gaussian
        x, log_slopes = _skewed(hessian, hessian.power(x, -0.5), zeros("skew", 3))
        return mean + x, log_determinant + log_scale.sum() + log_slopes


def _skewed(hessian: Hessian, x: Latent, parameters: Array) -> tuple[Latent, Array]:
    """Give each coordinate one slope far below its centre and another far above it."""
    squares = hessian.vectors.T**2
    precision = 1 + squares @ hessian.eigenvalues
    variance = jnp.maximum(1 - squares @ (1 - 1 / (1 + hessian.eigenvalues)), 1 / precision)
    # A coordinate that is tied to others must change slowly, or it would leave their ridge.
    below, above = jnp.exp(2 * parameters[:2] * (precision * variance) ** -0.25)
    std, knee = jnp.sqrt(variance), 3 * parameters[2]
    bend = std * (nn.softplus(2 * (x / std - knee)) - nn.softplus(-2 * knee)) / 2
    slopes = below + (above - below) * nn.sigmoid(2 * (x / std - knee))
    return below * x + (above - below) * bend, jnp.log(slopes).sum()


@in_full_precision
def transport(fitted: tuple[Any, Any], position: Latent) -> Any:
    variables, gaussian = fitted
    return LatentFlow().apply(variables, gaussian, position)


def sample(
    job: Job, *, chains: int = CHAINS, max_gradients: int | None = None, max_rank: int = MAX_RANK
) -> Draws:
    """Fit the flow from the Laplace approximation, and run NUTS in its standard normal space."""
    modes, diagnostics = find_modes(job, max_rank)
    gaussian = modes[0].latent, modes[0].hessian
    affordable = MAX_SHARE * (max_gradients or np.inf) / BATCH
    blocks = max(1, int(min(STEPS, affordable)) // BLOCK)
    batch = gaussian, job.likelihood
    key = jax.random.key(int(job.rng("flow").integers(2**31)))
    fit = job.model.program(_fit, blocks * BLOCK)
    state = _trainer(job.model, blocks * BLOCK).init(key, batch)
    state = job.progress.loop("fitting the flow", lambda _, s: fit(s, batch, key), state, blocks)
    first = nuts.start(modes[:1], chains, diagnostics["gradients"] + blocks * BLOCK * BATCH)
    diagnostics["modes"] = len(modes)
    target = nuts.transported(job, modes[:1], transport, (state.variables, gaussian))
    return draw(target, first, diagnostics, max_gradients)


def _trainer(model: ForwardModel, steps: int) -> Trainer:
    def reverse_kl(variables: Any, batch: Any, key: Array) -> Any:
        gaussian, likelihood = batch
        noise = antithetic_noise(key, BATCH, gaussian[0].shape).astype(gaussian[0].dtype)
        latents, log_determinants = jax.vmap(transport, (None, 0))((variables, gaussian), noise)
        energy = functools.partial(negative_log_posterior, model, likelihood)
        energies = jax.lax.map(energy, latents, batch_size=min(BATCH, model.batching()[0]))
        return jnp.mean(energies - log_determinants), ({}, variables)

    def init(key: Array, batch: Any) -> Any:
        return dict(LatentFlow().init(key, batch[0], batch[0][0]))

    rate = optax.warmup_cosine_decay_schedule(0, LEARNING_RATE, steps // 20, steps)
    optimiser = optax.chain(optax.clip_by_global_norm(10.0), optax.adam(rate, b2=0.99))
    return trainer(Objective(init, reverse_kl), optimiser, pack="vector")


def _fit(model: ForwardModel, steps: int, state: Any, batch: Any, key: Array) -> Any:
    step = _trainer(model, steps).step
    return jax.lax.fori_loop(0, BLOCK, lambda _, state: step(state, batch, key)[0], state)
