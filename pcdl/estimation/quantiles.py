"""Estimate a quantile, with the quantity evaluated mostly where an approximation puts it near.

The approximation is evaluated on a large pool of inputs. A regression gives each input a chance m
that the quantity f exceeds t. Each input is then solved with a known probability p, and

    P(f > t) = E[m] + E[solved * ((f > t) - m) / p]

whatever m is. The quantile is the t at which this is the tail's probability, and its interval holds
the t at which it is within its own error of that.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq
from scipy.special import expit

from pcdl.errors import PcdlError
from pcdl.estimation.draws import REPLICATES
from pcdl.estimation.moments import AT_LIMIT, ZERO, Interval
from pcdl.estimation.samples import MAX_KEPT, STUDENT, Sample, Samples, near_zero, ratio

BEYOND = 32  # inputs of the first pool that lie beyond the quantile
FIRST_SOLVES = 48
EVEN_SHARE = 0.25  # of the solves, which ignore the approximation
NEAREST = 32  # solved inputs, which give the approximation's error near the quantile

Pool = Float[np.ndarray, "replicate position"]


class Quantile(NamedTuple):
    value: float
    lower: float
    upper: float
    pool_variance: float  # of the estimate of the tail's probability, from the size of the pool
    solve_variance: float  # and from solving only some of it


class Regression:
    """One entry's values over the pool, as an approximation predicts them, with their error."""

    def __init__(self, guide: Pool, exact: Pool, level: float) -> None:
        self.level, self.spread = level, float(np.nanstd(exact))
        both = ~np.isnan(guide + exact)
        x, y = guide[both] - guide[both].mean(), exact[both]
        self.predicted = y.mean() + ratio(x @ (y - y.mean()), x @ x) * (guide - guide[both].mean())
        errors = y - self.predicted[both]
        self.start = float(np.nanquantile(self.predicted, level))
        order = np.argsort(abs(self.predicted[both] - self.start))
        near = errors[order[: max(NEAREST, len(order) // 4)]]
        self.predicted += near.mean()
        # This is the scale of the logistic distribution that has the errors' deviation.
        self.scale = max(0.55 * max(near.std(), errors.std()), 1e-9 * self.spread, 1e-100)

    def exceeds(self, t: float) -> Pool:
        """Return each input's chance to exceed t, which is even if the approximation failed."""
        return np.nan_to_num(expit((self.predicted - t) / self.scale), nan=0.5)

    def uncertainty(self) -> Pool:
        """Return the variance of whether each input exceeds the predicted quantile."""
        known = ~np.isnan(self.predicted)
        t = self._root(lambda t: self.exceeds(t)[known].mean() - (1 - self.level), self.start)
        chance = self.exceeds(t)
        return chance * (1 - chance)

    def quantile(self, exact: Pool, solved: Pool, probability: Pool) -> Quantile:
        tail, values = 1 - self.level, exact[solved]

        def terms(t: float) -> tuple[Pool, Pool]:
            predicted, correction = self.exceeds(t) - tail, np.zeros(exact.shape)
            observed = np.where(np.isnan(values), 0, (values > t) - tail)
            correction[solved] = (observed - predicted[solved]) / probability[solved]
            return predicted, correction

        def excess(t: float) -> float:
            return sum(x.mean() for x in terms(t))

        value = self._root(excess, self.start)
        predicted, correction = terms(value)
        chance = predicted + tail
        seen = ((1 - probability) * correction**2).mean() / exact.size
        expected = (chance * (1 - chance) * (1 / probability - 1)).mean() / exact.size
        total = (predicted + correction).mean(1).var(ddof=1) / REPLICATES + max(expected - seen, 0)
        margin = STUDENT * np.sqrt(total + exact.size**-2.0)  # a count is never finer than 1
        lower = self._root(lambda t: excess(t) - margin, value)
        upper = self._root(lambda t: excess(t) + margin, value)
        pool_variance = predicted.mean(1).var(ddof=1) / REPLICATES
        return Quantile(value, lower, upper, pool_variance, max(seen, expected))

    def _root(self, falling: Callable[[float], float], start: float) -> float:
        """Return the root near `start` of a function that falls on the whole, or an infinity."""
        if not (self.spread and np.isfinite(start)):
            return start
        sign, near = np.sign(falling(start)), start
        for step in self.spread * 2.0 ** np.arange(-7, 12):
            far = start + sign * step
            if sign * falling(far) <= 0:
                return brentq(falling, near, far, xtol=1e-5 * step)
            near = far
        return sign * np.inf


def refine(samples: Samples, level: float, rtol: float, atol: float) -> Interval:
    """Draw until the quantile of this level meets the tolerance."""
    exact, guide = samples.exact, samples.best_chain(1)[-1]
    least = BEYOND / min(level, 1 - level) / REPLICATES
    _grow(samples, guide, max(least, exact.length))
    if guide.length < max(least, exact.length) or guide.values is None or exact.values is None:
        raise PcdlError(
            f"the quantile {level} needs the values of {least * REPLICATES:,.0f} inputs or more, "
            "which is more than may be evaluated or kept: raise max_evaluations, return fewer "
            "numbers, or use pcdl.probability for a far tail"
        )
    pool, solves = _Pool(samples, guide, level), float(FIRST_SOLVES)
    while True:
        affordable = pool.solve(solves)
        value, lower, upper, from_pool, from_solves = pool.quantiles().T
        spread, half_width = samples.deviation(), (upper - lower) / 2
        allowed = samples.allowed(value, spread, rtol, atol)
        missed = ~(half_width <= allowed)
        if not missed.any():
            return Interval(value, lower, upper, "")
        if not atol and near_zero(value, half_width, 2 * spread)[missed].all():
            return Interval(value, lower, upper, ZERO)
        worst = np.argmax(np.where(missed, ratio(half_width, allowed), 0))
        # Share the variance that is allowed as the square roots of the two parts' work.
        variances = np.array([from_pool[worst], from_solves[worst]]) + 1e-30
        work = np.sqrt(variances * [samples.costs[guide] * REPLICATES * guide.length, solves])
        target = variances.sum() * max(allowed[worst] / half_width[worst], 0.25) ** 2
        growth = variances / (target * work / work.sum())
        if guide is exact:
            grown = _grow(samples, guide, 2 * guide.length)
        else:
            grown = growth[0] > 1 and _grow(samples, guide, min(growth[0], 16) * guide.length)
            solves *= np.clip(growth[1], 1 if grown else 1.25, 2)
        if not affordable or (growth[0] > 1 and not grown) or (guide is exact and not grown):
            return Interval(value, lower, upper, AT_LIMIT)


class _Pool:
    """The inputs that the guide has seen, and the quantity's values on those that are solved."""

    def __init__(self, samples: Samples, guide: Sample, level: float) -> None:
        self.samples, self.guide, self.level = samples, guide, level
        self.rng = samples.draws.source.rng(0, 0, 0)
        self.exact = np.empty((REPLICATES, 0, len(guide.centre)))
        self.lots = self.probability = np.empty((REPLICATES, 0))

    def solve(self, count: float) -> bool:
        """Solve about `count` inputs in all, and return whether the limit allowed it."""
        samples, known = self.samples, self.samples.exact.length
        added = self.guide.length - self.lots.shape[1]
        self.lots = np.concatenate([self.lots, self.rng.uniform(size=(REPLICATES, added))], 1)
        self.exact = np.pad(self.exact, [(0, 0), (0, added), (0, 0)], constant_values=np.nan)
        self.probability = np.pad(self.probability, [(0, 0), (0, added)])
        self.exact[:, :known], self.probability[:, :known] = samples.exact.values, 1
        if known == self.guide.length:
            return True
        worth = np.sqrt(sum(x.uncertainty() for x in self._regressions())) + 1e-100
        share = (1 - EVEN_SHARE) * worth / worth.sum() + EVEN_SHARE / worth.size
        # An input is solved once its probability passes its lot, so no solve is thrown away.
        due = np.where(self.lots < self.probability, np.inf, self.lots / share)
        left = samples.limit - samples.exact.model.calls
        most = np.sort(due, None)[left] * (1 - 1e-9) if left < due.size else np.inf
        chosen = due < min(count, most)
        self.probability = np.clip(min(count, most) * share, self.probability, 1)
        rows = [samples.exact.evaluate(x) for _, x in samples.draws.at(*np.nonzero(chosen))]
        if rows:
            self.exact[chosen] = np.concatenate(rows)
        return count <= most

    def quantiles(self) -> Float[np.ndarray, "entry 5"]:
        solved = self.lots < self.probability
        pairs = zip(self._regressions(), np.moveaxis(self.exact, 2, 0), strict=True)
        return np.array([x.quantile(exact, solved, self.probability) for x, exact in pairs])

    def _regressions(self) -> Iterator[Regression]:
        assert self.guide.values is not None
        for entry in range(self.exact.shape[2]):
            yield Regression(self.guide.values[..., entry], self.exact[..., entry], self.level)


def _grow(samples: Samples, sample: Sample, length: float) -> bool:
    """Extend a sample towards a length, and return whether the limits let it grow."""
    before, most = sample.length, MAX_KEPT / (REPLICATES * len(sample.centre))
    while sample.length < length and 2 * sample.length <= most and samples.may_double(sample):
        sample.extend(2 * sample.length)
    return before < sample.length
