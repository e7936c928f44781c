"""The checks that the samplers share. Each that fails gives a sentence with its cause."""

import warnings
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy.special import chdtri, ndtri

from pcdl.errors import UntrustedResultWarning

MAX_FAILED_SHARE = 0.01  # of transitions or of solves
FALSE_ALARM = 1e-4  # the chance that a right model fails a test of its fit
MIN_MISFIT_LIMIT = 1.2  # with very many observations, a slightly wrong noise should not fail
MAX_NAMED = 3  # of the outlying observations
MAX_PRIOR_DISTANCE, MAX_SHIFT = 3.0, 5.0  # in prior deviations


def check_fit(misfit: float, observations: int) -> Iterator[str]:
    """Check the RMS difference from the observations, in units of the noise."""
    limit = max(_rms_limit(observations), MIN_MISFIT_LIMIT)
    if not misfit <= limit:
        yield (
            f"The samples miss the observations by {misfit:.3g} times the noise (RMS; at most "
            f"{limit:.2g} is expected). The prior and the model cannot explain the data, the noise "
            "is larger than stated, or the problem is too nonlinear for this method."
        )


def check_outliers(residuals: np.ndarray, label: Callable[[int], str]) -> Iterator[str]:
    """Name the observations whose mean residual is more than noise would give any of them."""
    limit, sizes = -ndtri(FALSE_ALARM / (2 * len(residuals))), np.abs(residuals)
    outliers = np.argsort(-sizes)[: np.sum(sizes > limit)]
    if len(outliers):
        named = "; ".join(f"{label(i)} by {sizes[i]:.3g}" for i in outliers[:MAX_NAMED])
        yield (
            f"The samples miss {len(outliers):,} of the observations by more than {limit:.2g} "
            f"times the noise: {named}. Look there for a wrong reading or a fault in the model."
        )


def check_prior_distance(distance: float, directions: float) -> Iterator[str]:
    """Check the RMS distance from the prior's mean, over this many informed directions."""
    return check_shift(distance, max(MAX_PRIOR_DISTANCE, _rms_limit(directions)))


def check_shift(shift: float, limit: float = MAX_SHIFT) -> Iterator[str]:
    """Check the largest move of an unknown's mean, in prior deviations."""
    if shift > limit:
        yield (
            f"The prior cannot explain the data: they are fitted only by inputs {shift:.3g} prior "
            "deviations from its mean. Check the prior's mean and spread, and the units."
        )


def distrust(what: str, failures: Iterable[str]) -> None:
    """Warn if there are any failures."""
    sentences = " ".join(failures)
    if sentences:
        message = f"{what} cannot be trusted. {sentences}"
        warnings.warn(message, UntrustedResultWarning, stacklevel=4)


def _rms_limit(count: float) -> float:
    """Return the RMS that this many standard normal numbers very seldom exceed."""
    return float(np.sqrt(chdtri(count, FALSE_ALARM) / count))
