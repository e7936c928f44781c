"""The built-in Darcy energy, with its scales, its reference scheme and its error bounds."""

import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pcdl.arrays.checks import AXES
from pcdl.arrays.stacks import Inputs, unwrap, wrap
from pcdl.equations.darcy import bounds, faces
from pcdl.equations.darcy.energy import COEFFICIENTS, FLUXES, TwoPointFlux
from pcdl.equations.darcy.flows import IMBALANCE, flows
from pcdl.equations.darcy.scheme import darcy_scheme
from pcdl.equations.darcy.wells import CONTROLS, Well, Wells, compartments
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.grid.boundary import Flux, X, Y, at_positions
from pcdl.grid.grid import Field, Grid
from pcdl.grid.refinement import Refinement
from pcdl.grid.schedule import ScaledInput
from pcdl.grid.space import Values
from pcdl.grid.stencil import Stencil
from pcdl.problems.law import Energy, Fields, Scalar, Scheme, Traits
from pcdl.problems.scaling import Scales, Unit
from pcdl.problems.system import System

LENGTHS = ("radius", "x", "y")  # of a well


@dataclass(frozen=True, eq=False)
class Darcy(TwoPointFlux):
    """The variational energy of the field `pressure`: the integral of K |grad u|^2 / 2 - f u.

    It derives `flux_x`, `flux_y` and `flux_z`, and under the linear law it offers guaranteed
    bounds. Of several inputs it reads `K`, any of `kx`, `ky` and `kz` in its place along that axis,
    and any `source`. `Darcy(...) + term` adds an energy of your own, and keeps the wells and flows.

    Args:
        source: The f that is the same for all inputs: a number, a field or a `Schedule`.
        alphas: a1 and a2 of the nonlinear law `-K du = t + a1 sqrt(K) t^2 + a2 K t^3`, which holds
            for each component t of the flux. They need a1^2 < 3 a2.
        anisotropy: Factors on K in x, y and z: numbers, or fields.
        wells: By name, a dict of `column` and `row`, or of `x` and `y`; `radius`; either
            `pressure` or `rate`, as a number, an input's name or a `Schedule`; and optionally
            `layers`, those that it is open in, `skin`, and a `well_index` in place of Peaceman's.
            The last two may list a value for each of the layers. A record's `wells` serve too.
            They add the output `well_rates`, positive for injection, and with any `rate` also
            `well_pressures`.
        multipliers: Factors on the transmissibilities across x, y and z. Each is a number or an
            array on the faces, of which there is one more than cells along that axis. 0 closes one.
    """

    def __add__(self, term: Energy) -> "GeneralDarcy":
        law = self.general()
        if not callable(term):
            raise PcdlError(f"add to Darcy a function term(fields, inputs, grid), not {term!r}")
        return replace(law, terms=(*law.terms, term))

    __radd__ = __add__

    def general(self) -> "GeneralDarcy":
        if type(self) is not Darcy:
            raise PcdlError(
                f"{type(self).__name__} takes no added term, rate, periodic axis or Robin "
                "condition: use Darcy"
            )
        return GeneralDarcy(
            self.source,
            self.alphas,
            anisotropy=self.anisotropy,
            wells=self.wells,
            multipliers=self.multipliers,
        )

    def unknowns(self, grid: Grid) -> Grid:
        self.check_fields(grid)
        if not (grid.anchors("pressure") or self.traits.held):
            raise PcdlError(
                "boundaries must fix the pressure on a side, or a well must have a pressure, or "
                "the solution is not unique"
            )
        return _without_compartments(
            grid, Wells(self.wells, grid) if self.wells else None, self.multipliers
        )

    def moved(self, grid: Grid) -> "Darcy":
        def placed(well: Well) -> Well:
            if well.column is None or well.row is None:
                return well
            x, y = grid.positions(X)[well.column], grid.positions(Y)[well.row]
            return replace(well, column=None, row=None, x=float(x), y=float(y))

        return replace(self, wells={name: placed(well) for name, well in self.wells.items()})

    def check_fields(self, grid: Grid) -> None:
        if list(grid.boundaries) != ["pressure"]:
            raise PcdlError("boundaries must name the one field 'pressure' for Darcy flow")
        faces.check(self.multipliers, grid)
        at_positions("the source", self.source, [grid.x])
        for factor in self.anisotropy:
            at_positions("anisotropy", factor, [grid.x])

    def uniform_solution(self, grid: Grid, k: float) -> Float[np.ndarray, "*point"] | None:
        if (grid.active is None and not self.wells) or grid.input_names or self.reads_inputs:
            return None
        medium = wrap(np.full(grid.shape, k))
        stencil, _ = self.stencil(None, medium, grid).eliminate_dirichlet(grid, "pressure")
        load = self.load(stencil, medium, grid)
        if self.wells:
            wells, index = self.perforations(medium, grid)
            # Each rate is shared out by the well's index, which is near enough for a start.
            load += wells.scatter(index * (wells.pressure + wells.rate / index.sum(1))[:, None])
        return stencil.solve(load)

    def modes(self, grid: Grid) -> Float[np.ndarray, "mode *point"] | None:
        """Return fields that span the responses of a uniform medium to each well."""
        if not self.wells:
            return None
        medium = wrap(np.ones(grid.shape))
        stencil, _ = self.stencil(None, medium, grid).eliminate_dirichlet(grid, "pressure")
        wells, index = self.perforations(medium, grid)
        fields = [stencil.solve(wells.scatter(index * x[:, None])) for x in np.eye(len(index))]
        _, sizes, modes = np.linalg.svd(np.reshape(fields, (len(index), -1)), full_matrices=False)
        return modes[sizes > 1e-6 * sizes[0]].reshape(-1, *grid.shape) * grid.active_mask

    def dimensionless(self, grid: Grid, scales: Scales) -> tuple[Energy, dict[str, Unit]]:
        k, n = scales.coefficient, self.scale_exponent(grid) or 0
        flux, offset = k * scales.amplitude / scales.length, scales.offsets.get("pressure", 0.0)
        rate = flux * scales.length ** (grid.ndim - 1)
        flows = ["well_rates", "total_flow", *(f"inflow_{side.name}" for side in grid.sides)]
        effective = [f"effective_permeability{end}" for end in ("", "_lower", "_upper")]
        units = {
            **dict.fromkeys(FLUXES.values(), Unit(flux, exponent=n + 1)),
            **dict.fromkeys(flows, Unit(rate, exponent=n + 1, on_grid=False)),
            **dict.fromkeys(COEFFICIENTS, Unit(k)),
            **dict.fromkeys(effective, Unit(k, exponent=1)),
            "source": Unit(flux / scales.length),
            "well_pressures": Unit(scales.amplitude, offset, n, on_grid=False),
            "error_bound": Unit(scales.energy(grid.ndim, k) ** 0.5, exponent=n + 0.5),
        }

        def scaled(well: Well) -> Well:
            unit = Unit(scales.amplitude, offset) if well.rate is None else Unit(rate)
            given, name = well.control, CONTROLS[well.rate is not None]
            if isinstance(given, str):
                control = ScaledInput(given, unit.offset, unit.size)
            else:
                control = unit.nondimensionalise(given)
            lengths = {n: x and x / scales.length for n, x in vars(well).items() if n in LENGTHS}
            index = well.well_index and np.divide(well.well_index, rate / scales.amplitude).tolist()
            changes: dict[str, Any] = {name: control, "well_index": index, **lengths}
            return replace(well, **changes)

        return replace(
            self,
            source=self.source / units["source"].size,
            alphas=(self.alphas[0] * k**0.5 * flux, self.alphas[1] * k * flux**2),
            wells={name: scaled(well) for name, well in self.wells.items()},
        ), units

    def scheme(self, grid: Grid, refinement: int) -> Scheme:
        return darcy_scheme(self, grid, refinement)

    def error_bounds(self, problem: System, values: Values, inputs: Inputs) -> dict[str, Scalar]:
        return bounds.error_bounds(self, problem, values, inputs)


