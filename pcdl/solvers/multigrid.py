"""One V-cycle of aggregation multigrid, on a stencil of any rank and size.

Points merge in pairs along the rows and columns. Layers never merge: each column of a volume is
relaxed exactly instead, so no contrast between the vertical and the horizontal can slow the cycle.
The last level is solved by dense elimination.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pcdl.backend.fusion import staged
from pcdl.grid.boundary import Z
from pcdl.grid.geometry import padded, sliced
from pcdl.grid.grid import Field
from pcdl.grid.stencil import Stencil, reciprocal

# A merged edge is twice as long, which alone would halve it; a little more suits rough media.
COARSE_EDGE = 0.6
SMALL = 128  # points: so small a stencil is eliminated whole, which compiles far faster
DENSE_WORK = 20  # that the last level may cost, for each point of the first
WEAK = 3.0  # an axis whose edges are this much weaker waits for the other to merge


class Level(NamedTuple):
    stencil: Stencil
    relax: Callable[[Field], Field]  # solves each point or column, with its neighbours at 0
    merged: list[int]  # the axes along which the next level pairs its points


class Multigrid:
    """A symmetric, positive approximate inverse of a stencil with no Dirichlet nodes.

    `strengths` are the typical conductances along each axis. The diagonal term is multiplied by
    `decay` on each level.
    """

    def __init__(self, stencil: Stencil, strengths: Mapping[int, float], decay: float) -> None:
        self.levels: list[Level] = []
        strengths = {axis: strength for axis, strength in strengths.items() if axis != Z}
        largest_dense = dense_limit(stencil.diagonal_term.size)
        while True:
            stencil = staged(lambda x: x)(stencil)
            if stencil.diagonal_term.size <= largest_dense:
                self.levels.append(Level(stencil, _elimination(stencil), []))
                return
            left = {a: x for a, x in strengths.items() if stencil.diagonal_term.shape[a] > 1}
            merged = [axis for axis, x in left.items() if WEAK * x >= max(left.values())]
            self.levels.append(Level(stencil, _relaxation(stencil), merged))
            if not merged:
                return
            for axis in merged:
                stencil = _coarser(stencil, axis)
                strengths[axis] /= 4
            stencil = replace(stencil, diagonal_term=decay * stencil.diagonal_term)

    @property
    def stencil(self) -> Stencil:
        return self.levels[0].stencil

    def __call__(self, load: Field, depth: int = 0) -> Field:
        stencil, relax, merged = self.levels[depth]
        if not merged:
            return relax(load)
        plane = [axis for axis in stencil.edges if axis != Z]
        red = np.indices(load.shape[-len(plane) :]).sum(0) % 2 == 0

        def inflow(x: Field) -> Field:
            total = sum(
                sliced(stencil.edges[a], a, None, -1) * stencil.neighbours(x, a, 1)
                + sliced(stencil.edges[a], a, 1, None) * stencil.neighbours(x, a, -1)
                for a in plane
            )
            if Z in stencil.wrapped:  # the one edge that relaxing a column leaves out
                ends = stencil.edges[Z][0] * x[::-1]
                total += padded(ends[:1], Z, 0, len(x) - 1) + padded(ends[-1:], Z, len(x) - 1, 0)
            return total  # type: ignore[return-value]

        @staged
        def sweep(x: Field, colour: np.ndarray) -> Field:
            return jnp.where(colour, relax(load + inflow(x)), x)

        down = sweep(staged(jnp.where)(red, relax(load), 0), ~red)
        # After those two sweeps only red points are out of balance, by what the others send them.
        # A periodic axis can join two points of one colour.
        left = staged(
            lambda: (
                load - stencil.apply(down) if stencil.wrapped else jnp.where(red, inflow(down), 0)
            )
        )()
        correction = self(staged(merge)(left, *merged), depth + 1)
        return sweep(sweep(corrected(down, correction, merged), ~red), red)


def dense_limit(points: int) -> float:
    """Return the size of the level that is eliminated whole, given that of the first."""
    return points if points <= SMALL else (DENSE_WORK * points) ** (1 / 3)


@staged
def corrected(x: Field, correction: Field, merged: list[int]) -> Field:
    """Add to each point the correction of the coarse point that it was merged into."""
    for axis in merged:
        correction = sliced(jnp.repeat(correction, 2, axis), axis, None, x.shape[axis])
    return x + correction


def _elimination(stencil: Stencil) -> Callable[[Field], Field]:
    """Return the exact inverse by Grassmann, Taksar and Heyman's method, which only adds."""
    size, like = stencil.diagonal_term.size, stencil.diagonal_term
    eye, places = jnp.eye(size, dtype=like.dtype), jnp.arange(2 * size + 1)
    links = -stencil.apply(eye.reshape(size, *like.shape)).reshape(size, size)
    # A row holds a point's conductances to the others and to zero, then its share of loads.
    table = jnp.hstack([links, stencil.apply(jnp.ones_like(like)).reshape(size, 1), eye])

    def eliminate(table: Array, point: Array) -> tuple[Array, tuple[Array, Array]]:
        row = jnp.where(places > point, table[point], 0)
        inverse = reciprocal(row[: size + 1].sum())
        return table + (row[:size] * inverse)[:, None] * row, (row[size + 1 :], inverse)

    shares, inverses = lax.scan(eliminate, table, places[:size])[1]

    def solve(load: Field) -> Field:
        gathered = (shares * load.ravel()).sum(1) * inverses
        return (shares * gathered[:, None]).sum(0).reshape(load.shape)

    return solve


