"""Define `probability`, which reaches rare events by importance sampling.

A search finds where the quantity exceeds the threshold, and fits a proposal there. The estimate
comes from fresh draws of that proposal, each weighted by the prior's density over the proposal's.
So a poor search costs draws, but adds no bias.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from scipy.special import betaincinv

from pcdl.errors import PcdlError
from pcdl.estimation import chains, design_points
from pcdl.estimation.design_points import STARTS, WIDE
from pcdl.estimation.draws import Source
from pcdl.estimation.moments import AT_LIMIT
from pcdl.estimation.proposals import Gaussians, Latents, Mixture, Proposal, standard_normal
from pcdl.estimation.quantity import Quantity, approximations
from pcdl.estimation.result import Estimate, check_tolerance, check_whole, warn_of_faults
from pcdl.inference.evaluation import in_batches, strict, traces
from pcdl.priors.prior import Latent

BATCH = 256  # draws
NORMAL = 1.96  # standard errors in an interval's half-width
COMMON = 5000  # draws of the prior, which cost no more than a search
TRIAL, TRIAL_HITS = 512, 10  # a proposal is good if so many draws give so many effective hits
LEAST_HITS = 50  # effective ones, for a normal interval to hold
PATIENCE = 2**14  # draws, before a hopeless run is given up
HEAVY_TAIL = 0.7  # the index of the weights' tail beyond which their mean settles too slowly


@dataclass(frozen=True, eq=False)
class Probability(Estimate):
    """The result of `probability`: an `Estimate`, with the measures of its draws.

    Attributes:
        gradients: How many of the `evaluations` took the gradient too.
        effective_hits: How many equally weighted draws above the threshold would be as precise.
    """

    gradients: int
    effective_hits: float


def probability(
    quantity: Callable[[Any], Any],
    prior: Any,
    above: float,
    approximate: Callable[[Any], Any] | Sequence[Callable[[Any], Any]] | None = None,
    rtol: float = 0.1,
    seed: int = 0,
    *,
    max_evaluations: int = 100_000,
) -> Probability:
    """Estimate the probability that a quantity exceeds a threshold, with a 95% confidence interval.

    Args:
        quantity: A function of one input, in JAX or plain Python. It returns one number, which is
            NaN if it fails. Its gradient is used if JAX can take it.
        prior: The distribution of the input: a prior, a function of a key, or a dict of those. One
            that has no latent is sampled directly, which reaches only common events.
        above: The threshold. For the probability of a low value, negate it and the quantity.
        approximate: A cheap version of `quantity`, or a list of them, for the search.
        rtol: Stop when the interval's half-width is this share of the value.
        seed: The seed of the draws, which fixes the result.
        max_evaluations: The most calls of `quantity`.
    """
    check_tolerance(rtol)
    check_whole("seed", seed, 0)
    check_whole("max_evaluations", max_evaluations, 4 * BATCH)
    threshold = np.asarray(above)
    if threshold.shape or threshold.dtype.kind not in "iuf" or not np.isfinite(threshold):
        raise PcdlError(f"above must be one finite number, not {above!r}")
    source = Source(prior, seed)
    rng = source.rng(0)
    exact = _Excess(Quantity(quantity, source.example, "quantity"), source, float(threshold))
    cheap = [_Excess(x, source, 0.0) for x in approximations(approximate, source.example)]
    latents = rng.standard_normal((BATCH, source.size))
    pilot = exact(latents) if source.size else exact.of_inputs(source.draw(rng, BATCH))
    if np.isnan(pilot).all():
        raise PcdlError(f"quantity is NaN for each of the first {BATCH} inputs")
    share = (pilot > 0).mean()
    proposal = None
    doubts: list[str] = []
    # Direct draws need about (NORMAL / rtol)² hits, so search only if that many are dear.
    if source.size and share < 0.2 and (NORMAL / rtol) ** 2 > COMMON * share:
        exact.limit = 2 * max_evaluations // 3
        proposal, doubts = _search(exact, cheap, latents, pilot, rng)
    exact.limit = max_evaluations
    result = _sample(exact, proposal, rtol, np.isnan(pilot).mean(), doubts, rng)
    warn_of_faults(result)
    return result


class _OutOfCalls(Exception):
    """The search has used its share of `max_evaluations`."""


class _Excess:
    """The excess of a model over the threshold, as a function of the latent."""

    def __init__(self, model: Quantity, source: Source, threshold: float) -> None:
        self.model, self.source, self.threshold = model, source, threshold
        self.gradients = self.failures = 0
        self.limit = np.inf  # of the calls
        self.largest = -np.inf  # of the values so far

    @property
    def calls(self) -> int:
        return self.model.calls + self.gradients

    def __call__(self, latents: Latents) -> np.ndarray:
        self._check_limit(len(latents))
        chunks = np.split(latents, range(self.source.chunk, len(latents), self.source.chunk))
        return np.concatenate([self.of_inputs(self.source.decode(x)) for x in chunks])

    def of_inputs(self, inputs: Any) -> np.ndarray:
        rows = self.model(inputs)
        if rows.shape[1] != 1:
            raise PcdlError(f"{self.model.name} must return one number, not {rows.shape[1]}")
        return self._recorded(rows[:, 0])

    def slope(self, latents: Latents) -> tuple[np.ndarray, Latents]:
        self._check_limit(len(latents))
        self.gradients += len(latents)
        values, gradients = self.differentiated(latents)
        return self._recorded(values.astype(float)), gradients.astype(float)

    @functools.cached_property
    def differentiated(self) -> Any:
        """The map from latents to values and gradients, or None if there are no gradients."""
        prior, origin = self.source.prior, np.zeros(self.source.size)
        if prior.smoothed or prior.denoiser is not None:
            return None
        both = jax.value_and_grad(strict(self._of_latent))
        return in_batches(both, origin) if traces(both, origin) else None

    def _of_latent(self, latent: Latent) -> Any:
        result = self.model.function(self.source.prior.decode(latent))
        return jax.numpy.sum(jax.tree.leaves(result)[0])

    def _check_limit(self, count: int) -> None:
        if self.calls + count > self.limit:
            raise _OutOfCalls

    def _recorded(self, values: np.ndarray) -> np.ndarray:
        self.failures += int(np.isnan(values).sum())
        self.largest = np.fmax.reduce(values, initial=self.largest)
        return values - self.threshold


def _search(
    exact: _Excess, cheap: list[_Excess], latents: Latents, pilot: np.ndarray, rng: Any
) -> tuple[Mixture | None, list[str]]:
    """Try ever dearer searches until one passes its trial, and mix the results with the prior."""
    found: list[Proposal] = []
    hits, doubts = [], []
    try:
        wide = WIDE * rng.standard_normal(latents.shape)
        values = exact(wide)
        guides = [x for x in cheap if _align(x, latents, pilot, wide, values)]
        for proposal in _proposals([*guides, exact], wide, values, rng):
            found.append(proposal)
            hits.append(0.0)  # in case the trial runs out of calls
            hits[-1] = _effective(_weigh(exact, proposal.density, TRIAL, rng)[0])
            if hits[-1] >= TRIAL_HITS and not proposal.doubt:
                hits[-1] = np.inf
                break
    except _OutOfCalls:
        doubts.append("the search for ways to fail was cut short: raise max_evaluations")
    if not found:
        if exact.largest <= exact.threshold:
            return None, []
        doubts.append("some inputs exceed the threshold, but no proposal was found for them")
        return None, doubts
    best = int(np.argmax(hits))
    if found[best].doubt:
        doubts.append(found[best].doubt)
    shares = np.full(len(found), 0.25 / len(found))
    shares[best] += 0.7
    # The prior's share bounds every weight, and lets the draws reach what the search missed.
    parts = [*(x.density for x in found), standard_normal(exact.source.size)]
    return Mixture(parts, np.append(shares, 0.05)), doubts


def _align(guide: _Excess, latents: Latents, pilot: np.ndarray, wide: Latents, values: Any) -> bool:
    """Give an approximation its own threshold, and return whether it sees each way to fail."""
    near, far = guide(latents), np.nan_to_num(guide(wide), nan=-np.inf)
    both = np.isfinite(near + pilot)
    if both.sum() < BATCH / 2 or not (near[both].std() and pilot[both].std()):
        return False
    if np.corrcoef(near[both], pilot[both])[0, 1] < 0.9:
        return False
    slope, offset = np.polyfit(near[both], pilot[both], 1)
    guide.threshold = -offset / slope
    failing = values > 0
    ranks = np.argsort(np.argsort(-far))
    return bool((ranks[failing] < 1.5 * failing.sum() + BATCH / 16).all())


def _proposals(
    models: Sequence[_Excess], wide: Latents, values: np.ndarray, rng: np.random.Generator
) -> Iterator[Proposal]:
    """Yield what each model's searches find: with gradients if it has them, and then without."""
    # Failures come first, in a random order so that a steep way to fail does not hide the others.
    order = np.argsort(-np.minimum(values, 0), kind="stable")[:STARTS]
    for model in models:
        if model.differentiated:
            yield from filter(None, [design_points.search(model.slope, wide[order], rng)])
        known = wide[order][model(wide[order]) > 0]
        yield from filter(None, [chains.search(model, known, wide.shape[1], rng)])


