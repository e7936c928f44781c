"""Build the forward model: the function from one input to the values of a table's rows."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from pcdl.app.inversion.kinds import Kind
from pcdl.arrays.stacks import fill_inactive, wrap
from pcdl.errors import PcdlError
from pcdl.inference.observations import observe
from pcdl.io.observations import Observations
from pcdl.problems.system import System
from pcdl.solvers.solve import solve

MAX_TIMES = 128  # each costs at least one time step, and a stored state
Rows = Int[np.ndarray, " row"]


def forward_model(
    problem: System,
    table: Observations,
    kinds: Sequence[Kind],
    wells: Sequence[str],
    tolerance: float | None,
) -> Callable[[Any], Float[Array, " row"]]:
    """Return the simulated value of each row, as a function. It is NaN if the solve fails."""
    groups = rows_by_kind(kinds)
    solved = np.array([not kind.is_input for kind in kinds])
    if problem.time_shape and solved.any():
        problem = _at_observed_times(problem, table.times[solved])
    for kind, rows in groups.items():
        if kind.at_points:
            _check_active(problem, table, rows)
    order = np.argsort(np.concatenate(list(groups.values())))

    def read(kind: Kind, rows: Rows, values: Array) -> Array:
        timed = problem.time_shape and not kind.is_input
        times = np.minimum(table.times[rows], problem.coordinates["times"][-1]) if timed else None
        if kind.base:
            values = jnp.log(fill_inactive(values, problem.grid.active, 1)) / np.log(kind.base)
        if kind.at_points:
            return observe(problem if timed else problem.grid, values, table.points[rows], times)
        columns = np.array([wells.index(table.wells[i]) if kind.at_wells else 0 for i in rows])
        if times is None:
            return values.reshape(-1)[columns]
        levels = problem.coordinates["times"]
        places = np.interp(times, levels, np.arange(len(levels)))
        series = values.reshape(len(levels), -1)
        before, after = (series[step(places).astype(int), columns] for step in (np.floor, np.ceil))
        return before + (places % 1) * (after - before)

    def forward(inputs: Any) -> Float[Array, " row"]:
        solution: Any = solve(problem, inputs, tolerance=tolerance) if solved.any() else None
        parts = [
            read(kind, rows, jnp.asarray((wrap(inputs) if kind.is_input else solution)[kind.name]))
            for kind, rows in groups.items()
        ]
        values = jnp.concatenate(parts)[order]
        return values if solution is None else jnp.where(solution.converged, values, jnp.nan)

    return jax.jit(forward)


def rows_by_kind(kinds: Sequence[Kind]) -> dict[Kind, Rows]:
    groups: dict[Kind, list[int]] = {}
    for row, kind in enumerate(kinds):
        groups.setdefault(kind, []).append(row)
    return {kind: np.array(rows) for kind, rows in groups.items()}


def _at_observed_times(problem: Any, observed: Float[np.ndarray, " row"]) -> System:
    """Integrate to the observations' own times: interpolating between outputs would bias them."""
    times = np.unique(observed)
    if len(times) > MAX_TIMES:
        times = times[np.linspace(0, len(times) - 1, MAX_TIMES).round().astype(int)]
    return replace(problem, times=times if times[-1] else (0.0, problem.times[-1]))


def _check_active(problem: System, table: Observations, rows: Rows) -> None:
    """Name the first row that lies among inactive cells, by bisection."""
    if (grid := problem.grid).active is None:
        return
    try:
        observe(grid, np.zeros(grid.shape), table.points[rows])
    except PcdlError as error:
        if len(rows) == 1:
            raise table.error(rows[0], str(error)) from None
        for half in np.array_split(rows, 2):
            _check_active(problem, table, half)
