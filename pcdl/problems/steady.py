"""A boundary value problem, whose solution satisfies 0 = rate - dE/du for an energy E.

The residual, the error indicators and the scales all come from differentiating those functions, so
a user's are served like built-in ones.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from pcdl.arrays.stacks import Inputs, masked, wrap
from pcdl.errors import PcdlError
from pcdl.grid.boundary import Dirichlet
from pcdl.grid.grid import Field
from pcdl.grid.space import Values
from pcdl.problems import checks, constant_mode, measurement, rescaling, steady_indicators
from pcdl.problems.law import Energy, Fields, Law, Scalar, law_of, no_energy
from pcdl.problems.scaling import Scales
from pcdl.problems.system import Indicators, Iterate, Operator, System
from pcdl.solvers.linear import Linearisation
from pcdl.solvers.newton import minimise
from pcdl.solvers.roots import find_root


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

    energy: Energy | None = no_energy

    def __post_init__(self) -> None:
        if not self.grid.boundaries:
            raise PcdlError(
                "a problem's grid must name the unknown fields, as in "
                'Grid(32, 32, boundaries={"u": {"left": 1.0, "right": 0.0}})'
            )
        if self.energy is no_energy and self.rate is None:
            raise PcdlError("a problem needs an energy, a rate, or both")
        if self.grid.schedules or self.traits.schedules:
            raise PcdlError("a schedule needs a transient problem, and this one is steady")
        if self.rate and self.energy is None:
            vars(self).update(energy=no_energy)
        if self.law is self.energy and self._is_general:
            vars(self).update(energy=self.law.general())
        grid = self.law.unknowns(self.grid)
        vars(self).update(grid=grid, units=replace(self.units, active=grid.active))

    def loss(self, values: Values, inputs: Any) -> Scalar:
        if self.rate:
            return self._squared_residual(values, inputs) / 2
        return self.energy_value(values, inputs := wrap(inputs)) + self._penalty(values, inputs)

    def residual(self, values: Values, inputs: Any) -> Values:
        """Return dE/du less any rate, over each free point's volume. It is zero at the solution."""
        inputs = wrap(inputs)
        total = self.outflow(values, inputs) + jax.grad(self._penalty)(values, inputs)
        return jnp.where(self.space.free, total, 0)

    def outputs(self, values: Values, inputs: Any) -> dict[str, Field]:
        """Return the unknown and the derived fields, by name."""
        fields = self.named(values)
        outputs = {name: fields[name] for name in self.space.names}
        for derive in filter(None, (self.law.derived, self.derived)):
            outputs |= self.call(derive, fields, wrap(inputs))
        return masked(outputs, self.grid.active, 0)

    def preconditioner(self, values: Values, inputs: Inputs) -> Operator:
        """Return multigrid or, on a whole box, the Poisson solve, which compiles far faster."""
        if self.is_box:
            return lambda load: self.space.solve(load) * abs(self.field_weights)
        return Linearisation(self, values, inputs).precondition

    def residual_norm(self, values: Values, inputs: Inputs) -> Scalar:
        """Return the residual's norm dual to the Laplacian's, or the plain one under a penalty."""
        if self.traits.penalised:
            return jnp.linalg.norm(jax.grad(self.loss)(values, inputs))
        return jnp.sqrt(jnp.abs(self._squared_residual(values, inputs)))

    def solve(self, inputs: Inputs, guess: Values | None, tolerance: Any, limit: Any) -> Iterate:
        space = self.space
        if self.rate:
            start = space.first_guess(inputs, False) if guess is None else guess
            equations = partial(self.residual, inputs=inputs), space.impose(start, inputs)
            found = find_root(*equations, self.grid, space.free, tolerance, limit)
        else:
            found = minimise(self, inputs, guess, tolerance, limit)
        return constant_mode.checked(self, found, inputs) if self.may_float.any() else found

    def error_indicators(
        self, values: Values, mean: Fields, variance: Fields, inputs: Inputs
    ) -> Indicators:
        return steady_indicators.indicators(self, values, mean, variance, inputs)

    @property
    def law(self) -> Law:
        return law_of(self.energy)

    @property
    def gradient_weights(self) -> Float[np.ndarray, " field"]:
        return np.ones(len(self.space.names)) if self.rate else self.field_weights

    @property
    def unanchored(self) -> Bool[np.ndarray, " field"]:
        fixed = [any(self.grid.conditions(name, Dirichlet)) for name in self.space.names]
        return np.logical_not(fixed) & self._is_general

    @property
    def may_float(self) -> Bool[np.ndarray, " field"]:
        """The fields that only the equations can hold in place, so that they may be singular."""
        free = [not self.grid.anchors(name) for name in self.space.names]
        return self.unanchored & free & (not self.traits.held)

    @cached_property
    def reference(self) -> "Problem":
        energy, grid = self.law.reference(self.grid) or (self.energy, self.grid)
        return replace(self, grid=grid, energy=energy, weight=1.0)

    def constrain(self, output: Values, inputs: Inputs) -> Values:
        """Add a network's output to the solution for a uniform K, with the Dirichlet values.

        The energy is then minimised along each well's own field in that medium. That sets the
        pressure around the well, and makes the error of its rate a product of two errors.
        """
        start = self.space.lift(inputs) if self._uniform is None else self._uniform[..., None]
        values = start + jnp.where(self.space.free, output, 0)
        if self._modes is None:
            return values
        modes = jnp.asarray(self._modes[..., None], values.dtype)
        residual, hessian = jax.linearize(lambda v: self.residual(v, inputs), values)
        with jax.default_matmul_precision("highest"):
            flat = modes.reshape(len(modes), -1)
            gram = flat @ jax.vmap(hessian)(modes).reshape(flat.shape).T
            return values - jnp.tensordot(jnp.linalg.solve(gram, flat @ residual.ravel()), modes, 1)

    def extra_features(self, inputs: Inputs) -> list[Any]:
        """Return the solution for a uniform K and the mask, given wells or inactive cells."""
        return [] if self._uniform is None else [self._uniform.copy(), 1.0 * self.grid.active_mask]

    def measure(self, examples: Inputs, relative: bool) -> Scales:
        if self.law is self.energy and not (self.derived or self.rate or self.traits.own_term):
            return measurement.steady_scales(self.reference, examples, relative)
        checks.check_calls(self, examples)
        scales = measurement.steady_scales(self.reference, examples, relative)
        checks.check_values(self.scaled(scales), examples)
        return scales

    def scaled(self, scales: Scales) -> "Problem":
        return replace(self, **rescaling.scaled_parts(self, scales), original=self)

    @property
    def _is_general(self) -> bool:
        return bool(self.rate or self.grid.periodic or self.grid.has_robin)

    def _squared_residual(self, values: Values, inputs: Any) -> Scalar:
        residual = self.residual(values, inputs) * self.field_weights
        return jnp.vdot(residual, self.space.solve(residual))

    def _penalty(self, values: Values, inputs: Inputs) -> Any:
        return constant_mode.penalty(self, values, inputs) if self.may_float.any() else 0.0

    @cached_property
    def _uniform(self) -> Float[np.ndarray, "*point"] | None:
        return self.law.uniform_solution(self.grid, 1.0)

    @cached_property
    def _modes(self) -> Float[np.ndarray, "mode *point"] | None:
        return self.law.modes(self.grid)
