"""A box of points with its boundary conditions."""

import copy
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Integral
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from pcdl.backend.precision import copied
from pcdl.errors import PcdlError
from pcdl.grid.boundary import (
    ENDS,
    LETTERS,
    Boundary,
    Condition,
    Dirichlet,
    Flux,
    Robin,
    Side,
    parse_condition,
)
from pcdl.grid.geometry import EXTENTS
from pcdl.grid.georeference import Georeference
from pcdl.grid.operators import Edges, Field, Operators
from pcdl.grid.schedule import TIME, Schedule, alternatives, value_of

__all__ = ["Edges", "Field", "Grid"]


@dataclass(frozen=True, eq=False)
class Grid(Operators):
    """Points in a box of one, two or three dimensions.

    `Grid(16)` is a line, `Grid(32, 64)` a plane and `Grid(32, 64, layers=8)` a volume. Fields have
    the shape `(layers, rows, columns)`, less the axes that are absent. x grows with the column, y
    with the row and z with the layer.

    Args:
        rows: The number of points along y; or along x, if it is the only count given.
        columns: The number of points along x.
        width: The extent in x; or, for uneven cells, the size of each.
        height: The extent in y, in the same forms.
        centring: Values sit on a `"node"`, and so reach the boundary, or in a `"cell"`.
        boundaries: For each unknown field, its conditions on `left`, `right`, `top`, `bottom`,
            `front` and `back`. A condition is a Dirichlet value, `{"flux": inflow}`, or
            `{"coefficient": h, "value": g}` for an inflow of h (g - u); one left out has no flow.
            A value is a number, an array over that boundary, a function of the coordinates along
            it, the name of one of several inputs, or a `Schedule`.
        layers: The number of points along z.
        depth: The extent in z, in the same forms. It needs `layers`: a plane has unit thickness,
            so its K is a transmissivity.
        active: Which cells exist, as a boolean field. Nothing flows to the others, inputs are not
            read there, and outputs are NaN.
        periodic: The axes that wrap around, as ("x", "y"). They take no boundary conditions. The
            node at their far end is the first one again, so it is left out.
        georeference: Where the grid lies on a map, as (west, north, crs, top): the coordinates of
            the corner at its first row, column and layer, and a system such as "EPSG:32632". Rows
            run south and layers down. Only files and maps use it: x, y and z still start at 0.

    Attributes:
        time: The time, on the grid that a transient problem passes to your functions.
    """

    rows: int | None = None
    columns: int | None = None
    width: Any = 1.0
    height: Any = 1.0
    centring: Literal["node", "cell"] = "node"
    boundaries: Mapping[str, Any] = field(default_factory=dict)
    _: KW_ONLY
    layers: int | None = None
    depth: Any = 1.0
    active: Any = None
    periodic: tuple[str, ...] = ()
    georeference: Georeference | None = None

    clock = None  # the time, or an `Instant`, for the schedules

    def __post_init__(self) -> None:
        if self.columns is None:
            vars(self).update(rows=None, columns=self.rows)
        self._check()
        vars(self).update(periodic=self._periodic_axes())
        vars(self).update({EXTENTS[axis]: self._sizes(axis) for axis in self.axes})
        vars(self).update(active=self._mask())
        if self.georeference is not None:
            vars(self).update(georeference=Georeference.parse(self.georeference))
        parsed = {name: self._parse(name, sides) for name, sides in self.boundaries.items()}
        vars(self).update(boundaries=parsed)

    @property
    def time(self) -> Any:
        return getattr(self.clock, "time", self.clock)

    def on_map(self, axis: int, distances: Any) -> Any:
        """Return the map coordinates of `distances` along an axis, if the grid has any."""
        place = self.georeference
        return place.place(axis, distances, self.extent(axis)) if place else distances

    def boundary(self, name: str | None = None) -> Boundary:
        if name not in (None, *self.boundaries):
            raise PcdlError(f"the grid's fields are {', '.join(self.boundaries)}, not {name!r}")
        if name is None:
            if len(self.boundaries) != 1:
                raise PcdlError(
                    "on a cell grid with several fields, name the field whose sides apply: "
                    'grid.gradient(fields["u"], "u")'
                )
            (name,) = self.boundaries
        return self.boundaries[name]

    def conditions(self, name: str, kind: Any = Condition) -> Iterator[tuple[Side, Any]]:
        """Yield each side that has this kind of condition, with its value."""
        pairs = ((side, self.boundaries[name][side.name]) for side in self.sides)
        # `backend.precision` says why an array is copied.
        return ((side, copied(given.value)) for side, given in pairs if isinstance(given, kind))

    def anchors(self, name: str) -> list[Any]:
        """Return the Dirichlet and Robin values of a field, any of which fixes its constant."""
        return [value for _, value in self.conditions(name, Dirichlet | Robin)]

    @property
    def has_robin(self) -> bool:
        return any(any(self.conditions(name, Robin)) for name in self.boundaries)

    def with_conditions(self, change: Callable[[str, Side, Any], Condition]) -> "Grid":
        """Return the grid with each condition replaced by `change(field, side, condition)`."""
        boundaries = {
            name: {side.name: change(name, side, sides[side.name]) for side in self.sides}
            for name, sides in self.boundaries.items()
        }
        return replace(self, boundaries=boundaries)._at(self.clock)

    def with_values(self, change: Callable[[str, Side, Condition], Any]) -> "Grid":
        """Return the grid with each boundary value replaced by `change(field, side, condition)`."""
        return self.with_conditions(lambda *given: replace(given[-1], value=change(*given)))

    @functools.cached_property
    def homogeneous(self) -> "Grid":
        """The same grid with all boundary values zero."""
        return self.with_values(lambda *_: 0.0)

    @functools.cached_property
    def input_names(self) -> set[str]:
        return {x for given in self._given for x in alternatives(given) if isinstance(x, str)}

    @property
    def schedules(self) -> list[Schedule]:
        return [given for given in self._given if isinstance(given, Schedule)]

    def bind(self, inputs: Mapping[str, Any]) -> "Grid":
        """Return the grid for one sample at one time, with numbers for all its boundary values."""

        def bound(_: str, side: Side, condition: Any) -> Condition:
            named = {name: inputs[name] for name in self.input_names}
            along = {name: x[side.index] if np.ndim(x) else x for name, x in named.items()}
            return type(condition)(*(value_of(x, along, time) for x in vars(condition).values()))

        if missing := self.input_names - set(inputs):
            raise PcdlError(
                f"a boundary value names the input {min(missing)!r}, so the inputs must be a dict "
                "that holds it"
            )
        time = inputs.get(TIME, self.clock)
        grid = self.with_conditions(bound) if self.input_names or self.schedules else self
        return grid._at(time)

    def boundary_work(self, fields: Mapping[str, Field]) -> Any:
        """Integrate each field against its prescribed boundary flux, on a bound grid."""
        return sum(
            jnp.sum(q * self.areas(s.axis) * self.active_mask[s.index] * fields[name][s.index])
            for name in self.boundaries
            for s, q in self.conditions(name, Flux)
            if not isinstance(q, float) or q
        )

    def fixed(self, name: str) -> Bool[np.ndarray, "*point"]:
        """Mark the Dirichlet nodes and the inactive cells."""
        fixed = ~self.active_mask
        for side, _ in self.conditions(name, Dirichlet):
            fixed[side.index] |= self.on_nodes
        return fixed

    @property
    def _given(self) -> list[Any]:
        conditions = (x for sides in self.boundaries.values() for x in sides.values())
        return [value for condition in conditions for value in vars(condition).values()]

    def _at(self, time: Any) -> "Grid":
        if time is self.clock:
            return self
        grid = copy.copy(self)
        vars(grid).update(clock=time)
        vars(grid).pop("homogeneous", None)
        return grid

    def _periodic_axes(self) -> tuple[str, ...]:
        letters = [LETTERS[axis] for axis in self.axes]
        given = self.periodic if isinstance(self.periodic, tuple | list | set) else [self.periodic]
        if not all(isinstance(axis, str) and axis in letters for axis in given):
            raise PcdlError(
                f"periodic must list axes among {', '.join(letters)}, not {self.periodic!r}"
            )
        return tuple(letter for letter in letters if letter in given)

    def _check(self) -> None:
        least = 1 + self.on_nodes
        if self.centring not in ("node", "cell"):
            raise PcdlError(f"centring must be node or cell, not {self.centring!r}")
        if not self.shape or (self.layers is not None and self.rows is None):
            raise PcdlError("a grid has columns; rows and columns; or layers, rows and columns")
        if not all(isinstance(size, Integral) and size >= least for size in self.shape):
            raise PcdlError(
                f"a grid needs whole numbers of {self.centring}s from {least}, not {self.shape}"
            )
        for count, extent in (("layers", "depth"), ("rows", "height")):
            if getattr(self, count) is None and not np.array_equal(getattr(self, extent), 1):
                raise PcdlError(
                    f"a grid with no {count} has a {extent} of 1, and takes no other: give "
                    f"{count}=1 on cells, or multiply K, sources and storage by the {extent}. In a "
                    "plane, K is then a transmissivity"
                )

    def _sizes(self, axis: int) -> float | tuple[float, ...]:
        name, count = EXTENTS[axis], self.shape[axis]
        sizes = np.asarray(getattr(self, name))
        if sizes.dtype.kind not in "iuf" or not np.all((sizes > 0) & (sizes < math.inf)):
            raise PcdlError(f"a grid's {name} must be positive and finite")
        if sizes.ndim and (self.on_nodes or sizes.shape != (count,)):
            raise PcdlError(
                f'a grid\'s {name} is one number or, with the centring "cell", the sizes of its '
                f"{count} cells; not {sizes.size} numbers with the centring {self.centring!r}"
            )
        return tuple(sizes.astype(float).tolist()) if sizes.ndim else float(sizes)

    def _mask(self) -> Bool[np.ndarray, "*point"] | None:
        if self.active is None:
            return None
        mask = np.asarray(self.active)
        if mask.shape != self.shape or not (mask.dtype == bool or np.isin(mask, (0, 1)).all()):
            raise PcdlError(
                f"a grid's active cells must be a boolean array of shape {self.shape}, not "
                f"{mask.dtype} of shape {mask.shape}"
            )
        if not mask.any() or (self.on_nodes and not mask.all()):
            raise PcdlError('inactive cells need the centring "cell", and an active one')
        return None if mask.all() else mask.astype(bool)

    def _parse(self, name: Any, given: Any) -> Boundary:
        if not (isinstance(name, str) and name.isidentifier()):
            raise PcdlError(f"boundaries: name a field like a variable, not {name!r}")
        if not isinstance(given, Mapping):
            raise PcdlError(
                "boundaries must give the sides of each field, as in "
                f"{{'u': {{'left': 1, 'right': 0, 'top': {{'flux': 2}}}}}}, not {given!r}"
            )
        names = [side.name for side in self.sides]
        for side in (side for axis in self.wrapped for side in ENDS[axis]):
            if given.get(side.name) is not None:
                raise PcdlError(
                    f"boundaries.{name}.{side.name}: the axis {LETTERS[side.axis]} is periodic, so "
                    "its sides take no boundary condition"
                )
            given = {key: x for key, x in given.items() if key != side.name}
        for unknown in set(given) - set(names):
            raise PcdlError(f"boundaries.{name}.{unknown}: the sides are {', '.join(names)}")
        return {
            side.name: parse_condition(
                f"boundaries.{name}.{side.name}",
                given.get(side.name),
                [self.coordinate(axis)[side.index] for axis in self.axes if axis != side.axis],
            )
            for side in self.sides
        }
