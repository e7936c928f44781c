"""The cells that wells are open in, and Peaceman's index, which joins each to its bore."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pcdl.equations.darcy.well import Well
from pcdl.errors import PcdlError
from pcdl.grid.boundary import X, Y, Z
from pcdl.grid.grid import Field, Grid

ByPerforation = Float[Array, "well layer"]


class Perforations:
    """The geometry of all the wells of a grid, as arrays by well and layer."""

    def __init__(self, wells: Mapping[str, Well], grid: Grid) -> None:
        if grid.on_nodes or grid.ndim == 1:
            raise PcdlError('wells need rows and columns of cells: set the centring to "cell"')
        self.names, self.shape, layers = list(wells), grid.shape, grid.layers or 1
        placed = [_checked(name, well.in_cell(name, grid), grid) for name, well in wells.items()]

        def by_layer(values: list[Any]) -> Float[np.ndarray, "well layer"]:
            table = np.zeros((len(placed), layers))
            for row, well, value in zip(table, placed, values, strict=True):
                row[slice(None) if well.layers is None else list(well.layers)] = value
            return table

        self.rows = np.array([well.row for well in placed])
        self.columns = np.array([well.column for well in placed])
        self.is_open = (by_layer([1] * len(placed)) > 0) & self.read(grid.active_mask)
        for i in np.flatnonzero(~self.is_open.any(1)):
            raise PcdlError(f"wells.{self.names[i]} is open in no active cell")
        self._dx, self._dy = grid.lengths(X)[self.columns, None], grid.lengths(Y)[self.rows, None]
        self._lengths = self.is_open * (grid.lengths(Z) if grid.layers else 1.0)
        self._bores = by_layer([well.radius * np.exp(-np.array(well.skin)) for well in placed])
        self._given_index = self.is_open * by_layer([well.well_index or 0 for well in placed])
        self._computed = self.is_open & (self._given_index == 0)
        self._check_radii(0.28 * np.maximum(self._dx, self._dy))

    def read(self, field: Any) -> Any:
        return field.reshape(-1, *self.shape[-2:])[:, self.rows, self.columns].T

    def scatter(self, values: Any) -> Field:
        """Return a field that is zero but for `values` at the perforations."""
        shape, cells = (len(values.T), *self.shape[-2:]), (..., self.rows, self.columns)
        if not isinstance(values, np.ndarray):
            return jnp.zeros(shape, values.dtype).at[cells].add(values.T).reshape(self.shape)
        field: Any = np.zeros(shape)
        np.add.at(field, cells, values.T)  # type: ignore[arg-type]
        return field.reshape(self.shape)

    def index(self, kx: Any, ky: Any) -> ByPerforation:
        """Return Peaceman's index: each perforation's rate for a unit pressure drop."""
        kx, ky = self.read(kx), self.read(ky)
        ratio = (ky / kx) ** 0.5
        equivalent_radius = 0.28 * ((ratio * self._dx) ** 2 + self._dy**2) ** 0.5 / (ratio + 1)
        xp, computed = ratio.__array_namespace__(), self._computed
        if xp is np:
            self._check_radii(equivalent_radius)
        bores = np.where(computed, self._bores, 1)
        logarithm = xp.log(xp.where(computed, equivalent_radius / bores, np.e))
        index = 2 * np.pi * kx * ratio * self._lengths / xp.where(logarithm > 0, logarithm, np.nan)
        return xp.where(computed, index, self._given_index) if self._given_index.any() else index

    def _check_radii(self, equivalent_radius: np.ndarray) -> None:
        equivalent_radius = np.broadcast_to(equivalent_radius, self._bores.shape)
        for i, layer in np.argwhere(self._computed & (self._bores >= equivalent_radius)):
            raise PcdlError(
                f"wells.{self.names[i]} is too wide for its cell of {self._dx[i, 0]:g} x "
                f"{self._dy[i, 0]:g}, so Peaceman's index is negative: radius x exp(-skin) is "
                f"{self._bores[i, layer]:.3g}, and must be under {equivalent_radius[i, layer]:.3g}"
                ". Raise the skin or use larger cells, and check that the radius is in the grid's "
                "units"
            )


def _checked(name: str, well: Well, grid: Grid) -> Well:
    places: list[tuple[str, Any, Any]] = [
        ("column", well.column, grid.columns),
        ("row", well.row, grid.rows),
        *(("layer", layer, grid.layers or 1) for layer in well.layers or ()),
    ]
    for axis, place, size in places:
        if not 0 <= place < size:
            raise PcdlError(
                f"wells.{name} is in {axis} {place}, but those run from 0 to {size - 1}"
            )
    return well
