"""Randomised maximum likelihood, for a prior that thresholds a smooth function of its latent.

Each sample is the best fit to perturbed data, near its own draw from the prior. L-BFGS finds it
with the threshold smoothed, and the smoothing narrows in stages. The samples are exact only for a
linear model, which a threshold is not, so their spread is approximate.
"""

import functools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.optimize import minimize

from pcdl.errors import PcdlError, PcdlWarning
from pcdl.inference.forward import ForwardModel, Latents
from pcdl.inference.job import Draws, Job
from pcdl.priors.latent import Latent
from pcdl.problems.law import Scalar

WIDTHS = (0.4, 0.2, 0.1, 0.05, 0.025, 0.0125)  # of the smoothing: see `Prior.smoothed`
GRADIENTS_PER_WIDTH = 100
DEFAULT_GRADIENTS = 20_000  # in all, about as many as NUTS takes

Values = Float[Array, " observation"]


class State(NamedTuple):
    latents: Latents  # NaN where an optimisation could not start
    gradients: int


def sample(job: Job) -> Draws:
    """Run one optimisation for each sample. A lone sample is the mode, with nothing perturbed."""
    count = _affordable(job)
    centres = job.rng("centres").normal(size=(count, job.size)) * (job.settings.samples > 1)
    step, first = functools.partial(_step, job, centres), State(centres.copy(), 0)
    latents, gradients = job.stages.loop("fitting the samples", step, first, count * len(WIDTHS))
    if not (fitted := np.isfinite(latents).all(1)).any():
        raise PcdlError(
            "forward or its gradient is not finite for the smoothed prior. Guard any root, "
            'logarithm or division in it, use float64 (jax.enable_x64), or choose method="smc"'
        )
    samples = job.model.decode(latents[fitted])
    informed = min(job.size, len(job.data.values))  # an upper bound
    diagnostics = {
        "gradients": int(gradients),
        "evaluations": int(fitted.sum()),
        "optimisations": count,
        "failed_solves": int((~fitted).sum()),
        "prior_distance": float(
            np.linalg.norm((latents - centres)[fitted].mean(0)) / informed**0.5
        ),
    }
    return Draws(samples, job.simulate("simulating the samples", samples), diagnostics)


def _affordable(job: Job) -> int:
    """Return how many samples the gradients allow, with a warning if a default cuts them short."""
    wanted, budget = job.settings.samples, job.settings.max_gradients
    cost = len(WIDTHS) * GRADIENTS_PER_WIDTH
    count = int(np.clip((budget or DEFAULT_GRADIENTS) // cost, 1, wanted))
    if count < wanted and budget is None:
        warnings.warn(
            f"level_set draws {count} samples and not {wanted:,}, since each takes up to about "
            f"{cost} gradients. For all of them set max_gradients={wanted * cost}; for the mode "
            'alone, use method="level_set" with samples=1',
            PcdlWarning,
            stacklevel=5,
        )
    return count


def _step(job: Job, centres: Latents, index: int, state: State) -> State:
    """Improve one sample at one width."""
    member, stage = divmod(index, len(WIDTHS))
    start, width, (values, noise) = state.latents[member], WIDTHS[stage], job.arrays
    if np.isnan(start).any():
        return state
    if job.settings.samples > 1:
        values = values + noise * job.rng("perturbations", member).normal(size=len(noise))
    # A blurred field cannot fit the data closely, and forcing it to leaves false inclusions.
    noise = noise * np.sqrt(width / WIDTHS[-1])
    misfit = job.model.program(_misfit_and_gradient)

    def objective(latent: np.ndarray) -> tuple[float, np.ndarray]:
        cost, gradient = jax.device_get(misfit(latent, width, values, noise))
        if not (np.isfinite(cost) and np.isfinite(gradient).all()):
            return np.inf, np.zeros_like(latent)
        shift = latent - centres[member]
        return cost + shift @ shift / 2, gradient + shift

    options = {"maxfun": GRADIENTS_PER_WIDTH}
    found = minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
    state.latents[member] = found.x if found.nit or np.isfinite(found.fun) else np.nan
    return State(state.latents, state.gradients + found.nfev)


def _misfit_and_gradient(
    model: ForwardModel, latent: Latent, width: Scalar, values: Values, noise: Values
) -> tuple[Scalar, Latent]:
    def misfit(latent: Latent) -> Scalar:
        return jnp.sum(((model.smoothed(latent, width) - values) / noise) ** 2) / 2

    return jax.value_and_grad(misfit)(latent)
