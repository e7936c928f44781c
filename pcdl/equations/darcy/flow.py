"""Darcy flow between points, on the two-point stencil: -div(K grad u) = f, with flux -K grad u."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from pcdl.arrays.stacks import Inputs, wrap
from pcdl.backend.fusion import materialise
from pcdl.backend.precision import copied
from pcdl.equations.darcy import faces, flow_law
from pcdl.equations.darcy.flow_law import LINEAR, Alphas
from pcdl.errors import PcdlError
from pcdl.grid.boundary import ENDS, LETTERS, Dirichlet, Flux, Robin, along
from pcdl.grid.geometry import midpoints, oriented, repeat_ends
from pcdl.grid.grid import Edges, Field, Grid
from pcdl.grid.robin import in_series
from pcdl.grid.schedule import Schedule, parse_value, value_of
from pcdl.grid.stencil import Stencil
from pcdl.problems.terms import Fields, Scalar, Term, Traits

COEFFICIENTS = ("K", "k", "kx", "ky", "kz")
FLUXES = {axis: f"flux_{letter}" for axis, letter in LETTERS.items()}


@dataclass(frozen=True, eq=False)
class DarcyFlow(Term):
    """The flow between points, and its source. `Darcy` adds the wells, and has the arguments."""

    source: Any = 0.0
    alphas: Alphas = LINEAR
    _: KW_ONLY
    anisotropy: tuple[Any, ...] = (1.0, 1.0, 1.0)
    multipliers: Any = None

    def __post_init__(self) -> None:
        alphas = flow_law.parse(self.alphas)
        if self.multipliers is not None and alphas != LINEAR:
            raise PcdlError("multipliers need the linear law, so alphas must be (0, 0)")
        vars(self).update(
            source=parse_value(self.source, copied),
            alphas=alphas,
            anisotropy=_parse_anisotropy(self.anisotropy),
            multipliers=faces.parse(self.multipliers),
        )

    @cached_property
    def traits(self) -> Traits:  # type: ignore[override]
        return Traits(
            convex=True,
            quadratic=self.alphas == LINEAR,
            exact_stencil=True,
            anisotropy=tuple(float(np.median(factor)) for factor in self.anisotropy),
            coefficients=COEFFICIENTS,
            schedules=(self.source,) if isinstance(self.source, Schedule) else (),
        )

    def energy(self, fields: Fields, inputs: Inputs, grid: Grid) -> Scalar:
        u = fields["pressure"]
        total = -grid.integrate(self.total_source(inputs, grid.clock) * u)
        for axis in grid.axes:
            density = flow_law.potential(*self.edges(u, inputs, grid, axis), self.alphas)
            total += jnp.sum(grid.edge_volumes(axis) * density)
        return total

    def outputs(self, fields: Fields, inputs: Any, grid: Grid) -> dict[str, Array]:
        """Return the flux at the grid's points, averaged from the faces."""
        inputs = wrap(inputs)
        fluxes = self.face_fluxes(fields["pressure"], inputs, grid)
        source = self.total_source(inputs, grid.clock)
        return {FLUXES[axis]: _at_points(fluxes, source, grid, axis) for axis in grid.axes}

    def stencil(self, fields: Fields | None, inputs: Inputs, grid: Grid) -> Stencil:
        """Return the stencil at `fields`; with none, the linear law's, for NumPy arrays too."""
        edges = {}
        for axis in grid.axes:
            k = self.edge_permeability(inputs, grid, axis)
            if fields and self.alphas != LINEAR:
                gradient = grid.edge_gradient(fields["pressure"], axis, "pressure")
                k = -jax.grad(lambda s, k: flow_law.flux(s, k, self.alphas).sum())(gradient, k)
            edges[axis] = grid.conductances(k, axis)
        zeros = k.__array_namespace__().zeros(grid.shape, dtype=k.dtype)
        return Stencil(edges, zeros, grid.wrapped)

    def total_source(self, inputs: Inputs, time: Any = None) -> Any:
        return copied(value_of(self.source, inputs, time)) + inputs.get("source", 0.0)

    def permeability(self, inputs: Inputs, grid: Grid, axis: int) -> Field:
        k = inputs.get(f"k{LETTERS[axis]}", isotropic_k(inputs))
        k = k.__array_namespace__().broadcast_to(k, grid.shape)
        return copied(self.anisotropy[-1 - axis]) * k

    def edge_permeability(self, inputs: Inputs, grid: Grid, axis: int) -> Edges:
        k = grid.edge_mean(self.permeability(inputs, grid, axis), axis)
        return k if self.multipliers is None else k * copied(self.multipliers[-1 - axis])

    def edges(self, u: Field, inputs: Inputs, grid: Grid, axis: int) -> tuple[Edges, Edges]:
        """Return the pressure gradient and K on the edges along `axis`."""
        return grid.edge_gradient(u, axis, "pressure"), self.edge_permeability(inputs, grid, axis)

    def face_fluxes(self, u: Field, inputs: Inputs, grid: Grid) -> dict[int, Edges]:
        """Return the flux on every face. Beyond a Dirichlet node it copies the face within."""
        fluxes = {}
        for axis in grid.axes:
            flux = flow_law.flux(*self.edges(u, inputs, grid, axis), self.alphas)
            if grid.ends_on_nodes(axis):
                flux = repeat_ends(materialise(flux), axis)
            fluxes[axis] = flux
        for side, inflow in grid.conditions("pressure", Flux | Robin):
            given = grid.boundaries["pressure"][side.name]
            if isinstance(given, Robin):
                k = self.permeability(inputs, grid, side.axis)[side.index]
                half_cell = 0 if grid.on_nodes else k / grid.gaps(side.axis)[side.end]
                inflow = in_series(copied(given.coefficient), half_cell) * (inflow - u[side.index])
            flux = jnp.asarray(side.inward * inflow * grid.active_mask[side.index], u.dtype)
            fluxes[side.axis] = fluxes[side.axis].at[side.index].set(flux)
        return fluxes

    def load(self, stencil: Stencil, inputs: Inputs, grid: Grid) -> Any:
        """Return the right-hand side that the source and the boundary conditions give."""
        load = self.total_source(inputs) * grid.volumes()
        for side, value in grid.conditions("pressure"):
            if isinstance(grid.boundaries["pressure"][side.name], Dirichlet):
                inflow = stencil.edges[side.axis][side.index] * value
            else:
                inflow = grid.areas(side.axis) * grid.active_mask[side.index] * value
            load = load + grid.on_side(side) * inflow[along(side.axis, None)]
        return load


