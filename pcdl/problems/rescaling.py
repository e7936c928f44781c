"""Rewriting a steady problem in dimensionless values."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from jax import Array
from jaxtyping import Float

from pcdl.arrays.stacks import Inputs
from pcdl.grid.boundary import Condition, Dirichlet, Flux, Robin, Side
from pcdl.grid.geometry import EXTENTS
from pcdl.grid.grid import Field, Grid
from pcdl.grid.schedule import alternatives
from pcdl.problems.scaling import Scales, Scaling, Unit
from pcdl.problems.system import System
from pcdl.problems.terms import Fields, Rate, Scalar, Term, Traits, as_term

S = TypeVar("S", bound=System)


def scaled(problem: S, scales: Scales) -> S:
    """Return the same steady problem in these scales."""
    grid, energy = problem.grid, as_term(problem.energy)
    exponent = scale_exponent(problem) or 0
    # A term that has units of its own never forms the user's large offsets and small coefficients.
    own_units = energy.units(grid, scales, exponent)
    stiffness = scales.coefficient if own_units else scales.stiffness
    units = {
        name: scales.unit(name, exponent if scales.relative else 0) for name in grid.boundaries
    }
    units |= {name: Unit(size) for name, size in scales.derived.items()} | own_units
    inputs = {name: (name, own_units[name]) for name in scales.entries if name in own_units}

    def scaled_condition(name: str, side: Side, condition: Any) -> Condition:
        def scaled_value(value: Any, unit: Unit, label: str = "") -> Any:
            if not isinstance(value, str):
                return unit.nondimensionalise(value)
            key = f"{name}:{side.name}{label}"
            inputs[key] = value, unit._replace(exponent=0)
            return key

        unit = units[name]
        # A flux's work must have the energy's unit.
        flux = stiffness * scales.amplitude / scales.length * (scales.amplitude / unit.size)
        value = scaled_value(condition.value, Unit(flux) if isinstance(condition, Flux) else unit)
        if not isinstance(condition, Robin):
            return type(condition)(value)
        coefficient = scaled_value(condition.coefficient, Unit(flux / unit.size), ":coefficient")
        return Robin(value, coefficient)

    keys = [EXTENTS[axis] for axis in grid.axes]
    extents = {key: np.divide(getattr(grid, key), scales.length) for key in keys}
    scaled_grid = replace(grid.with_conditions(scaled_condition), **extents)
    scaling = Scaling(scales, units, inputs)
    rescaling = Rescaling(grid, scaling, scales.energy(grid.ndim, stiffness))
    return replace(
        problem,
        grid=scaled_grid,
        energy=problem.energy and energy.scaled(rescaling),
        derived=problem.derived and problem.derived_term.scaled(rescaling),
        rate=problem.rate and as_term(problem.rate, Rate).scaled(rescaling),
        units=scaling,
        weight=stiffness / scales.stiffness,
        original=problem,
    )


def shifted(problem: S, relative: bool = True) -> S:
    """Remove the offsets, which need no examples, unless a user's energy would form them again."""
    if problem.original or problem.derived or not problem.traits.coefficients:
        return problem
    relative = relative and scale_exponent(problem) is not None
    return problem.scaled(Scales(relative=relative, offsets=offsets(problem, {})))


def scale_exponent(problem: System) -> int | None:
    """Return n, if scaling K by c scales the unknowns, less their offsets, by c^n."""
    if not problem.traits.quadratic:
        return None
    return as_term(problem.energy).scale_exponent(problem.grid)


def offsets(problem: System, examples: Inputs) -> dict[str, float]:
    """Return the least value that each field is held to, if it is held to any."""
    least = {}
    for name in problem.grid.boundaries:
        found = list(problem.traits.fixed_values)
        for value in (x for given in problem.grid.anchors(name) for x in alternatives(given)):
            if not isinstance(value, str):
                found.append(float(np.min(value)))
            elif value in examples:
                found.append(float(np.mean(examples[value])))
        if found:
            least[name] = min(found)
    return least


def field_weights(problem: System) -> Float[np.ndarray, " field"]:
    """Return the factor on each field's residual: negative where a saddle point is a maximum."""
    weights, names = problem.units.scales.weights, problem.space.names
    signs = np.where(np.isin(names, problem.traits.maximised), -1, 1)
    return signs * np.array([weights.get(name, 1.0) for name in names])


@dataclass(frozen=True, eq=False)
class Rescaling:
    """The change of units of one problem."""

    grid: Grid  # in the user's units
    scaling: Scaling
    energy_size: float

    def converting(self, term: Term) -> Term:
        """Return a term that converts its arguments to the user's units, and its results back."""
        return _Converting(term, self)

    def physical_fields(self, fields: Fields) -> Fields:
        unit = self.scaling.unit
        return {name: unit(name).dimensionalise(fields[name]) for name in self.grid.boundaries}

    def physical(self, fields: Fields, inputs: Inputs, scaled: Grid) -> tuple[Fields, Inputs, Grid]:
        """Return a term's arguments in the user's units."""

        def as_probed(name: str, side: Side, own: Condition) -> Condition:
            """A Robin side is held at a value to measure the conductance beside it."""
            given = scaled.boundaries[name][side.name]
            if isinstance(own, Robin) and isinstance(given, Dirichlet):
                return Dirichlet(self.scaling.unit(name).dimensionalise(given.value))
            return own

        inputs = self.scaling.physical_inputs(inputs)
        grid = self.grid.bind(inputs)
        if grid.has_robin:
            grid = grid.with_conditions(as_probed)
        return self.physical_fields(fields), inputs, grid


@dataclass(frozen=True, eq=False)
class _Converting(Term):
    term: Term
    rescaling: Rescaling

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        return self.term.traits

    def energy(self, *arguments: Any) -> Scalar:
        return self.term.energy(*self.rescaling.physical(*arguments)) / self.rescaling.energy_size

    def rate(self, *arguments: Any) -> dict[str, Field]:
        scaling, ndim = self.rescaling.scaling, self.rescaling.grid.ndim
        factor = scaling.scales.length**ndim / self.rescaling.energy_size
        rates = self.term.rate(*self.rescaling.physical(*arguments))
        return {name: rate * (factor * scaling.unit(name).size) for name, rate in rates.items()}

    def outputs(self, *arguments: Any) -> dict[str, Array]:
        outputs = self.term.outputs(*self.rescaling.physical(*arguments))
        return self.rescaling.scaling.nondimensionalise(outputs)

    def first_guess(self, grid: Grid) -> dict[str, Any]:
        return self.rescaling.scaling.nondimensionalise(self.term.first_guess(self.rescaling.grid))

    def diagnose(self, fields: Fields, grid: Grid, status: Array) -> Array:
        physical = self.rescaling.physical_fields(fields)
        return self.term.diagnose(physical, self.rescaling.grid, status)
