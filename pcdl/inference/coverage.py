"""Testing an approximate method on truths from the prior: do its 90% intervals hold 90% of them?

This is simulation-based calibration. It measures the method on average over the prior, and so
cannot prove it right for the data at hand.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from pcdl.inference.problem import Draws, Job, Progress

NOMINAL = 0.9
MIN_TRUTHS, MAX_TRUTHS = 10, 40
FEWEST_SAMPLES = 19  # whose range is a 90% interval
STANDARD_ERRORS = 3.0  # by which a difference must exceed chance
# Each diagnostic, with what it covers and its least value. The misfit shows the slightest bias.
QUANTITIES = {
    "coverage": ("the unknowns", 0.8),
    "coverage_of_simulated": ("the simulated values", 0.8),
    "coverage_of_misfit": ("the truths' own misfits", 0.5),
}

Samples = Float[np.ndarray, "sample quantity"]


def variance_weights(prior: Samples, posterior: Samples) -> Float[np.ndarray, " quantity"]:
    """Weigh quantities by the share of their variance that the data remove."""
    before = prior.var(0)
    kept = posterior.var(0) / np.where(before > 0, before, np.inf)
    return (before > 0) * (1 - kept).clip(0.01) + 1e-12


def covered(samples: Samples, truth: np.ndarray, weights: np.ndarray | None = None) -> float:
    """Return the weighted share of the true values that lie in the samples' central intervals."""
    # Weibull's quantiles hold a further sample with the nominal chance, however few there are.
    levels = [(1 - NOMINAL) / 2, (1 + NOMINAL) / 2]
    low, high = np.quantile(samples, levels, 0, method="weibull")
    return float(np.average((low <= truth) & (truth <= high), weights=weights))


def measure(
    trial: Callable[[int], list[float]], truths: int, progress: Progress, cautious: bool = False
) -> tuple[dict[str, float], list[str]]:
    """Return diagnostics and failures, given what each trial covers of each of `QUANTITIES`.

    A coverage fails if it is clearly below the nominal one, and below its least value. If the test
    is `cautious`, it must be clearly above that value to pass.
    """

    def step(index: int, shares: np.ndarray) -> np.ndarray:
        return np.vstack([shares, trial(index)])

    shares = progress.loop("testing on truths", step, np.empty((0, len(QUANTITIES))), truths)
    found: dict[str, float] = {"truths": truths}
    missed = []
    for (name, (what, least)), share in zip(QUANTITIES.items(), shares.T, strict=True):
        found[name] = float(share.mean())
        variance = min(share.var(ddof=1), NOMINAL * (1 - NOMINAL))  # the most for a right method
        error = np.sqrt(variance / truths)
        if cautious:
            least += 2 * error
        if found[name] < min(least, NOMINAL - STANDARD_ERRORS * error):
            missed.append(f"{found[name]:.0%} of {what}")
    if not missed:
        return found, []
    return found, [
        f"On {truths} known truths, the method's 90% intervals covered only "
        f"{' and '.join(missed)}. The problem is too nonlinear for it, or an ensemble's "
        'members are too few. Use an exact method such as "smc", or more members.'
    ]


def by_repeating(job: Job, sample: Callable[[Job], Draws], draws: Draws) -> Draws:
    """Add a test to the draws of a method whose samples are independent: a few for each truth."""
    truths = job.model.prior.draw(job.rng("truths"), FEWEST_SAMPLES)
    simulated = job.simulate("simulating the truths", truths)
    usable = np.isfinite(simulated).all(1)
    prior = _rows(truths)[usable], simulated[usable]
    if usable.sum() < MIN_TRUTHS:
        failure = "Forward is not finite for half of the prior, so the method cannot be tested."
        return draws._replace(failures=[*draws.failures, failure])
    weights = list(
        map(variance_weights, prior, (_rows(draws.samples), np.nan_to_num(draws.simulated)))
    )

    def trial(index: int) -> list[float]:
        rng, truth = job.rng("trial", index), [x[index] for x in prior]
        likelihood = job.likelihood.replace(values=truth[1] + job.likelihood.draw_errors(rng))
        seed = int(rng.integers(2**31))
        found = sample(Job(job.model, likelihood, FEWEST_SAMPLES, seed, Progress()))
        # Facies tie with the truth, and would be covered too often unless the ties were broken.
        values = np.vstack([truth[0], _rows(found.samples)])
        values += 1e-6 * prior[0].std(0) * rng.normal(size=values.shape)
        return [
            covered(values[1:], values[0], weights[0]),
            covered(found.simulated, truth[1], weights[1]),
            covered(likelihood.misfit(found.simulated), likelihood.misfit(truth[1])),
        ]

    shares, failures = measure(trial, MIN_TRUTHS, job.progress)
    return draws._replace(
        diagnostics=draws.diagnostics | shares, failures=[*draws.failures, *failures]
    )


def _rows(stack: Any) -> Samples:
    parts = [np.reshape(x, (len(x), -1)) for x in jax.tree.leaves(stack)]
    return np.nan_to_num(np.hstack(parts).astype(float))
