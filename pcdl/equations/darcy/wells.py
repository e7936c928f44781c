"""Vertical wells, as a term of Darcy flow. In a plane, rates are per unit thickness.

A well with a pressure p gives the energy `sum(index (p - u)^2) / 2` over its perforations. A well
with a rate q takes the p that passes that rate, and adds `-q p`.

A limited well passes the rate that its given or limiting pressure would drive, clipped to its range
of rates. That is a rising function of the drawdown, so the energy stays convex, and Newton's method
finds every well's control along with the pressures.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from pcdl.arrays.stacks import Inputs, count, take
from pcdl.equations.darcy import faces
from pcdl.equations.darcy.flow import DarcyFlow
from pcdl.equations.darcy.perforations import ByPerforation, Perforations
from pcdl.equations.darcy.well import Well
from pcdl.errors import PcdlError
from pcdl.grid.boundary import Dirichlet, Robin, X, Y
from pcdl.grid.grid import Field, Grid
from pcdl.grid.schedule import Schedule, is_constant, value_of
from pcdl.grid.stencil import Stencil
from pcdl.problems.terms import Fields, Scalar, Term, Traits

ByWell = Float[Array, " well"]

FLOATING_LEAK = 1e-3


class Bores(NamedTuple):
    """The state of the wells, for given pressures in the cells."""

    well_index: ByPerforation
    drop: ByPerforation  # from the bore to each of its cells
    pressure: ByWell
    rate: ByWell
    is_held: Bool[Array, " well"]  # at a pressure
    work: Scalar  # of the others' rates


@dataclass(frozen=True, eq=False)
class PeacemanWells(Term):
    """Wells that each keep to their given pressure or rate."""

    wells: Mapping[str, Well]
    flow: DarcyFlow

    @cached_property
    def traits(self) -> Traits:  # type: ignore[override]
        pressures = [well.pressure for well in self.wells.values() if well.rate is None]
        controls = [well.control for well in self.wells.values()]
        return Traits(
            convex=True,
            quadratic=True,
            # The bore of a well with a rate joins cells that are not neighbours.
            exact_stencil=not self.has_rate.any(),
            held=bool(pressures),
            wells=tuple(self.wells),
            wells_with_rates=tuple(n for n, well in self.wells.items() if well.rate is not None),
            fixed_values=tuple(filter(is_constant, pressures)),
            schedules=tuple(x for x in controls if isinstance(x, Schedule)),
        )

    def energy(self, fields: Fields, inputs: Inputs, grid: Grid) -> Scalar:
        bores = self.bores(fields["pressure"], inputs, grid)
        return jnp.sum(bores.well_index * bores.drop**2) / 2 - bores.work

    def outputs(self, fields: Fields, inputs: Inputs, grid: Grid) -> dict[str, Array]:
        bores = self.bores(fields["pressure"], inputs, grid)
        if self.traits.exact_stencil:  # the pressures are all given
            return {"well_rates": bores.rate}
        return {"well_rates": bores.rate, "well_pressures": bores.pressure}

    def stencil(self, fields: Fields | None, inputs: Inputs, grid: Grid) -> Stencil:
        perforations, index = self.perforations(inputs, grid)
        # A compartment that only a bore connects would leave the stencil singular, so it gets a
        # leak. One that is too weak costs conjugate gradients a step, and hides no error.
        weakest = index.__array_namespace__().where(perforations.is_open, index, np.inf).min(1)
        leak = FLOATING_LEAK * weakest[:, None] * self.floating(grid)
        return Stencil({}, perforations.scatter(index * ~self.has_rate[:, None] + leak))

    def check_inputs(self, stack: Inputs, grid: Grid) -> None:
        # Only K's anisotropy can turn an index negative.
        for sample in range(count(stack) if stack.keys() & {"kx", "ky"} else 1):
            self.perforations(take(stack, sample), grid)

    @property
    def has_rate(self) -> Bool[np.ndarray, " well"]:
        return np.array([well.rate is not None for well in self.wells.values()])

    @property
    def anchoring(self) -> Bool[np.ndarray, " well"]:
        """The wells that determine the pressure of the cells that they reach."""
        return ~self.has_rate

    def given(self, inputs: Inputs, time: Any) -> ByWell:
        """Return each well's given pressure or rate."""
        values = [value_of(well.control, inputs, time) for well in self.wells.values()]
        for name, value in zip(self.wells, values, strict=True):
            if np.ndim(value):
                raise PcdlError(
                    f"wells.{name} names an input that is a field, and needs one number"
                )
        xp = np if all(is_constant(well.control) for well in self.wells.values()) else jnp
        return xp.array(values, float)

    def perforations(self, inputs: Inputs, grid: Grid) -> tuple[Perforations, ByPerforation]:
        perforations = Perforations(self.wells, grid)
        kx, ky = (self.flow.permeability(inputs, grid, axis) for axis in (X, Y))
        return perforations, perforations.index(kx, ky)

    def bores(self, u: Field, inputs: Inputs, grid: Grid) -> Bores:
        perforations, index = self.perforations(inputs, grid)
        cells, productivity = perforations.read(u), index.sum(1)
        if any(well.hydrostatic for well in self.wells.values()):  # at each well's own datum
            cells += np.array([[well.hydrostatic or 0.0] for well in self.wells.values()])
        at_rest = jnp.sum(index * cells, 1) / productivity  # the bore's pressure with no flow
        is_held, target, rate = self.controls(self.given(inputs, grid.clock), at_rest, productivity)
        pressure = jnp.where(is_held, target, at_rest + rate / productivity)
        drop = pressure[:, None] - cells
        work = jnp.sum(rate * (pressure - target))
        rate = jnp.where(is_held, jnp.sum(index * drop, 1), rate)
        return Bores(index, drop, pressure, rate, is_held, work)

    def controls(self, given: ByWell, at_rest: ByWell, productivity: ByWell) -> tuple[Any, ...]:
        """Return which wells are held at a pressure, those pressures, and the others' rates."""
        return ~self.has_rate, given * ~self.has_rate, given * self.has_rate

    def floating(self, grid: Grid) -> Bool[np.ndarray, "well layer"]:
        """Mark the perforations in compartments that have no prescribed pressure of their own."""
        perforations = Perforations(self.wells, grid)
        if faces.is_whole(grid, self.flow.multipliers) or not self.has_rate.any():
            return np.zeros(perforations.is_open.shape, bool)
        labels, anchored = compartments(grid, self.flow.multipliers, self)
        return ~np.isin(perforations.read(labels), anchored) & perforations.is_open


