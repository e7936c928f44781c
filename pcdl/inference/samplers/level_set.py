"""Randomised maximum likelihood, for a prior that thresholds a smooth function of its latent.

Each sample is the best fit to perturbed data, near its own draw from the prior. L-BFGS finds it
with the threshold smoothed, and the smoothing narrows in stages. The samples are exact only for a
linear model, which a threshold is not, so their spread is approximate.
"""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import minimize

from pcdl.errors import PcdlError, PcdlWarning
from pcdl.inference.diagnostics import check_prior_distance
from pcdl.inference.forward import ForwardModel, Latents, once
from pcdl.inference.likelihood import Likelihood
from pcdl.inference.problem import Draws, Job
from pcdl.priors.prior import Latent

MINIMA = {"samples": 1, "max_gradients": 1}
WIDTHS = (0.4, 0.2, 0.1, 0.05, 0.025, 0.0125)  # of the smoothing: see `Prior.smoothed`
GRADIENTS_PER_WIDTH = 100
DEFAULT_GRADIENTS = 20_000  # in all, about as many as NUTS takes


class Fits(NamedTuple):
    latents: Latents  # NaN where an optimisation could not start
    gradients: int


def why_not(model: ForwardModel) -> str:
    if model.prior.smoothed is None:
        return "the prior has no smoothed form, as `priors.thresholded` and `channels` have"
    return _why_no_gradient(model)


def sample(job: Job, *, max_gradients: int | None = None) -> Draws:
    """Run one optimisation for each sample. A lone sample is the mode, with nothing perturbed."""
    count = _affordable(job.samples, max_gradients)
    centres = np.zeros((count, job.size))
    if job.samples > 1:
        centres = job.rng("centres").normal(size=centres.shape)
    step = functools.partial(_step, job, centres)
    first = Fits(centres.copy(), 0)
    latents, gradients = job.progress.loop("fitting the samples", step, first, count * len(WIDTHS))
    fitted = np.isfinite(latents).all(1)
    if not fitted.any():
        raise PcdlError(
            "forward or its gradient is not finite for the smoothed prior. Guard any root, "
            'logarithm or division in it, use float64 (jax.enable_x64), or choose method="smc"'
        )
    samples = job.model.decode(latents[fitted])
    informed = min(job.size, job.likelihood.size)  # an upper bound
    distance = float(np.linalg.norm((latents - centres)[fitted].mean(0)) / informed**0.5)
    diagnostics = {
        "gradients": int(gradients),
        "evaluations": int(fitted.sum()),
        "optimisations": count,
        "failed_solves": int((~fitted).sum()),
        "prior_distance": distance,
    }
    failures = list(check_prior_distance(distance, 1))
    return Draws(samples, job.simulate("simulating the samples", samples), diagnostics, failures)


@once
def _why_no_gradient(model: ForwardModel) -> str:
    return model.smoothed(1.0).why_no_gradient()


def _affordable(wanted: int, budget: int | None) -> int:
    """Return how many samples the gradients allow, with a warning if a default cuts them short."""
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


def _step(job: Job, centres: Latents, index: int, state: Fits) -> Fits:
    """Improve one sample at one width."""
    member, stage = divmod(index, len(WIDTHS))
    start, width = state.latents[member], WIDTHS[stage]
    if np.isnan(start).any():
        return state
    errors = np.zeros(len(job.likelihood.values))
    if job.samples > 1:
        errors = job.rng("perturbations", member).normal(size=len(errors))
    misfit = job.model.program(_misfit_and_gradient)

    def objective(latent: np.ndarray) -> tuple[float, np.ndarray]:
        cost, gradient = jax.device_get(misfit(job.likelihood, errors, width, latent))
        if not (np.isfinite(cost) and np.isfinite(gradient).all()):
            return np.inf, np.zeros_like(latent)
        shift = latent - centres[member]
        return cost + shift @ shift / 2, gradient + shift

    options = {"maxfun": GRADIENTS_PER_WIDTH}
    found = minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
    state.latents[member] = found.x if found.nit or np.isfinite(found.fun) else np.nan
    return Fits(state.latents, state.gradients + found.nfev)


def _misfit_and_gradient(
    model: ForwardModel, likelihood: Likelihood, errors: Any, width: Any, latent: Latent
) -> tuple[Any, Latent]:
    def misfit(latent: Latent) -> Any:
        residuals = likelihood.residuals(model.smoothed(width)(latent)) - errors
        # A blurred field cannot fit the data closely, and forcing it to leaves false inclusions.
        return (residuals**2).sum() / 2 * WIDTHS[-1] / width

    return jax.value_and_grad(misfit)(latent)
