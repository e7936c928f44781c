"""Measure the default method's cost for one prior and data set, as the grid is refined."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

import pcdl
from benchmarks.inference.common import infer, yes_or_no

SIZES = (32, 128, 256)
SAMPLES, MAX_GRADIENTS = 400, 6000
OBSERVED, NOISE = np.array([-1.2, -0.4, -0.9, 0.1]), 0.3


def log_flows(k: Float[Array, "row column"]) -> Float[Array, " strip"]:
    """Return the log of the flow along each of four strips, if no water passes between rows."""
    return jnp.log((1 / (1 / k).mean(1)).reshape(4, -1).mean(1))


def row(size: int) -> dict[str, Any]:
    prior = pcdl.priors.gaussian(pcdl.Grid(size, size, centring="cell"), 0.0, 1.0, 0.1)
    options = {"samples": SAMPLES, "max_gradients": MAX_GRADIENTS}
    posterior, seconds = infer(log_flows, prior, OBSERVED, NOISE, **options)
    found = posterior.diagnostics
    return {
        "Cells": f"{size} x {size}",
        "Unknowns": prior.size,
        "Step": found["step_size"],
        "Gradients": found["gradients"],
        "Gradients per effective draw, least size": found["gradients"] / found["ess_bulk"],
        "The same, median size": found["gradients"] / found["ess_bulk_median"],
        "R-hat": f"{found['r_hat']:.3f}",
        "Converged": yes_or_no(posterior.converged),
        "CPU s": seconds,
    }


def run() -> Iterator[dict[str, Any]]:
    return map(row, SIZES)
