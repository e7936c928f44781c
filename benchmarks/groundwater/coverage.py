"""Calibrate Freyberg's aquifer for 30 hidden truths, and count those that the forecast holds."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import pcdl
from benchmarks.inference.common import infer
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment
from pcdl.arrays.stacks import take
from pcdl.inference.forecasts import Forecaster
from pcdl.inference.problem import Progress

TRUTHS, NOISE, PRIOR_DRAWS = 30, 0.1, 200
# The cells of the observation wells.
ROWS = (2, 2, 3, 9, 13, 15, 21, 22, 24, 26, 29, 33, 34)
COLUMNS = (15, 9, 8, 1, 10, 16, 10, 15, 4, 6, 15, 7, 10)
POINTS = (np.c_[COLUMNS, ROWS] + 0.5) * 250


def run() -> Iterator[dict[str, Any]]:
    experiment = Experiment(config := resolve(pcdl.get_config("freyberg")))
    problem, prior, settings = experiment.problem, experiment.prior(), config.inference
    forecaster, rng = (
        Forecaster(problem, settings.forecast, settings.tolerance, Progress()),
        np.random.default_rng(1),
    )

    @jax.jit
    def forward(inputs: Any) -> Any:
        heads = pcdl.solve(problem, inputs, tolerance=settings.tolerance)["head"]
        return pcdl.observe(problem, heads, POINTS)

    def depletions(stack: Any) -> np.ndarray:
        return next(iter(forecaster.over(stack, "forecasts", fields=False).values()))

    truths, found = prior.draw(rng, TRUTHS), []
    for seed in range(TRUTHS):
        outputs, own, _ = forecaster(take(truths, seed))
        observed = rng.normal(pcdl.observe(problem, outputs["head"], POINTS), NOISE)
        posterior = infer(forward, prior, observed, NOISE, "ensemble", 200, rounds=4, seed=seed)[0]
        low, high = np.nanpercentile(depletions(posterior.samples), [10, 90])
        found.append((low <= next(iter(own.values())) <= high, high - low, posterior.converged))
    covered, width, converged = np.sum(found, 0)
    yield {
        "Hidden truths": TRUTHS,
        "Between P10 and P90": int(covered),
        "Mean width, L/s": width / TRUTHS,
        "The prior's width, L/s": float(
            np.ptp(np.nanpercentile(depletions(prior.draw(rng, PRIOR_DRAWS)), [10, 90]))
        ),
        "Passed every check": int(converged),
    }
