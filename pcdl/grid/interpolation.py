"""Interpolating fields to points that need not lie on the grid."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from pcdl.arrays.stacks import format_shape
from pcdl.errors import PcdlError
from pcdl.grid.boundary import LETTERS
from pcdl.grid.grid import Grid

Corners = Int[np.ndarray, "corner point"]
Weights = Float[np.ndarray, "corner point"]


class Interpolation(NamedTuple):
    """A linear interpolation from the last axes of an array to points, as a sparse gather."""

    shape: tuple[int, ...]
    indices: Corners  # into the flattened axes
    weights: Weights

    @classmethod
    def of(cls, grid: Grid, points: ArrayLike) -> "Interpolation":
        """Interpolate between active points. Beyond the outermost cell centres it is constant."""
        points = _checked(grid, points)
        brackets = [_bracket_on(grid, a, at) for a, at in zip(grid.axes, points.T, strict=True)]
        corners = list(itertools.product(*(zip(*pair, strict=True) for pair in brackets[::-1])))
        indices = np.array([np.ravel_multi_index([i for i, _ in c], grid.shape) for c in corners])
        weights = np.array([np.prod([w for _, w in corner], 0) for corner in corners])
        weights *= grid.active_mask.ravel()[indices]
        totals = weights.sum(0)
        if not totals.all():
            raise PcdlError(f"the point {_format(points[totals == 0][0])} is among inactive cells")
        # An inactive cell holds NaN, which a weight of zero would not remove.
        heaviest = np.take_along_axis(indices, weights.argmax(0)[None], 0)
        return cls(grid.shape, np.where(weights > 0, indices, heaviest), weights / totals)

    def in_time(self, levels: Float[np.ndarray, " time"], times: ArrayLike) -> "Interpolation":
        """Interpolate also along a leading axis of time levels, to one time for each point."""
        times, count = np.asarray(times, float), self.indices.shape[1]
        if times.shape not in ((), (count,)):
            raise PcdlError(f"give one time for each of the {count} points, not {times.shape}")
        times, slack = np.broadcast_to(times, count), 1e-6 * abs(levels[-1])
        inside = (times >= levels[0] - slack) & (times <= levels[-1] + slack)
        if not inside.all():
            raise PcdlError(
                f"the time {times[~inside][0]:g} is outside the problem's output times, which run "
                f"from {levels[0]:g} to {levels[-1]:g}"
            )
        steps, shares = bracket(levels, times)
        indices = steps[:, None] * np.prod(self.shape, dtype=int) + self.indices
        weights = shares[:, None] * self.weights
        return Interpolation((len(levels), *self.shape), *map(np.concatenate, (indices, weights)))

    def __call__(self, values: Float[Any, "..."]) -> Float[Any, "... point"]:
        if values.shape[-len(self.shape) :] != self.shape:
            raise PcdlError(f"the values must end in the shape {self.shape}, not {values.shape}")
        corners = values.reshape(*values.shape[: -len(self.shape)], -1)[..., self.indices]
        first = corners[..., :1, :]  # differences from it keep the digits beside an offset
        return first[..., 0, :] + ((corners - first) * self.weights.astype(corners.dtype)).sum(-2)


def bracket(
    positions: Float[np.ndarray, " node"], at: Float[np.ndarray, " point"]
) -> tuple[Corners, Weights]:
    """Return the two neighbours of each of `at` among increasing positions, and their weights."""
    place = np.interp(at, positions, np.arange(len(positions)))
    below, above = np.floor(place), np.ceil(place)
    return np.array([below, above], int), np.array([1 - (place - below), place - below])


def _bracket_on(grid: Grid, axis: int, at: Float[np.ndarray, " point"]) -> tuple[Corners, Weights]:
    positions, period = grid.positions(axis), grid.extent(axis)
    if axis not in grid.wrapped:
        return bracket(positions, at)
    corners, weights = bracket(np.r_[positions[-1] - period, positions, positions[0] + period], at)
    return (corners - 1) % len(positions), weights


def _checked(grid: Grid, points: ArrayLike) -> Float[np.ndarray, "point axis"]:
    points, extents = np.asarray(points, float), tuple(map(grid.extent, grid.axes))
    points = points[:, None] if points.ndim == grid.ndim == 1 else points
    if points.ndim != 2 or points.shape[1] != grid.ndim:
        form = ", ".join(LETTERS[axis] for axis in grid.axes)
        raise PcdlError(f"points must be a list of ({form}), not an array of shape {points.shape}")
    inside = ((points >= 0) & (points <= np.multiply(extents, 1 + 1e-9))).all(1)
    if not inside.all():
        raise PcdlError(
            f"the point {_format(points[~inside][0])} is outside the {format_shape(extents)} domain"
        )
    return points


def _format(point: Float[np.ndarray, " axis"]) -> str:
    return f"({', '.join(f'{x:g}' for x in point)})"
