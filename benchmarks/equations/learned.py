"""Train each steady equation with no labels, and race the result against the solver."""

import functools
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

import pcdl
from benchmarks.common import break_even, seconds, trained
from benchmarks.equations.exact import effective_tensors, problem_of, solved
from benchmarks.race import compiled
from pcdl.surrogate.metrics import relative_l2

CONFIGS = ("homogenisation", "advection_diffusion", "helmholtz", "helmholtz:above")
FIELDS = 128
TOLERANCES = (3.0, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4)  # the first stops after one Newton step


def run() -> Iterator[dict[str, Any]]:
    return map(compare, CONFIGS)


def compare(name: str) -> dict[str, Any]:
    (surrogate, training_seconds), problem = trained({}, name), problem_of(name)
    k = jnp.asarray(surrogate.draw_inputs(FIELDS))

    def measured(fields: Any) -> Any:
        if name != "homogenisation":
            return fields[surrogate.fields[0]]
        return jnp.stack([fields[f"k_{part}"].mean() for part in ("xx", "xy", "xy", "yy")])

    found = solved(problem, np.asarray(k))
    exact = effective_tensors(found) if name == "homogenisation" else measured(found)
    predict = compiled(lambda k: measured(surrogate.apply(k)), 16, library_sums=True)
    solve = compiled(
        lambda k, tolerance: measured(pcdl.solve(problem, k, tolerance=tolerance)), 1, False
    )
    error = relative_l2(prediction := predict(k), exact)
    tolerance = next(x for x in TOLERANCES if relative_l2(solve(k, tolerance=x), exact) <= error)
    ours, theirs = (
        seconds(lambda: predict(k)),
        seconds(functools.partial(solve, k, tolerance=tolerance)),
    )
    each = [relative_l2(a[None], b[None]) for a, b in zip(prediction, exact, strict=True)]
    return {
        "Config": f"`{name}`",
        "Training, minutes": training_seconds / 60,
        "Error": error,
        "Median error": float(np.median(each)),
        "Surrogate, ms": 1e3 * ours / FIELDS,
        "Solver, ms": 1e3 * theirs / FIELDS,
        "The solver's error": relative_l2(solve(k, tolerance=tolerance), exact),
        "Speed-up of the surrogate": theirs / ours,
        "Solutions to repay training": break_even(training_seconds, (theirs - ours) / FIELDS),
    }
