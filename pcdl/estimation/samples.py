"""Hold the values of a quantity and of its approximations, on the same sequences of inputs."""

import itertools
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy.special import stdtrit

from pcdl.errors import PcdlError
from pcdl.estimation.draws import REPLICATES, Sequences, Source
from pcdl.estimation.quantity import Quantity, approximations
from pcdl.priors.prior import pick

PILOT = 2  # draws of each replicate, on which every model is timed and compared
TIMED_TOGETHER = 16
TOO_QUICK = 1e-4  # seconds: the time of a shorter call is mostly overhead
ASSUMED_COST = 1 / 64  # of an approximation, if it and the quantity are both too quick to time
MAX_APPROXIMATE = 2**22  # calls of an approximation
MAX_KEPT = 2**25  # values of one model, for quantiles
STUDENT = float(stdtrit(REPLICATES - 1, 0.975))  # standard errors in an interval's half-width

Values = Float[np.ndarray, "replicate position entry"]
Entries = Float[np.ndarray, " entry"]


class Sample:
    """One model's values on the first `length` draws of each replicate.

    Attributes:
        centre: The mean of the pilot. Sums are taken about it, so that nothing cancels.
        pilot: The pilot's values less the centre, with 0 for a failure.
        means: For each length so far, each replicate's means of the powers 0, 1 and 2 of the value
            less the centre. A failure adds 0 to each, so the first is the share that succeeded.
        values: Every value, with NaN for a failure; or None once they are too many to keep.
        reach: The largest distance of a value from the centre.
    """

    def __init__(
        self,
        model: Quantity,
        draws: Sequences,
        pilot: np.ndarray,
        active: Bool[np.ndarray, " entry"],
    ) -> None:
        self.model, self._draws, self._active = model, draws, active
        self.length, self.failures = PILOT, 0
        rows = self._screened(pilot)
        succeeded = rows[~np.isnan(rows[:, 0])]
        self.centre = succeeded.mean(0) if len(succeeded) else np.zeros(rows.shape[1])
        self.values: Values | None = rows.reshape(REPLICATES, PILOT, -1)
        self.pilot = np.nan_to_num(self.values - self.centre)
        self.reach = np.zeros_like(self.centre)
        self.means = {PILOT: self._sums(np.arange(len(rows)) // PILOT, rows) / PILOT}

    def evaluate(self, inputs: Any) -> Float[np.ndarray, "count entry"]:
        return self._screened(self.model(inputs))

    def extend(self, length: int) -> None:
        """Double the sample until it has at least this length."""
        while self.length < length:
            if 2 * self.length * REPLICATES * len(self.centre) > MAX_KEPT:
                self.values = None
            sums, kept = self.length * self.means[self.length], []
            for replicates, inputs in self._draws.between(self.length, 2 * self.length):
                rows = self.evaluate(inputs)
                sums += self._sums(replicates, rows)
                if self.values is not None:
                    kept.append(rows)
            if self.values is not None:
                added = np.concatenate(kept).reshape(self.values.shape)
                self.values = np.concatenate([self.values, added], 1)
            self.length *= 2
            self.means[self.length] = sums / self.length

    def _screened(self, rows: np.ndarray) -> np.ndarray:
        rows = rows[:, self._active]
        failed = ~np.isfinite(rows).all(1)
        self.failures += int(failed.sum())
        rows[failed] = np.nan
        return rows

    def _sums(self, replicates: np.ndarray, rows: np.ndarray) -> np.ndarray:
        centred = np.nan_to_num(rows - self.centre)
        self.reach = np.maximum(self.reach, abs(centred).max(0))
        members = (replicates == np.arange(REPLICATES)[:, None]).astype(float)
        return np.stack([members @ x for x in (~np.isnan(rows), centred, centred**2)])


class Samples:
    """The samples of a quantity and of its approximations, with what the pilot says of each.

    Attributes:
        exact: The quantity's sample.
        cheap: The approximations' samples.
        costs: The time of a call of each sample's model, as a share of the quantity's.
        slopes: The regression coefficient of the quantity on each model. Each replicate's comes
            from the other replicates, so it does not bias that replicate's mean.
    """

    def __init__(
        self, quantity: Any, approximate: Any, source: Source, limit: int, costs: Any = None
    ) -> None:
        self.draws, self.limit = Sequences(source), limit
        models = [Quantity(quantity, source.example, "quantity")]
        models += approximations(approximate, source.example)
        if costs is not None:
            _check_costs(costs, len(models) - 1)
        chunks = [inputs for _, inputs in self.draws.between(0, PILOT)]
        inputs = jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)
        pilots, seconds = zip(*(_timed(model, inputs) for model in models), strict=True)
        for model in models[1:]:
            model.check_like(models[0])
        self._active = np.isfinite(pilots[0]).any(0)  # an inactive cell is always NaN
        if not (self._active.any() and np.isfinite(pilots[0][:, self._active]).all(1).any()):
            raise PcdlError(f"quantity is not finite for any of the first {len(pilots[0])} inputs")
        every = [
            Sample(m, self.draws, x, self._active) for m, x in zip(models, pilots, strict=True)
        ]
        self.exact, *self.cheap = every
        if costs is None:
            costs = [_rounded_cost(x, seconds[0]) for x in seconds[1:]]
        self.costs = dict(zip(every, map(float, [1, *costs]), strict=True))
        self.slopes = {x: _slopes(x.pilot, self.exact.pilot) for x in self.cheap}
        self.slopes[self.exact] = np.ones((REPLICATES, 1))
        leaves = jax.tree.leaves(models[0].form)
        self._in_array = np.concatenate([np.full(x.size, x.size > 1) for x in leaves])[self._active]

    def best_chain(self, longest: int) -> list[Sample]:
        """Return the quantity and the approximations that make its mean cheapest, best first."""
        scale = self.exact.pilot.var((0, 1))

        def fitted(sample: Sample) -> Values:
            return self.slopes[sample][:, None] * sample.pilot

        def variance(values: Values) -> float:
            return float(ratio(values.var((0, 1)), scale).mean())

        def work(chain: Sequence[Sample]) -> float:
            steps = itertools.pairwise([*map(fitted, chain), np.zeros(())])
            variances = [variance(finer - coarser) for finer, coarser in steps]
            return float(np.sqrt(variances) @ np.sqrt([self.costs[x] for x in chain]))

        ranked = sorted(self.cheap, key=lambda x: variance(self.exact.pilot - fitted(x)))
        subsets = (x for n in range(longest + 1) for x in itertools.combinations(ranked, n))
        return min(([self.exact, *subset] for subset in subsets), key=work)

    def may_double(self, sample: Sample) -> bool:
        added = sample.length * REPLICATES
        limit = self.limit if sample is self.exact else max(2 * self.limit, MAX_APPROXIMATE)
        return sample.model.calls + added <= limit

    def deviation(self) -> Entries:
        """Return the standard deviation of the quantity's values so far."""
        share, first, second = self.exact.means[self.exact.length].mean(1)
        return np.sqrt(np.maximum(second / share - (first / share) ** 2, 0))

    def allowed(self, value: Entries, spread: Entries, rtol: float, atol: float) -> Entries:
        """Return the half-widths that meet the tolerance."""
        # A field that changes sign has entries whose relative error can never be small.
        size = np.maximum(abs(value), np.where(self._in_array, spread / 2, 0))
        return np.maximum(rtol * np.maximum(size, np.finfo(float).tiny), atol)

    def shaped(self, entries: Entries) -> Any:
        """Return the numbers of the active entries in the form that the quantity returns."""
        row = np.full(len(self._active), np.nan)
        row[self._active] = entries
        return self.exact.model.shaped(row)


def near_zero(value: Entries, half_width: Entries, spread: Entries) -> Bool[np.ndarray, " entry"]:
    """Return where a narrow interval still cannot tell the value from zero."""
    return (abs(value) <= 2 * half_width) & (half_width <= spread / 100)


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Divide, with 0 wherever the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def _timed(model: Quantity, inputs: Any) -> tuple[np.ndarray, float]:
    """Return a model's values, and the seconds for one in its quickest batch."""
    rows, seconds = [], []
    for start in range(0, PILOT * REPLICATES, TIMED_TOGETHER):
        batch = pick(inputs, slice(start, start + TIMED_TOGETHER))
        began = time.perf_counter()
        rows.append(model(batch))
        seconds.append(time.perf_counter() - began)
    return np.concatenate(rows), min(seconds) / TIMED_TOGETHER


def _rounded_cost(seconds: float, exact_seconds: float) -> float:
    """Round a relative cost to a power of 4, so that a clock's noise seldom changes the result."""
    if max(seconds, exact_seconds) < TOO_QUICK:
        return ASSUMED_COST
    return 4.0 ** round(np.log2(seconds / exact_seconds) / 2)


def _check_costs(costs: Any, count: int) -> None:
    given = np.asarray(costs)
    if given.shape != (count,) or given.dtype.kind not in "iuf" or not (given > 0).all():
        raise PcdlError(f"costs must list a positive number for each approximation, not {costs!r}")


def _slopes(x: Values, y: Values) -> Float[np.ndarray, "replicate entry"]:
    def others(values: Values) -> np.ndarray:
        return (values.sum((0, 1)) - values.sum(1)) / (PILOT * (REPLICATES - 1))

    variance = others(x * x) - others(x) ** 2
    is_rounding = variance <= 1e-12 * (x * x).mean((0, 1))
    return ratio(others(x * y) - others(x) * others(y), np.where(is_rounding, 0, variance))
