"""Try a trained model of K on test fields, with wells at random points."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from pcdl.arrays.stacks import Stack, fill_inactive
from pcdl.errors import UntrustedResultWarning
from pcdl.inference.learned import scores
from pcdl.inference.learned.model import InverseModel
from pcdl.problems.system import System
from pcdl.solvers.solve import solve

RELATIVE_NOISE = 0.01  # of the observed field's range


class Case(NamedTuple):
    """A true K with its solution, and what some wells see of both."""

    k: Float[np.ndarray, "*point"]
    state: Float[np.ndarray, "*point"]
    points: Float[np.ndarray, "well axis"]
    known: Float[np.ndarray, " well"]
    readings: Float[np.ndarray, " well"]
    noise: float


def states(problem: System, k: Stack, tolerance: float | None = None) -> Stack:
    """Return the first unknown field of each input, by the solver."""
    solution = solve(problem, fill_inactive(k, problem.grid.active, 1), tolerance=tolerance)
    return np.asarray(solution[problem.space.names[0]])


def cases(problem: System, k: Stack, wells: int, rng: np.random.Generator) -> list[Case]:
    grid, solved = problem.physical_grid, states(problem, k)
    active = np.flatnonzero(grid.active_mask)
    places = np.stack([grid.coordinate(axis).ravel() for axis in grid.axes], 1)
    noise = RELATIVE_NOISE * float(np.ptp(solved[:, grid.active_mask]))

    def case(field: np.ndarray, state: np.ndarray) -> Case:
        cells = rng.choice(active, min(wells, len(active)), replace=False)
        readings = state.flat[cells] + noise * rng.normal(size=len(cells))
        return Case(field, state, places[cells], field.flat[cells], readings, noise)

    return [case(*pair) for pair in zip(k, solved, strict=True)]


def inverted(model: InverseModel, case: Case, seed: int) -> dict[str, np.ndarray]:
    """Return `invert`'s result. It does not warn, since the scores count the failures."""
    with warnings.catch_warnings(action="ignore", category=UntrustedResultWarning):
        known = case.points, case.known
        return model.invert(case.points, case.readings, case.noise, known=known, key=seed)


def score(problem: System, case: Case, result: dict[str, np.ndarray]) -> dict[str, Any]:
    active = problem.grid.active_mask
    log_k, true_log_k = result["log_k"][:, active], np.log(case.k[active], dtype=float)
    state = states(problem, np.exp(result["log_k"]))[:, active], case.state[active]
    return {
        "log_k_squared_error": scores.mean_squared_error(log_k, true_log_k),
        "log_k_variance": float(true_log_k.var()),
        "crps": scores.crps(*state),
        "coverage_90": scores.coverage(*state),
        "misfit": float(result["misfit"].mean()),
        "converged": float(result["converged"]),
    }