@dataclass(frozen=True, eq=False)
class LimitedWells(PeacemanWells):
    """Wells of which any that would pass a limit is held at it.

    In a closed reservoir, every well may end at a limit on its rate. Only differences of pressure
    are then determined, so a vanishing storage keeps the mean at the `initial_pressure`.
    """

    initial_pressure: float

    @cached_property
    def traits(self) -> Traits:  # type: ignore[override]
        traits = super().traits
        values = (*traits.fixed_values, self.initial_pressure)
        return traits._replace(quadratic=False, exact_stencil=False, held=True, fixed_values=values)

    @property
    def anchoring(self) -> Bool[np.ndarray, " well"]:
        return ~self.has_rate | np.isfinite(self._limits).any(0)

    def controls(self, given: ByWell, at_rest: ByWell, productivity: ByWell) -> tuple[Any, ...]:
        has_rate, (least, most) = self.has_rate, self._limits
        target = jnp.where(has_rate, jnp.where(given > 0, most, least), given)
        low = jnp.where(has_rate, jnp.minimum(given, 0), least)
        high = jnp.where(has_rate, jnp.maximum(given, 0), most)
        wanted = productivity * (target - at_rest)
        is_held = (low <= wanted) & (wanted <= high) & (low < high)
        rate = jnp.where(is_held, 0, jnp.where(wanted < low, low, high))
        return is_held, jnp.where(jnp.isfinite(target), target, 0), rate

    def energy(self, fields: Fields, inputs: Inputs, grid: Grid) -> Scalar:
        u = fields["pressure"]
        bores = self.bores(u, inputs, grid)
        # Where anything else holds the pressure, the storage only keeps Newton's steps finite.
        is_held = bores.is_held.any() | bool(grid.anchors("pressure"))
        excess = u - jnp.where(is_held, jax.lax.stop_gradient(u), self.initial_pressure)
        stored = jnp.sum(self._storage(bores, grid) * excess**2) / 2
        return super().energy(fields, inputs, grid) + stored

    def stencil(self, fields: Any, inputs: Inputs, grid: Grid) -> Stencil:
        bores = self.bores(fields["pressure"], inputs, grid)
        held = Perforations(self.wells, grid).scatter(bores.well_index * bores.is_held[:, None])
        return Stencil({}, held + self._storage(bores, grid))

    def first_guess(self, grid: Grid) -> dict[str, Any]:
        return {"pressure": np.full(grid.shape, self.initial_pressure)}

    @property
    def _limits(self) -> Float[np.ndarray, "2 well"]:
        return np.array([well.limits for well in self.wells.values()]).T

    def _storage(self, bores: Bores, grid: Grid) -> Field:
        """Return a conductance for each cell, in all far below any well's. Time needs none."""
        weakest = jax.lax.stop_gradient(bores.well_index.sum(1).min())
        share = jnp.finfo(weakest.dtype).eps ** (2 / 3) if grid.time is None else 0
        return share * weakest * (grid.volumes() / grid.volumes().sum())


def compartments(
    grid: Grid, multipliers: faces.Multipliers, wells: PeacemanWells | None
) -> tuple[faces.Labels, np.ndarray]:
    """Number the connected sets of active cells from 1, and list those with a given pressure."""
    labels = faces.label(grid, multipliers)
    sides = grid.conditions("pressure", Dirichlet | Robin)
    anchored = [faces.touching(labels, grid, multipliers, side) for side, _ in sides]
    if wells:
        perforations = Perforations(wells.wells, grid)
        anchored.append((perforations.read(labels) * perforations.is_open)[wells.anchoring].ravel())
    return labels, np.setdiff1d(np.hstack([[], *anchored]), 0)
