"""Darcy flow on the two-point stencil: -div(K grad u) = f, with flux -K grad u."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from pcdl.arrays.stacks import LONE_K, Inputs, count, take, wrap
from pcdl.backend.fusion import materialise
from pcdl.equations.darcy import flow_law
from pcdl.equations.darcy.faces import parse as parse_multipliers
from pcdl.equations.darcy.flow_law import LINEAR, Alphas
from pcdl.equations.darcy.wells import Well, Wells
from pcdl.errors import PcdlError
from pcdl.grid.boundary import ENDS, LETTERS, Dirichlet, Flux, Robin, X, Y, along
from pcdl.grid.geometry import midpoints, oriented, repeat_ends
from pcdl.grid.grid import Edges, Field, Grid
from pcdl.grid.robin import in_series
from pcdl.grid.schedule import Schedule, is_constant, parse_value, value_of
from pcdl.grid.stencil import Stencil
from pcdl.problems.law import Fields, Law, Traits

COEFFICIENTS = ("K", "k", "kx", "ky", "kz")
FLOATING_LEAK = 1e-3
FLUXES = {axis: f"flux_{letter}" for axis, letter in LETTERS.items()}


class PressureDrop(NamedTuple):
    """A pressure difference between two opposite boundaries, with the others closed."""

    axis: int
    size: float
    uniform_power: float  # that the whole box would dissipate with K = 1


@dataclass(frozen=True, eq=False)
class TwoPointFlux(Law):
    """The energy, fluxes and stencil of Darcy flow.

    `Darcy` adds the rest, and has the arguments.
    """

    source: Any = 0.0
    alphas: Alphas = LINEAR
    _: KW_ONLY
    anisotropy: tuple[Any, ...] = (1.0, 1.0, 1.0)
    wells: Mapping[str, Any] = field(default_factory=dict)
    multipliers: Any = None

    def __post_init__(self) -> None:
        if np.shape(self.alphas) != (2,) or not np.isfinite(self.alphas).all():
            raise PcdlError(f"alphas must be two finite numbers, not {self.alphas}")
        a1, a2 = vars(self)["alphas"] = tuple(map(float, self.alphas))
        if (a1 or a2) and a1**2 >= 3 * a2:
            raise PcdlError("alphas (a1, a2) must have a1^2 < 3 a2, or the law has several roots")
        factors = self.anisotropy if isinstance(self.anisotropy, tuple | list | np.ndarray) else ()
        arrays = [np.asarray(factor) for factor in factors]
        if len(arrays) not in (2, 3) or not all(
            x.dtype.kind in "iuf" and np.all((x > 0) & (x < np.inf)) for x in arrays
        ):
            raise PcdlError("anisotropy must be three positive, finite factors, as (1, 1, 0.1)")
        if not isinstance(self.wells, Mapping):
            raise PcdlError(f"wells must be a dict of wells by name, not {self.wells!r}")
        if self.multipliers is not None and (a1 or a2):
            raise PcdlError("multipliers need the linear law, so alphas must be (0, 0)")
        vars(self).update(
            multipliers=parse_multipliers(self.multipliers),
            source=parse_value(self.source, lambda x: x),
            anisotropy=(*(x.astype(float) if x.ndim else float(x) for x in arrays), 1.0)[:3],
            wells={name: Well.parse(name, well) for name, well in self.wells.items()},
        )

    def __call__(self, fields: Fields, inputs: Any, grid: Grid) -> Float[Array, ""]:
        u, inputs = fields["pressure"], wrap(inputs)
        total = -grid.integrate(self.total_source(inputs, grid.time) * u)
        for axis in grid.axes:
            density = flow_law.potential(*self._edges(u, inputs, grid, axis), self.alphas)
            total += jnp.sum(grid.edge_volumes(axis) * density)
        if self.wells:
            wells, index = self.perforations(inputs, grid)
            pressure, drop = wells.state(u, index)
            total += jnp.sum(index * drop**2) / 2 - jnp.sum(wells.rate * pressure)
        return total

    @cached_property
    def traits(self) -> Traits:  # type: ignore[override]
        pressures = tuple(well.pressure for well in self.wells.values() if well.rate is None)
        given = self.source, *(well.control for well in self.wells.values())
        return Traits(
            convex=True,
            quadratic=self.alphas == LINEAR,
            # The bore of a well with a rate joins cells that are not neighbours.
            exact_stencil=len(pressures) == len(self.wells),
            anisotropy=tuple(float(np.median(factor)) for factor in self.anisotropy),
            wells=tuple(self.wells),
            wells_with_rates=tuple(n for n, well in self.wells.items() if well.rate is not None),
            coefficients=COEFFICIENTS,
            fixed_values=tuple(filter(is_constant, pressures)),
            held=bool(pressures),
            schedules=tuple(x for x in given if isinstance(x, Schedule)),
        )

    def check_inputs(self, stack: Inputs, grid: Grid) -> None:
        for sample in range(count(stack) if self.wells else 0):
            self.perforations(take(stack, sample), grid)
            if not stack.keys() & {"kx", "ky"}:  # only K's anisotropy can turn an index negative
                break

    @property
    def reads_inputs(self) -> bool:
        """Whether a well's rate or pressure is an input."""
        return not all(is_constant(well.control) for well in self.wells.values())

    def total_source(self, inputs: Inputs, time: Any = None) -> Any:
        own = value_of(self.source, inputs, time) + 0.0  # a copy: see `backend.precision`
        return own + inputs.get("source", 0.0)

    def permeability(self, inputs: Inputs, grid: Grid, axis: int) -> Field:
        k = inputs.get(f"k{LETTERS[axis]}", isotropic_k(inputs))
        k = k.__array_namespace__().broadcast_to(k, grid.shape)
        return 1.0 * self.anisotropy[-1 - axis] * k

    def multiplied(self, edges: Any, axis: int) -> Any:
        """Apply any multipliers to values on the faces across `axis`."""
        return edges if self.multipliers is None else edges * (1.0 * self.multipliers[-1 - axis])

    def perforations(self, inputs: Inputs, grid: Grid) -> tuple[Wells, Array]:
        wells = Wells(self.wells, grid, inputs, self.multipliers)
        return wells, wells.index(*(self.permeability(inputs, grid, axis) for axis in (X, Y)))

    def derived(self, fields: Fields, inputs: Any, grid: Grid) -> dict[str, Array]:
        """Return the flux at the grid's points, averaged from the edges, and the wells' flows."""
        inputs = wrap(inputs)
        faces = self.faces(fields["pressure"], inputs, grid)
        source = self.total_source(inputs, grid.time)
        derived = {FLUXES[axis]: _at_points(faces, source, grid, axis) for axis in grid.axes}
        flows = self.well_flows(fields["pressure"], inputs, grid)
        if self.traits.exact_stencil:
            flows.pop("well_pressures", None)  # they are all given
        return derived | flows

    def faces(self, u: Field, inputs: Inputs, grid: Grid) -> dict[int, Edges]:
        """Return the flux on every face. Beyond a Dirichlet node it copies the face within."""
        faces = {}
        for axis in grid.axes:
            flux = flow_law.flux(*self._edges(u, inputs, grid, axis), self.alphas)
            faces[axis] = repeat_ends(materialise(flux), axis) if grid.ends_on_nodes(axis) else flux
        for side, inflow in grid.conditions("pressure", Flux | Robin):
            if isinstance(given := grid.boundaries["pressure"][side.name], Robin):
                k = self.permeability(inputs, grid, side.axis)[side.index]
                half_cell = 0 if grid.on_nodes else k / grid.gaps(side.axis)[side.end]
                inflow = in_series(given.coefficient, half_cell) * (given.value - u[side.index])
            flux = jnp.asarray(side.inward * inflow * grid.active_mask[side.index], u.dtype)
            faces[side.axis] = faces[side.axis].at[side.index].set(flux)
        return faces

    def well_flows(self, u: Field, inputs: Inputs, grid: Grid) -> dict[str, Float[Array, " well"]]:
        if not self.wells:
            return {}
        wells, index = self.perforations(inputs, grid)
        pressure, drop = wells.state(u, index)
        rates = jnp.where(wells.has_rate, wells.rate, jnp.sum(index * drop, 1))
        return {"well_rates": rates, "well_pressures": pressure}

    def links(self, u: Field, inputs: Inputs, grid: Grid) -> list[Float[Array, " link"]]:
        """Return the gradient, K and volume of each edge, and their like for each perforation."""
        parts = [(*self._edges(u, inputs, grid, a), grid.edge_volumes(a)) for a in grid.axes]
        if self.wells:
            wells, index = self.perforations(inputs, grid)
            parts.append((wells.state(u, index)[1], index, np.ones(())))
        flat = ([x.ravel() for x in jnp.broadcast_arrays(*part)] for part in parts)
        return [jnp.concatenate(column) for column in zip(*flat, strict=True)]

    def pressure_drop(self, grid: Grid, inputs: Inputs) -> PressureDrop | None:
        """Return the set-up that defines an effective permeability, if this is it."""
        fixed = dict(grid.conditions("pressure", Dirichlet))
        driven = self.wells or "source" in inputs or self.scale_exponent(grid) != 0
        if driven or any(map(np.ptp, fixed.values())):
            return None
        axis = next(iter(fixed)).axis
        if tuple(fixed) != ENDS[axis]:
            return None
        first, last = (float(np.max(value)) for value in fixed.values())
        conductance = grid.areas(axis).sum() / grid.extent(axis)
        return PressureDrop(axis, first - last, float(conductance) * (first - last) ** 2)

    def with_fields(self, change: Callable[[Any], Any]) -> Self:
        """Return the law with `change` applied to its source and its anisotropy."""
        factors = tuple(map(change, self.anisotropy))
        return replace(self, source=change(np.asarray(self.source)), anisotropy=factors)

    def stencil(self, fields: Fields | None, inputs: Inputs, grid: Grid) -> Stencil:
        """Return the stencil at `fields`; with none, the linear law's, for NumPy arrays too."""
        edges = {}
        for axis in grid.axes:
            k = self.multiplied(grid.edge_mean(self.permeability(inputs, grid, axis), axis), axis)
            if fields and self.alphas != LINEAR:
                gradient = grid.edge_gradient(fields["pressure"], axis, "pressure")
                k = -jax.grad(lambda s, k: flow_law.flux(s, k, self.alphas).sum())(gradient, k)
            lengths = oriented(grid.gaps(axis) * grid.distances(axis), axis)
            edges[axis] = k * (grid.edge_volumes(axis) / lengths)
        if not self.wells:
            return Stencil(
                edges, k.__array_namespace__().zeros(grid.shape, dtype=k.dtype), grid.wrapped
            )
        wells, index = self.perforations(inputs, grid)
        # A compartment that only a bore connects would leave the stencil singular, so it gets a
        # leak. One that is too weak costs conjugate gradients a step, and hides no error.
        weakest = index.__array_namespace__().where(wells.lengths > 0, index, np.inf).min(1)
        leak = FLOATING_LEAK * weakest[:, None] * wells.floating
        return Stencil(edges, wells.scatter(index * ~wells.has_rate[:, None] + leak), grid.wrapped)

    def load(self, stencil: Stencil, inputs: Inputs, grid: Grid) -> Any:
        """Return the right-hand side that the source and the boundary conditions give."""
        load = self.total_source(inputs) * grid.volumes()
        for side in grid.sides:
            given = grid.boundaries["pressure"][side.name]
            if isinstance(given, Dirichlet):
                inflow = stencil.edges[side.axis][side.index] * given.value
            else:
                inflow = grid.areas(side.axis) * grid.active_mask[side.index] * given.value
            load = load + grid.on_side(side) * inflow[along(side.axis, None)]
        return load

    def scale_exponent(self, grid: Grid) -> int | None:
        # The linear law scales with K if it is driven by pressures alone, or by inflows alone.
        if self.alphas != LINEAR or grid.input_names or self.reads_inputs:
            return None
        if any(well.well_index for well in self.wells.values()):  # it does not follow K
            return None
        pressures, inflows = (
            np.hstack([[], *(np.ravel(value) for _, value in grid.conditions("pressure", kind))])
            for kind in (Dirichlet, Flux)
        )
        if not np.ptp([*pressures, *self.traits.fixed_values]):
            return -1
        pumped = any(well.rate for well in self.wells.values())
        return None if pumped or inflows.any() or np.any(self.source) else 0

    def _edges(self, u: Field, inputs: Inputs, grid: Grid, axis: int) -> tuple[Edges, Edges]:
        """Return the pressure gradient and K on the edges along `axis`."""
        k = grid.edge_mean(self.permeability(inputs, grid, axis), axis)
        return grid.edge_gradient(u, axis, "pressure"), self.multiplied(k, axis)


def isotropic_k(inputs: Inputs) -> Any:
    for name in (LONE_K, *COEFFICIENTS[:3]):
        if name in inputs:
            return inputs[name]
    raise PcdlError(f"Darcy flow needs K among its inputs, but they are {', '.join(inputs)}")


def _at_points(faces: Mapping[int, Edges], source: ArrayLike, grid: Grid, axis: int) -> Field:
    points = midpoints(faces[axis], axis)
    if not grid.ends_on_nodes(axis):
        return points
    # A boundary node lies half an edge beyond its neighbour's flux: continuity bridges the gap.
    others = (other for other in grid.axes if other != axis)
    sideways = sum(jnp.diff(faces[a], axis=a) / oriented(grid.lengths(a), a) for a in others)
    gain = jnp.broadcast_to((source - sideways) * oriented(grid.lengths(axis), axis), grid.shape)
    for side in ENDS[axis]:
        on_side = faces[axis][side.index]
        if isinstance(grid.boundaries["pressure"][side.name], Dirichlet):
            on_side -= side.inward * gain[side.index]
        points = points.at[side.index].set(on_side.astype(points.dtype))
    return points
