"""Score the two transient configs and the time integration against time-converged solutions."""

import tempfile
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import pcdl
from benchmarks.common import RUN
from pcdl.surrogate.metrics import relative_l2

SOLUTIONS = RUN.parent / "tests" / "fixtures" / "transient"
CASES = {"aquifer": ("head", 1.0), "tracer": ("concentration", 0.0)}  # the field and its start
FRESH = 64  # inputs on which coverage is scored


def run() -> Iterator[dict[str, Any]]:
    return map(measure, CASES)


def measure(name: str) -> dict[str, Any]:
    (field, start), pairs, began = (
        CASES[name],
        np.load(SOLUTIONS / f"{name}.npz"),
        time.process_time(),
    )
    with tempfile.TemporaryDirectory() as folder:
        surrogate = pcdl.train(name, folder)
    minutes = (time.process_time() - began) / 60
    k = np.concatenate([pairs["input"], surrogate.draw_inputs(FRESH)])
    result, solved = surrogate.predict(k, level=0.9), pcdl.simulate(k, name)

    def error(found: dict[str, np.ndarray]) -> float:
        return relative_l2(found[field][:-FRESH] - start, pairs[field] - start)

    def coverage(output: str, times: slice = slice(None)) -> float:
        low, high, truth = result[f"{output}_lower"], result[f"{output}_upper"], solved[output]
        truth = truth.clip(start, start + 1)  # the solver may overshoot by its own error
        return float(((low <= truth) & (truth <= high))[:, times].mean())

    return {
        "Config": f"`{name}`",
        "CPU time, minutes": minutes,
        "Error": error(result),
        "Error of the time integration": error(solved),
        "Coverage, first four times": coverage(field, slice(4)),
        "Coverage, last four times": coverage(field, slice(-4, None)),
        "Coverage of `breakthrough`": coverage("breakthrough") if "breakthrough" in solved else "",
        "Median final mass balance error": float(
            np.median(abs(result["mass_balance_error"][:, -1]))
        ),
    }
