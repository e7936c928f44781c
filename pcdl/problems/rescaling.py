"""Rewriting a steady problem in dimensionless values."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcdl.arrays.stacks import unwrap, wrap
from pcdl.grid.boundary import Condition, Dirichlet, Flux, Robin, Side
from pcdl.grid.geometry import EXTENTS
from pcdl.grid.grid import Grid
from pcdl.problems.law import Fields, law_of
from pcdl.problems.scaling import Scales, Scaling, Unit
from pcdl.problems.system import System, by_unknown


def scaled_parts(problem: System, scales: Scales) -> dict[str, Any]:
    """Return the attributes of the same problem in these scales."""
    grid, law = problem.grid, problem.law
    exponent = (law.scale_exponent(grid) or 0) if scales.relative else 0
    # A law that can scale itself never forms the user's large offsets and small coefficients.
    energy, law_units = law.dimensionless(grid, scales) or (None, {})
    stiffness = scales.coefficient if energy else scales.stiffness
    units = {name: scales.unit(name, exponent) for name in grid.boundaries}
    units |= {name: Unit(size) for name, size in scales.derived.items()} | law_units
    inputs = {name: (name, law_units[name]) for name in scales.entries if name in law_units}

    def scaled_condition(name: str, side: Side, condition: Any) -> Condition:
        def scaled(value: Any, unit: Unit, label: str = "") -> Any:
            if not isinstance(value, str):
                return unit.nondimensionalise(value)
            inputs[key := f"{name}:{side.name}{label}"] = value, unit._replace(exponent=0)
            return key

        unit = units[name]
        # A flux's work must have the energy's unit.
        flux = stiffness * scales.amplitude / scales.length * (scales.amplitude / unit.size)
        value = scaled(condition.value, Unit(flux) if isinstance(condition, Flux) else unit)
        if not isinstance(condition, Robin):
            return type(condition)(value)
        return Robin(value, scaled(condition.coefficient, Unit(flux / unit.size), ":coefficient"))

    keys = [EXTENTS[axis] for axis in grid.axes]
    extents = {key: np.divide(getattr(grid, key), scales.length) for key in keys}
    scaled_grid = replace(grid.with_conditions(scaled_condition), **extents)
    scaling, size = Scaling(scales, units, inputs), scales.energy(grid.ndim, stiffness)

    def rescaled(function: Any, kind: str = "energy") -> Any:
        return function and _Rescaled(function, kind, grid, scaling, size)

    return {
        "grid": scaled_grid,
        "energy": law_of(energy).with_term(rescaled) if energy else rescaled(problem.energy),
        "derived": rescaled(problem.derived, "derived"),
        "rate": rescaled(problem.rate, "rate"),
        "units": scaling,
        "unscaled": grid,
        "weight": stiffness / scales.stiffness,
    }


@dataclass(frozen=True, eq=False)
class _Rescaled:
    """A user's energy, rate or derived fields, as a function of dimensionless values."""

    function: Callable[..., Any]
    kind: str
    grid: Grid
    scaling: Scaling
    energy_size: float

    def __call__(self, fields: Fields, inputs: Any, scaled_grid: Grid) -> Any:
        physical, unit = self.scaling.physical_inputs(wrap(inputs)), self.scaling.unit
        grid = self.grid.bind(physical)

        def as_probed(name: str, side: Side, own: Condition) -> Condition:
            """A Robin side is held at a value to measure the conductance beside it."""
            given = scaled_grid.boundaries[name][side.name]
            held = isinstance(own, Robin) and isinstance(given, Dirichlet)
            return Dirichlet(unit(name).dimensionalise(given.value)) if held else own

        fields = {name: unit(name).dimensionalise(fields[name]) for name in grid.boundaries}
        grid = grid.with_conditions(as_probed) if grid.has_robin else grid
        result = self.function(fields, unwrap(physical), grid)
        if self.kind == "rate":
            factor = self.scaling.scales.length**grid.ndim / self.energy_size
            return {
                n: x * (factor * unit(n).size) for n, x in by_unknown("rate", result, grid).items()
            }
        if self.kind == "derived":
            return self.scaling.nondimensionalise(result)
        return result / self.energy_size
