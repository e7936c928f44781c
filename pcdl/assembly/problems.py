"""From a resolved config to its grid and its problem."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from pcdl.physics import darcy, losses
from pcdl.physics.boundary import SIDES, Dirichlet, Flux
from pcdl.physics.grid import Grid
from pcdl.physics.problem import Problem
from pcdl.settings.keys import ENERGIES

FLUXES = ("flux_x", "flux_y")


def make_grid(config: ConfigDict) -> Grid:
    def condition(value: Any) -> Dirichlet | Flux:
        return (
            Flux(_numbers(value["flux"])) if isinstance(value, dict) else Dirichlet(_numbers(value))
        )

    boundaries = {
        name: {side: condition(value) for side, value in sides.items()}
        for name, sides in config.physics.boundary.items()
    }
    return Grid(**config.grid, boundaries=boundaries)


def make_problem(config: ConfigDict) -> Problem:
    physics, grid, law = config.physics, make_grid(config), darcy_law(config)
    flux = functools.partial(darcy.flux, **law)
    if not is_darcy(config):
        derived = flux if physics.derived == "darcy_flux" else _imported(physics.derived)
        return Problem(grid, _imported(physics.energy), derived)
    powers = _powers(config, grid) if physics.rescale else None
    if physics.energy == "darcy":
        return Problem(grid, functools.partial(darcy.energy, **law), flux, powers=powers)
    if physics.energy != "mixed_residual":
        del law["alphas"]
    loss = functools.partial(getattr(losses, physics.energy), penalty=physics.penalty, **law)
    if physics.energy.startswith("primal"):
        return Problem(grid, loss, losses.sobel_flux, penalised=True, powers=powers)
    fluxes = {name: dict.fromkeys(SIDES, Flux()) for name in FLUXES}
    grid = replace(grid, boundaries={**grid.boundaries, **fluxes})
    maximised = ("pressure",) if physics.energy == "mixed_variational" else ()
    return Problem(grid, loss, penalised=True, maximised=maximised, powers=powers)


def is_darcy(config: ConfigDict) -> bool:
    return config.physics.energy in ENERGIES


def is_linear_darcy(config: ConfigDict) -> bool:
    return is_darcy(config) and not any(config.physics.alphas)


def is_pressure_driven(config: ConfigDict) -> bool:
    """Whether nothing but a difference in the boundary pressures drives the flow."""
    pressures, fluxes = _boundary_values(make_grid(config))
    return bool(np.ptp(pressures) and not fluxes.any() and not np.any(config.physics.source))


def darcy_law(config: ConfigDict) -> dict[str, Any]:
    return {"source": _numbers(config.physics.source), "alphas": config.physics.alphas}


def _powers(config: ConfigDict, grid: Grid) -> dict[str, int] | None:
    """Linear Darcy flow scales with K if it is driven by pressures alone, or by inflows alone."""
    if not is_linear_darcy(config):
        return None
    if is_pressure_driven(config):
        return {"pressure": 0} | dict.fromkeys(FLUXES, 1)
    if not _boundary_values(grid)[0].any():
        return {"pressure": -1} | dict.fromkeys(FLUXES, 0)
    return None


def _boundary_values(grid: Grid) -> tuple[np.ndarray, ...]:
    sides = grid.boundaries["pressure"].values()
    return tuple(
        np.hstack([[], *(side.value for side in sides if isinstance(side, kind))])
        for kind in (Dirichlet, Flux)
    )


def _numbers(value: float | list[Any]) -> Any:
    return np.array(value) if isinstance(value, list) else value


def _imported(function: Any) -> Callable[..., Any] | None:
    return function if callable(function) else None
