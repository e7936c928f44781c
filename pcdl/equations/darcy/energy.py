"""The built-in Darcy energy: flow between points, any wells, and any added energies."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from pcdl.arrays.stacks import Inputs, each, wrap
from pcdl.equations.darcy import faces
from pcdl.equations.darcy.compartments import pressure_at_rest, without_stranded
from pcdl.equations.darcy.flow import COEFFICIENTS, FLUXES, DarcyFlow
from pcdl.equations.darcy.flow_law import LINEAR
from pcdl.equations.darcy.well import Well
from pcdl.equations.darcy.wells import LimitedWells, PeacemanWells
from pcdl.errors import PcdlError
from pcdl.grid.boundary import Dirichlet, Flux, X, Y, at_positions
from pcdl.grid.grid import Field, Grid
from pcdl.grid.schedule import is_constant
from pcdl.grid.stencil import Stencil
from pcdl.problems.rescaling import Rescaling
from pcdl.problems.scaling import Scales, Unit
from pcdl.problems.terms import Fields, Function, Sum, Term, UniformMedium, as_term


@dataclass(frozen=True, eq=False)
class Darcy(DarcyFlow):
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
            The last two may list a value for each of the layers. A `rate_range` limits a well
            that has a pressure, and a `pressure_range` one that has a rate. A record's `wells`
            serve too.
            They add the output `well_rates`, positive for injection, and with any `rate` also
            `well_pressures`.
        multipliers: Factors on the transmissibilities across x, y and z. Each is a number or an
            array on the faces, of which there is one more than cells along that axis. 0 closes one.
        initial_pressure: The mean pressure that a closed reservoir keeps if every well ends at a
            limit on its rate. By default, the least pressure that a well is given or limited to.
        added: Further energies, as `+` gives them.
    """

    _: KW_ONLY
    wells: Mapping[str, Any] = field(default_factory=dict)
    initial_pressure: float | None = None
    added: tuple[Function, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.wells, Mapping):
            raise PcdlError(f"wells must be a dict of wells by name, not {self.wells!r}")
        vars(self).update(wells={name: Well.parse(name, well) for name, well in self.wells.items()})
        if self.added:
            self._refuse_variant()

    def __add__(self, term: Function) -> Self:
        if not callable(term):
            raise PcdlError(f"add to Darcy a function term(fields, inputs, grid), not {term!r}")
        return replace(self, added=(*self.added, term))

    __radd__ = __add__

    @cached_property
    def parts(self) -> tuple[Term, ...]:
        return (self, *as_term(self.well_term).parts, *self._added.parts)

    @cached_property
    def well_term(self) -> PeacemanWells | None:
        wells = self.wells.values()
        if not np.isfinite([well.limits for well in wells]).any():
            return PeacemanWells(self.wells, self) if wells else None
        given = [x for w in wells for x in ([w.pressure] if w.rate is None else w.limits)]
        least = min((x for x in given if is_constant(x) and np.isfinite(x)), default=0.0)
        initial = least if self.initial_pressure is None else self.initial_pressure
        return LimitedWells(self.wells, self, initial)

    def outputs(self, fields: Fields, inputs: Any, grid: Grid) -> dict[str, Array]:
        outputs = super().outputs(fields, self.with_sources(fields, wrap(inputs), grid), grid)
        if self.is_closed(grid):
            return each(lambda x: x * np.nan, {"pressure": fields["pressure"]} | outputs)
        return outputs

    def with_sources(self, fields: Fields, inputs: Inputs, grid: Grid) -> Inputs:
        """Count what the added energies supply as a source, so that the boundary flows balance."""
        if not self.added:
            return inputs
        lost = jax.grad(lambda u: self._added({"pressure": u}, inputs, grid))(fields["pressure"])
        return inputs | {"source": inputs.get("source", 0.0) - lost / grid.product(grid.lengths)}

    def is_closed(self, grid: Grid) -> bool:
        """Return whether no pore reaches a boundary, so that none has a determined pressure."""
        return bool(np.isnan(self.first_guess(grid).get("pressure", 0)).all())

    def with_fields(self, change: Callable[[Any], Any]) -> Self:
        """Return the energy with `change` applied to its source and its anisotropy."""
        factors = tuple(map(change, self.anisotropy))
        return replace(self, source=change(np.asarray(self.source)), anisotropy=factors)

    def linear_stencil(self, inputs: Inputs, grid: Grid) -> Stencil:
        """Return the linear law's stencil with its wells, on the points that no boundary fixes."""
        stencil = self.stencil(None, inputs, grid)
        if self.well_term:
            stencil += self.well_term.stencil(None, inputs, grid)
        return stencil.eliminate_dirichlet(grid, "pressure")[0]

    def domain(self, grid: Grid, has_rate: bool) -> Grid:
        """Return the grid of a steady problem, less any cells whose pressure is undetermined."""
        is_general = has_rate or grid.periodic or grid.has_robin
        if is_general:
            self._refuse_variant()
        if list(grid.boundaries) != ["pressure"]:
            raise PcdlError("boundaries must name the one field 'pressure' for Darcy flow")
        faces.check(self.multipliers, grid)
        at_positions("the source", self.source, [grid.x])
        for factor in self.anisotropy:
            at_positions("anisotropy", factor, [grid.x])
        if self.added or (is_general and not self._is_held(grid)):
            return grid  # another term may be what fixes the pressure, which the solver finds out
        if not self._is_held(grid):
            raise PcdlError(
                "boundaries must fix the pressure on a side, or a well must have a pressure, or "
                "the solution is not unique"
            )
        if self.well_term:
            self.well_term.floating(grid)  # which checks the wells' places
        return without_stranded(self, self.well_term, grid)

    def moved(self, grid: Grid) -> Self:
        def placed(well: Well) -> Well:
            if well.column is None or well.row is None:
                return well
            x, y = grid.positions(X)[well.column], grid.positions(Y)[well.row]
            return replace(well, column=None, row=None, x=float(x), y=float(y))

        return replace(self, wells=each(placed, self.wells))

    def first_guess(self, grid: Grid) -> dict[str, Any]:
        is_alone = len(self.parts) == 1 and grid.time is None and grid.anchors("pressure")
        at_rest = pressure_at_rest(self, grid) if is_alone else None
        return {} if at_rest is None else {"pressure": at_rest}

    def scale_exponent(self, grid: Grid) -> int | None:
        # The linear law scales with K if it is driven by pressures alone, or by inflows alone.
        wells = self.wells.values()
        has_own_scale = any(well.well_index or well.hydrostatic for well in wells)
        if self.alphas != LINEAR or self._reads_inputs(grid) or has_own_scale:
            return None
        pressures, inflows = (
            np.hstack([[], *(np.ravel(value) for _, value in grid.conditions("pressure", kind))])
            for kind in (Dirichlet, Flux)
        )
        if not np.ptp([*pressures, *(well.pressure for well in wells if well.rate is None)]):
            return -1
        is_pumped = any(well.rate for well in wells)
        return None if is_pumped or inflows.any() or np.any(self.source) else 0

    def units(self, grid: Grid, scales: Scales, exponent: int) -> dict[str, Unit]:
        k, n = scales.coefficient, exponent
        flux, offset = k * scales.amplitude / scales.length, scales.offsets.get("pressure", 0.0)
        rate = flux * scales.length ** (grid.ndim - 1)
        flows = ["well_rates", "total_flow", *(f"inflow_{side.name}" for side in grid.sides)]
        effective = [f"effective_permeability{end}" for end in ("", "_lower", "_upper")]
        return {
            **dict.fromkeys(FLUXES.values(), Unit(flux, exponent=n + 1)),
            **dict.fromkeys(flows, Unit(rate, exponent=n + 1, on_grid=False)),
            **dict.fromkeys(COEFFICIENTS, Unit(k)),
            **dict.fromkeys(effective, Unit(k, exponent=1)),
            "source": Unit(flux / scales.length),
            "well_pressures": Unit(scales.amplitude, offset, n, on_grid=False),
            "error_bound": Unit(scales.energy(grid.ndim, k) ** 0.5, exponent=n + 0.5),
        }

    def scaled(self, rescaling: Rescaling) -> Self:
        """Return the same law for scaled values, which never forms large offsets or a small K."""
        unit, scales = rescaling.scaling.unit, rescaling.scaling.scales
        k, flux, pressure = scales.coefficient, unit("flux_x").size, unit("well_pressures")
        initial = self.initial_pressure
        return replace(
            self,
            source=self.source / unit("source").size,
            alphas=(self.alphas[0] * k**0.5 * flux, self.alphas[1] * k * flux**2),
            wells=each(lambda x: x.scaled(scales.length, pressure, unit("well_rates")), self.wells),
            initial_pressure=None if initial is None else pressure.nondimensionalise(initial),
            added=self._added.scaled(rescaling).terms,
        )

    def uniform_medium(self, grid: Grid, k: float) -> UniformMedium:
        is_plain = self._is_held(grid) and not (grid.periodic or grid.has_robin)
        if not is_plain or isinstance(self.well_term, LimitedWells):
            return UniformMedium()
        return _UniformMedium(self, grid, wrap(np.full(grid.shape, k)))

    @cached_property
    def _added(self) -> Sum:
        return Sum(tuple(map(as_term, self.added)))

    def _is_held(self, grid: Grid) -> bool:
        return bool(grid.anchors("pressure") or as_term(self.well_term).traits.held)

    def _reads_inputs(self, grid: Grid) -> bool:
        """Return whether a boundary value, or a well's rate or pressure, is an input."""
        controls = (well.control for well in self.wells.values())
        return bool(grid.input_names) or not all(map(is_constant, controls))

    def _refuse_variant(self) -> None:
        if type(self) is not Darcy:
            raise PcdlError(
                f"{type(self).__name__} takes no added term, rate, periodic axis or Robin "
                "condition: use Darcy"
            )


