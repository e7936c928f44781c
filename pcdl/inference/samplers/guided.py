"""Sampling a learned prior, guided by the gradients of the forward model.

At each step of denoising, the model gives a distribution for each point of the field. Guidance
multiplies it by exp(tilt x), and moves the tilt down the gradient of the misfit of the mean field.
The next state is drawn around the tilted mean. This is not exact Bayesian inference.

A tilt of the whole field's distribution equals a shift of the state, which the network spreads over
whole features, such as channels. That serves the early steps, which settle the layout. Later steps
tilt each point alone, which needs no network and fits the data closely.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pcdl.arrays.stacks import per_input
from pcdl.backend.batching import map_batches
from pcdl.inference.evaluation import strict
from pcdl.inference.forward import ForwardModel
from pcdl.inference.likelihood import Likelihood, flatten
from pcdl.inference.problem import Draws, Job
from pcdl.models.denoiser import NOISE, Denoiser, Marginals, Normal, Values

LAYOUT_TIME = 0.33  # the last at which the network is guided
TIMES = np.r_[np.linspace(0, 0.3, 9), np.linspace(0.35, 0.95, 12)].astype(np.float32)
RELAXATION, MEMORY = 0.7, 0.7  # the shares of a Newton step to take, and of the last tilt to keep
PROBE = 0.15  # the finite difference in the state, relative to its noise
MAX_PROBES = 4.0  # in one step, beyond which a confident network's linear response misleads
ITERATIONS, MOMENTUM = 4, 0.5  # of the descent at each later time
FITTED = 0.9  # the misfit at which it stops, so as not to fit the noise
TEMPERATURE = 0.92  # of the fresh noise for facies, whose imperfect denoiser spreads too widely
MAX_NOVELTY = 1.5

Residuals = Float[Any, "sample observation"]


class Trajectory(NamedTuple):
    state: Values
    field_tilt: Values
    point_tilt: Values
    fields: Values  # the most likely ones so far
    gradients: int


def why_not(model: ForwardModel) -> str:
    if model.prior.denoiser is None:
        return "the prior is not a learned one"
    return model.why_no_input_gradient()


def sample(job: Job) -> Draws:
    """Draw independent samples from the prior's denoiser, each guided to fit the data."""
    model, likelihood, count = job.model, job.likelihood, job.samples
    denoiser: Denoiser = model.prior.denoiser
    shape = count, *denoiser.examples.shape[1:]
    axes = tuple(range(1, len(shape)))

    def over(function: Callable[[Any], Any], stack: Any) -> Any:
        return map_batches(function, stack, *model.batching())

    def evaluate(fields: Any) -> tuple[Any, Any, Any]:
        given = model.as_argument, denoiser.to_input, likelihood
        return over(functools.partial(model.program(_linearise), *given), fields)

    def noise(index: int) -> Any:
        return np.random.default_rng([job.seed, index]).standard_normal(shape, np.float32)

    def marginals(state: Values, tilt: Values, time: Any) -> Marginals:
        shifted = state + tilt * (NOISE * (1 - time)) ** 2 / (time or 1)
        return over(lambda x: denoiser.marginals(x, time), shifted.astype(np.float32))

    def tilt_field(state: Values, tilt: Values, time: Any) -> Values:
        """Take a Gauss-Newton step along the gradient, whose effect a finite difference gives."""
        mean = np.asarray(_tilted_mean(marginals(state, tilt, time), 0 * tilt))
        residuals, gradient, _ = evaluate(mean)
        with np.errstate(all="ignore"):  # a failed solve or a zero gradient gives no step
            length = PROBE * time / (NOISE * (1 - time)) / np.sqrt(np.mean(gradient**2, axes))
            probe = np.nan_to_num(-per_input(length, tilt) * gradient)
            effect = np.asarray(_tilted_mean(marginals(state, tilt + probe, time), 0 * tilt)) - mean
            squares, fall = np.sum(residuals**2, 1), -np.sum(gradient * effect, axes).clip(max=0)
            share = np.nan_to_num(RELAXATION * squares / (length * squares + fall))
        return (tilt + per_input(share.clip(max=MAX_PROBES), tilt) * probe).astype(np.float32)

    def step(index: int, path: Trajectory) -> Trajectory:
        time, (state, field_tilt, tilt, _, used) = TIMES[index], path
        field_tilt = MEMORY * field_tilt
        if 0 < time <= LAYOUT_TIME:
            field_tilt, used = tilt_field(state, field_tilt, time), used + count
        found = marginals(state, field_tilt, time)
        mean, change = _tilted_mean(found, tilt), np.zeros_like(tilt)
        for _ in range(ITERATIONS if time > LAYOUT_TIME else 0):
            residuals, gradient, _ = evaluate(np.asarray(mean))
            tilt, change, mean = _descend(found, tilt, change, residuals, gradient, likelihood.size)
            used += count
            if not np.any(change):
                break
        if index + 1 < len(TIMES):
            state = _renoise(state, found, tilt, time, TIMES[index + 1], noise(index + 1))
        return jax.device_get(Trajectory(state, field_tilt, tilt, _tilted_mode(found, tilt), used))

    start = Trajectory(NOISE * noise(0), *np.zeros((3, *shape), np.float32), 0)  # type: ignore[call-arg]
    path = job.progress.loop("guided sampling", step, start, len(TIMES))
    of_examples = evaluate(denoiser.examples.astype(np.float32))[0]
    novelty = _novelty(of_examples[:, np.isfinite(likelihood.noise)], job.seed)
    failures = []
    if novelty > MAX_NOVELTY:
        failures.append(
            f"The observations lie outside what the model was trained on: they are {novelty:.2g} "
            "times as far from the typical simulation as any example's. Check the units and the "
            "boundary conditions, or train on geology like this."
        )
    samples, simulated = over(jax.vmap(denoiser.to_input), path.fields), evaluate(path.fields)[2]
    diagnostics = {"gradients": int(path.gradients), "novelty": novelty}
    return Draws(samples, simulated.astype(float), diagnostics, failures)


