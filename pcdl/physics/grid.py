"""A rectangular grid with the conditions on its sides, and the calculus that energies need.

Values sit on nodes, which include the boundary, or at the centres of cells. Differences sit on
the edges between neighbouring points; a cell grid also has a half edge from each outer cell to
the side. Every point is shared by four quadrants, and each quadrant takes its gradient from the
two edges that bound it. So `k * (ux**2 + uy**2)` can be written as it reads, gives the five-point
stencil, and has no checkerboard modes.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float

from pcdl.errors import PcdlError
from pcdl.physics.boundary import ENDS, SIDE_INDEX, Boundary, Dirichlet, X, Y


def cut(values: Array, axis: int, start: int | None, stop: int | None) -> Array:
    """`values[start:stop]` along X or Y."""
    return values[..., start:stop] if axis == X else values[..., start:stop, :]


@dataclass(frozen=True, eq=False)
class Grid:
    """`rows` x `columns` points on a `width` x `height` rectangle, with conditions by field."""

    rows: int
    columns: int
    width: float = 1.0
    height: float = 1.0
    centring: Literal["node", "cell"] = "node"
    boundaries: Mapping[str, Boundary] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns

    @property
    def on_nodes(self) -> bool:
        return self.centring == "node"

    @property
    def dx(self) -> float:
        return self.width / (self.columns - self.on_nodes)

    @property
    def dy(self) -> float:
        return self.height / (self.rows - self.on_nodes)

    @property
    def x(self) -> Float[np.ndarray, "row column"]:
        return np.broadcast_to(self.positions(X), self.shape)

    @property
    def y(self) -> Float[np.ndarray, "row column"]:
        return np.broadcast_to(self.positions(Y)[:, None], self.shape)

    def gradient(
        self, u: Float[Array, "row column"], name: str | None = None
    ) -> tuple[Float[Array, "4 row column"], Float[Array, "4 row column"]]:
        """du/dx and du/dy in the four quadrants of every point.

        They broadcast against any (row, column) array. Cell grids read the sides' values, so with
        several fields they need the field's `name`.
        """
        west, east = self.one_sided(u, X, name)
        north, south = self.one_sided(u, Y, name)
        return jnp.stack([west, east, west, east]), jnp.stack([north, north, south, south])

    def integrate(self, density: Float[ArrayLike, "*quadrant row column"]) -> Float[Array, ""]:
        """The integral over the domain of values at points, or in their quadrants."""
        return jnp.mean(jnp.sum(jnp.asarray(density) * self.areas(), axis=(Y, X)))

    def spacing(self, axis: int) -> float:
        return self.dx if axis == X else self.dy

    def positions(self, axis: int) -> Float[np.ndarray, " point"]:
        return (np.arange(self.shape[axis]) + (0.0 if self.on_nodes else 0.5)) * self.spacing(axis)

    def lengths(self, axis: int) -> Float[np.ndarray, " point"]:
        """The share of the axis that each point stands for."""
        lengths = np.full(self.shape[axis], self.spacing(axis))
        if self.on_nodes:
            lengths[[0, -1]] /= 2
        return lengths

    def areas(self) -> Float[np.ndarray, "row column"]:
        return np.outer(self.lengths(Y), self.lengths(X))

    def side_lengths(self, side: str) -> Float[np.ndarray, " along"]:
        return self.lengths(Y if side in ENDS[X] else X)

    def boundary(self, name: str | None = None) -> Boundary:
        if name is None:
            if len(self.boundaries) != 1:
                raise PcdlError(
                    "on a cell grid with several fields, name the field whose sides apply: "
                    'grid.gradient(fields["u"], "u")'
                )
            (name,) = self.boundaries
        return self.boundaries[name]

    def fixed(self, name: str) -> Bool[np.ndarray, "row column"]:
        """The points whose value a Dirichlet condition gives. Cells are never fixed."""
        fixed = np.zeros(self.shape, bool)
        for side, condition in self.boundaries[name].items():
            fixed[SIDE_INDEX[side]] |= self.on_nodes and isinstance(condition, Dirichlet)
        return fixed

    def edge_gradient(
        self, u: Float[Array, "row column"], axis: int, name: str | None = None
    ) -> Float[Array, "edge_row edge_column"]:
        """Differences along `axis`: one fewer than there are nodes, one more than cells."""
        h = self.spacing(axis)
        inner = jnp.diff(u, axis=axis) / h
        if self.on_nodes:
            return inner
        halves = []
        for side, inward in zip(ENDS[axis], (1, -1), strict=True):
            condition, outer = self.boundary(name)[side], u[SIDE_INDEX[side]]
            drop = outer - condition.value if isinstance(condition, Dirichlet) else 0 * outer
            halves.append(jnp.expand_dims(inward * drop / (h / 2), axis))
        return jnp.concatenate([halves[0], inner, halves[1]], axis)

    def edge_areas(self, axis: int) -> Float[np.ndarray, "edge_row edge_column"]:
        """The share of the domain that each edge along `axis` stands for."""
        along = np.full(self.shape[axis] + (-1 if self.on_nodes else 1), self.spacing(axis))
        if not self.on_nodes:
            along[[0, -1]] /= 2
        return np.outer(self.lengths(Y), along) if axis == X else np.outer(along, self.lengths(X))

    def edge_mean(
        self, k: Float[Array, "row column"], axis: int
    ) -> Float[Array, "edge_row edge_column"]:
        """A coefficient on edges: linear between nodes; in series between cells."""
        if self.on_nodes:
            return (cut(k, axis, None, -1) + cut(k, axis, 1, None)) / 2
        resistance = repeat_ends(1 / k, axis)
        return 2 / (cut(resistance, axis, None, -1) + cut(resistance, axis, 1, None))

    def one_sided(
        self, u: Float[Array, "row column"], axis: int, name: str | None = None
    ) -> tuple[Float[Array, "row column"], Float[Array, "row column"]]:
        """The backward and forward differences; a boundary node has one, taken twice."""
        edges = self.edge_gradient(u, axis, name)
        if self.on_nodes:
            edges = repeat_ends(edges, axis)
        return cut(edges, axis, None, -1), cut(edges, axis, 1, None)


def repeat_ends(values: Array, axis: int) -> Array:
    """Pad X or Y with one copy of the first and of the last slice."""
    return jnp.concatenate([cut(values, axis, None, 1), values, cut(values, axis, -1, None)], axis)
