"""Count how often the intervals of `estimate` and `probability` hold exact answers."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import integrate, stats

import pcdl
from pcdl.estimation.quantity import Stacked

SEEDS = 200
SIZE = 20
DECAY = 1 / np.arange(1, SIZE + 1)
DECAY *= 0.5 / np.linalg.norm(DECAY)
LOGNORMAL = stats.lognorm(0.5)  # the distribution of `skewed`


def normal(size: int) -> Any:
    return pcdl.priors.normal(np.zeros(size), 1)


def skewed(z: np.ndarray) -> np.ndarray:
    return np.exp(z @ DECAY)


def good(z: np.ndarray) -> np.ndarray:
    """Return `skewed` with a bias of a tenth, and a rough error of 2%."""
    return 1.1 * skewed(z) * (1 + 0.03 * np.sin(40 * z[:, 0] * z[:, 1]))


def coarse(z: np.ndarray) -> np.ndarray:
    return np.exp(z[:, :3] @ DECAY[:3])


def poor(z: np.ndarray) -> np.ndarray:
    """Return a function whose correlation with `skewed` is about 0.5, and whose mean is 5."""
    return 5 + z[:, 0] + z[:, -1]


def two_regions(z: np.ndarray) -> np.ndarray:
    """Return a function that exceeds 4.8 in two ways, of which one hardly shows near the origin."""
    return np.maximum(z[:, 0], 3 * z[:, 1] - 9.9)


def curved(z: np.ndarray) -> np.ndarray:
    return z[:, 0] + 0.06 * (z[:, 1:4] ** 2).sum(1)


def cases() -> Iterator[tuple[str, str, float, Callable[[int], Any]]]:
    def mean(seed: int, rtol: float, *cheap: Any) -> Any:
        costs = [1 / 16, 1 / 256][-len(cheap) :] if cheap else None
        models = [Stacked(x) for x in cheap]
        return pcdl.estimate(Stacked(skewed), normal(SIZE), models, rtol, seed, costs=costs)  # type: ignore[arg-type]

    def rare(function: Any, above: float, cheap: Any = None) -> Callable[[int], Any]:
        models: Any = Stacked(function), cheap and Stacked(cheap)
        return lambda seed: pcdl.probability(models[0], normal(SIZE), above, models[1], seed=seed)

    yield "Mean", "None", LOGNORMAL.mean(), lambda s: mean(s, 0.01)
    yield "Mean", "Good", LOGNORMAL.mean(), lambda s: mean(s, 0.01, good)
    yield "Mean", "Poor", LOGNORMAL.mean(), lambda s: mean(s, 0.01, poor)
    yield "Mean", "Good and coarse", LOGNORMAL.mean(), lambda s: mean(s, 0.01, good, coarse)
    yield "Variance", "None", LOGNORMAL.var(), lambda s: mean(s, 0.1).variance()
    yield "Variance", "Good", LOGNORMAL.var(), lambda s: mean(s, 0.1, good).variance()
    for name, cheap in {"None": (), "Good": (good,)}.items():
        yield (
            "99th percentile",
            name,
            LOGNORMAL.ppf(0.99),
            lambda s, cheap=cheap: mean(s, 0.1, *cheap).quantile(0.99, rtol=0.04),  # type: ignore[misc]
        )
    first, second = stats.norm.sf([4.8, 4.9])
    either = first + second - first * second
    yield "Two regions", "Blind to one", either, rare(two_regions, 4.8, lambda z: z[:, 0])
    exact = integrate.quad(lambda r: stats.chi2.pdf(r, 3) * stats.norm.sf(5 - 0.06 * r), 0, 200)[0]
    yield "A curved region", "None", exact, rare(curved, 5)


def row(name: str, approximation: str, exact: float, results: list[Any]) -> dict[str, Any]:
    errors = np.array([x.value for x in results]) / exact - 1
    held = np.mean([x.interval[0] <= exact <= x.interval[1] for x in results])
    return {
        "Estimate": name,
        "Approximation": approximation,
        "Intervals that hold": f"{held:.1%}",
        "Mean error": f"{errors.mean():+.2%} ± {stats.sem(errors):.2%}",
        "Median calls": int(np.median([x.evaluations for x in results])),
        "Warned": sum(not (x.trusted and x.converged) for x in results),
    }


def run() -> Iterator[dict[str, Any]]:
    for name, approximation, exact, job in cases():
        with warnings.catch_warnings(action="ignore", category=pcdl.PcdlWarning):
            results = [job(seed) for seed in range(SEEDS)]
        yield row(name, approximation, exact, results)
