"""A surrogate against classical solvers on KLE100 inputs, each with every core.

Errors are the relative L2 of pressure against the converged five-point solution. The surrogate is
deterministic, and its network sees 16 x 16 patches whatever the grid. Its time is that of
`predict(mean_only=True)` from NumPy to NumPy, flux included, as a solver's is.
"""

import math
import time
from typing import Any

from benchmarks.classical import SOLVERS, time_solver
from benchmarks.common import trained
from pcdl.reference.darcy import solve_many
from pcdl.uq.metrics import relative_l2

FIELDS = {32: 512, 64: 128, 128: 32, 256: 8}  # timed, for each grid
LAWS = {"linear": (0.0, 0.0), "nonlinear": (0.1, 0.1)}
STEPS = 600


def run() -> list[dict[str, Any]]:
    return [compare(size, law) for law in LAWS for size in FIELDS]


def compare(size: int, law: str) -> dict[str, Any]:
    alphas = LAWS[law]
    surrogate, training_seconds = trained(
        {
            "grid.rows": size,
            "grid.columns": size,
            "physics.alphas": alphas,
            "model.patch": size // 16,
            "training.steps": STEPS,
            "training.batch_size": 8 if size < 256 else 4,
        }
    )
    k = surrogate.draw_inputs(FIELDS[size])
    exact = solve_many(k[:8], surrogate.grid, alphas=alphas).fields["pressure"]
    pressure = surrogate.predict(k, mean_only=True)["pressure"]
    start = time.perf_counter()
    surrogate.predict(k, mean_only=True)
    seconds = (time.perf_counter() - start) / len(k)

    def summary(seconds: float, pressure: Any) -> str:
        return f"{1e3 * seconds:.3g} ({relative_l2(pressure[:8], exact):.0e})"

    solvers = {name: time_solver(name, k, surrogate.grid, alphas) for name in SOLVERS}
    best = min(each for each, _ in solvers.values())
    return {
        "law": law,
        "grid": size,
        "surrogate, ms": 1e3 * seconds,
        "its error": relative_l2(pressure[:8], exact),
        **{f"{name}, ms (error)": summary(*result) for name, result in solvers.items()},
        "speed-up over the best": best / seconds,
        "fields to repay training": (
            math.ceil(training_seconds / (best - seconds)) if best > seconds else "never"
        ),
    }
