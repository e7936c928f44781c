"""Moving a problem to a finer grid, and its solution back.

Values on cells are constant in each cell. Values on nodes are linear on triangles, which cut each
rectangle from its first corner to its last, as on the default mesh of FEniCS.
"""

from dataclasses import replace

import numpy as np

from pcdl.physics.boundary import Dirichlet, Flux
from pcdl.physics.grid import Grid
from pcdl.solvers.five_point import Field


def refine_grid(grid: Grid, factor: int) -> Grid:
    """The grid with each interval or cell split `factor` times, and the same conditions."""
    rows, columns = ((points - grid.on_nodes) * factor + grid.on_nodes for points in grid.shape)
    conditions = {
        side: refine_condition(condition, grid, factor)
        for side, condition in grid.boundaries["pressure"].items()
    }
    return replace(grid, rows=rows, columns=columns, boundaries={"pressure": conditions})


def refine_condition(condition: Dirichlet | Flux, grid: Grid, factor: int) -> Dirichlet | Flux:
    if np.ndim(condition.value) == 0:
        return condition
    return replace(condition, value=refine(np.atleast_2d(condition.value), grid, factor)[0])


def refine(values: Field, grid: Grid, factor: int) -> Field:
    if factor == 1:
        return values
    if not grid.on_nodes:
        return values.repeat(factor, axis=0).repeat(factor, axis=1)
    rows, columns = values.shape
    padded = np.pad(values, (0, 1), mode="edge")[:, None, :, None]
    first, last = padded[:-1, :, :-1], padded[1:, :, 1:]
    beside, below = padded[:-1, :, 1:], padded[1:, :, :-1]
    x = np.arange(factor) / factor
    y = x[:, None, None]
    fine = (
        (1 - np.maximum(x, y)) * first
        + np.maximum(x - y, 0) * beside
        + np.maximum(y - x, 0) * below
        + np.minimum(x, y) * last
    )
    return fine.reshape(rows * factor, columns * factor)[: 1 - factor, : 1 - factor]


def coarsen(values: Field, grid: Grid, factor: int) -> Field:
    """Refined values at the nodes of `grid`, or averaged over its cells."""
    if grid.on_nodes:
        return values[::factor, ::factor].copy()
    return values.reshape(grid.shape[0], factor, grid.shape[1], factor).mean(axis=(1, 3))
