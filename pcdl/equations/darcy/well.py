"""The description of one vertical well."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np

from pcdl.errors import PcdlError
from pcdl.grid.boundary import LETTERS, X, Y
from pcdl.grid.grid import Grid
from pcdl.grid.schedule import ScaledInput, parse_value
from pcdl.problems.scaling import Unit

BY_LAYER = ("skin", "well_index")
RANGES = ("pressure_range", "rate_range")


@dataclass(frozen=True)
class Well:
    """A vertical well, in a cell counted from 0. Rates are for unit viscosity; injection is > 0."""

    column: int | None = None
    row: int | None = None
    radius: float = 0.0
    pressure: Any = None  # this or the rate controls it: a number, an input's name or a schedule
    rate: Any = None
    layers: tuple[int, ...] | None = None
    skin: Any = 0.0  # this and the index may have a value for each of the layers
    x: float | None = None
    y: float | None = None
    well_index: Any = None  # in place of Peaceman's, where it is positive
    pressure_range: tuple[float, float] | None = None  # which limits a well that has a rate
    rate_range: tuple[float, float] | None = None  # which limits a well that has a pressure
    # The weight of water from the depth of the cells' pressures down to that of its own pressures.
    hydrostatic: float | None = None

    @classmethod
    def parse(cls, name: Any, given: Any) -> "Well":
        if isinstance(given, cls):
            return given
        key, known = f"wells.{name}", {field.name for field in fields(cls)}
        items = given.items() if isinstance(given, Mapping) else ()
        values = {item: value for item, value in items if value is not None}
        placed = set(values) & {"column", "row", "x", "y"} in ({"column", "row"}, {"x", "y"})
        if not placed or "radius" not in values or set(given) - known:
            raise PcdlError(
                f"{key} needs column, row, radius, and pressure or rate, and may have layers, "
                "skin, well_index, pressure_range, rate_range and hydrostatic, or x and y in place "
                f"of column and row; not {given!r}"
            )
        if ("pressure" in values) == ("rate" in values):
            raise PcdlError(f"{key} needs either a pressure or a rate")
        well = cls(**{item: _parsed(key, item, value) for item, value in values.items()})
        if well.radius <= 0:
            raise PcdlError(f"{key}.radius must be positive, not {well.radius}")
        for item in BY_LAYER:
            if np.shape(values.get(item, 0)) not in ((), (len(well.layers or ()),)):
                raise PcdlError(f"{key}.{item} must be one number, or one for each of its layers")
        if np.min(well.well_index or 0) < 0:
            raise PcdlError(f"{key}.well_index must not be negative")
        return well

    @property
    def control(self) -> Any:
        return self.pressure if self.rate is None else self.rate

    @property
    def limits(self) -> tuple[float, float]:
        """The range of whichever of its rate and its pressure is not given."""
        given = self.rate_range if self.rate is None else self.pressure_range
        return given or (-math.inf, math.inf)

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

    def scaled(self, length: float, pressure: Unit, rate: Unit) -> "Well":
        """Return the well with its lengths, pressures and rates in these units."""

        def convert(value: Any, unit: Unit) -> Any:
            if isinstance(value, str):
                return ScaledInput(value, unit.offset, unit.size)
            if isinstance(value, tuple):
                return tuple(map(unit.nondimensionalise, value))
            return None if value is None else unit.nondimensionalise(value)

        units = {
            **dict.fromkeys(("radius", "x", "y"), Unit(length)),
            **dict.fromkeys(("pressure", "pressure_range"), pressure),
            **dict.fromkeys(("rate", "rate_range"), rate),
            "well_index": Unit(rate.size / pressure.size),
            "hydrostatic": Unit(pressure.size),
        }
        return replace(self, **{n: convert(getattr(self, n), unit) for n, unit in units.items()})


def _parsed(key: str, item: str, value: Any) -> Any:
    if item in ("pressure", "rate"):
        return parse_value(value, partial(_numbers, key, item))
    if item not in RANGES:
        return _numbers(key, item, value)
    is_pair = np.shape(value) == (2,) and all(isinstance(x, Real) for x in value)
    if not (is_pair and value[0] <= value[1]):
        raise PcdlError(f"{key}.{item} must be a least and a greatest value, not {value!r}")
    return tuple(map(float, value))


def _numbers(key: str, item: str, value: Any) -> Any:
    is_list = item == "layers" or (item in BY_LAYER and np.ndim(value) == 1)
    numbers = np.ravel(value).tolist() if is_list else [value]
    kind, convert = (Integral, int) if item in ("column", "row", "layers") else (Real, float)
    if not all(isinstance(x, kind) and math.isfinite(x) for x in numbers):
        wanted = "whole" if kind is Integral else "finite"
        advice = ". To vary it, give the name of an input" if item in ("pressure", "rate") else ""
        raise PcdlError(f"{key}.{item} takes {wanted} numbers, not {value!r}{advice}")
    return tuple(map(convert, numbers)) if is_list else convert(value)