def _relaxation(stencil: Stencil) -> Callable[[Field], Field]:
    if Z not in stencil.edges:
        inverse = staged(lambda: reciprocal(stencil.diagonal()))()
        return lambda load: load * inverse
    vertical, sideways = stencil.edges[Z], stencil.diagonal(without=Z)

    # Thomas's algorithm, with each pivot a sum of conductances, so that nothing cancels.
    def eliminate(above: Field, layer: tuple[Field, Field]) -> tuple[Field, Field]:
        leak = layer[0] + above
        inverse = reciprocal(leak + layer[1])
        return layer[1] * inverse * leak, inverse

    _, inverses = lax.scan(eliminate, vertical[0], (sideways, vertical[1:]))
    passing = vertical[1:] * inverses

    def down(carried: Field, layer: tuple[Field, ...]) -> tuple[Field, Field]:
        load = layer[0] + carried
        return load * layer[1], load * layer[2]

    def up(below: Field, layer: tuple[Field, ...]) -> tuple[Field, Field]:
        x = layer[0] + layer[1] * below
        return x, x

    def relax(load: Field) -> Field:
        _, partial = lax.scan(down, jnp.zeros_like(load[0]), (load, passing, inverses))
        return lax.scan(up, jnp.zeros_like(load[0]), (partial, passing), reverse=True)[1]

    return relax


def _coarser(stencil: Stencil, axis: int) -> Stencil:
    edges = {other: merge(edge, axis) for other, edge in stencil.edges.items() if other != axis}
    own = stencil.edges[axis]
    between = lax.slice_in_dim(own, 0, -1, 2, own.ndim + axis)
    edges[axis] = COARSE_EDGE * jnp.concatenate([between, sliced(own, axis, -1, None)], axis)
    if axis in stencil.wrapped and between.shape[axis] == 1:  # a point's edge to itself
        edges[axis] *= 0
    return Stencil(edges, merge(stencil.diagonal_term, axis), stencil.wrapped)


def merge(x: Field, *axes: int) -> Field:
    """Add the points in pairs along each of `axes`. An odd one out is paired with zero."""
    for axis in axes:
        x = padded(x, axis, 0, x.shape[axis] % 2)
        first, second = (lax.slice_in_dim(x, start, None, 2, x.ndim + axis) for start in (0, 1))
        x = first + second
    return x
