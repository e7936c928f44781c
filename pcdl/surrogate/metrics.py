"""Score predictions against reference solutions, one field at a time.

A reference is NaN in inactive cells, and those are left out.
"""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from pcdl.arrays.stacks import Stack

COVERAGES = np.linspace(0.05, 0.95, 19)  # the nominal coverages of the reliability curve


def relative_l2(prediction: Stack, reference: Stack) -> float:
    """Return the mean over inputs of |prediction - reference| / |reference|."""
    reference = np.asarray(reference, float)
    known = ~np.isnan(reference)
    flat = (np.where(known, x, 0).reshape(len(x), -1) for x in (prediction - reference, reference))
    error, size = (np.linalg.norm(x, axis=1) for x in flat)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.mean(error / size))


def centred_l2(prediction: Stack, reference: Stack) -> float:
    """Return the L2 error relative to |reference - its mean|, which no offset can shrink."""
    mean = np.nanmean(reference, tuple(range(1, reference.ndim)), float, keepdims=True)
    return relative_l2(prediction - mean, reference - mean)


def r2(prediction: Stack, reference: Stack) -> float:
    """Return 1 - squared error / variance across inputs, or NaN if that variance is zero."""
    known = ~np.isnan(reference[0])
    prediction, reference = prediction[:, known], np.asarray(reference[:, known], float)
    variance = np.sum((reference - reference.mean(0)) ** 2)
    return float(1 - np.sum((prediction - reference) ** 2) / variance) if variance else np.nan


def half_width(level: float | np.ndarray) -> np.ndarray:
    """Return the half width, in standard deviations, of a normal interval of coverage `level`."""
    return ndtri(0.5 + np.asarray(level) / 2)


def coverage(error: np.ndarray, std: np.ndarray, level: float) -> float:
    """Return the fraction of errors within the central normal interval of coverage `level`."""
    return float(np.mean(np.abs(error) <= half_width(level) * std))


def reliability(error: np.ndarray, std: np.ndarray) -> Float[np.ndarray, " level"]:
    return np.array([coverage(error, std, level) for level in COVERAGES])


def reliability_gap(curve: Float[np.ndarray, " level"]) -> float:
    return float(np.mean(np.abs(curve - COVERAGES)))
