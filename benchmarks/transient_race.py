"""Time an aquifer surrogate against a time integrator that is coarsened to the same error.

The integrator takes linearly implicit BDF2 steps in h^2 / 2, whose equations are symmetric, with a
few multigrid iterations each. Its grid, its steps and its iterations are all searched.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import CubicSpline

import pcdl
from benchmarks.common import break_even, seconds, trained
from benchmarks.race import compiled, interpolated, pooled
from pcdl.arrays.stacks import wrap
from pcdl.grid import time_levels as levels
from pcdl.physics import darcy_energy
from pcdl.solvers.conjugate_gradients import conjugate_gradients
from pcdl.solvers.multigrid import Multigrid
from pcdl.surrogate.metrics import relative_l2

CASES = {32: (64, 1500, (1, 2)), 128: (8, 500, (2, 4))}  # fields, training steps, coarsenings
LEVELS = (16, 24, 40)  # of time, from a tenth of the first output's
SCORED = 8


def run() -> Iterator[dict[str, Any]]:
    return map(compare, CASES)


def compare(size: int) -> dict[str, Any]:
    (count, steps, factors), settings = CASES[size], {"grid.rows": size, "grid.columns": size}
    recipe = {"model.patch": size // 16, "training.steps": steps}
    surrogate, training_seconds = trained(settings | recipe, "aquifer")
    k = surrogate.draw_inputs(count)
    exact = pcdl.simulate(k[:SCORED], pcdl.get_config("aquifer", settings))
    predict = compiled(lambda k: surrogate.apply(k)["head"], 8, library_sums=True)

    def error(head: np.ndarray) -> float:
        return relative_l2(head[:SCORED] - 1, exact["head"] - 1)

    target, ours, found = error(predict(k)), seconds(lambda: predict(k)), []
    for factor in factors:
        for total in LEVELS:
            stepper = functools.partial(integrate, exact["times"], total, factor)
            run = compiled(stepper, min(8, count), library_sums=False)
            if cycles := next((n for n in (1, 2, 3, 5) if error(run(k, cycles=n)) <= target), 0):
                cost = seconds(functools.partial(run, k, cycles=cycles))
                cells = f"{size // factor} x {size // factor} cells"
                found.append((cost, f"{cells}, {total} steps, V-cycles per step: {cycles}"))
                break
    best, how = min(found, default=(math.inf, "None is as accurate"))
    return {
        "Grid": f"{size} x {size}",
        "Error": target,
        "Surrogate, ms": 1e3 * ours / count,
        "Integrator, ms": 1e3 * best / count,
        "Integrator's settings": how,
        "Speed-up of the surrogate": best / ours,
        "Solutions to repay training": break_even(training_seconds, (best - ours) / count),
    }


def integrate(times: np.ndarray, total: int, factor: int, k: Any, cycles: Any) -> Any:
    k = jnp.exp(pooled(jnp.log(k), factor))
    grid = pcdl.Grid(
        len(k), len(k), centring="cell", boundaries={"pressure": {"left": 2.0, "right": 0.5}}
    )
    stencil, _ = darcy_energy.stencil(None, wrap(k), grid).eliminate_dirichlet(grid, "pressure")
    source = (
        jnp.zeros_like(k).at[:, 0].set(1.5 * stencil.edges[-1][:, 0])
    )  # h^2 / 2 is 1.5 higher there
    stops = np.geomspace(times[0] / 10, times[-1], total)
    bands = levels.bdf2_bands(stops) / k.size
    growth = np.r_[0, np.diff(stops) / np.diff(np.r_[0, stops])[:-1]]

    def step(earlier: tuple, level: tuple) -> tuple[tuple, Any]:
        (oldest, older, own), growth = level
        rise = jnp.clip(earlier[1] + growth * (earlier[1] - earlier[0]), 0, 1)  # h - 1, predicted
        stored = oldest * earlier[0] + older * earlier[1] + own * rise
        load = source - stored - stencil.apply(rise + rise**2 / 2)
        system = replace(stencil, diagonal_term=own / (1 + rise))
        cycle = Multigrid(system, dict.fromkeys(grid.axes, 1.0), 1.0)
        rise += conjugate_gradients(system.apply, cycle, load, cycles).solution / (1 + rise)
        return (earlier[1], rise), rise

    rises = jax.lax.scan(step, (0 * k, 0 * k), (bands, growth))[1]
    weights = CubicSpline(np.log(stops), np.eye(total))(np.log(times))
    return 1 + interpolated(jnp.tensordot(weights, rises, 1), factor)
