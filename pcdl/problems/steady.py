"""A boundary value problem, whose solution satisfies 0 = rate - dE/du for an energy E.

The residual, the error indicators and the scales all come from differentiating the terms, so a
user's functions are served like built-in ones.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp

from pcdl.arrays.stacks import Inputs, masked, wrap
from pcdl.errors import PcdlError
from pcdl.grid.grid import Field
from pcdl.grid.space import Values
from pcdl.problems import checks, constant_mode, measurement, rescaling
from pcdl.problems.scaling import Scales
from pcdl.problems.system import System, term_arguments
from pcdl.problems.terms import Scalar, Term, Traits, UniformMedium, as_term


@dataclass(frozen=True, eq=False)
class Problem(System):
    """A steady problem, whose solution minimises an energy, or has `0 = rate - dE/du`.

    The unknown fields are the keys of `grid.boundaries`. Methods take one sample: its `values` are
    the unknowns stacked on a last axis, and its `inputs` are K or a dict of fields and scalars.

    Args:
        grid: The points and the boundary conditions.
        energy: A function `energy(fields, inputs, grid)` that returns a number.
        derived: A function with the same arguments that returns a dict of further fields.
        rate: For terms that have no energy, a function with the same arguments that gives a field,
            or a dict of one for each unknown. The equations may then be unsymmetric or indefinite,
            and need no energy at all.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.grid.schedules or self.traits.schedules:
            raise PcdlError("a schedule needs a transient problem, and this one is steady")
        grid = as_term(self.energy).domain(self.grid, self.traits.has_rate)
        vars(self).update(grid=grid, units=replace(self.units, active=grid.active))

    def residual(self, values: Values, inputs: Any) -> Values:
        """Return dE/du less any rate, over each free point's volume. It is zero at the solution."""
        inputs = wrap(inputs)
        pull = jax.grad(constant_mode.penalty, 1)(self, values, inputs)
        outflow = self.outflow(values, constant_mode.without_weights(inputs))
        return jnp.where(self.space.free, outflow + pull, 0)

    def total(self, values: Values, inputs: Any) -> Scalar:
        """Return the training loss: the energy or, with a rate, a preconditioned residual."""
        inputs = wrap(inputs)
        if self.traits.has_rate:
            return squared_residual(self, values, inputs) / 2
        potential = self.potential(values, constant_mode.without_weights(inputs))
        return potential + constant_mode.penalty(self, values, inputs)

    def outputs(self, values: Values, inputs: Any) -> dict[str, Field]:
        """Return the unknown and the derived fields, by name."""
        fields, inputs, grid = term_arguments(self, values, wrap(inputs))
        outputs = {name: fields[name] for name in self.space.names}
        for term in self.terms:
            outputs |= term.outputs(fields, inputs, grid)
        return masked(outputs, self.grid.active, 0)

    def measure(self, examples: Inputs, relative: bool) -> Scales:
        if self.traits.own:
            checks.check_calls(self, examples)
        return measurement.steady_scales(self.reference, examples, relative)

    def _adjusted(self, scales: Scales, examples: Inputs, sizes: Any) -> Scales:
        several = self.traits.own and len(self.space.names) > 1
        if several:
            scales = measurement.corrected(scales, self.reference, examples)
        if sizes is not None:
            scales = scales.resized(sizes, self.space.names)
        if self.traits.own:
            checks.check_values(self.scaled(scales), examples)
        if several or sizes is not None:
            scales = measurement.levelled(scales, self.reference, examples)
        return scales

    def scaled(self, scales: Scales) -> "Problem":
        return rescaling.scaled(self, scales)

    @cached_property
    def traits(self) -> Traits:
        traits = Traits.of_sum(self.terms)
        # A term's stencil has no part for these boundaries.
        plain = not (self.grid.periodic or self.grid.has_robin)
        return traits._replace(quadratic=traits.quadratic and plain)

    @cached_property
    def uniform_medium(self) -> UniformMedium:
        return as_term(self.energy).uniform_medium(self.grid, 1.0)

    @cached_property
    def reference(self) -> "Problem":
        if not isinstance(self.energy, Term):
            return replace(self, weight=1.0)
        energy, grid = self.energy.reference(self.grid)
        return replace(self, grid=grid, energy=energy, weight=1.0)


def squared_residual(problem: System, values: Values, inputs: Inputs) -> Scalar:
    """Return the square of a steady residual, in the norm that is dual to the Laplacian's."""
    residual = problem.residual(values, inputs) * rescaling.field_weights(problem)
    return jnp.vdot(residual, problem.space.solve(residual))
