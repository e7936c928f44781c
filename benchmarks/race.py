"""Time a surrogate against multigrid at the same error, for KLE100 inputs on cells.

Every method is one compiled float32 program that gives the first field. Errors are its relative L2
against the converged solution on the same grid.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import pcdl
from benchmarks.common import break_even, loosest, seconds, trained
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment
from pcdl.backend import devices
from pcdl.grid.poisson import transform
from pcdl.surrogate.metrics import relative_l2

FIELDS = {32: 256, 128: 16}
STEPS = 600
FINE = 1e-3  # the tolerance that a prediction is finished to
COARSER = {32: (2,), 128: (2, 4)}


def stiffening(fields: Any, k: Any, grid: pcdl.Grid) -> Any:
    """Stand in for a user's own energy, for which nobody has written a solver."""
    squared = sum(du**2 for du in grid.gradient(fields["pressure"]))
    return grid.integrate(k * (squared / 2 + squared**2 / 4))


LAWS: dict[str, dict[str, Any]] = {
    "Linear": {},
    "Nonlinear": {"physics.alphas": (0.1, 0.1)},
    "Own energy": {"physics.energy": stiffening},
}


def run() -> Iterator[dict[str, Any]]:
    return (compare(size, law) for law in LAWS for size in FIELDS)


def compare(size: int, law: str) -> dict[str, Any]:
    settings = LAWS[law] | {"grid.rows": size, "grid.columns": size, "grid.centring": "cell"}
    recipe = {"model.patch": size // 16, "training.steps": STEPS, "training.balance": True}
    surrogate, training_seconds = trained(settings | recipe)
    problem = Experiment(resolve(pcdl.get_config(None, settings))).problem
    k = jnp.asarray(surrogate.draw_inputs(FIELDS[size]))
    predict = compiled(lambda k: surrogate.apply(k)["pressure"], 16, library_sums=True)
    prediction, lift = predict(k), np.broadcast_to(1 - problem.grid.x, k.shape).astype("float32")
    solve = _solver(problem, 1)
    exact = solve(k, lift, tolerance=1e-4)
    target, ours = relative_l2(prediction, exact), seconds(lambda: predict(k))

    def matched(solver: Callable[..., np.ndarray]) -> float:
        def error(tolerance: float) -> float:
            return relative_l2(solver(k, lift, tolerance=tolerance), exact)

        if error(1e-3) > target:
            return math.inf
        return seconds(functools.partial(solver, k, lift, tolerance=loosest(error, target)))

    stopped, coarser = matched(solve), min(matched(_solver(problem, f)) for f in COARSER[size])
    cold, warm = (
        seconds(functools.partial(solve, k, x, tolerance=FINE)) for x in (lift, prediction)
    )
    best, each = min(stopped, coarser), 1e3 / len(k)
    return {
        "Equation": law,
        "Grid": f"{size} x {size}",
        "Error": target,
        "Surrogate, ms": each * ours,
        "Multigrid, ms": each * stopped,
        "Multigrid on a coarser grid, ms": each * coarser if coarser < math.inf else "Too coarse",
        "Speed-up of the surrogate": best / ours,
        "Solutions to repay training": break_even(training_seconds, (best - ours) / len(k)),
        "Speed-up from a warm start": cold / (warm + ours),
    }


def _solver(problem: Any, factor: int) -> Callable[..., np.ndarray]:
    """Return a solver that coarsens K by geometric means, and interpolates its solution back."""
    size = problem.grid.shape[0] // factor
    coarse = replace(problem, grid=replace(problem.grid, rows=size, columns=size))

    def solve(k: Any, guess: Any, tolerance: Any) -> Any:
        if factor == 1:
            return pcdl.solve(coarse, k, guess=guess, tolerance=tolerance)["pressure"]
        k = jnp.exp(pooled(jnp.log(k), factor))
        found = pcdl.solve(coarse, k, guess=pooled(guess, factor), tolerance=tolerance)
        return interpolated(found["pressure"], factor)

    return compiled(solve, min(16, 2**14 // size**2), library_sums=False)


def pooled(field: Any, factor: int) -> Any:
    return field.reshape(-1, factor, len(field) // factor, factor).mean((1, 3))


def interpolated(fields: Any, factor: int) -> Any:
    """Interpolate linearly from a square grid of cells to a finer one."""
    size = fields.shape[-1]
    places = (np.arange(size * factor) + 0.5) / factor - 0.5
    left, eye = np.clip(np.floor(places).astype(int), 0, size - 2), np.eye(size)
    weights = eye[left].T + (eye[left + 1] - eye[left]).T * (places - left)
    return transform(fields, {-2: weights, -1: weights}) if factor > 1 else fields


def compiled(function: Any, group: int, library_sums: bool) -> Callable[..., np.ndarray]:
    @functools.partial(jax.jit, compiler_options=devices.compiler_options(library_sums))
    def mapped(*stacks: Any, **shared: Any) -> Any:
        return jax.lax.map(
            lambda one: function(*one, **shared), stacks, batch_size=group if group > 1 else None
        )

    return lambda *stacks, **shared: np.asarray(mapped(*stacks, **shared))
