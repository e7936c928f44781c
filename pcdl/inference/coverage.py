"""Testing an approximate method on truths from the prior: do its 90% intervals hold 90% of them?

This is simulation-based calibration. It measures the method on average over the prior, and so
cannot prove it right for the data at hand.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from pcdl.inference.problem import Progress

NOMINAL = 0.9
MIN_TRUTHS, MAX_TRUTHS = 10, 40
STANDARD_ERRORS = 3.0  # by which a difference must exceed chance
# Each diagnostic, with what it covers and its least value. The misfit shows the slightest bias.
QUANTITIES = {
    "coverage": ("the unknowns", 0.8),
    "coverage_of_simulated": ("the simulated values", 0.8),
    "coverage_of_misfit": ("the truths' own misfits", 0.5),
}

Samples = Float[np.ndarray, "sample quantity"]


def narrowing(prior: Samples, posterior: Samples) -> Float[np.ndarray, " quantity"]:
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
    trial: Callable[[int], list[float]], truths: int, progress: Progress
) -> tuple[dict[str, float], list[str]]:
    """Return diagnostics and failures, given what each trial covers of each of `QUANTITIES`."""

    def step(index: int, shares: np.ndarray) -> np.ndarray:
        return np.vstack([shares, trial(index)])

    shares = progress.loop("testing on truths", step, np.empty((0, len(QUANTITIES))), truths)
    found: dict[str, float] = {"truths": truths}
    missed = []
    for (name, (what, least)), share in zip(QUANTITIES.items(), shares.T, strict=True):
        found[name] = float(share.mean())
        variance = min(share.var(ddof=1), NOMINAL * (1 - NOMINAL))  # the most for a right method
        if found[name] < min(least, NOMINAL - STANDARD_ERRORS * np.sqrt(variance / truths)):
            missed.append(f"{found[name]:.0%} of {what}")
    if not missed:
        return found, []
    return found, [
        f"On {truths} known truths, the method's 90% intervals covered only "
        f"{' and '.join(missed)}. The problem is too nonlinear for it, or the members are too "
        'few. Use more members, or an exact method such as "smc".'
    ]
