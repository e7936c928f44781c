"""The conservative fluxes and the total flows of a solved Darcy problem."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pcdl.arrays.stacks import Inputs, masked
from pcdl.equations.darcy.energy import Darcy
from pcdl.equations.darcy.flow import FLUXES
from pcdl.equations.darcy.perforations import Perforations
from pcdl.grid.boundary import ENDS, Dirichlet
from pcdl.grid.geometry import midpoints, oriented, sliced
from pcdl.grid.grid import Edges, Field, Grid
from pcdl.grid.refinement import Refinement
from pcdl.problems.terms import Derived, Fields, Term

IMBALANCE = "imbalance:"  # no field can have this name


class PressureDrop(NamedTuple):
    """A pressure difference between two opposite boundaries, with the others closed."""

    axis: int
    size: float
    uniform_power: float  # that the whole box would dissipate with K = 1


def pressure_drop(darcy: Darcy, grid: Grid, inputs: Inputs) -> PressureDrop | None:
    """Return the set-up that defines an effective permeability, if this is it."""
    if len(darcy.parts) > 1 or "source" in inputs or darcy.scale_exponent(grid) != 0:
        return None
    fixed = dict(grid.conditions("pressure", Dirichlet))
    axis = next(iter(fixed)).axis
    if tuple(fixed) != ENDS[axis] or any(map(np.ptp, fixed.values())):
        return None
    first, last = (float(np.max(value)) for value in fixed.values())
    conductance = grid.areas(axis).sum() / grid.extent(axis)
    return PressureDrop(axis, first - last, float(conductance) * (first - last) ** 2)


@dataclass(frozen=True, eq=False)
class Totals(Term):
    """The outputs of a reference solution on a finer grid: its totals, and the coarse fields.

    `imbalance:` is the most that any point gains or loses, as a share of the total flow.
    """

    darcy: Darcy
    refinement: Refinement
    is_alone: bool  # no rate or special boundary acts beside `darcy`

    traits = Derived.traits._replace(own=False)

    def outputs(self, fields: Fields, inputs: Inputs, grid: Grid) -> dict[str, Array]:
        darcy, u = self.darcy, fields["pressure"]
        faces, injected = _balanced(darcy, grid, u, darcy.with_sources(fields, inputs, grid))
        results = masked({"pressure": u}, grid.active, 0) | _fluxes(faces, grid, self.refinement)
        results = {name: self.refinement.coarsen(x) for name, x in results.items()}
        if darcy.is_closed(grid):
            results = {name: x * np.nan for name, x in results.items()}
        inflows = {
            side: side.inward * jnp.sum(faces[side.axis][side.index] * grid.areas(side.axis))
            for side in grid.sides
        }
        drop = pressure_drop(darcy, self.refinement.fine, inputs) if self.is_alone else None
        if drop:
            # The power is second order in the pressure's error, and no contrast makes it cancel.
            (inlet, outlet), power = ENDS[drop.axis], 2 * darcy(fields, inputs, grid)
            inflows |= {inlet: power / drop.size, outlet: -power / drop.size}
            results["effective_permeability"] = power / drop.uniform_power
        rates, surplus = jnp.stack(list(inflows.values()) or [0.0]), _surplus(faces, injected, grid)
        if darcy.well_term:
            bores = darcy.well_term.bores(u, inputs, grid)
            results |= {"well_rates": bores.rate, "well_pressures": bores.pressure}
            rates = jnp.append(rates, bores.rate)
            perforations = Perforations(darcy.wells, grid)
            surplus *= perforations.scatter(1.0 * perforations.is_open) == 0
        total = jnp.maximum(rates.clip(min=0).sum(), -rates.clip(max=0).sum())  # sources add to one
        results |= {f"inflow_{side.name}": inflow for side, inflow in inflows.items()}
        if self.is_alone:
            worst = jnp.abs(surplus * grid.active_mask).max()
            results[IMBALANCE] = jnp.where(total > 0, worst / (total + jnp.abs(injected).sum()), 0)
        return results | {"total_flow": total}


def coarse_fluxes(
    darcy: Darcy, refinement: Refinement, u: Field, inputs: Inputs
) -> dict[str, Array]:
    """Return the fluxes at the coarse points, for a pressure and inputs on the fine grid."""
    grid = refinement.fine.bind(inputs)
    fluxes = _fluxes(_balanced(darcy, grid, u, inputs)[0], grid, refinement)
    return {name: refinement.coarsen(x) for name, x in fluxes.items()}


def _fluxes(faces: dict[int, Edges], grid: Grid, refinement: Refinement) -> dict[str, Array]:
    fields = {FLUXES[a]: _at_points(faces[a], grid, a, refinement.factor > 1) for a in grid.axes}
    return masked(fields, grid.active, 0)


def _balanced(darcy: Darcy, grid: Grid, u: Field, inputs: Inputs) -> tuple[dict[int, Edges], Field]:
    """Return the flux on all faces, and each point's integrated source."""
    injected = darcy.total_source(inputs) * grid.volumes()
    return _with_reactions(darcy.face_fluxes(u, inputs, grid), injected, grid), injected


def _surplus(faces: dict[int, Edges], injected: Field, grid: Grid) -> Field:
    divergence = (jnp.diff(faces[a], axis=a) / oriented(grid.lengths(a), a) for a in grid.axes)
    return injected - sum(divergence) * grid.volumes()


def _with_reactions(faces: dict[int, Edges], injected: Field, grid: Grid) -> dict[int, Edges]:
    """Give the outer faces of Dirichlet nodes the flux that balances them.

    A corner's sides share it.
    """
    fixed = [side for side, _ in grid.conditions("pressure", Dirichlet) if grid.on_nodes]
    areas, surplus = np.zeros(grid.shape), _surplus(faces, injected, grid)
    for side in fixed:
        areas[side.index] += grid.areas(side.axis)
    for side in fixed:
        change = -side.inward * surplus[side.index] / areas[side.index]
        faces[side.axis] = faces[side.axis].at[side.index].add(change)
    return faces


def _at_points(faces: Edges, grid: Grid, axis: int, kinked: bool) -> Field:
    """Return the mean of each point's two faces. A boundary node lies on its outer face.

    Flux has a kink wherever K has one, and a mean across it is only first-order accurate. With
    `kinked`, nodes extrapolate from the two faces on either side instead.
    """
    if not grid.ends_on_nodes(axis):
        return midpoints(faces, axis)
    within = midpoints(sliced(faces, axis, 1, -1), axis)
    if kinked:
        within += (within - (sliced(faces, axis, None, -3) + sliced(faces, axis, 3, None)) / 2) / 2
    return jnp.concatenate(
        [sliced(faces, axis, None, 1), within, sliced(faces, axis, -1, None)], axis
    )
