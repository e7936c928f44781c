"""Calibrate a DISV model and one with a lake through MODFLOW 6, for truths drawn from the prior."""

import shutil
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import pcdl
from benchmarks.common import Unavailable
from benchmarks.groundwater import simulator_models as models
from benchmarks.inference.common import infer
from pcdl.arrays.stacks import take
from pcdl.backend.batching import core_count

TRUTHS, MEMBERS, ROUNDS, NOISE = 10, 60, 4, 0.05
UNKNOWNS = {
    "K": {"std": 0.7, "length_scale": 400.0},
    "specific_yield": {"std": 0.3, "by": "model"},
    "recharge": {"std": 0.2},
}
NAMES, TIMES = models.NAMES * 2, np.repeat([1.0, 181.0], len(models.NAMES))


def run() -> Iterator[dict[str, Any]]:
    if not shutil.which("mf6"):
        raise Unavailable("mf6 is not on the PATH")
    with tempfile.TemporaryDirectory() as folder:
        yield {"Model": "Hexagons"} | score(models.hexagons(Path(folder, "1")), "spring_flow")
        yield {"Model": "Lake"} | score(models.lake(Path(folder, "2")), "lake_stage")


def score(path: Path, forecast: str) -> dict[str, Any]:
    with ThreadPoolExecutor(core_count()) as pool, pcdl.ModflowSimulator(path) as model:
        forward, prior = model.forward(NAMES, TIMES), model.prior(UNKNOWNS)
        rng, found = np.random.default_rng(1), []

        def final(inputs: Any) -> float:
            return model.series(inputs)[forecast][-1]

        draws = prior.draw(rng, 100)
        unconditioned = [take(draws, index) for index in range(100)]
        prior_width = np.ptp(np.nanpercentile(list(map(final, unconditioned)), [10, 90]))
        prior_heads = np.nanmean(list(map(forward, unconditioned)), 0)
        truths = prior.draw(rng, TRUTHS)
        for seed in range(TRUTHS):
            truth = take(truths, seed)
            observed = rng.normal(forward(truth), NOISE)
            options = {"rounds": ROUNDS, "seed": seed, "executor": pool}
            posterior = infer(forward, prior, observed, NOISE, "ensemble", MEMBERS, **options)[0]
            low, high = np.nanpercentile(posterior.predict(final), [10, 90])
            below, above = np.percentile(posterior.samples["K"], [10, 90], 0)
            found.append(
                [
                    np.mean((prior_heads - observed) ** 2),
                    np.mean((posterior.simulated.mean(0) - observed) ** 2),
                    np.mean((below <= truth["K"]) & (truth["K"] <= above)),
                    low <= final(truth) <= high,
                    (high - low) / prior_width,
                    posterior.converged,
                ]
            )
    before, after, cells, covered, width, converged = np.mean(found, 0)
    return {
        "RMS error before, m": before**0.5,
        "After, m": after**0.5,
        "Cells' K covered": cells,
        "Forecasts covered": f"{covered * TRUTHS:.0f} of {TRUTHS}",
        "Width over the prior's": width,
        "Passed every check": f"{converged * TRUTHS:.0f} of {TRUTHS}",
        "Runs": sum(model.runs.values()),
        "Lost": sum(model.runs.values()) - model.runs["finished"],
    }
