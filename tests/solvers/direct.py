"""Linear Darcy flow by sparse LU, as an oracle.

It assembles its own matrix, so that it and the energy can check each other.
"""

import math

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import splu

from pcdl.arrays.stacks import Inputs
from pcdl.equations.darcy.energy import Darcy
from pcdl.grid.boundary import Dirichlet, Flux
from pcdl.grid.geometry import oriented, sliced
from pcdl.grid.grid import Grid

ROUNDS = 8  # of iterative refinement
MAX_CONTRAST = 1e14  # beyond it a pivot may cancel to nothing, which no residual shows


def solve(law: Darcy, grid: Grid, inputs: Inputs) -> tuple[Float[np.ndarray, "*point"], float]:
    """Return the pressure for one input, and its estimated relative error in the energy norm."""
    grid = grid.bind(inputs)
    incidence, conductances, values, load, fixed = assemble(law, grid, inputs)
    unknown = incidence[:, ~fixed]
    error = math.inf if unknown.shape[1] else 0.0
    if error and conductances.max() <= MAX_CONTRAST * conductances.min():
        # A positive definite matrix needs no pivoting, which would spoil the symmetric ordering.
        matrix = (unknown.T * conductances @ unknown).tocsc()
        factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, panel_size=2, options={"SymmetricMode": True})
        for _ in range(ROUNDS):
            residual = load[~fixed] - unknown.T @ (conductances * (incidence @ values))
            values[~fixed] += (change := factors.solve(residual))
            moved, size = (conductances @ x**2 for x in (unknown @ change, incidence @ values))
            if (error := math.sqrt(moved / size) if size else 0.0) < 1e-10:
                break
    return values[: math.prod(grid.shape)].reshape(grid.shape), error


def assemble(law: Darcy, grid: Grid, inputs: Inputs) -> tuple:
    """Return the incidence matrix and the conductances, and the nodes' values, loads and mask.

    The nodes are the grid's points, then the faces on its boundary, then the bores of its wells.
    """
    numbers = np.arange(math.prod(grid.shape)).reshape(grid.shape)
    known, load, dirichlet = (
        np.zeros(grid.shape),
        law.total_source(inputs) * grid.volumes(),
        ~grid.active_mask,
    )
    links, nodes = [], [(known, load, dirichlet)]

    def added(*place: object) -> np.ndarray:
        start = sum(x[0].size for x in nodes)
        nodes.append(np.broadcast_arrays(*place))  # type: ignore[arg-type]
        return start + np.arange(nodes[-1][0].size).reshape(nodes[-1][0].shape)

    for axis in grid.axes:
        k, area = law.permeability(inputs, grid, axis), np.expand_dims(grid.areas(axis), axis)
        half = oriented(grid.lengths(axis), axis) / (2 * k * area)
        a, b = (
            [sliced(x, axis, *span) for x in (numbers, k, half)] for span in [(0, -1), (1, None)]
        )
        on_nodes = (a[1] + b[1]) / 2 * area / grid.spacing(axis)
        factors = np.ones(grid.face_shape(axis)) * (law.multipliers or (1, 1, 1))[-1 - axis]
        in_cells = sliced(factors, axis, 1, -1) / (a[2] + b[2])
        links.append((a[0], b[0], on_nodes if grid.on_nodes else in_cells))
        for side, value in grid.conditions("pressure", Dirichlet):
            if side.axis == axis and grid.on_nodes:
                known[side.index], dirichlet[side.index] = value, True
            elif side.axis == axis:
                faces = added(value + 0 * known[side.index], 0.0, True)
                links.append((numbers[side.index], faces, factors[side.index] / half[side.index]))
    for side, inflow in grid.conditions("pressure", Flux):
        load[side.index] += inflow * grid.areas(side.axis)
    if law.well_term:
        wells, index = law.well_term.perforations(inputs, grid)
        given, has_rate = law.well_term.given(inputs, None), law.well_term.has_rate
        bores = added(given * ~has_rate, given * has_rate, ~has_rate)
        links.append((wells.read(numbers), bores[:, None] + 0 * wells.read(numbers), index))

    first, second, conductances = (np.hstack([np.ravel(x[i]) for x in links]) for i in range(3))
    values, loads, fixed = (np.hstack([np.ravel(x[i]) for x in nodes]) for i in range(3))
    absent = np.flatnonzero(~grid.active_mask)
    kept = (conductances > 0) & ~np.isin(first, absent) & ~np.isin(second, absent)
    picks = sparse.eye_array(len(values), format="csr")
    return picks[first[kept]] - picks[second[kept]], conductances[kept], values, loads, fixed
