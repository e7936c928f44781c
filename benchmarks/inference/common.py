"""Provide what the inference benchmarks share: their data, timing, and scores."""

import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from jaxtyping import ArrayLike, Float

import pcdl
from pcdl.errors import PcdlWarning

DATA = Path(__file__).parent / "data"

Result = TypeVar("Result")


def timed(job: Callable[..., Result], *arguments: Any, **options: Any) -> tuple[Result, float]:
    """Return a job's result and its CPU seconds, summed over all threads."""
    start = time.process_time()
    return job(*arguments, **options), time.process_time() - start


def infer(*arguments: Any, **options: Any) -> tuple[Any, float]:
    """Return the posterior and its CPU seconds. It does not warn, since tables show `converged`."""
    with warnings.catch_warnings(action="ignore", category=PcdlWarning):
        return timed(pcdl.infer, *arguments, progress=False, **options)


def rms(values: Float[ArrayLike, "..."]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def coverage(samples: Float[np.ndarray, "sample ..."], truth: Float[np.ndarray, "..."]) -> float:
    """Return the fraction of the true values that lie in the samples' central 90% intervals."""
    low, high = np.quantile(samples, [0.05, 0.95], axis=0)
    return float(np.mean((low <= truth) & (truth <= high)))


def yes_or_no(answer: bool) -> str:
    return "Yes" if answer else "No"
