"""What steady and transient problems share: a grid, and terms that add up to the equations."""

import abc
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pcdl.arrays import resample
from pcdl.arrays.checks import as_inputs, check_coefficients, shapes_in
from pcdl.arrays.stacks import LONE_K, Inputs, fill_inactive, masked, wrap
from pcdl.errors import PcdlError
from pcdl.grid.grid import Grid
from pcdl.grid.resolution import same_domain
from pcdl.grid.robin import exchange_energy
from pcdl.grid.schedule import TIME
from pcdl.grid.space import Space, Values
from pcdl.problems.scaling import Scales, Scaling
from pcdl.problems.terms import (
    Derived,
    Fields,
    Function,
    Rate,
    Scalar,
    Term,
    Traits,
    as_term,
    no_energy,
)


@dataclass(frozen=True, eq=False)
class System(abc.ABC):
    """The equations `residual(values, inputs) = 0`, for the fields named in `grid.boundaries`.

    Its methods take one sample, whose `values` are the unknown fields stacked on a last axis.
    """

    grid: Grid
    energy: Function | None = no_energy  # None in a loaded run whose equations were not imported
    derived: Function | None = None
    _: KW_ONLY
    rate: Function | None = None
    # These three are set by `scaled`.
    units: Scaling = field(default_factory=Scaling)
    weight: float = 1.0  # on the energy, to give it a curvature near the Laplacian's
    original: "System | None" = field(default=None, repr=False)  # in the user's units

    def __post_init__(self) -> None:
        if not self.grid.boundaries:
            raise PcdlError(
                "a problem's grid must name the unknown fields, as in "
                'Grid(32, 32, boundaries={"u": {"left": 1.0, "right": 0.0}})'
            )
        if self.energy is no_energy and self.rate is None:
            raise PcdlError("a problem needs an energy, a rate, or both")
        if self.rate and self.energy is None:
            vars(self).update(energy=no_energy)

    @abc.abstractmethod
    def residual(self, values: Values, inputs: Any) -> Values:
        """Return the residual of the equations, which is zero at the solution."""

    @abc.abstractmethod
    def total(self, values: Values, inputs: Any) -> Scalar:
        """Return the training loss, which the solution minimises."""

    @abc.abstractmethod
    def outputs(self, values: Values, inputs: Any) -> dict[str, Array]:
        """Return the unknown and the derived fields, by name."""

    @abc.abstractmethod
    def measure(self, examples: Inputs, relative: bool) -> Scales:
        """Measure the characteristic sizes from a stack of inputs."""

    @abc.abstractmethod
    def scaled(self, scales: Scales) -> Self:
        """Return the same equations in these scales."""

    def potential(self, values: Values, inputs: Inputs) -> Scalar:
        """Return the energy of one state: that of the terms, and of the flux and Robin sides."""
        fields, inputs, grid = term_arguments(self, values, inputs)

        def outflow(changed: Grid) -> Fields:
            gradient = jax.grad(_energy)(fields, inputs, changed, self.terms)
            supply = _supply(fields, inputs, changed, self.terms)
            return {name: gradient[name] - supply[name] for name in supply}

        boundary = exchange_energy(grid, fields, outflow) - grid.boundary_work(fields)
        return self.weight * (_energy(fields, inputs, grid, self.terms) + boundary)

    def outflow(self, values: Values, inputs: Inputs) -> Values:
        """Return what each point of one state loses: dE/du less the rate, times its volume."""
        gradient = jax.grad(self.potential)(values, inputs)
        if not self.traits.has_rate:
            return gradient
        supply = _supply(*term_arguments(self, values, inputs), self.terms)
        return gradient - self.weight * self.space.stacked(supply)

    def dimensionless(self, examples: Any, *, relative: bool = True, sizes: Any = None) -> Self:
        """Return this problem with lengths, K and unknowns near 1, measured from `examples`.

        Build models on the result, and one recipe trains in any units. Objectives and surrogates
        convert for themselves, so they take and give your units. Only the problem's own methods,
        and a bare model, see dimensionless values. Faults in your functions are explained here.

        Args:
            examples: A stack of inputs. With several inputs, give a hundred or more.
            relative: Divide each K by its own geometric mean, if the equation has that symmetry.
                One model then serves K of any magnitude.
            sizes: The typical range of any unknown or derived fields, by name, in place of the
                measured one. They are for K as you give it, so they turn `relative` off.
        """
        if self.original:
            raise PcdlError("this problem is dimensionless already")
        examples = masked(self.checked(examples)[0], self.grid.active, 1)
        scales = self.measure(examples, relative and not sizes)
        return self.scaled(self._adjusted(scales, examples, sizes))

    def _adjusted(self, scales: Scales, examples: Inputs, sizes: Any) -> Scales:
        """Return the scales that a new model trains in, given the measured ones and a user's."""
        if sizes is None:
            return scales
        return replace(scales.resized(sizes, self.space.names), weights={})

    def on(self, grid: Grid) -> Self:
        """Return the same problem, in the same scales, on another resolution of its domain."""
        own: Any = self.original or self
        energy = own.energy.moved(own.grid) if isinstance(own.energy, Term) else own.energy
        moved = replace(own, grid=same_domain(own.grid, grid), energy=energy)
        return moved.scaled(self.units.scales) if self.original else moved

    def checked(
        self, given: Any, values: bool = True, shapes: Any = None, resampled: bool = False
    ) -> tuple[Inputs, bool]:
        """Return a user's inputs as a checked stack by name, and whether they were a single one.

        Unless `shapes` are given, a problem with no measured scales accepts inputs of any name.
        """
        grid = self.grid
        shapes = shapes or (self.input_shapes if self.original else shapes_in(given, grid.shape))
        stack, single = as_inputs(given, shapes, values, grid.active)
        if resampled and LONE_K in stack:
            stack = wrap(resample.resample(stack[LONE_K], grid.shape, grid.centring))
        for name, array in stack.items():
            resample.check_shape(array.shape[1:], shapes[name])
            if values and name in self.traits.coefficients:
                check_coefficients(fill_inactive(array, grid.active, 1), name)
        if values:
            for term in self.terms:
                term.check_inputs(stack, grid)
        return stack, single

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        given = as_term(self.energy), as_term(self.rate, Rate), self.derived_term
        return tuple(part for term in given for part in term.parts)

    @property
    def derived_term(self) -> Term:
        return as_term(self.derived, lambda function: Derived(function, as_term(self.energy)))

    @cached_property
    def traits(self) -> Traits:
        return Traits.of_sum(self.terms)

    @cached_property
    def space(self) -> Space:
        if not self.traits.penalised:
            return Space(self.grid)
        return Space(replace(self.grid, boundaries={name: {} for name in self.grid.boundaries}))

    @cached_property
    def reference(self) -> Self:
        """The problem that solvers and bounds refer to."""
        return self

    @property
    def physical_grid(self) -> Grid:
        return (self.original or self).grid

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        """The arrays, such as the times, that label the outputs' axes."""
        return {}

    @property
    def time_shape(self) -> tuple[int, ...]:
        """The axes of `values` that come before those of the grid."""
        return ()

    @property
    def values_shape(self) -> tuple[int, ...]:
        return (*self.time_shape, *self.space.free.shape)

    @property
    def input_shapes(self) -> dict[str, tuple[int, ...]]:
        entries = self.units.scales.entries
        shapes = {name: self.grid.shape if x.is_field else () for name, x in entries.items()}
        return shapes or wrap(self.grid.shape)

    @cached_property
    def output_shapes(self) -> dict[str, tuple[int, ...]]:
        example = self.units.typical_inputs(self.input_shapes)
        outputs = jax.eval_shape(self.outputs, np.zeros(self.values_shape), example)
        return {name: outputs[name].shape for name in (*self.space.names, *outputs)}


def term_arguments(problem: System, values: Values, inputs: Inputs) -> tuple[Fields, Inputs, Grid]:
    """Return the fields, the inputs and the grid that the terms take for one state."""
    inputs = masked(inputs, problem.grid.active, 1)
    timeless = {name: x for name, x in inputs.items() if name != TIME}
    return problem.space.named(values), timeless, problem.grid.bind(inputs)


def _energy(fields: Fields, inputs: Inputs, grid: Grid, terms: tuple[Term, ...]) -> Scalar:
    # GPUs default to a shorter mantissa in matrix products, which a user's energy may hold.
    with jax.default_matmul_precision("highest"):
        return sum((term.energy(fields, inputs, grid) for term in terms), jnp.zeros(()))


def _supply(fields: Fields, inputs: Inputs, grid: Grid, terms: tuple[Term, ...]) -> Fields:
    """Return what the terms' rates give each point: their sum, times its volume."""
    with jax.default_matmul_precision("highest"):
        rates = [term.rate(fields, inputs, grid) for term in terms]
    return {name: sum(x.get(name, 0) for x in rates) * grid.volumes() for name in grid.boundaries}
