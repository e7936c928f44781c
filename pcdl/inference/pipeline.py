"""The one route to a posterior: check the problem, choose a sampler, run it and judge its draws."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import jax
import numpy as np

from pcdl.arrays.stacks import take
from pcdl.errors import PcdlError, reporting_errors
from pcdl.inference import coverage, stand_in
from pcdl.inference.diagnostics import check_fit, check_outliers, distrust
from pcdl.inference.forward import ForwardModel
from pcdl.inference.posterior import Posterior
from pcdl.inference.problem import Draws, InverseProblem, Job, Progress
from pcdl.inference.samplers import SAMPLERS, level_set
from pcdl.priors.prior import generator, pick

MAX_BYTES = 2**36  # of all the samples
ASKED = "it was asked for"  # the reason for a method that "auto" did not choose


def sample_posterior(
    problem: InverseProblem,
    method: str,
    samples: int,
    seed: Any,
    progress: Progress | None = None,
    doubts: Iterable[str] = (),
    **options: Any,
) -> Posterior:
    """Sample an inverse problem, and warn if the result cannot be trusted.

    Args:
        problem: The prior, the forward function and the likelihood.
        method: The name of a sampler, or "auto".
        samples: How many samples to return.
        seed: A whole number or a JAX key.
        progress: What shows and saves the sampler's loops.
        doubts: A sentence for each of the caller's own checks that failed.
        options: The options of any samplers. The chosen one takes those that it names.
    """
    if isinstance(seed, jax.Array):
        seed = int(jax.random.bits(seed))
    check_settings(method, samples=samples, seed=seed, **options)
    with problem.precision():
        model = problem.model
        needed = samples * sum(x.nbytes for x in jax.tree.leaves(model.example))
        if needed > MAX_BYTES and model.prior.members is None:
            raise PcdlError(f"{samples:,} samples would take {needed / 1e9:,.0f} GB")
        _check_forward(model)
        approximate = _stand_in(problem, method)
        method, reason = _choose(model, approximate) if method == "auto" else (method, ASKED)
        if not (SAMPLERS[method].exact or problem.likelihood.normal):
            method, reason = _for_other_errors(model, method, reason)
        sample, _, exact, why_not = SAMPLERS[method]
        if approximate is None and why_not(model):
            raise PcdlError(f'"{method}" cannot be used, since {why_not(model)}. Use method="auto"')
        job = Job(model, problem.likelihood, samples, seed, progress or Progress(), approximate)
        job.progress.start(job, method, reason)
        options["tested"] = reason != ASKED and not exact
        own = {name: x for name, x in options.items() if name in (sample.__kwdefaults__ or ())}
        draws = sample(job, **own)
        # A sampler that takes the option `tested` has a cheaper test of its own.
        if options["tested"] and "tested" not in own and len(draws.simulated) > 1:
            draws = coverage.by_repeating(job, sample, draws)
        posterior = _checked_posterior(draws, problem, method, reason, doubts)
    distrust(f"the posterior from {method}", posterior.failures)
    return posterior


def check_settings(method: str, **settings: Any) -> None:
    """Refuse an unknown method, and any count that is not a whole number in its range."""
    if method not in ("auto", *SAMPLERS):
        raise PcdlError(f"method must be one of auto, {', '.join(SAMPLERS)}, not {method!r}")
    for sampler in SAMPLERS.values() if method == "auto" else [SAMPLERS[method]]:
        for name, least in {"samples": 2, "seed": 0, **sampler.minima}.items():
            value = settings.get(name, least)
            if value is None and (sampler.sample.__kwdefaults__ or {}).get(name, least) is None:
                continue
            if not (isinstance(value, Integral) and int(value) >= least):
                raise PcdlError(f"{name} must be a whole number from {least}, not {value!r}")


def _stand_in(problem: InverseProblem, method: str) -> ForwardModel | None:
    """Return the model of `approximate`, if there is one, or refuse one that cannot steer."""
    if problem.approximate is None:
        return None
    if method not in ("auto", "hmc"):
        raise PcdlError(f'approximate steers method="hmc", and cannot be used with "{method}"')
    model = stand_in.featured(problem.approximate, problem.model)
    if model.why_no_gradient():
        with reporting_errors("approximate"):  # a fault in it is the likelier cause
            model.function(model.example)
        cause = model.why_no_gradient().replace("forward", "it")
        raise PcdlError(f"approximate cannot steer the chains, since {cause}")
    return model


def _choose(model: ForwardModel, approximate: ForwardModel | None) -> tuple[str, str]:
    """Return the method that "auto" stands for, and the reason."""
    if approximate is not None:
        return "hmc", "approximate has gradients, and forward decides, so the posterior is exact"
    if model.prior.denoiser is not None:
        if model.why_no_input_gradient():
            return "smc", f"the prior is a learned model, and {model.why_no_input_gradient()}"
        return "guided", "the prior is a learned model, which the gradients of forward can guide"
    if not level_set.why_not(model):
        return "level_set", (
            "the prior thresholds a smooth function, and forward has gradients. Each sample is "
            "one optimisation, so their spread is approximate"
        )
    if model.why_no_gradient():
        return "ensemble", model.why_no_gradient()
    return "hmc", "there are gradients, so the posterior can be sampled exactly"


def _for_other_errors(model: ForwardModel, method: str, reason: str) -> tuple[str, str]:
    """Replace a method that assumes normal errors, or refuse it if it was asked for."""
    fault = f'"{method}" needs normal errors of a known size'
    if model.why_no_latent():
        raise PcdlError(f"{fault}, and no other method applies, since {model.why_no_latent()}")
    if reason == ASKED:
        raise PcdlError(f'{fault}. Use method="auto"')
    return "smc", f"{fault}, and no method with gradients applies"


def _check_forward(model: ForwardModel) -> None:
    """Run forward once, at the centre of the prior, so that a fault in it shows at once."""
    if model.prior.denoiser is not None:
        if not model.why_no_input_gradient():
            return  # it has been traced, and guidance needs no program for it alone
        centre = model.example[None]
    elif model.prior.size:
        centre = model.decode(np.zeros((1, model.prior.size)))
    else:
        drawn = model.prior.draw(generator(0, "draw"), 15)
        centre = jax.tree.map(lambda x: np.median(x, 0, keepdims=True), drawn)
    finite = np.isfinite(model.simulate(centre)[0])
    if not finite.all():
        raise PcdlError(
            f"forward is not finite at the prior's mean, for {(~finite).sum()} of {len(finite)} "
            f"observations (the first is number {finite.argmin()}, counted from 0). A solve that "
            "does not converge counts as not finite: call forward on a draw from the prior to see "
            "its warning"
        )


def _checked_posterior(
    draws: Draws, problem: InverseProblem, method: str, reason: str, doubts: Iterable[str]
) -> Posterior:
    """Leave out the samples whose simulation failed, and check the fit of the rest."""
    samples, simulated, found, own_failures, chains, tolerated, statistics = draws
    likelihood = problem.likelihood
    finite = np.isfinite(simulated).all(1)
    if not finite.any():
        raise PcdlError("forward is not finite, or its solve did not converge, for any sample")
    if not finite.all():
        samples, simulated, chains = pick(samples, finite), simulated[finite], 1
    failed = found.get("failed_solves", 0) + int((~finite).sum())
    misfit = float(np.sqrt(np.mean(likelihood.misfit(simulated) ** 2)))
    residuals = likelihood.scores(simulated).mean(0)
    failures = [*doubts, *own_failures, *check_fit(misfit, likelihood.size)]
    failures += check_outliers(residuals, problem.label)
    found |= {"failed_solves": failed, "misfit": misfit} | likelihood.diagnostics(simulated)
    found["largest_residual"] = float(np.abs(residuals).max())
    if failed > tolerated:
        failures.append(
            f"Forward was not finite, or its solve did not converge, for {failed} samples or "
            "members, which were left out. Narrow the prior, or use float64."
        )
    return Posterior(
        samples,
        likelihood.unflatten(simulated),
        likelihood,
        method,
        reason,
        SAMPLERS[method].exact,
        chains,
        found,
        tuple(failures),
        take(statistics, finite),
    )
