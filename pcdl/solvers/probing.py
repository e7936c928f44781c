"""Reading a nearest-neighbour operator from a few products with any Jacobian."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from pcdl.grid.boundary import ENDS, Dirichlet
from pcdl.grid.geometry import oriented, sliced
from pcdl.grid.grid import Edges, Field, Grid
from pcdl.grid.space import Operator
from pcdl.grid.stencil import Stencil


def probe_stencils(
    grid: Grid, jacobian: Operator, dtype: np.dtype, definite: bool = True
) -> list[Stencil]:
    """Read each field's stencil from the response to every third slice of that field.

    A Jacobian that is not symmetric and `definite` gives a stencil that is: each edge takes the
    mean of its two entries, and a reaction counts by its size, as in a shifted Laplacian.
    """
    colours = {axis: oriented(_colours(grid, axis), axis) for axis in grid.axes}
    counts = [max(3, x.max() + 1) for x in colours.values()]
    pairs = zip(colours.values(), counts, strict=True)
    probes = [jnp.broadcast_to(x == c, grid.shape) for x, count in pairs for c in range(count)]
    # The sum of the other responses would lose a weak reaction in their rounding.
    probes.append(jnp.ones(grid.shape, bool))

    def edges_along(axis: int, response: Field) -> Edges:
        """Return the conductance from each point to the next, the last wrapping around."""
        onward, back = (
            sum(
                jnp.where(np.roll(colours[axis], shift, axis) == c, x, 0)
                for c, x in enumerate(response)
            )
            for shift in (-1, 1)
        )
        if axis in grid.wrapped:
            back = jnp.roll(back, -1, axis)
        else:
            onward, back = sliced(onward, axis, None, -1), sliced(back, axis, 1, None)
        # A point's row of the Jacobian may be NaN where its neighbour's is not.
        edge = jnp.abs(jnp.where(jnp.isfinite(onward), onward, back))
        edge = edge if definite else (edge + jnp.abs(back)) / 2
        return jnp.where(jnp.isfinite(edge), edge, 0)

    def stencil(field: int, name: str) -> Stencil:
        channel = np.eye(len(grid.boundaries), dtype=dtype)[field]
        responses = jax.vmap(jacobian)(jnp.stack(probes)[..., None] * channel)[..., field]
        *by_axis, (row_sums,) = jnp.split(responses, np.cumsum(counts))
        row_sums = jnp.fmax(row_sums if definite else abs(row_sums), 0)
        edges = {axis: edges_along(axis, x) for axis, x in zip(grid.axes, by_axis, strict=True)}
        # An energy may be flat in places, or everywhere, as the p-Laplacian's is at the start.
        typical = sum(x.mean() for x in edges.values() if x.size) + row_sums.mean()
        floor = jnp.where(typical > 0, 1e-6 * typical, 1).astype(dtype)
        fixed = dict(grid.conditions(name, Dirichlet))
        for axis in grid.axes:
            edges[axis] += floor
            if axis in grid.wrapped:
                edges[axis] = jnp.concatenate(
                    [sliced(edges[axis], axis, -1, None), edges[axis]], axis
                )
                edges[axis] *= (grid.edge_volumes(axis) > 0) * (grid.shape[axis] > 1)
            elif not grid.on_nodes:  # an outer cell's row sum is mostly its edge to the boundary
                ends = [(row_sums[side.index] + floor) * (side in fixed) for side in ENDS[axis]]
                first, last = (jnp.expand_dims(end, axis) for end in ends)
                edges[axis] = jnp.concatenate([first, edges[axis], last], axis)
                edges[axis] *= grid.edge_volumes(axis) > 0
                for side in set(ENDS[axis]) & set(fixed):
                    row_sums = row_sums.at[side.index].set(0)
        if not fixed:
            row_sums = jnp.where(row_sums.any(), row_sums, floor / math.prod(grid.shape))
        return Stencil(edges, row_sums, grid.wrapped)

    return [stencil(*pair) for pair in enumerate(grid.boundaries)]


def _colours(grid: Grid, axis: int) -> Int[np.ndarray, " point"]:
    """Number the points so that no three in a row are alike, even across a periodic boundary."""
    size = grid.shape[axis]
    points = np.arange(size)
    whole = size - size % 3 if axis in grid.wrapped else size
    return np.where(points < whole, points % 3, points - whole + 3)
