"""Estimate a mean or a variance by multifidelity Monte Carlo.

With f the quantity, and g1, g2, ... ever cheaper approximations, each times its slope,

    E[f] = E[f - g1] + E[g1 - g2] + ... + E[g_last]

whatever the approximations are. Each term, a level, is averaged over its own number of draws.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pcdl.estimation.draws import REPLICATES
from pcdl.estimation.samples import STUDENT, Entries, Sample, Samples, near_zero, ratio

LONGEST_CHAIN = 4  # of approximations
SKEW_WIDENING = 0.15  # Student's interval is too narrow for skewed replicates
CONSTANT_AFTER = 1024  # equal values

# The reasons for an interval that is wider than was asked.
AT_LIMIT = "it needs more calls than are allowed: raise max_evaluations, or the tolerance"
ZERO = "it cannot be told from zero, so no relative tolerance can be met: give atol"
CONSTANT = (
    "quantity had one value for every input, so the interval says nothing of rare ones: "
    "for a rare event, use pcdl.probability"
)


class Moment(NamedTuple):
    value: Entries
    error: Entries  # the standard error
    variances: Float[np.ndarray, "level entry"]  # of each level's average


class Interval(NamedTuple):
    """An estimate of each entry with its 95% interval, and why that is too wide, if it is."""

    value: Entries
    lower: Entries
    upper: Entries
    shortfall: str


def refine(samples: Samples, power: int, rtol: float, atol: float) -> Interval:
    """Draw until the mean (`power` 1) or the variance (`power` 2) meets the tolerance."""
    chain, exact = samples.best_chain(LONGEST_CHAIN), samples.exact
    while True:
        found = moment(samples, chain, power)
        # Even draws can integrate a smooth quantity better than its rough difference from a model.
        if found.variances[0].sum() > 4 * moment(samples, [exact], power).variances.sum():
            chain = [exact]
            continue
        spread, half_width = samples.deviation() ** power, STUDENT * found.error
        allowed = samples.allowed(found.value, spread, rtol, atol)
        missed = half_width > allowed
        if not exact.reach.any():
            if exact.model.calls >= CONSTANT_AFTER or not samples.may_double(exact):
                return with_interval(found, power, CONSTANT)
            exact.extend(2 * exact.length)
            continue
        if not missed.any():
            return with_interval(found, power)
        if not atol and near_zero(found.value, half_width, spread)[missed].all():
            return with_interval(found, power, ZERO)
        gains = ratio(found.variances, half_width * allowed)[:, missed].sum(1)
        chosen = chain[np.argmax(gains / [samples.costs[x] * x.length for x in chain])]
        if not samples.may_double(chosen):
            return with_interval(found, power, AT_LIMIT)
        chosen.extend(2 * chosen.length)


def moment(samples: Samples, chain: Sequence[Sample], power: int) -> Moment:
    """Return the mean (`power` 1) or the variance (`power` 2), given that the quantity succeeds."""
    for finer, coarser in itertools.pairwise(chain):
        coarser.extend(finer.length)
    exact = samples.exact
    mean = _level_average(samples, chain, 1, 0)
    if power == 1:
        return mean._replace(value=exact.centre + mean.value)
    square = _level_average(samples, chain, -2 * mean.value, 1)
    return square._replace(value=square.value + mean.value**2 + mean.error**2)


def with_interval(found: Moment, power: int, shortfall: str = "") -> Interval:
    least = 0 if power == 2 else -np.inf
    value, lower, upper = (
        np.maximum(found.value + x * found.error, least) for x in (0, -STUDENT, STUDENT)
    )
    return Interval(value, lower, upper, shortfall)


def _level_average(
    samples: Samples, chain: Sequence[Sample], linear: Entries | float, quadratic: float
) -> Moment:
    """Estimate the mean of `linear * y + quadratic * y**2`, for y the quantity less its centre."""
    exact = samples.exact

    def averages(sample: Sample, length: int) -> Float[np.ndarray, "replicate entry"]:
        means, slope = sample.means[length], samples.slopes[sample]
        if sample is not exact:  # this cancels in the sum, and keeps the slopes' scatter out of it
            means = means - sample.means[sample.length].mean(1, keepdims=True)
        return linear * slope * means[1] + quadratic * slope**2 * means[2]

    levels = np.stack([averages(x, x.length) for x in chain])
    for level, finer, coarser in zip(levels, chain, chain[1:], strict=False):
        level -= averages(coarser, finer.length)
    succeeded = exact.means[exact.length][0]
    value = levels.sum(0).mean(0) / succeeded.mean(0)
    levels[0] -= value * succeeded
    levels /= succeeded.mean(0)
    # A quantity with steps may have met none of them so far. Allow for one more.
    has_steps = (np.diff(np.sort(exact.pilot.reshape(-1, len(value)), 0), axis=0) == 0).any(0)
    step = np.abs(linear) * exact.reach + quadratic * exact.reach**2
    unseen = np.where(has_steps, step / (REPLICATES * exact.length), 0) ** 2
    variances = levels.var(1, ddof=1) / REPLICATES
    variances[0] += unseen
    scatter = levels.sum(0) - levels.sum(0).mean(0)
    deviation = scatter.std(0, ddof=1)
    skewness = (ratio(scatter, deviation) ** 3).mean(0)
    error = np.sqrt(deviation**2 / REPLICATES + unseen) * (1 + SKEW_WIDENING * abs(skewness))
    return Moment(value, error, variances)
