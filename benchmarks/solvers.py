"""A surrogate against classical solvers on KLE100 inputs, each with every core.

Errors are the relative L2 of pressure against the converged five-point solution. The surrogate is
deterministic, and its network sees 16 x 16 patches whatever the grid. Its time is that of
`predict(mean_only=True)` from NumPy to NumPy, flux included, as a solver's is.
"""

import math
import statistics
import timeit
from collections.abc import Iterator
from typing import Any

from pcdl.solvers.darcy import solve_many

from benchmarks.classical import SOLVERS, time_solver
from benchmarks.common import trained
from pcdl.uq.metrics import relative_l2

FIELDS = {32: 512, 64: 128, 128: 32, 256: 8}  # timed, for each grid
LAWS = {"linear": (0.0, 0.0), "nonlinear": (0.1, 0.1)}
STEPS = 600
SCORED = 32  # fields, at most
REPEATS = 5


def run() -> Iterator[dict[str, Any]]:
    return (compare(size, law) for size in FIELDS for law in LAWS)


def compare(size: int, law: str) -> dict[str, Any]:
    alphas = LAWS[law]
    surrogate, training_seconds = trained(
        {
            "grid.rows": size,
            "grid.columns": size,
            "physics.alphas": alphas,
            "model.patch": size // 16,
            "training.steps": STEPS,
            "training.balance": True,
            "training.batch_size": 8 if size < 256 else 4,
        }
    )
    k = surrogate.draw_inputs(FIELDS[size])
    exact = solve_many(k[:SCORED], surrogate.grid, alphas=alphas).fields["pressure"]
    pressure = surrogate.predict(k, mean_only=True)["pressure"]
    times = timeit.repeat(lambda: surrogate.predict(k, mean_only=True), number=1, repeat=REPEATS)
    seconds = statistics.median(times) / len(k)

    def summary(seconds: float, pressure: Any) -> str:
        return f"{1e3 * seconds:.3g} ({relative_l2(pressure[:SCORED], exact):.0e})"

    solvers = {name: time_solver(name, k, surrogate.grid, alphas) for name in SOLVERS}
    best = min(each for each, _ in solvers.values())
    return {
        "law": law,
        "grid": size,
        "surrogate, ms": 1e3 * seconds,
        "its error": relative_l2(pressure[:SCORED], exact),
        **{f"{name}, ms (error)": summary(*result) for name, result in solvers.items()},
        "speed-up over the best": best / seconds,
        "fields to repay training": (
            math.ceil(training_seconds / (best - seconds)) if best > seconds else "never"
        ),
    }
