"""The worth of a measurement that has not been made: how far it should narrow a forecast.

Each posterior sample takes its turn as the truth, and the others are weighted by how well they
match what would then be measured. This is the preposterior analysis of Leube, Geiges and Nowak.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from pcdl.arrays.stacks import count, wrap
from pcdl.errors import PcdlError, reporting_errors
from pcdl.inference.evaluation import over_stack
from pcdl.priors.prior import pick

MIN_SAMPLES, MAX_SAMPLES = 100, 2000  # the cost grows with their square


def rank_observations(
    samples: Any, candidates: Callable[[Any], Any], forecast: Callable[[Any], Any], noise: Any
) -> dict[str, np.ndarray]:
    """Rank the candidates for a stack of samples, as `Posterior.rank_observations` describes."""
    rng, total = np.random.default_rng(0), count(wrap(samples))
    if total < MIN_SAMPLES:
        raise PcdlError(f"ranking needs {MIN_SAMPLES} samples or more, not {total}: draw 500")
    if not (callable(candidates) and callable(forecast)):
        raise PcdlError("candidates and forecast must each be a function of one input")
    if total > MAX_SAMPLES:
        samples = pick(samples, rng.choice(total, MAX_SAMPLES, replace=False))
    forecasts = over_stack(forecast, samples, "the forecast")
    if isinstance(forecasts, Mapping) or not np.isfinite(forecasts).all():
        raise PcdlError("the forecast must be a finite number or array, for every sample")
    forecasts = forecasts.reshape(len(forecasts), -1).astype(float)
    if not np.ptp(forecasts, axis=0).any():
        raise PcdlError("the forecast is the same for every sample, so nothing can narrow it")
    measured = over_stack(candidates, samples, "the candidates")
    if isinstance(measured, Mapping) or measured.ndim not in (2, 3) or not measured.size:
        raise PcdlError("candidates must return an array with a value or a row for each candidate")
    if not np.isfinite(measured).all():
        raise PcdlError("the candidates' values must be finite, for every sample")
    with reporting_errors("matching the noise to the candidates"):
        stds = np.broadcast_to(np.asarray(noise, float), measured.shape[1:])
    if not np.all((stds >= 0) & (stds < np.inf)):
        raise PcdlError(f"noise must be a finite standard deviation from 0, not {noise!r}")
    stds, measured = stds.reshape(len(stds), -1), np.atleast_3d(measured).transpose(1, 2, 0)
    ratios = expected_std_ratios(forecasts, measured.astype(float), stds, rng)
    order = np.argsort(ratios)
    return {"index": order, "std_ratio": ratios[order]}


def expected_std_ratios(
    forecasts: Float[np.ndarray, "sample quantity"],
    measured: Float[np.ndarray, "candidate kind sample"],
    noise: Float[np.ndarray, "candidate kind"],
    rng: np.random.Generator,
) -> Float[np.ndarray, " candidate"]:
    """Return the forecast's expected RMS error after each candidate's data, over today's."""
    _, kinds, total = measured.shape
    errors = rng.normal(size=(kinds, total))  # shared, so that ranks are steadier
    forecasts = forecasts - forecasts.mean(0)
    left_out = np.diag(np.full(total, np.inf))

    def squared_error(values: Float[np.ndarray, "kind sample"], stds: np.ndarray) -> float:
        # Few samples match a precise measurement, so none counts as finer than Scott's bandwidth.
        widths = np.maximum(stds, values.std(1) * total ** (-1 / (kinds + 4)) / 2)
        parts = zip(values + stds[:, None] * errors, values, widths, strict=True)
        squares = sum(((seen[:, None] - x) / width) ** 2 for seen, x, width in parts if width > 0)
        return float(np.sum((softmax(-squares / 2 - left_out, 1) @ forecasts - forecasts) ** 2))

    today = np.sum(forecasts**2) * (total / (total - 1)) ** 2
    return np.sqrt(np.array(list(map(squared_error, measured, noise))) / today)
