"""A system's equations linearised about some values, with a multigrid preconditioner."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from pcdl.arrays.stacks import Inputs
from pcdl.backend.fusion import summed, zero_like_batch
from pcdl.grid.boundary import ENDS, Dirichlet
from pcdl.grid.geometry import oriented, padded, sliced
from pcdl.grid.grid import Grid
from pcdl.grid.space import Operator, Values
from pcdl.grid.stencil import Stencil, reciprocal
from pcdl.problems.rescaling import field_weights
from pcdl.problems.system import System, term_arguments
from pcdl.problems.terms import Scalar, Traits
from pcdl.solvers import error_estimate, status
from pcdl.solvers.conjugate_gradients import conjugate_gradients
from pcdl.solvers.gmres import gmres, or_one
from pcdl.solvers.multigrid import Multigrid
from pcdl.solvers.probing import probe_stencils
from pcdl.solvers.status import Iterate

ByField = Float[Array, " field"]

MAX_STALLS = 3  # rounds that fail to halve the error
RATE_ITERATIONS = 2  # of GMRES, for each that conjugate gradients would take
WELL_DECAY = 0.7  # of the diagonal term on each multigrid level: a well reaches a larger cell less


class BlockMultigrid:
    """A block-diagonal preconditioner: one V-cycle on each field's stencil."""

    def __init__(self, grid: Grid, stencils: Sequence[Stencil], traits: Traits) -> None:
        self.grid = grid
        anisotropy = traits.anisotropy or (1.0, 1.0, 1.0)
        self.strengths = {a: anisotropy[-1 - a] / grid.spacing(a) ** 2 for a in grid.axes}
        pairs = zip(grid.boundaries, stencils, strict=True)
        self.cycles = [
            (Multigrid(free, self.strengths, WELL_DECAY if traits.wells else 1.0), box)
            for free, box in (stencil.eliminate_dirichlet(grid, name) for name, stencil in pairs)
        ]

    def __call__(self, load: Values) -> Values:
        return self.by_field(Multigrid.__call__, load)

    def error_energies(self, residual: Values, rough: Any) -> ByField:
        """Estimate each field's squared error in the energy norm, perhaps only `rough`ly."""
        energies = []
        for (cycle, box), field in zip(self.cycles, jnp.unstack(residual, axis=-1), strict=True):
            smooth = error_estimate.is_smooth(cycle.stencil, self.strengths) | rough
            energies.append(error_estimate.error_energy(cycle.stencil, field[box], smooth))
        return jnp.stack(energies)

    def diagonal(self, like: Values) -> Values:
        return self.by_field(lambda cycle, _: cycle.stencil.diagonal(), like)

    def by_field(self, operator: Callable[[Multigrid, Array], Array], values: Values) -> Values:
        parts = []
        for i, (cycle, box) in enumerate(self.cycles):
            widths = [(s.start, n - s.stop) for s, n in zip(box, self.grid.shape, strict=True)]
            parts.append(jnp.pad(operator(cycle, values[(*box, i)]), widths))
        return jnp.stack(parts, -1)


