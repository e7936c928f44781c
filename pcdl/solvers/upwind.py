"""Aggregation multigrid for a conservative stencil that is not symmetric, as upwinding makes it.

As in `multigrid`, columns are relaxed exactly and merge in pairs, and no step subtracts one
conductance from another, so any contrast keeps its digits.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from pcdl.backend.fusion import materialise, staged
from pcdl.grid.boundary import X, Y, Z
from pcdl.grid.geometry import padded, sliced
from pcdl.grid.stencil import reciprocal
from pcdl.solvers.multigrid import COARSE_EDGE, corrected, dense_limit, merge

Volume = Float[Array, "layer row column"]
Solve = Callable[[Volume], Volume]

FEW_LAYERS = 6  # whose columns are inverted outright


class Upwind(NamedTuple):
    """A matrix, as what each cell loses for a unit of its own value.

    Attributes:
        onward: By axis, what each cell but the last sends to the next.
        back: What that next cell sends back.
        leak: What leaves the system.
    """

    onward: dict[int, Array]
    back: dict[int, Array]
    leak: Volume

    def __call__(self, x: Volume) -> Volume:
        """Multiply by the matrix, through differences, which keep their digits."""
        total = self.leak * x
        for axis, onward in self.onward.items():
            first, second = sliced(x, axis, None, -1), sliced(x, axis, 1, None)
            flow = materialise(onward * (first - second) + (onward - self.back[axis]) * second)
            total += padded(flow, axis, 0, 1) - padded(flow, axis, 1, 0)
        return total

    def loss(self, axes: list[int]) -> Volume:
        """Return the leak, plus what is sent along these axes."""
        sent = (padded(self.onward[a], a, 0, 1) + padded(self.back[a], a, 1, 0) for a in axes)
        return sum(sent, self.leak)

    def received(self, x: Volume, axes: list[int], transposed: bool) -> Volume:
        """Return minus the product of x with the entries off the diagonal, along these axes."""
        total = jnp.zeros_like(x)
        for axis in axes:
            down, up = self.onward[axis], self.back[axis]
            down, up = (up, down) if transposed else (down, up)
            total += padded(down * sliced(x, axis, None, -1), axis, 1, 0)
            total += padded(up * sliced(x, axis, 1, None), axis, 0, 1)
        return total


class UpwindMultigrid:
    """One V-cycle, as an approximate inverse of the matrix or of its transpose.

    Any negative part of the matrix is left out.
    """

    def __init__(self, matrix: Upwind, transposed: bool = False) -> None:
        self.transposed = transposed
        self.levels: list[tuple[Upwind, Solve, list[int]]] = []
        matrix = jax.tree.map(lambda x: jnp.maximum(x, 0), matrix)
        largest_dense = dense_limit(matrix.leak.size)
        while True:
            matrix = staged(lambda x: x)(matrix)
            plane = [axis for axis in (X, Y) if axis in matrix.onward]
            if matrix.leak.size <= largest_dense:
                self.levels.append((matrix, _elimination(matrix, transposed), []))
                return
            self.levels.append((matrix, _relaxation(matrix, plane, transposed), plane))
            if not plane:
                return
            for axis in plane:
                matrix = _coarser(matrix, axis)

    def __call__(self, load: Volume, depth: int = 0) -> Volume:
        matrix, relax, plane = self.levels[depth]
        load = materialise(load)
        if not plane:
            return relax(load)
        red = np.indices(load.shape[1:]).sum(0) % 2 == 0

        def received(x: Volume) -> Volume:
            return matrix.received(x, plane, self.transposed)

        def sweep(x: Volume, colour: np.ndarray) -> Volume:
            supply = staged(lambda: load + received(x))()
            return staged(lambda: jnp.where(colour, relax(supply), x))()

        down = sweep(staged(lambda: jnp.where(red, relax(load), 0))(), ~red)
        # After those two sweeps only red columns are out of balance, by what the others send them.
        left = staged(lambda: jnp.where(red, received(down), 0))()
        correction = self(staged(merge)(left, *plane), depth + 1)
        return sweep(sweep(corrected(down, correction, plane), ~red), red)


def _coarser(matrix: Upwind, axis: int) -> Upwind:
    onward, back = (
        {a: merge(x, axis) for a, x in side.items() if a != axis} for side in matrix[:2]
    )
    if matrix.leak.shape[axis] > 2:
        one, other = (lax.slice_in_dim(x[axis], 1, None, 2, 3 + axis) for x in matrix[:2])
        # Only diffusion, which is the part that goes both ways, weakens over a longer distance.
        lost = (1 - COARSE_EDGE) * jnp.minimum(one, other)
        onward[axis], back[axis] = one - lost, other - lost
    return Upwind(onward, back, merge(matrix.leak, axis))


def _relaxation(matrix: Upwind, plane: list[int], transposed: bool) -> Solve:
    """Return the exact solver of each column, with its neighbours at zero."""
    sideways = matrix.loss(plane)
    if Z not in matrix.onward:
        inverse = staged(reciprocal)(sideways)
        return lambda load: load * inverse
    down, up = (padded(side[Z], Z, 0, 1) for side in matrix[:2])

    def eliminate(above: Array, layer: tuple[Array, ...]) -> tuple[Array, Array]:
        leak = layer[0] + above
        inverse = reciprocal(leak + layer[1])
        return layer[2] * inverse * leak, inverse

    inverses = lax.scan(eliminate, 0 * sideways[0], (sideways, down, up))[1]
    down, up = (up, down) if transposed else (down, up)

    def descend(carried: Array, layer: tuple[Array, ...]) -> tuple[Array, Array]:
        partial = (layer[0] + carried) * layer[1]
        return partial * layer[2], partial

    def ascend(below: Array, layer: tuple[Array, ...]) -> tuple[Array, Array]:
        x = layer[0] + layer[1] * below
        return x, x

    def thomas(load: Array) -> Array:
        partial = lax.scan(descend, 0 * load[0], (load, inverses, down))[1]
        return lax.scan(ascend, 0 * load[0], (partial, up * inverses), reverse=True)[1]

    if len(sideways) > FEW_LAYERS:
        return thomas
    units = jnp.eye(len(sideways), dtype=sideways.dtype)[..., None, None] + 0 * sideways[0]
    responses = staged(thomas)(units)  # by layer, for a load in each layer
    return lambda load: sum((responses[:, i] * x for i, x in enumerate(load)), jnp.zeros_like(load))


def _elimination(matrix: Upwind, transposed: bool) -> Solve:
    """Return the exact inverse, by Gauss-Jordan elimination with Grassmann's pivots."""
    size, like = matrix.leak.size, matrix.leak
    eye, places = jnp.eye(size, dtype=like.dtype), jnp.arange(size)
    sent = matrix.received(eye.reshape(size, *like.shape), list(matrix.onward), False)
    # A row holds what a cell sends to each other, then its leak, then its share of the loads.
    table = jnp.hstack([sent.reshape(size, size), like.reshape(size, 1), eye])

    def eliminate(table: Array, cell: Array) -> tuple[Array, None]:
        row = jnp.where(jnp.arange(2 * size + 1) > cell, table[cell], 0)
        row *= reciprocal(row[: size + 1].sum())
        return jnp.where((places == cell)[:, None], row, table + table[:, cell, None] * row), None

    inverse = lax.scan(eliminate, table, places)[0][:, size + 1 :]  # of the transpose
    inverse = staged(lambda: inverse if transposed else inverse.T)()
    return lambda load: (inverse * load.ravel()).sum(1).reshape(load.shape)
