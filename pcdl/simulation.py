"""Classical solves of a user's fields, with no model."""

from typing import Any

import numpy as np
from ml_collections import ConfigDict
from numpy.typing import ArrayLike

from pcdl.assembly import problems
from pcdl.assembly.solvers import make_solver
from pcdl.data.checks import as_stack, check_coefficients
from pcdl.reference.darcy import effective_permeability, solve_many
from pcdl.settings.configs import flatten, from_flat, get_config
from pcdl.settings.resolve import resolve


def simulate(K: ArrayLike, config: ConfigDict | str | None = None) -> dict[str, np.ndarray]:
    """The reference solution on K's own grid, for the physics of `config` or else the paper's.

    Darcy flow adds `inflow_<side>`, the `total_flow` through the domain and, where it is defined,
    the `effective_permeability`.
    """
    k = as_stack(K, "K").astype(float)
    check_coefficients(k, "K")
    config = config_for(k.shape[1:], config)
    result = _darcy(k, config) if problems.is_darcy(config) else make_solver(config)(k)
    return {name: values[0] if np.ndim(K) == 2 else values for name, values in result.items()}


def config_for(shape: tuple[int, ...], config: ConfigDict | str | None) -> ConfigDict:
    given = config if isinstance(config, ConfigDict) else get_config(config)
    return resolve(from_flat(flatten(given) | {"grid.rows": shape[0], "grid.columns": shape[1]}))


def _darcy(k: np.ndarray, config: ConfigDict) -> dict[str, Any]:
    grid, law = problems.make_grid(config), problems.darcy_law(config)
    solution = solve_many(k, grid, refinement=config.reference.refinement, **law)
    inflows = np.stack(list(solution.inflow.values()))
    # With a source, more leaves than enters.
    result = {"total_flow": np.maximum(inflows.clip(min=0).sum(0), -inflows.clip(max=0).sum(0))}
    if problems.is_linear_darcy(config) and problems.is_pressure_driven(config):
        permeability = effective_permeability(solution.inflow, grid)
        result |= {} if permeability is None else {"effective_permeability": permeability}
    return solution.fields | result | {f"inflow_{side}": q for side, q in solution.inflow.items()}
