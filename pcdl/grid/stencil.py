"""A symmetric nearest-neighbour operator, stored as the conductances of the grid's edges."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pcdl.grid.boundary import ENDS, Dirichlet
from pcdl.grid.geometry import padded, sliced
from pcdl.grid.grid import Edges, Field, Grid


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stencil:
    """The operator (A u)_i = diagonal_term_i u_i + sum_j edges_ij (u_i - u_j)."""

    edges: dict[int, Edges]  # by axis
    diagonal_term: Field
    # The periodic axes, whose first and last edges are one and the same.
    wrapped: tuple[int, ...] = field(default=(), metadata={"static": True})

    def __add__(self, other: "Stencil") -> "Stencil":
        edges = {axis: x + other.edges.get(axis, 0) for axis, x in self.edges.items()}
        return Stencil(other.edges | edges, self.diagonal_term + other.diagonal_term, self.wrapped)

    def eliminate_dirichlet(self, grid: Grid, name: str) -> tuple["Stencil", tuple[slice, ...]]:
        """Return the operator on the box of points that no boundary fixes, and that box.

        The result has an edge beyond each end of every axis, which leads to a value of zero or
        wraps around. The methods below need that form.
        """
        fixed = {side for side, _ in grid.conditions(name, Dirichlet)}
        edges = {}
        trim = {a: [int(grid.on_nodes and side in fixed) for side in ENDS[a]] for a in grid.axes}
        box = {axis: slice(first, grid.shape[axis] - last) for axis, (first, last) in trim.items()}
        for axis in sorted(box):
            closed = [int(side not in fixed and axis not in self.wrapped) for side in ENDS[axis]]
            across = tuple(slice(None) if a == axis else box[a] for a in sorted(box))
            edge = self.edges[axis][across]
            if not grid.on_nodes:
                edge = sliced(edge, axis, closed[0], -closed[1] or None)
            edges[axis] = padded(edge, axis, *closed)
        index = tuple(box[axis] for axis in sorted(box))
        return Stencil(edges, self.diagonal_term[index], self.wrapped), index

    def diagonal(self, without: int = 0) -> Field:
        pairs = ((axis, edge) for axis, edge in self.edges.items() if axis != without)
        sums = (sliced(e, a, None, -1) + sliced(e, a, 1, None) for a, e in pairs)
        return sum(sums, self.diagonal_term)

    def neighbours(self, u: Any, axis: int, shift: int) -> Any:
        """Return the value before each point, for a `shift` of 1, or after it, for -1."""
        if axis in self.wrapped:
            return u.__array_namespace__().roll(u, shift, axis=axis)
        return padded(u, axis, shift, -shift)

    def apply(self, u: Any) -> Any:
        total = self.diagonal_term * u
        for axis, edges in self.edges.items():
            total += sliced(edges, axis, None, -1) * (u - self.neighbours(u, axis, 1))
            total += sliced(edges, axis, 1, None) * (u - self.neighbours(u, axis, -1))
        return total

    def solve(self, load: Any) -> np.ndarray:
        """Solve A u = load on the host, by an iteration that suits only a uniform medium."""
        from scipy import sparse  # slow to import, and most models need none of this

        diagonal: Any = np.where(self.diagonal() > 0, self.diagonal(), 1).ravel()
        numbers = np.arange(load.size).reshape(load.shape)
        matrix = sparse.diags_array(diagonal / 2)
        for axis, edge in self.edges.items():
            ends = sliced(numbers, axis, None, -1).ravel(), sliced(numbers, axis, 1, None).ravel()
            matrix -= sparse.coo_array((sliced(edge, axis, 1, -1).ravel(), ends), matrix.shape)
        jacobi = sparse.diags_array(1 / diagonal)
        u, _ = sparse.linalg.cg(matrix + matrix.T, load.ravel(), rtol=1e-11, M=jacobi)
        return u.reshape(load.shape)


def reciprocal(x: Any) -> Any:
    """Return 1 / x, or 0 for a point that is connected to nothing."""
    return jnp.where(x > 0, 1 / x, 0)
