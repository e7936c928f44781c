"""Try a trained model of K on test fields, with wells at random points."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from pcdl.arrays.stacks import Stack, fill_inactive
from pcdl.errors import UntrustedResultWarning
from pcdl.inference.coverage import covered
from pcdl.inference.learned import scores
from pcdl.inference.learned.model import InverseModel
from pcdl.problems.system import System
from pcdl.solvers.solve import solve

RELATIVE_NOISE = 0.01  # of the observed field's range


class Trial(NamedTuple):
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


def trials(problem: System, k: Stack, wells: int, rng: np.random.Generator) -> list[Trial]:
    grid, solved = problem.physical_grid, states(problem, k)
    active = np.flatnonzero(grid.active_mask)
    places = np.stack([grid.coordinate(axis).ravel() for axis in grid.axes], 1)
    noise = RELATIVE_NOISE * float(np.ptp(solved[:, grid.active_mask]))

    def trial(field: np.ndarray, state: np.ndarray) -> Trial:
        cells = rng.choice(active, min(wells, len(active)), replace=False)
        readings = state.flat[cells] + noise * rng.normal(size=len(cells))
        return Trial(field, state, places[cells], field.flat[cells], readings, noise)

    return [trial(*pair) for pair in zip(k, solved, strict=True)]


def invert(model: InverseModel, trial: Trial, seed: int) -> dict[str, np.ndarray]:
    """Return `invert`'s result. It does not warn, since the scores count the failures."""
    with warnings.catch_warnings(action="ignore", category=UntrustedResultWarning):
        known = trial.points, trial.known
        return model.invert(trial.points, trial.readings, trial.noise, known=known, key=seed)


def mean_scores(problem: System, trials: Sequence[Trial], results: Sequence) -> dict[str, Any]:
    """Return the scores of `invert`'s results, as a run's metrics hold them."""
    if not trials:
        return {"relative_l2": {}}
    rows = [_score(problem, *pair) for pair in zip(trials, results, strict=True)]
    means = {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}
    error, variance = means.pop("log_k_squared_error"), means.pop("log_k_variance")
    relative = float(np.sqrt(max(error, 0) / variance)) if variance else None
    return {"relative_l2": {"log_k": relative}} | means


def _score(problem: System, trial: Trial, result: dict[str, np.ndarray]) -> dict[str, Any]:
    active = problem.grid.active_mask
    log_k, true_log_k = result["log_k"][:, active], np.log(trial.k[active], dtype=float)
    state = states(problem, np.exp(result["log_k"]))[:, active], trial.state[active]
    return {
        "log_k_squared_error": scores.mean_squared_error(log_k, true_log_k),
        "log_k_variance": float(true_log_k.var()),
        "crps": scores.crps(*state),
        "coverage_90": covered(*state),
        "misfit": float(result["misfit"].mean()),
        "converged": float(result["converged"]),
    }