@dataclass(frozen=True, eq=False)
class GeneralDarcy(Darcy):
    """Darcy flow with added terms or a rate, or with periodic or Robin boundaries.

    It keeps the wells, the flows and the stencil, but has no guaranteed bounds and no finer grid.
    """

    _: KW_ONLY
    terms: tuple[Energy, ...] = ()

    def __call__(self, fields: Fields, inputs: Any, grid: Grid) -> Scalar:
        return super().__call__(fields, inputs, grid) + self._added(
            fields["pressure"], inputs, grid
        )

    @cached_property
    def traits(self) -> Traits:  # type: ignore[override]
        own = bool(self.terms)
        return super().traits._replace(convex=not own, quadratic=False, own_term=own)

    def general(self) -> "GeneralDarcy":
        return self

    def with_term(self, change: Callable[[Energy], Energy]) -> "GeneralDarcy":
        return replace(self, terms=tuple(map(change, self.terms)))

    def unknowns(self, grid: Grid) -> Grid:
        """A term or a rate may be what fixes the pressure, so the solver is left to find out."""
        self.check_fields(grid)
        anchored = grid.anchors("pressure") or self.traits.held
        return super().unknowns(grid) if anchored and not self.terms else grid

    def derived(self, fields: Fields, inputs: Any, grid: Grid) -> dict[str, Array]:
        return super().derived(fields, self._with_sources(fields["pressure"], inputs, grid), grid)

    def stencil(self, fields: Fields | None, inputs: Inputs, grid: Grid) -> Any:
        """Add the terms' row sums. A stencil that might be singular is left to be probed."""
        stencil: Stencil = super().stencil(fields, inputs, grid)
        if fields is None:
            return stencil
        if not self._is_held(grid):
            return None
        gradient = jax.grad(lambda u: self._added(u, unwrap(inputs), grid))
        sums = jax.jvp(gradient, (fields["pressure"],), (jnp.ones_like(fields["pressure"]),))[1]
        return replace(stencil, diagonal_term=stencil.diagonal_term + jnp.fmax(sums, 0))

    def uniform_solution(self, grid: Grid, k: float) -> Float[np.ndarray, "*point"] | None:
        return (
            super().uniform_solution(grid, k) if self._is_held(grid) and not grid.periodic else None
        )

    def modes(self, grid: Grid) -> Float[np.ndarray, "mode *point"] | None:
        return super().modes(grid) if self._is_held(grid) and not grid.periodic else None

    def scale_exponent(self, grid: Grid) -> None:
        return None

    def scheme(self, grid: Grid, refinement: int) -> Scheme:
        def outputs(values: Values, inputs: Inputs) -> dict[str, Array]:
            sourced = self._with_sources(values[..., 0], unwrap(inputs), grid.bind(inputs))
            found = flows(self, Refinement(grid, 1), values[..., 0], sourced)
            return {name: x for name, x in found.items() if name != IMBALANCE}

        return Scheme(grid, self, outputs)

    def _is_held(self, grid: Grid) -> bool:
        """Return whether the law's own stencil has all the boundaries, and is not singular."""
        return bool(grid.anchors("pressure") or self.traits.held) and not grid.has_robin

    def _added(self, u: Field, inputs: Any, grid: Grid) -> Scalar:
        return sum((term({"pressure": u}, inputs, grid) for term in self.terms), jnp.zeros(()))

    def _with_sources(self, u: Field, inputs: Any, grid: Grid) -> Inputs:
        """Count what the terms supply as a source, so that the flows at the boundary balance."""
        supplied = -jax.grad(self._added)(u, inputs, grid) / grid.product(grid.lengths)
        return wrap(inputs) | {"source": wrap(inputs).get("source", 0.0) + supplied}