def _linearise(
    _: ForwardModel, forward: Any, to_input: Any, likelihood: Likelihood, fields: Values
) -> tuple:
    """Return each field's residuals, the gradient of its cost, and its simulated values."""

    def cost(field: Values) -> tuple[Array, Array]:
        simulated = flatten(strict(forward)(to_input(field)), likelihood.shapes)
        return likelihood.cost(simulated), simulated

    gradients, simulated = jax.vmap(jax.grad(cost, has_aux=True))(fields)
    return likelihood.residuals(simulated), gradients, simulated


@jax.jit
def _tilted_mean(found: Marginals, tilt: Values) -> Values:
    return found.tilted(tilt).mean.astype(tilt.dtype)


@jax.jit
def _tilted_mode(found: Marginals, tilt: Values) -> Values:
    return found.tilted(tilt).mode.astype(tilt.dtype)


@jax.jit
def _descend(
    found: Marginals, tilt: Values, last: Values, residuals: Residuals, gradient: Values, count: int
) -> tuple[Values, Values, Values]:
    """Take a damped Polyak step, whose length needs no tuning to the problem or its units."""
    variance, axes = found.tilted(tilt).variance, tuple(range(1, tilt.ndim))
    direction = -gradient * variance / variance.max(axes, keepdims=True)
    squares = (residuals**2).sum(1)
    length = squares / (squares - (gradient * variance * direction).sum(axes))
    change = per_input(length, tilt) * direction + MOMENTUM * last
    # A sample whose solve failed stays as it is.
    moves = per_input((squares > count * FITTED**2) & jnp.isfinite(change).all(axes), tilt)
    change = jnp.where(moves, change, 0).astype(tilt.dtype)
    return tilt + change, change, _tilted_mean(found, tilt + change)


@jax.jit
def _renoise(
    state: Values, found: Marginals, tilt: Values, time: Array, following: Array, noise: Values
) -> Values:
    """Draw the next state as ancestral sampling does, whose fresh noise lets errors heal."""
    found, kept = found.tilted(tilt), time * (1 - following) / (following * (1 - time))
    of_state = kept * (1 - following) / (1 - time)
    of_field, fresh = following - of_state * time, NOISE * (1 - following) * jnp.sqrt(1 - kept**2)
    if isinstance(found, Normal):  # its mean alone would shrink the field
        fresh = jnp.sqrt(fresh**2 + of_field**2 * found.variance)
    else:
        fresh *= TEMPERATURE
    return (of_state * state + of_field * found.mean + fresh * noise).astype(state.dtype)


def _novelty(residuals: Residuals, seed: int) -> float:
    """Return the data's distance from the examples' simulations, over the furthest example's."""
    simulated = residuals[np.isfinite(residuals).all(1)]
    if len(simulated) < 2:
        return np.inf
    simulated = simulated + np.random.default_rng(seed).normal(size=simulated.shape)
    mean, std = simulated.mean(0), simulated.std(0)
    furthest = np.linalg.norm((simulated - mean) / std, axis=1).max()
    return float(np.linalg.norm(mean / std) / furthest)
