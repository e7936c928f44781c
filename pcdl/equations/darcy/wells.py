"""Vertical wells, joined to their cells by Peaceman's index."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from numbers import Integral, Real
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from pcdl.arrays.stacks import Inputs
from pcdl.equations.darcy import faces
from pcdl.errors import PcdlError
from pcdl.grid.boundary import LETTERS, Dirichlet, Robin, X, Y, Z
from pcdl.grid.grid import Field, Grid
from pcdl.grid.schedule import is_constant, parse_value, value_of

Perforations = Float[Array, "well layer"]

CONTROLS = ("pressure", "rate")
BY_LAYER = ("skin", "well_index")


@dataclass(frozen=True)
class Well:
    column: int | None = None
    row: int | None = None
    radius: float = 0.0
    pressure: Any = None  # this and the rate may be an input's name or a schedule
    rate: Any = None
    layers: tuple[int, ...] | None = None
    skin: Any = 0.0  # this and the index may have a value for each of the layers
    x: float | None = None
    y: float | None = None
    well_index: Any = None  # in place of Peaceman's, where it is positive

    @classmethod
    def parse(cls, name: Any, given: Any) -> "Well":
        if isinstance(given, cls):
            return given
        known, key = {field.name for field in fields(cls)}, f"wells.{name}"
        if hasattr(given, "_asdict"):  # a record's well, whose limits only `simulate` applies
            given = {item: x for item, x in given._asdict().items() if item in known}
        values = (
            {n: x for n, x in given.items() if x is not None} if isinstance(given, Mapping) else {}
        )
        placed = set(values) & {"column", "row", "x", "y"} in ({"column", "row"}, {"x", "y"})
        if not placed or "radius" not in values or set(given) - known:
            raise PcdlError(
                f"{key} needs column, row, radius, and pressure or rate, and may have layers, "
                f"skin and well_index, or x and y in place of column and row; not {given!r}"
            )
        if ("pressure" in values) == ("rate" in values):
            raise PcdlError(f"{key} needs either a pressure or a rate")
        for item, value in values.items():
            parse = partial(_numbers, key, item)
            values[item] = parse_value(value, parse) if item in CONTROLS else parse(value)
        if values["radius"] <= 0:
            raise PcdlError(f"{key}.radius must be positive, not {values['radius']}")
        for item in BY_LAYER:
            if np.shape(values.get(item, 0)) not in ((), (len(values.get("layers", ())),)):
                raise PcdlError(f"{key}.{item} must be one number, or one for each of its layers")
        if np.min(values.get("well_index", 0)) < 0:
            raise PcdlError(f"{key}.well_index must not be negative")
        return cls(**values)

    @property
    def control(self) -> Any:
        return self.pressure if self.rate is None else self.rate

    def in_cell(self, name: str, grid: Grid) -> "Well":
        """Return the well by its column and row."""
        if self.x is None or self.y is None:
            return self
        place = []
        for axis, at in zip((X, Y), (self.x, self.y), strict=True):
            if not 0 <= at <= grid.extent(axis) * (1 + 1e-9):
                raise PcdlError(
                    f"wells.{name} is outside the domain: its {LETTERS[axis]} is {at:g}, and must "
                    f"be from 0 to {grid.extent(axis):g}"
                )
            # On a face it takes the later cell, whatever rounding a change of units brings.
            place.append(int(np.searchsorted(np.cumsum(grid.lengths(axis))[:-1], at * (1 + 1e-9))))
        return replace(self, column=place[0], row=place[1], x=None, y=None)


class Wells:
    """All the wells of a grid, as arrays. In a plane, rates are per unit thickness."""

    def __init__(
        self,
        wells: Mapping[str, Well],
        grid: Grid,
        inputs: Inputs | None = None,
        multipliers: faces.Multipliers = None,
    ) -> None:
        if grid.on_nodes or grid.ndim == 1:
            raise PcdlError('wells need rows and columns of cells: set the centring to "cell"')
        wells = {name: well.in_cell(name, grid) for name, well in wells.items()}
        self._controls, self._inputs = [well.control for well in wells.values()], inputs or {}
        self.grid, self.names, self.shape, layers = grid, list(wells), grid.shape, grid.layers or 1
        for name, well in wells.items():
            places: dict[str, Any] = {
                "column": [well.column],
                "row": [well.row],
                "layer": well.layers or (),
            }
            for (axis, found), size in zip(places.items(), (*grid.shape[::-1], 1), strict=False):
                if beyond := [place for place in found if not 0 <= place < size]:
                    raise PcdlError(
                        f"wells.{name} is in {axis} {beyond[0]}, but those run from 0 to {size - 1}"
                    )

        def each(item: str) -> np.ndarray:
            return np.array([getattr(well, item) or 0 for well in wells.values()])

        def by_layer(item: str) -> np.ndarray:
            values = np.zeros((len(wells), layers))
            for row, well, places in zip(values, wells.values(), chosen, strict=True):
                row[list(places)] = getattr(well, item) or 0
            return values

        chosen = [range(layers) if w.layers is None else w.layers for w in wells.values()]
        self.multipliers = multipliers
        self.rows, self.columns = each("row"), each("column")
        self.has_rate = np.array([well.rate is not None for well in wells.values()])
        self.bore = each("radius")[:, None] * np.exp(-by_layer("skin"))
        self.dx, self.dy = grid.lengths(X)[self.columns, None], grid.lengths(Y)[self.rows, None]
        opened = np.array([np.isin(np.arange(layers), x) for x in chosen]) & self.read(
            grid.active_mask
        )
        self.lengths = opened * (grid.lengths(Z) if grid.layers else 1.0)
        self.given_index = opened * by_layer("well_index")
        self.computed = opened & (self.given_index == 0)
        for i in np.flatnonzero(~opened.any(1)):
            raise PcdlError(f"wells.{self.names[i]} is open in no active cell")
        self._check_radii(0.28 * np.maximum(self.dx, self.dy))

    @property
    def pressure(self) -> Float[Any, " well"]:
        return self._given() * ~self.has_rate

    @property
    def rate(self) -> Float[Any, " well"]:
        return self._given() * self.has_rate

    def _given(self) -> Float[Any, " well"]:
        values = [value_of(x, self._inputs, self.grid.time) for x in self._controls]
        for name in (name for name, x in zip(self.names, values, strict=True) if np.ndim(x)):
            raise PcdlError(f"wells.{name} names an input that is a field, and needs one number")
        return (np if all(map(is_constant, self._controls)) else jnp).array(values, float)

    @cached_property
    def floating(self) -> Bool[np.ndarray, "well layer"]:
        """The perforations in compartments that have no prescribed pressure of their own."""
        is_whole = self.grid.active is None and not faces.has_closed(self.multipliers)
        if is_whole or not self.has_rate.any():
            return np.zeros(self.lengths.shape, bool)
        labels, anchored = compartments(self.grid, self, self.multipliers)
        return ~np.isin(self.read(labels), anchored) & (self.lengths > 0)

    def read(self, field: Any) -> Any:
        return field.reshape(-1, *self.shape[-2:])[:, self.rows, self.columns].T

    def scatter(self, values: Any) -> Field:
        """Return a field that is zero but for `values` at the perforations."""
        shape = (self.lengths.shape[1], *self.shape[-2:])
        if isinstance(values, np.ndarray):
            np.add.at(field := np.zeros(shape), (..., self.rows, self.columns), values.T)  # type: ignore[arg-type]
            return field.reshape(self.shape)  # type: ignore[return-value]
        zeros = jnp.zeros(shape, values.dtype)
        return zeros.at[:, self.rows, self.columns].add(values.T).reshape(self.shape)

    def index(self, kx: Any, ky: Any) -> Perforations:
        """Return Peaceman's index: each perforation's rate for a unit pressure drop."""
        kx, ky = self.read(kx), self.read(ky)
        ratio = (ky / kx) ** 0.5
        equivalent_radius = 0.28 * ((ratio * self.dx) ** 2 + self.dy**2) ** 0.5 / (ratio + 1)
        xp, opened = ratio.__array_namespace__(), self.computed
        if xp is np:
            self._check_radii(equivalent_radius)
        logarithm = xp.log(xp.where(opened, equivalent_radius / self.bore, np.e))
        index = 2 * np.pi * kx * ratio * self.lengths / xp.where(logarithm > 0, logarithm, np.nan)
        return xp.where(opened, index, self.given_index) if self.given_index.any() else index

    def _check_radii(self, equivalent_radius: np.ndarray) -> None:
        equivalent_radius = np.broadcast_to(equivalent_radius, self.bore.shape)
        for i, layer in np.argwhere(self.computed & (self.bore >= equivalent_radius)):
            raise PcdlError(
                f"wells.{self.names[i]} is too wide for its cell of {self.dx[i, 0]:g} x "
                f"{self.dy[i, 0]:g}, so Peaceman's index is negative: radius x exp(-skin) is "
                f"{self.bore[i, layer]:.3g}, and must be under {equivalent_radius[i, layer]:.3g}. "
                "Raise the skin or use larger cells, and check that the radius is in the grid's "
                "units"
            )

    def state(self, u: Field, index: Perforations) -> tuple[Float[Array, " well"], Perforations]:
        """Return the pressure in each bore, and its excess over that of the cells."""
        cells = self.read(u)
        needed = (self.rate + jnp.sum(index * cells, 1)) / jnp.sum(index, 1)
        pressure = jnp.where(self.has_rate, needed, self.pressure)
        return pressure, pressure[:, None] - cells


def _numbers(key: str, item: str, value: Any) -> Any:
    is_list = item == "layers" or (item in BY_LAYER and np.ndim(value) == 1)
    numbers = np.ravel(value).tolist() if is_list else [value]
    kind, convert = (Integral, int) if item in ("column", "row", "layers") else (Real, float)
    if not all(isinstance(x, kind) and math.isfinite(x) for x in numbers):
        wanted = "whole" if kind is Integral else "finite"
        advice = ". To vary it, give the name of an input" * (item in CONTROLS)
        raise PcdlError(f"{key}.{item} takes {wanted} numbers, not {value!r}{advice}")
    return tuple(map(convert, numbers)) if is_list else convert(value)


def compartments(
    grid: Grid, wells: Wells | None, multipliers: faces.Multipliers = None
) -> tuple[Int[np.ndarray, "*point"], np.ndarray]:
    """Number the connected sets of active cells from 1, and list those with a given pressure."""
    labels = faces.label(grid, multipliers)
    sides = grid.conditions("pressure", Dirichlet | Robin)
    anchored = [faces.touching(labels, grid, multipliers, side) for side, _ in sides]
    if wells:
        anchored.append((wells.read(labels) * (wells.lengths > 0))[~wells.has_rate].ravel())
    return labels, np.setdiff1d(np.hstack([[], *anchored]), 0)
