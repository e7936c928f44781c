"""A box of points with the conditions on its sides, and the calculus that energies need.

Differences sit on the edges between neighbouring points; a cell grid also has a half edge from
each outer cell to the side. Every point is shared by 2^ndim corners (in a plane, quadrants), and
each corner takes its gradient from the edges that bound it. So `k * (ux**2 + uy**2)` can be written
as it reads, gives the five-point stencil, and has no checkerboard modes.
"""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Integral
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float

from pcdl.errors import PcdlError
from pcdl.physics.boundary import (
    ENDS,
    Boundary,
    Condition,
    Dirichlet,
    Side,
    X,
    Y,
    Z,
    along,
    parse_condition,
)

Field = Float[Array, "*point"]
Edges = Float[Array, "*edge"]


@dataclass(frozen=True, eq=False)
class Grid:
    """Points in a box of one, two or three dimensions.

    `Grid(16)` is a line, `Grid(32, 64)` a plane and `Grid(32, 64, layers=8)` a volume. Fields have
    the shape `(layers, rows, columns)`, less the axes that are absent. x grows with the column, y
    with the row and z with the layer.

    Args:
        rows: Points along y; or along x, if it is the only count given.
        columns: Points along x.
        width: The extent in x.
        height: The extent in y.
        centring: Values sit on a `"node"`, and so reach the sides, or in a `"cell"`.
        boundaries: For each unknown field, its conditions on the sides `left`, `right`, `top`,
            `bottom`, `front` and `back`. A condition is a value, or `{"flux": inflow}`; a side
            left out is closed. A value is a number, an array over the side, a function of the
            coordinates along it, or the name of one of several inputs.
        layers: Points along z.
        depth: The extent in z.
    """

    rows: int | None = None
    columns: int | None = None
    width: float = 1.0
    height: float = 1.0
    centring: Literal["node", "cell"] = "node"
    boundaries: Mapping[str, Any] = field(default_factory=dict)
    _: KW_ONLY
    layers: int | None = None
    depth: float = 1.0

    def __post_init__(self) -> None:
        if self.columns is None:
            vars(self).update(rows=None, columns=self.rows)
        self._check()
        parsed = {name: self._parse(name, sides) for name, sides in self.boundaries.items()}
        vars(self).update(boundaries=parsed)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of a field."""
        return tuple(size for size in (self.layers, self.rows, self.columns) if size is not None)

    @property
    def ndim(self) -> int:
        """The number of dimensions."""
        return len(self.shape)

    @property
    def dx(self) -> float:
        """The distance between columns."""
        return self.spacing(X)

    @property
    def dy(self) -> float:
        """The distance between rows."""
        return self.spacing(Y)

    @property
    def dz(self) -> float:
        """The distance between layers."""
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

    def gradient(
        self, u: Field, name: str | None = None
    ) -> tuple[Float[Array, "corner *point"], ...]:
        """du/dx, du/dy and so on, in the 2^ndim corners around every point.

        They broadcast against any field. Cell grids read the sides' values, so with several
        fields they need the field's `name`.
        """
        pairs = [self.one_sided(u, axis, name) for axis in self.axes]
        corners = range(2**self.ndim)
        return tuple(jnp.stack([pair[c >> i & 1] for c in corners]) for i, pair in enumerate(pairs))

    def integrate(self, density: Float[ArrayLike, "..."]) -> Float[Array, ""]:
        """The integral over the domain of values at points, or in their corners."""
        return jnp.mean(jnp.sum(jnp.asarray(density) * self.volumes(), axis=self.axes))

    # The rest serves pcdl's own stencils.

    @property
    def axes(self) -> tuple[int, ...]:
        return (X, Y, Z)[: self.ndim]

    @property
    def sides(self) -> list[Side]:
        return [side for axis in self.axes for side in ENDS[axis]]

    @property
    def on_nodes(self) -> bool:
        return self.centring == "node"

    def extent(self, axis: int) -> float:
        return (self.depth, self.height, self.width)[axis]

    def spacing(self, axis: int) -> float:
        return self.extent(axis) / (self.shape[axis] - self.on_nodes)

    def positions(self, axis: int) -> Float[np.ndarray, " point"]:
        return (np.arange(self.shape[axis]) + (0.0 if self.on_nodes else 0.5)) * self.spacing(axis)

    def coordinate(self, axis: int) -> Float[np.ndarray, "*point"]:
        return np.broadcast_to(lying(self.positions(axis), axis), self.shape)

    def lengths(self, axis: int) -> Float[np.ndarray, " point"]:
        """The share of the axis that each point stands for."""
        lengths = np.full(self.shape[axis], self.spacing(axis))
        if self.on_nodes:
            lengths[[0, -1]] /= 2
        return lengths

    def gaps(self, axis: int) -> Float[np.ndarray, " edge"]:
        """The length of each edge: one fewer than there are nodes, one more than cells."""
        gaps = np.full(self.shape[axis] + (-1 if self.on_nodes else 1), self.spacing(axis))
        if not self.on_nodes:
            gaps[[0, -1]] /= 2
        return gaps

    def product(self, factor: Callable[[int], np.ndarray], without: int = 0) -> np.ndarray:
        """The outer product of `factor(axis)` over the axes, but for the one it is `without`."""
        factors = (factor(axis) for axis in reversed(self.axes) if axis != without)
        return functools.reduce(np.multiply.outer, factors, np.ones(()))

    def volumes(self) -> Float[np.ndarray, "*point"]:
        return self.product(self.lengths)

    def areas(self, axis: int) -> Float[np.ndarray, "*along"]:
        """The share of a section across `axis`, such as a side, that each point stands for."""
        return self.product(self.lengths, without=axis)

    def edge_volumes(self, axis: int) -> Float[np.ndarray, "*edge"]:
        return self.product(lambda other: (self.gaps if other == axis else self.lengths)(other))

    def boundary(self, name: str | None = None) -> Boundary:
        if name is None:
            if len(self.boundaries) != 1:
                raise PcdlError(
                    "on a cell grid with several fields, name the field whose sides apply: "
                    'grid.gradient(fields["u"], "u")'
                )
            (name,) = self.boundaries
        return self.boundaries[name]

    def conditions(self, name: str, kind: Any = Condition) -> Iterator[tuple[Side, Any]]:
        """The sides with this kind of condition, and their values."""
        pairs = ((side, self.boundaries[name][side.name]) for side in self.sides)
        return ((side, given.value) for side, given in pairs if isinstance(given, kind))

    def with_values(self, change: Callable[[str, Side, Condition], Any]) -> "Grid":
        """The same kinds of condition, each with the value `change(field, side, condition)`."""
        boundaries = {
            name: {
                s.name: replace(sides[s.name], value=change(name, s, sides[s.name]))
                for s in self.sides
            }
            for name, sides in self.boundaries.items()
        }
        return replace(self, boundaries=boundaries)

    @functools.cached_property
    def homogeneous(self) -> "Grid":
        """The grid of a difference between two fields."""
        return self.with_values(lambda *_: 0.0)

    @functools.cached_property
    def input_names(self) -> set[str]:
        values = (value for name in self.boundaries for _, value in self.conditions(name))
        return {value for value in values if isinstance(value, str)}

    def bind(self, inputs: Any) -> "Grid":
        """The grid for one sample, with the values that its conditions name."""

        def value(_: str, side: Side, condition: Condition) -> Any:
            if not isinstance(condition.value, str):
                return condition.value
            entry = inputs[condition.value]
            return entry[side.index] if np.ndim(entry) else entry

        if missing := self.input_names - set(inputs if isinstance(inputs, Mapping) else ()):
            raise PcdlError(
                f"a boundary value names the input {min(missing)!r}, so the inputs must be a dict "
                "that holds it"
            )
        return self.with_values(value) if self.input_names else self

    def fixed(self, name: str) -> Bool[np.ndarray, "*point"]:
        """The points whose value a Dirichlet condition gives. Cells are never fixed."""
        fixed = np.zeros(self.shape, bool)
        for side, _ in self.conditions(name, Dirichlet):
            fixed[side.index] = self.on_nodes
        return fixed

    def edge_gradient(self, u: Field, axis: int, name: str | None = None) -> Edges:
        h = self.spacing(axis)
        inner = jnp.diff(u, axis=axis) / h
        if self.on_nodes:
            return inner
        halves = []
        for side in ENDS[axis]:
            condition, outer = self.boundary(name)[side.name], u[side.index]
            drop = outer - condition.value if isinstance(condition, Dirichlet) else 0 * outer
            halves.append(jnp.expand_dims(side.inward * drop / (h / 2), axis))
        return jnp.concatenate([halves[0], inner, halves[1]], axis)

    def edge_mean(self, k: Field, axis: int) -> Edges:
        """A coefficient on edges: linear between nodes; in series between cells."""
        if self.on_nodes:
            return midpoints(k, axis)
        return 1 / midpoints(repeat_ends(1 / k, axis), axis)

    def one_sided(self, u: Field, axis: int, name: str | None = None) -> tuple[Field, Field]:
        """The backward and forward differences; a boundary node has one, taken twice."""
        edges = self.edge_gradient(u, axis, name)
        if self.on_nodes:
            edges = repeat_ends(edges, axis)
        return cut(edges, axis, None, -1), cut(edges, axis, 1, None)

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
        if not all(0 < self.extent(axis) < math.inf for axis in self.axes):
            raise PcdlError("a grid's width, height and depth must be positive and finite")

    def _parse(self, name: Any, given: Any) -> Boundary:
        if not (isinstance(name, str) and name.isidentifier()):
            raise PcdlError(f"boundaries: name a field like a variable, not {name!r}")
        if not isinstance(given, Mapping):
            raise PcdlError(
                "boundaries must give the sides of each field, as in "
                f"{{'u': {{'left': 1, 'right': 0, 'top': {{'flux': 2}}}}}}, not {given!r}"
            )
        names = [side.name for side in self.sides]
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


def lying(vector: np.ndarray, axis: int) -> np.ndarray:
    """`vector`, shaped to broadcast along `axis`."""
    return vector.reshape(-1, *[1] * (-axis - 1))


def cut(values: Any, axis: int, start: int | None, stop: int | None) -> Any:
    return values[along(axis, slice(start, stop))]


def midpoints(values: Array, axis: int) -> Array:
    return (cut(values, axis, None, -1) + cut(values, axis, 1, None)) / 2


def repeat_ends(values: Array, axis: int) -> Array:
    """Pad `axis` with one copy of the first and of the last slice."""
    return jnp.concatenate([cut(values, axis, None, 1), values, cut(values, axis, -1, None)], axis)