class Linearisation:
    """The Hessian of a steady system at `values`, with its preconditioner and its norm.

    Squared norms are taken in a `unit`, so that none underflows whatever the user's units are.
    """

    def __init__(self, system: System, values: Values, inputs: Inputs) -> None:
        self.system, self.grid, traits = system, system.grid.bind(inputs), system.traits
        self._is_stencil = traits.quadratic and traits.exact_stencil
        if not self._is_stencil:
            gradient = system.outflow if traits.has_rate else jax.grad(system.total)
            self._jvp = jax.linearize(lambda v: gradient(v, inputs), values)[1]
        if _has_stencil(system):
            arguments = term_arguments(system, values, inputs)
            first, *others = (term.stencil(*arguments) for term in system.terms)
            self.stencils = [sum(others, first)]
        else:
            self.stencils = probe_stencils(self.grid, self._jvp, values.dtype, not traits.has_rate)
        self.precondition = BlockMultigrid(self.grid, self.stencils, traits)
        self.diagonal = self.precondition.diagonal(values)

    def hessian(self, direction: Values) -> Values:
        if self._is_stencil:  # a third of the cost of differentiating
            return self._apply_stencils(direction)
        product = jnp.where(self.system.space.free, self._jvp(direction), 0)
        if self.system.traits.convex:
            return product
        # A power of a gradient has no second derivative where the field is flat.
        return jnp.where(jnp.isfinite(product), product, self._apply_stencils(direction))

    def solve(
        self,
        residual: Operator,
        start: Values,
        sizes: Callable[[Values, Scalar], ByField],
        tolerance: Any,
        max_iterations: Any,
    ) -> Iterate:
        """Solve linear equations with this Hessian, restarting until the true residual is small."""
        eps = jnp.finfo(start.dtype).eps

        def check_and_improve(state: tuple) -> tuple:
            (values, before, count, _), estimate, safety, stalls, _ = state
            load = residual(values)
            unit = self.unit(load)
            load, size = load / unit, sizes(values, unit)
            error = self.relative_error(load, (estimate / unit) ** 2, size, count == 0)
            slow = ~(error < before / 2) & (count > 0)
            safety, stalls = safety * jnp.where(slow, 1e3, 1), stalls + slow
            going = (error > tolerance) & (count < max_iterations) & (stalls < MAX_STALLS)
            reduction = jnp.where(count > 0, (tolerance / error) ** 2 / 4, jnp.inf)

            def target(energy: Scalar) -> Scalar:
                # Dirichlet values drive the energy down from the start's, and sources drive it up.
                wanted = jnp.minimum(tolerance**2 * abs(size.min() - energy), reduction * energy)
                return jnp.maximum(wanted / safety, 100 * eps**2 * energy)

            limit = going * (max_iterations - count)
            step = conjugate_gradients(self.hessian, self.precondition, load, limit, target)
            cause = failure_cause(error, count >= max_iterations).astype(error.dtype)
            values = jnp.where(going, values - unit * step.solution, values)
            found = Iterate(values, error, count + step.iterations, cause)
            return found, unit * step.error**0.5, safety, stalls, going

        zero = zero_like_batch(self.diagonal)
        state = Iterate(zero + start, zero, zero, zero), zero, zero + 1, zero, zero == 0
        return lax.while_loop(lambda state: state[-1], check_and_improve, state)[0]

    def unit(self, residual: Values) -> Scalar:
        """Return a rough size of the error that leaves `residual`, in the energy norm."""
        return or_one((jnp.abs(residual) * jnp.sqrt(reciprocal(self.diagonal))).max())

    def relative_error(
        self, residual: Values, estimate: Scalar, sizes: ByField, first: Any = False
    ) -> Scalar:
        """Return the largest error of any field, or the solver's own `estimate` if it is larger.

        Before the `first` iteration there is no estimate, and any residual at all is too large.
        """
        errors = jnp.append(self.precondition.error_energies(residual, first), estimate)
        sizes = jnp.where(first, 0, sizes)
        return jnp.sqrt(jnp.where(errors == 0, 0, errors / jnp.append(sizes, sizes.sum())).max())

    def energies(self, values: Values, unit: Scalar, grid: Grid | None = None) -> ByField:
        """Return the square of each field in the energy norm of its stencil's edges."""
        grid = grid or self.grid

        def energy(u: Array, name: str, stencil: Stencil) -> Scalar:
            total = 0 * u
            for axis, edges in stencil.edges.items():
                steps = grid.edge_gradient(u, axis, name) * oriented(grid.distances(axis), axis)
                squares = edges * (steps / unit) * (steps / unit)
                squares = padded(squares, axis, *[int(grid.ends_on_nodes(axis))] * 2)
                first = sliced(squares, axis, 0, 1) * grid.on_side(ENDS[axis][0])
                total += sliced(squares, axis, 1, None) + first
            return summed(total)

        fields = zip(self.system.space.named(values).items(), self.stencils, strict=True)
        return jnp.stack([energy(u, name, stencil) for (name, u), stencil in fields])

    def offset_energies(self, change: Values) -> ByField:
        """Return the energy of each field's mean `change`, if no boundary fixes that field."""
        space = self.system.space
        floating = [not any(self.grid.conditions(name, Dirichlet)) for name in space.names]
        means = space.sums(change) / space.sums(space.free).clip(min=1)
        offsets = [space.free * mask * means for mask in np.diag(floating) if mask.any()]
        return sum((space.sums(x * self.hessian(x)).clip(min=0) for x in offsets), 0 * means)

    def rounding_energies(self, magnitudes: Values) -> ByField:
        """Return the energy below which a field is flat, to half the digits of `magnitudes`."""
        signs = np.random.default_rng(0).choice([-1, 1], magnitudes.shape) * self.system.space.free
        noise = self.hessian(signs.astype(magnitudes.dtype) * magnitudes)
        energies = self.system.space.sums(noise * reciprocal(self.diagonal) * noise)
        return jnp.finfo(noise.dtype).eps * energies

    def _apply_stencils(self, values: Values) -> Values:
        return self.precondition.by_field(lambda cycle, x: cycle.stencil.apply(x), values)


def _has_stencil(system: System) -> bool:
    """Return whether the terms' own stencils have all the boundaries, and are not singular."""
    grid, traits = system.grid, system.traits
    is_held = grid.anchors(system.space.names[0]) or traits.held
    return bool(traits.coefficients and is_held) and not (traits.has_rate or grid.has_robin)


def is_box(system: System) -> bool:
    """Return whether all cells are active and there are no wells, as the Poisson solve assumes."""
    return system.grid.active is None and not system.traits.wells


def failure_cause(error: Scalar, exhausted: Array) -> Array:
    """Return the status of a solve that stops with this error, if it is above the tolerance."""
    stopped = jnp.where(exhausted, status.ITERATION_LIMIT, status.ROUNDING)
    return jnp.where(jnp.isnan(error), status.NOT_FINITE, stopped)


def solve_hessian(
    system: System,
    values: Values,
    inputs: Inputs,
    load: Values,
    max_iterations: int,
    rtol: float = 0.0,
) -> Values:
    """Apply the inverse of the residual's Jacobian at `values` to `load`, approximately."""
    hessian = jax.linearize(lambda v: system.residual(v, inputs), values)[1]

    def poisson(load: Values) -> Values:
        return system.space.solve(load) * abs(field_weights(system))

    # On a whole box the Poisson solve serves, and compiles far faster than multigrid.
    precondition = poisson if is_box(system) else Linearisation(system, values, inputs).precondition
    if system.traits.has_rate:
        limit = RATE_ITERATIONS * max_iterations
        return gmres(lambda x: precondition(hessian(x)), precondition(load), limit, limit, rtol)[0]
    found = conjugate_gradients(hessian, precondition, load, max_iterations, lambda x: rtol**2 * x)
    return found.solution
