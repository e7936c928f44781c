"""The points of a box, with the lengths, areas and volumes that belong to them."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from pcdl.grid.boundary import ENDS, LETTERS, Side, X, Y, Z, along

EXTENTS = {X: "width", Y: "height", Z: "depth"}


class Geometry:
    """The part of `Grid` that knows nothing of fields or boundary values."""

    rows: int | None
    columns: int | None
    layers: int | None
    centring: str
    active: Any
    periodic: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a field."""
        return tuple(size for size in (self.layers, self.rows, self.columns) if size is not None)

    @property
    def ndim(self) -> int:
        """The number of dimensions."""
        return len(self.shape)

    @property
    def dx(self) -> float:
        """The mean distance between columns."""
        return self.spacing(X)

    @property
    def dy(self) -> float:
        """The mean distance between rows."""
        return self.spacing(Y)

    @property
    def dz(self) -> float:
        """The mean distance between layers."""
        return self.spacing(Z)

    @property
    def x(self) -> Float[np.ndarray, "*point"]:
        """The x of every point."""
        return self.coordinate(X)

    @property
    def y(self) -> Float[np.ndarray, "*point"]:
        """The y of every point."""
        return self.coordinate(Y)

    @property
    def z(self) -> Float[np.ndarray, "*point"]:
        """The z of every point."""
        return self.coordinate(Z)

    # The rest serves pcdl's own stencils.

    @property
    def axes(self) -> tuple[int, ...]:
        return (X, Y, Z)[: self.ndim]

    @property
    def sides(self) -> list[Side]:
        """The sides that have boundary conditions. A periodic axis has none."""
        return [side for axis in self.axes if axis not in self.wrapped for side in ENDS[axis]]

    @property
    def wrapped(self) -> tuple[int, ...]:
        """The periodic axes."""
        return tuple(axis for axis in self.axes if LETTERS[axis] in self.periodic)

    def ends_on_nodes(self, axis: int) -> bool:
        """Return whether the outer points lie on the boundary, with no edge beyond them."""
        return self.on_nodes and axis not in self.wrapped

    @property
    def on_nodes(self) -> bool:
        return self.centring == "node"

    @property
    def active_mask(self) -> Bool[np.ndarray, "*point"]:
        return np.broadcast_to(True if self.active is None else self.active, self.shape)

    def extent(self, axis: int) -> float:
        return float(np.sum(getattr(self, EXTENTS[axis])))

    def spacing(self, axis: int) -> float:
        return self.extent(axis) / (self.shape[axis] - self.ends_on_nodes(axis))

    def positions(self, axis: int) -> Float[np.ndarray, " point"]:
        if np.ndim(getattr(self, EXTENTS[axis])):
            return np.cumsum(self.gaps(axis))[:-1]
        return (np.arange(self.shape[axis]) + (0.0 if self.on_nodes else 0.5)) * self.spacing(axis)

    def coordinate(self, axis: int) -> Float[np.ndarray, "*point"]:
        return np.broadcast_to(oriented(self.positions(axis), axis), self.shape)

    def lengths(self, axis: int) -> Float[np.ndarray, " point"]:
        """Return the length of each point's control volume along `axis`."""
        sizes = getattr(self, EXTENTS[axis])
        lengths = np.full(self.shape[axis], sizes if np.ndim(sizes) else self.spacing(axis))
        if self.ends_on_nodes(axis):
            lengths[[0, -1]] /= 2
        return lengths

    def gaps(self, axis: int) -> Float[np.ndarray, " edge"]:
        """Return the length of each edge: one fewer than there are nodes, one more than cells."""
        if self.ends_on_nodes(axis):
            return np.full(self.shape[axis] - 1, self.spacing(axis))
        return np.convolve(self.lengths(axis), [0.5, 0.5])

    def distances(self, axis: int) -> Float[np.ndarray, " edge"]:
        """Return the distance across each edge. A periodic axis has half an edge at each end."""
        gaps = self.gaps(axis)
        if axis in self.wrapped:
            gaps[[0, -1]] = gaps[0] + gaps[-1]
        return gaps

    def with_neighbours(self, values: Any, axis: int) -> Any:
        """Pad `axis` with what lies beyond each end: the other end if periodic, or else a copy."""
        return repeat_ends(values, axis, axis in self.wrapped)

    def product(self, factor: Callable[[int], np.ndarray], without: int = 0) -> np.ndarray:
        """Return the outer product of `factor(axis)` over all axes except `without`."""
        factors = (factor(axis) for axis in reversed(self.axes) if axis != without)
        return functools.reduce(np.multiply.outer, factors, np.ones(()))

    def volumes(self) -> Float[np.ndarray, "*point"]:
        return self.product(self.lengths) * self.active_mask

    def areas(self, axis: int) -> Float[np.ndarray, "*along"]:
        """Return the area of each point's control volume across `axis`."""
        return self.product(self.lengths, without=axis)

    def edge_volumes(self, axis: int) -> Float[np.ndarray, "*edge"]:
        """Return the volume of each edge, or zero beside an inactive cell. It may broadcast."""
        volumes = self._compact(lambda other: (self.gaps if other == axis else self.lengths)(other))
        return volumes if self.active is None else volumes * self._open(axis)

    def on_side(self, side: Side) -> Bool[np.ndarray, "..."]:
        """Mark the points next to one side of the box. The result broadcasts against a field."""
        size = self.shape[side.axis]
        return oriented(np.arange(size) == side.end % size, side.axis)

    def _open(self, axis: int) -> Bool[np.ndarray, "*edge"]:
        padded = self.with_neighbours(self.active, axis)
        return sliced(padded, axis, None, -1) & sliced(padded, axis, 1, None)

    def _compact(self, factor: Callable[[int], np.ndarray]) -> np.ndarray:
        """Return `product`, left to broadcast where constant, since large arrays compile slowly."""
        factors = ((factor(axis), axis) for axis in self.axes)
        return math.prod(oriented(x if np.ptp(x) else x[:1], axis) for x, axis in factors)  # type: ignore[return-value]


def oriented(vector: np.ndarray, axis: int) -> np.ndarray:
    """Reshape `vector` to broadcast along `axis`."""
    return vector.reshape(-1, *[1] * (-axis - 1))


def sliced(values: Any, axis: int, start: int | None, stop: int | None) -> Any:
    if isinstance(values, np.ndarray):
        return values[along(axis, slice(start, stop))]
    span = range(values.shape[axis])[start:stop]  # lax traces far faster than indexing does
    return lax.slice_in_dim(values, span.start, span.start + len(span), 1, values.ndim + axis)


def midpoints(values: Any, axis: int) -> Any:
    return (sliced(values, axis, None, -1) + sliced(values, axis, 1, None)) / 2


def repeat_ends(values: Any, axis: int, swapped: bool = False) -> Any:
    """Pad `axis` with one copy of the first and of the last slice."""
    ends = [sliced(values, axis, None, 1), sliced(values, axis, -1, None)]
    return values.__array_namespace__().concat(
        [ends[swapped], values, ends[not swapped]], axis=axis
    )


def padded(x: Any, axis: int, before: int, after: int) -> Any:
    """Pad `axis` with zeros. A negative count trims it instead."""
    if isinstance(x, np.ndarray):
        x = sliced(x, axis, max(0, -before), min(0, after) or None)
        widths = (max(0, before), max(0, after))
        return np.pad(x, [widths if a == axis else (0, 0) for a in range(-x.ndim, 0)])
    config = [(before, after, 0) if a == axis else (0, 0, 0) for a in range(-x.ndim, 0)]
    return lax.pad(x, np.zeros((), x.dtype), config) if before or after else x
