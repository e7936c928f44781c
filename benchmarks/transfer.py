"""Train at 32 x 32, and predict the same smooth inputs at 128 x 128."""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import pcdl
from benchmarks.common import trained
from pcdl.surrogate.metrics import relative_l2

FIELDS, WAVES, STEPS = 32, 5, 1000


def smooth(weights: Any, grid: pcdl.Grid) -> Any:
    """Return K as the exponential of a sum of cosines, which any grid can evaluate."""
    orders = np.arange(WAVES)
    across, down = (
        np.cos(np.pi * np.outer(x, orders)) / (1 + orders / 2) for x in (grid.x[0], grid.y[:, 0])
    )
    return np.e ** (0.6 * down @ weights @ across.T)


def prior(key: Any, grid: pcdl.Grid) -> Any:
    return smooth(jax.random.normal(key, (WAVES, WAVES)), grid)


def run() -> Iterator[dict[str, Any]]:
    weights = np.random.default_rng(0).normal(size=(FIELDS, WAVES, WAVES))
    config = pcdl.get_config(None, {"reference.refinement": 1})
    for network in ("fno", "unet"):
        settings = {"model.network": network, "inputs.kind": prior, "training.steps": STEPS}
        (surrogate, seconds), errors = trained(settings), []
        for size in (32, 128):
            k = smooth(weights, grid := pcdl.Grid(size, size))
            with warnings.catch_warnings(action="ignore", category=pcdl.PcdlWarning):
                found = surrogate.on(grid).predict(k, mean_only=True)["pressure"]
            errors.append(relative_l2(found, pcdl.simulate(k, config)["pressure"]))
        yield {
            "Network": f"`{network}`",
            "Training, minutes": seconds / 60,
            "Error at 32 x 32": errors[0],
            "Error at 128 x 128": errors[1],
            "Ratio": errors[1] / errors[0],
        }
