"""Count how often the test of an ensemble on known truths fails, on easy and on hard problems."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import pcdl
from benchmarks.inference.common import infer
from pcdl.inference.coverage import QUANTITIES

REPEATS, NOISE = 20, 0.1

# What is observed of each of some random combinations of the unknowns; their number; that of the
# unknowns; and the members.
CASES: list[tuple[str, Callable[[np.ndarray], np.ndarray], int, int, int]] = [
    ("Linear", np.asarray, 1, 1, 1000),
    ("Linear", np.asarray, 2, 2, 50),
    ("Linear", np.asarray, 10, 20, 200),
    ("Linear", np.asarray, 5, 300, 100),
    ("Linear, with too few members", np.asarray, 15, 300, 40),
    ("exp(2x)", lambda x: np.exp(2 * x), 10, 10, 200),
    ("x + sin(3x)", lambda x: x + np.sin(3 * x), 10, 10, 200),
]


def posterior_of(link: Callable, observations: int, size: int, members: int, seed: int) -> Any:
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(observations, size)) / size**0.5

    def forward(x: np.ndarray) -> np.ndarray:
        return link(matrix @ np.asarray(x))

    observed = rng.normal(forward(rng.normal(size=size)), NOISE)
    prior = pcdl.priors.ensemble(rng.normal(size=(members, size)))
    return infer(forward, prior, observed, NOISE, seed=seed)[0]


def run() -> Iterator[dict[str, Any]]:
    for name, link, observations, size, members in CASES:
        runs = [posterior_of(link, observations, size, members, seed) for seed in range(REPEATS)]
        failed = [["truths" in failure for failure in x.failures] for x in runs]
        costs = [x.diagnostics["evaluations"] / (9 * members) for x in runs]
        yield {
            "Forward": name,
            "Observations": observations,
            "Unknowns": size,
            "Members": members,
            "Coverage of unknowns, simulations, misfits": ", ".join(
                f"{np.mean([x.diagnostics[key] for x in runs]):.2f}" for key in QUANTITIES
            ),
            "Fail this test": f"{sum(map(any, failed))} of {REPEATS}",
            "Fail another check": f"{sum(not all(x) for x in failed)} of {REPEATS}",
            "Simulations, over those with no test": f"{np.mean(costs):.1f}",
        }