def isotropic_k(inputs: Inputs) -> Any:
    k = Traits(coefficients=COEFFICIENTS[:3]).coefficient(inputs)
    if k is None:
        raise PcdlError(f"Darcy flow needs K among its inputs, but they are {', '.join(inputs)}")
    return k


def _parse_anisotropy(given: Any) -> tuple[Any, ...]:
    listed = given if isinstance(given, tuple | list | np.ndarray) else ()
    factors = [np.asarray(factor) for factor in listed]
    positive = all(x.dtype.kind in "iuf" and np.all((x > 0) & (x < np.inf)) for x in factors)
    if len(factors) not in (2, 3) or not positive:
        raise PcdlError("anisotropy must be three positive, finite factors, as (1, 1, 0.1)")
    return (*(x.astype(float) if x.ndim else float(x) for x in factors), 1.0)[:3]


def _at_points(fluxes: Mapping[int, Edges], source: ArrayLike, grid: Grid, axis: int) -> Field:
    points = midpoints(fluxes[axis], axis)
    if not grid.ends_on_nodes(axis):
        return points
    # A boundary node lies half an edge beyond its neighbour's flux: continuity bridges the gap.
    others = (other for other in grid.axes if other != axis)
    sideways = sum(jnp.diff(fluxes[a], axis=a) / oriented(grid.lengths(a), a) for a in others)
    gain = jnp.broadcast_to((source - sideways) * oriented(grid.lengths(axis), axis), grid.shape)
    for side in ENDS[axis]:
        on_side = fluxes[axis][side.index]
        if isinstance(grid.boundaries["pressure"][side.name], Dirichlet):
            on_side -= side.inward * gain[side.index]
        points = points.at[side.index].set(on_side.astype(points.dtype))
    return points
