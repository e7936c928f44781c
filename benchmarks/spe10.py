"""Find the effective permeability of SPE10 model 2, against PyAMG at the same error."""

import resource
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import pcdl
from benchmarks.classical import System, pyamg_seconds
from benchmarks.common import cold_start, data_folder
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment
from pcdl.equations.darcy.totals import pressure_drop
from pcdl.physics import Darcy

# The boundaries that drive the flow, and the effective permeability of a converged solve.
CASES = {
    "x": (("left", "right"), 68.25295),
    "y": (("top", "bottom"), 58.79842),
    "z": (("front", "back"), 0.04434414),
}
SIZES = {"layers": 85, "rows": 220, "columns": 60, "width": 1200, "height": 2200, "depth": 170}
TARGET = 1e-4
TOLERANCE = TARGET**0.5  # the error of the effective permeability is its square


class Measured(NamedTuple):
    error: float
    first_seconds: float  # with compilation
    seconds: float
    gigabytes: float


def run() -> Iterator[dict[str, Any]]:
    k = {
        n: x.astype(float)
        for n, x in np.load(data_folder("reservoir") / "spe10_model2.npz").items()
    }
    with cold_start():
        ours = {axis: solve(k, axis) for axis in CASES}  # first, so that the peak memory is ours
    for axis, found in ours.items():
        theirs = by_pyamg(k, axis)
        yield {
            "Flow direction": axis,
            "Error of the effective permeability": found.error,
            "Time, s": found.seconds,
            "Peak memory, GB": found.gigabytes,
            "Speed-up over PyAMG": theirs / found.seconds,
            "Speed-up with compilation included": theirs / found.first_seconds,
        }


def solve(k: dict[str, np.ndarray], axis: str) -> Measured:
    times = []
    for _ in range(2):
        start = time.perf_counter()
        found = pcdl.simulate(k, config(axis), tolerance=TOLERANCE)["effective_permeability"]
        times.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return Measured(float(abs(found / CASES[axis][1] - 1)), times[0], times[1], peak)


def by_pyamg(k: dict[str, np.ndarray], axis: str) -> float:
    problem = Experiment(resolve(config(axis))).problem
    system, drop = System(problem, k), pressure_drop(Darcy(), problem.grid, k)
    assert drop is not None
    exact = CASES[axis][1] * drop.uniform_power
    return pyamg_seconds(system, lambda x: abs(system.power(x) / exact - 1) < TARGET)


def config(axis: str) -> Any:
    boundaries = dict(zip(CASES[axis][0], (1.0, 0.0), strict=True))
    settings = {"grid.centring": "cell", "reference.refinement": 1}
    settings |= {f"grid.{name}": size for name, size in SIZES.items()}
    return pcdl.get_config(None, settings | {"physics.boundary": {"pressure": boundaries}})