def _weigh(
    exact: _Excess, proposal: Gaussians | Mixture | None, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return new draws' weights where they exceed the threshold, and where they failed."""
    source = exact.source
    if not source.size:
        values, weights = exact.of_inputs(source.draw(rng, count)), np.ones(count)
    else:
        density = proposal or standard_normal(source.size)
        latents = density.draw(rng, count)
        values, weights = exact(latents), np.exp(-density.log_ratio(latents))
    return np.where(values > 0, weights, 0), np.where(np.isnan(values), weights, 0)


def _sample(
    exact: _Excess,
    proposal: Mixture | None,
    rtol: float,
    failing: float,
    doubts: list[str],
    rng: Any,
) -> Probability:
    """Draw until the interval meets the tolerance. `failing` is the pilot's share of failures."""
    weights, unknown = np.zeros(0), np.zeros(0)  # of the draws above the threshold, and the failed
    count, shortfall = 0, ""
    while True:
        above, failed = _weigh(exact, proposal, BATCH, rng)
        weights = np.append(weights, above[above > 0])
        unknown = np.append(unknown, failed[failed > 0])
        count += BATCH
        value, hits = weights.sum() / count, _effective(weights)
        lower, upper = _interval(weights, count, weighted=proposal is not None)
        if hits >= LEAST_HITS and upper - lower <= 2 * rtol * value:
            break
        needed = count * (NORMAL / rtol) ** 2 * (1 - value) / (hits + 3)
        if exact.calls + BATCH > exact.limit or (count >= PATIENCE and needed > 4 * exact.limit):
            shortfall = _shortfall(exact, hits)
            break
    if proposal is not None and hits < LEAST_HITS:
        doubts.append(f"its weights are worth only {hits:.0f} draws above the threshold")
    elif proposal is not None and _tail_index(weights) > HEAVY_TAIL:
        doubts.append("its weights have a heavy tail, so the draws may miss likely ways to fail")
    if len(unknown) or failing:
        either = _interval(np.append(weights, unknown), count, weighted=proposal is not None)[1]
        upper = max(upper, either, failing)
        doubts.append(
            f"{exact.failures:,} of {exact.calls:,} evaluations of quantity failed. The value "
            "counts none of them as above the threshold, and the interval's upper end counts all"
        )
    interval = float(lower), float(upper)
    counts = exact.calls, exact.failures
    return Probability(
        min(float(value), 1.0), interval, *counts, shortfall, tuple(doubts), exact.gradients, hits
    )


def _shortfall(exact: _Excess, hits: float) -> str:
    if not exact.source.size:
        return (
            f"the prior has no latent, so it is sampled directly, and only {hits:.0f} draws "
            "exceed the threshold: raise max_evaluations, or use priors.from_latent"
        )
    if exact.largest <= exact.threshold:
        return (
            f"quantity never exceeded {exact.threshold:g}: its largest value in {exact.calls:,} "
            f"evaluations was {exact.largest:g}, so the interval is only a bound"
        )
    return AT_LIMIT


def _interval(weights: np.ndarray, count: int, weighted: bool) -> tuple[float, float]:
    """Return the interval from `count` draws, given the weights of those above the threshold."""
    hits = len(weights)
    if not weighted:  # Clopper and Pearson's
        lower = betaincinv(hits, count - hits + 1, 0.025) if hits else 0.0
        return lower, betaincinv(hits + 1, count - hits, 0.975) if hits < count else 1.0
    if not hits:  # only the prior's share of the draws is sure to have looked everywhere
        return 0.0, min(1.0, 20 * _interval(weights, count, weighted=False)[1])
    value = weights.sum() / count
    half_width = NORMAL * value * np.sqrt(max(1 / _effective(weights) - 1 / count, 0))
    return max(value - half_width, 0.0), min(value + half_width, 1.0)


def _effective(weights: np.ndarray) -> float:
    """Return how many equal weights would be as precise: Kish's effective sample size."""
    if not weights.any():
        return 0.0
    scaled = weights / weights.max()
    return float(scaled.sum() ** 2 / (scaled**2).sum())


def _tail_index(weights: np.ndarray) -> float:
    """Return Hill's estimate. Weights have a finite variance if it is under a half."""
    largest = np.sort(weights)[-int(min(len(weights) / 5, 1.5 * np.sqrt(len(weights)))) :]
    return float(np.log(largest[1:] / largest[0]).mean())
