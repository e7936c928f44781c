"""Time `simulate` against PyAMG, for KLE100 inputs on a grid of cells.

Errors are the relative L2 of pressure. Times run from NumPy to NumPy, after compiling.
"""

import functools
import statistics
from collections.abc import Iterator
from typing import Any

import numpy as np

import pcdl
from benchmarks.classical import System, pyamg_seconds
from benchmarks.common import loosest, seconds
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment
from pcdl.surrogate.metrics import relative_l2

FIELDS = {32: 2048, 128: 128}
SCORED = 8
SETTINGS = {"grid.centring": "cell", "reference.refinement": 1}


def run() -> Iterator[dict[str, Any]]:
    for size in FIELDS:
        yield from compare(size)


def compare(size: int) -> Iterator[dict[str, Any]]:
    config = pcdl.get_config(None, SETTINGS | {"grid.rows": size, "grid.columns": size})
    experiment = Experiment(resolve(config))
    k = experiment.prior().draw(np.random.default_rng(0), FIELDS[size])
    exact = pcdl.simulate(k[:SCORED], config)["pressure"]

    def error(tolerance: float) -> float:
        return relative_l2(
            pcdl.simulate(k[:SCORED], config, tolerance=tolerance)["pressure"], exact
        )

    def by_pyamg(index: int, target: float) -> float:
        system, truth = System(experiment.problem, k[index].astype(float)), exact[index][None]
        return pyamg_seconds(
            system, lambda x: relative_l2(system.pressure(x)[None], truth) < target
        )

    for target in (1e-3, 1e-6):
        tolerance = loosest(error, target)
        ours = seconds(functools.partial(pcdl.simulate, k, config, tolerance=tolerance))
        theirs = statistics.median(by_pyamg(index, target) for index in range(SCORED))
        yield {
            "Grid": f"{size} x {size}",
            "Error": target,
            "`tolerance`": tolerance,
            "Time per field, ms": 1e3 * ours / len(k),
            "Speed-up over PyAMG": theirs * len(k) / ours,
        }
