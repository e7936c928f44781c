"""Moving a problem to a finer grid, and its solution back, in NumPy or JAX.

Values on cells are constant in each cell. Values on nodes are linear on triangles (in a volume,
tetrahedra) that share each box's diagonal from its first corner to its last, as on the default mesh
of FEniCS.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pcdl.grid.boundary import X, Y, Z
from pcdl.grid.geometry import EXTENTS, repeat_ends, sliced
from pcdl.grid.grid import Grid

COUNTS = {X: "columns", Y: "rows", Z: "layers"}


@dataclass(frozen=True, eq=False)
class Refinement:
    """A grid with each interval or cell of `coarse` split `factor` times along every axis."""

    coarse: Grid
    factor: int

    @cached_property
    def fine(self) -> Grid:
        grid, changes = self.coarse, {}
        for axis in grid.axes:
            sizes, nodes = getattr(grid, EXTENTS[axis]), grid.ends_on_nodes(axis)
            changes[COUNTS[axis]] = (grid.shape[axis] - nodes) * self.factor + nodes
            if np.ndim(sizes):
                changes[EXTENTS[axis]] = np.repeat(sizes, self.factor) / self.factor
        sides = grid.with_values(lambda _, __, given: self._split(given.value, grid.ndim - 1))
        return replace(sides, active=self.refine(grid.active), **changes)  # type: ignore[arg-type]

    def refine(self, values: Any) -> Any:
        """Interpolate a field, or a stack of them, to the fine grid. Scalars stay as they are."""
        return self._split(values, self.coarse.ndim)

    def coarsen(self, values: Any) -> Any:
        """Read fine values at the coarse nodes, or average them over the coarse cells."""
        grid, factor = self.coarse, self.factor
        if grid.on_nodes or factor == 1:
            return values[(..., *[slice(None, None, factor)] * grid.ndim)]
        blocks = [size for count in grid.shape for size in (count, factor)]
        values = values.reshape(*values.shape[: -grid.ndim], *blocks)
        return values.mean(tuple(range(1 - 2 * grid.ndim, 0, 2)))

    def _split(self, values: Any, ndim: int) -> Any:
        if self.factor == 1 or np.ndim(values) < max(1, ndim):
            return values
        axes, factor, xp = range(-ndim, 0), self.factor, values.__array_namespace__()
        if not self.coarse.on_nodes:
            for axis in axes:
                values = xp.repeat(values, factor, axis)
            return values
        shape, fine = values.shape[-ndim:], 0
        for axis in axes:
            values = sliced(repeat_ends(values, axis), axis, 1, None)
        shares = np.indices([factor] * ndim) / factor
        for corner in np.ndindex(*[2] * ndim):
            far = np.array(corner, bool)
            weights = shares[far].min(0, initial=1) - shares[~far].max(0, initial=0)
            window = [
                x for c, n in zip(corner, shape, strict=True) for x in (slice(c, c + n), None)
            ]
            weights = weights.clip(min=0).reshape([factor, 1] * (ndim - 1) + [factor])
            fine += values[(..., *window)] * weights.astype(xp.result_type(values, np.float32))
        fine = xp.reshape(fine, (*values.shape[:-ndim], *(n * factor for n in shape)))
        return fine[(..., *[slice(1 - factor)] * ndim)]