darcy_energy = Darcy()
"""Linear Darcy flow with no source: `Darcy()`."""


def _without_compartments(grid: Grid, wells: Wells | None, multipliers: faces.Multipliers) -> Grid:
    """Make inactive the cells that reach no prescribed pressure, and so have no solution."""
    if grid.active is None and not faces.has_closed(multipliers):
        return grid
    labels, reached = compartments(grid, wells, multipliers)
    count = labels.max()
    touched = wells.read(labels) * (wells.lengths > 0) if wells else np.zeros((0, 1), int)
    for _ in touched:  # a bore connects the compartments that it is open in
        joined = touched[np.isin(touched, reached).any(1)]
        reached = np.setdiff1d(np.union1d(reached, joined), 0)
    stranded = np.setdiff1d(np.arange(1, count + 1), reached)
    if not len(stranded):
        return grid
    cells = np.isin(labels, stranded)
    first = zip(AXES[-grid.ndim :], np.argwhere(cells)[0], strict=True)
    found = (
        f"{len(stranded)} of {count} compartments ({cells.sum()} cells, the first at "
        f"{', '.join(f'{axis} {i}' for axis, i in first)}) touch no well or boundary with a "
        "pressure"
    )
    inflows = [
        cells[side.index] * inflow
        for side, inflow in grid.conditions("pressure", Flux)
        if not isinstance(inflow, str)
    ]
    if len(stranded) == count or any(map(np.any, inflows)) or np.isin(touched, stranded).any():
        raise PcdlError(
            f"{found}, so the flow has no steady solution: give each such compartment a pressure, "
            "or make it inactive"
        )
    warnings.warn(
        f"{found}. They are left out, and their outputs are NaN", PcdlWarning, stacklevel=4
    )
    return replace(grid, active=grid.active_mask & ~cells)
