"""Check the solver on the Egg ensemble against OPM Flow, and the gradient of a well's rate."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

import pcdl
from benchmarks.classical import System, sparse_lu_seconds
from benchmarks.common import data_folder, seconds
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment
from pcdl.surrogate.metrics import relative_l2

TOLERANCE = 2e-3
MD_M_BAR = 0.00852702  # in m³/day, at 1 cP
INJECTORS = [(4, 56), (29, 52), (1, 34), (26, 28), (49, 34), (7, 8), (31, 1), (56, 5)]
PRODUCERS = [(15, 42), (34, 39), (22, 15), (42, 17)]


def egg_config(folder: Path, overrides: dict[str, Any] | None = None) -> ConfigDict:
    wells = {
        f"{kind}{number}": {"column": column, "row": row, "radius": 0.1, "pressure": pressure}
        for kind, places, pressure in [("INJECT", INJECTORS, 405.0), ("PROD", PRODUCERS, 395.0)]
        for number, (column, row) in enumerate(places, 1)
    }
    sizes = {"layers": 7, "rows": 60, "columns": 60, "width": 480.0, "height": 480.0, "depth": 28.0}
    settings = {f"grid.{name}": size for name, size in sizes.items()} | {
        "grid.active": folder / "active.npy",
        "physics.wells": wells,
        "inputs.file": folder / "train.npz",
        "inputs.augment": "roll",
        "uncertainty.validation_count": 5,
    }
    return pcdl.get_config("reservoir_3d", settings | (overrides or {}))


def errors(found: dict[str, np.ndarray], pairs: dict[str, np.ndarray]) -> dict[str, float]:
    return {
        "Error of pressure": relative_l2(found["pressure"] - 395, pairs["pressure"] - 395),
        "Error of well rates": relative_l2(found["well_rates"] * MD_M_BAR, pairs["well_rates"]),
    }


def run() -> list[dict[str, Any]]:
    config, pairs = egg_config(data_folder("egg")), dict(np.load(data_folder("egg") / "test.npz"))
    k, problem = pairs["input"], Experiment(resolve(config)).problem
    many = np.tile(k, (8, 1, 1, 1))
    ours = seconds(lambda: pcdl.simulate(many, config, tolerance=TOLERANCE)) / len(many)
    theirs = min(sparse_lu_seconds(System(problem, one.astype(float))) for one in k)

    def rate(k: Any) -> Any:
        return pcdl.solve(problem, k, tolerance=TOLERANCE)["well_rates"][-1]

    forward, backward = jax.jit(rate), jax.jit(jax.grad(rate))
    costs = [seconds(lambda f=f: [np.asarray(f(one)) for one in k]) for f in (forward, backward)]  # type: ignore[misc]
    change = 1e-4 * np.nan_to_num(k[0].astype(float)) * np.sin(problem.grid.x / 50 + problem.grid.z)
    up, down = pcdl.simulate(np.stack([k[0] + change, k[0] - change]), config)["well_rates"][:, -1]
    derivative = np.vdot(np.asarray(backward(k[0]), float), change)
    return [
        errors(pcdl.simulate(k, config, tolerance=TOLERANCE), pairs)
        | {
            "Time per solve, ms": 1e3 * ours,
            "Speed-up over sparse LU": theirs / ours,
            "Error of the gradient": float(abs(2 * derivative / (up - down) - 1)),
            "Cost of the gradient, in solves": costs[1] / costs[0],
        }
    ]
