"""Scores of a posterior's samples against the true field, corrected for their small number."""

import numpy as np
from jaxtyping import Bool, Float

Samples = Float[np.ndarray, "sample *point"]
Truth = Float[np.ndarray, "*point"]


def mean_squared_error(samples: Samples, truth: Truth) -> float:
    """Return the squared error of the mean. For an indicator of a facies it is the Brier score."""
    errors = (samples.mean(0) - truth) ** 2 - samples.var(0, ddof=1) / len(samples)
    return float(errors.mean())


def crps(samples: Samples, truth: Truth) -> float:
    """Return the continuous ranked probability score: a distribution's mean absolute error."""
    count = len(samples)
    ranks = 2 * np.arange(count) - count + 1
    half_spread = np.tensordot(ranks, np.sort(samples - truth, 0), 1) / (count * (count - 1))
    return float(np.mean(abs(samples - truth).mean(0) - half_spread))


def boundary_share(facies: Bool[np.ndarray, "sample *point"]) -> float:
    """Return the share of the faces between neighbouring points that separate two facies."""
    faces = [np.diff(facies.astype(int), axis=axis).ravel() for axis in range(1, facies.ndim)]
    return float(np.mean(np.concatenate(faces) != 0))
