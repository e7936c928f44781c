"""Transmissibility multipliers on the faces of cells, and the compartments that faces bound."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from pcdl.errors import PcdlError
from pcdl.grid.boundary import LETTERS, Side
from pcdl.grid.geometry import sliced
from pcdl.grid.grid import Grid

Multipliers = Sequence[np.ndarray] | None  # for x, y and z
Labels = Int[np.ndarray, "*point"]


def parse(given: Any) -> Multipliers:
    if given is None:
        return None
    try:
        arrays = tuple(np.array(x, float) for x in given)
    except (TypeError, ValueError):
        arrays = ()
    if not arrays or not all(np.all((x >= 0) & (x < np.inf)) for x in arrays):
        raise PcdlError("multipliers must be an array of finite factors from 0 for each axis")
    return arrays


def check(multipliers: Multipliers, grid: Grid) -> None:
    if multipliers is None:
        return
    if grid.on_nodes or grid.periodic or grid.has_robin or len(multipliers) != grid.ndim:
        raise PcdlError(
            f"multipliers need an array for each of the grid's {grid.ndim} axes, the centring "
            '"cell", and no periodic or Robin boundary'
        )
    for axis, given in zip(grid.axes, multipliers, strict=True):
        if given.shape not in ((), shape := grid.face_shape(axis)):
            raise PcdlError(
                f"multipliers along {LETTERS[axis]} must be a number, or one for each face, with "
                f"the shape {shape}; not {given.shape}"
            )


def has_closed(multipliers: Multipliers) -> bool:
    return not all(map(np.all, multipliers or ()))


def is_whole(grid: Grid, multipliers: Multipliers) -> bool:
    """Return whether no cell is inactive and no face is closed."""
    return grid.active is None and not has_closed(multipliers)


def label(grid: Grid, multipliers: Multipliers) -> Labels:
    """Number from 1 the sets of active cells that open faces join."""
    from scipy import ndimage, sparse  # slow to import, and most grids are whole

    if multipliers and has_closed(multipliers):  # label a grid that has the faces between cells
        cells = (slice(None, None, 2),) * grid.ndim
        joined = np.zeros([2 * n - 1 for n in grid.shape], bool)
        joined[cells] = grid.active_mask
        for axis in grid.axes:
            between = tuple(slice(int(a == axis), None, 2) for a in range(-grid.ndim, 0))
            joined[between] = sliced(_open(grid, multipliers, axis), axis, 1, -1)
        return ndimage.label(joined)[0][cells]
    labels, count = ndimage.label(grid.active_mask)
    for axis in grid.wrapped:
        ends = np.array([labels.take(end, axis).ravel() for end in (0, -1)])
        links = sparse.coo_array((ends.all(0), tuple(ends * ends.all(0))), (count + 1,) * 2)
        labels = sparse.csgraph.connected_components(links, directed=False)[1][labels]
    return labels


def touching(labels: Labels, grid: Grid, multipliers: Multipliers, side: Side) -> np.ndarray:
    """Return the compartments that are open to a side."""
    is_open = _open(grid, multipliers, side.axis)[side.index] if multipliers else True
    return np.setdiff1d(labels[side.index] * is_open, 0)


def _open(grid: Grid, multipliers: Sequence[np.ndarray], axis: int) -> np.ndarray:
    return np.broadcast_to(multipliers[-1 - axis] > 0, grid.face_shape(axis)) & (
        grid.edge_volumes(axis) > 0
    )