@dataclass(frozen=True, eq=False)
class _UniformMedium(UniformMedium):
    darcy: Darcy
    grid: Grid
    inputs: Inputs

    @cached_property
    def solution(self) -> Float[np.ndarray, "*point"] | None:
        darcy, grid, wells = self.darcy, self.grid, self.darcy.well_term
        if (grid.active is None and not wells) or darcy._reads_inputs(grid):
            return None
        stencil = darcy.linear_stencil(self.inputs, grid)
        load: Field = darcy.load(stencil, self.inputs, grid)
        if wells:
            perforations, index = wells.perforations(self.inputs, grid)
            # Each rate is shared out by the well's index, which is near enough for a start.
            drive = wells.given({}, None) / np.where(wells.has_rate, index.sum(1), 1)
            load += perforations.scatter(index * drive[:, None])
        return stencil.solve(load)

    @cached_property
    def modes(self) -> Float[np.ndarray, "mode *point"] | None:
        """Fields that span the responses to each well."""
        if not self.darcy.well_term:
            return None
        stencil = self.darcy.linear_stencil(self.inputs, self.grid)
        perforations, index = self.darcy.well_term.perforations(self.inputs, self.grid)
        loads = (perforations.scatter(index * x[:, None]) for x in np.eye(len(index)))
        responses = [stencil.solve(load).ravel() for load in loads]
        _, sizes, modes = np.linalg.svd(responses, full_matrices=False)
        return modes[sizes > 1e-6 * sizes[0]].reshape(-1, *self.grid.shape) * self.grid.active_mask


darcy_energy = Darcy()
"""Linear Darcy flow with no source: `Darcy()`."""
