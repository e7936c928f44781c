"""The conservative fluxes and the total flows of a solved Darcy problem."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from pcdl.arrays.stacks import Inputs, fill_inactive, masked, wrap
from pcdl.equations.darcy.energy import FLUXES, TwoPointFlux
from pcdl.grid.boundary import ENDS, Dirichlet
from pcdl.grid.geometry import midpoints, oriented, sliced
from pcdl.grid.grid import Edges, Field, Grid
from pcdl.grid.refinement import Refinement
from pcdl.solvers.simulator import IMBALANCE


def flows(law: TwoPointFlux, refinement: Refinement, u: Field, inputs: Inputs) -> dict[str, Array]:
    """Return the totals and the coarse fields, for a pressure and inputs on the fine grid.

    `imbalance:` is the most that any point gains or loses, as a share of the total flow.
    """
    grid = refinement.fine.bind(inputs)
    faces, injected = _balanced(law, grid, u, inputs)
    pressure = refinement.coarsen(fill_inactive(u, grid.active, 0))
    results = {"pressure": pressure} | _coarse_fluxes(faces, grid, refinement)

    inflows = {
        side: side.inward * jnp.sum(faces[side.axis][side.index] * grid.areas(side.axis))
        for side in grid.sides
    }
    effective = {}
    if drop := law.pressure_drop(refinement.fine, inputs):
        # The power is second order in the pressure's error, and no contrast makes it cancel.
        (inlet, outlet), power = ENDS[drop.axis], 2 * law({"pressure": u}, inputs, grid)
        inflows |= {inlet: power / drop.size, outlet: -power / drop.size}
        effective = {"effective_permeability": power / drop.uniform_power}
    wells = law.well_flows(u, inputs, grid)
    rates = jnp.hstack([*inflows.values(), *([wells["well_rates"]] if wells else [])])
    total = jnp.maximum(rates.clip(min=0).sum(), -rates.clip(max=0).sum())  # sources add to one
    watched = grid.active_mask & ~(
        law.stencil(None, wrap(np.ones(grid.shape)), grid).diagonal_term > 0
    )
    worst = jnp.abs(_surplus(faces, injected, grid) * watched).max() * law.traits.exact_stencil
    return {
        **results,
        **wells,
        "total_flow": total,
        **effective,
        **{f"inflow_{side.name}": inflow for side, inflow in inflows.items()},
        IMBALANCE: jnp.where(total > 0, worst / (total + jnp.abs(injected).sum()), 0),
    }


def fluxes(law: TwoPointFlux, refinement: Refinement, u: Field, inputs: Inputs) -> dict[str, Array]:
    """Return the fluxes at the coarse points, for a pressure and inputs on the fine grid."""
    grid = refinement.fine.bind(inputs)
    return _coarse_fluxes(_balanced(law, grid, u, inputs)[0], grid, refinement)


def _coarse_fluxes(faces: dict[int, Edges], grid: Grid, refinement: Refinement) -> dict[str, Array]:
    fields = {FLUXES[a]: _at_points(faces[a], grid, a, refinement.factor > 1) for a in grid.axes}
    return {name: refinement.coarsen(x) for name, x in masked(fields, grid.active, 0).items()}


def _balanced(
    law: TwoPointFlux, grid: Grid, u: Field, inputs: Inputs
) -> tuple[dict[int, Edges], Field]:
    """Return the flux on all faces, and each point's integrated source."""
    injected = law.total_source(inputs) * grid.volumes()
    return _with_reactions(law.faces(u, inputs, grid), injected, grid), injected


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
