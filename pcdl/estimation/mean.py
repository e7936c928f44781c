"""Define `estimate`, and its result, which goes on to variances and quantiles."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from pcdl.errors import PcdlError
from pcdl.estimation import moments, quantiles
from pcdl.estimation.draws import REPLICATES, Source
from pcdl.estimation.result import Estimate, check_tolerance, check_whole, warn_of_faults
from pcdl.estimation.samples import PILOT, Samples


@dataclass(frozen=True, eq=False)
class Mean(Estimate):
    """The result of `estimate`: an `Estimate` of the mean, which keeps its samples.

    Its methods reuse those samples, and draw more as their own tolerance needs. The `evaluations`
    of their results count every call so far.

    Attributes:
        costs: The time of a call of each approximation, as a share of the quantity's.
    """

    costs: tuple[float, ...]
    _samples: Samples = field(repr=False)

    def variance(self, rtol: float = 0.1, atol: float = 0.0) -> Estimate:
        """Estimate the variance of the quantity."""
        check_tolerance(rtol, atol)
        return _reported(self._samples, moments.refine(self._samples, 2, rtol, atol))

    def quantile(self, level: float, rtol: float = 0.01, atol: float = 0.0) -> Estimate:
        """Estimate the value that the quantity stays below with probability `level`."""
        check_tolerance(rtol, atol)
        if not (isinstance(level, Real) and 0 < level < 1):
            raise PcdlError(f"a quantile's level is one number between 0 and 1, not {level!r}")
        return _reported(self._samples, quantiles.refine(self._samples, level, rtol, atol))


def estimate(
    quantity: Callable[[Any], Any],
    prior: Any,
    approximate: Callable[[Any], Any] | Sequence[Callable[[Any], Any]] | None = None,
    rtol: float = 0.01,
    seed: int = 0,
    *,
    atol: float = 0.0,
    max_evaluations: int = 2**20,
    costs: Sequence[float] | None = None,
) -> Mean:
    """Estimate the mean of a function of a random input, with a 95% confidence interval.

    Approximations serve as control variates: they save calls of `quantity`, and their errors do not
    bias the result.

    Args:
        quantity: A function of one input, in JAX or plain Python. It returns a number, an array or
            a dict of those, with NaN where it fails.
        prior: The distribution of the input: a prior, a function of a key, or a dict of those.
        approximate: A cheap version of `quantity`, or a list of them in any order.
        rtol: Stop when the interval's half-width is this share of the value. An entry of an array
            counts as no smaller than half its standard deviation.
        seed: The seed of the draws. With `costs`, it fixes the result.
        atol: Stop when the half-width is this small, which suits a mean near zero.
        max_evaluations: The most calls of `quantity`, with those for variances and quantiles.
        costs: The time of a call of each approximation, as a share of the quantity's. By default
            they are measured.
    """
    check_tolerance(rtol, atol)
    check_whole("seed", seed, 0)
    check_whole("max_evaluations", max_evaluations, PILOT * REPLICATES)
    samples = Samples(quantity, approximate, Source(prior, seed), max_evaluations, costs)
    result = _reported(samples, moments.refine(samples, 1, rtol, atol))
    measured = tuple(samples.costs[x] for x in samples.cheap)
    return Mean(**vars(result), costs=measured, _samples=samples)


def _reported(samples: Samples, found: moments.Interval) -> Estimate:
    """Return a result in the quantity's own form, and warn of its faults."""
    calls, failures = samples.exact.model.calls, samples.exact.failures
    doubts = []
    if failures:
        doubts.append(
            f"{failures:,} of {calls:,} evaluations of quantity failed, so it describes only the "
            "inputs for which quantity succeeds"
        )
    value, lower, upper = map(samples.shaped, (found.value, found.lower, found.upper))
    result = Estimate(value, (lower, upper), calls, failures, found.shortfall, tuple(doubts))
    warn_of_faults(result, stacklevel=4)
    return result
