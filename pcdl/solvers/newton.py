"""The minimum of any energy: Newton's method around multigrid, with implicit gradients.

For a quadratic energy a further round refines the last, from its true residual.
"""

import functools
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from pcdl.arrays.resample import check_shape
from pcdl.arrays.stacks import Inputs, each, take
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.physics.problem import Problem
from pcdl.physics.space import Values
from pcdl.solvers.linear import Linearised, Scalar, conjugate_gradients

MOST_ITERATIONS = 2000
MOST_ROUNDS = 100
PATIENCE = 3  # rounds that fail to halve the error, for a quadratic energy
FORCING = 1e-3  # of a Newton step's energy, that its linear solve may leave
HALVINGS = 60


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Solution(Mapping[str, Array]):
    """A pytree, and a mapping of its fields: `solution["pressure"]`.

    Attributes:
        fields: The unknown and the derived fields, by name.
        converged: Whether `error` is within the tolerance.
        error: An estimate of the relative error in the energy norm.
        iterations: The number of multigrid cycles.
    """

    fields: dict[str, Array]
    converged: Bool[Array, "..."]
    error: Float[Array, "..."]
    iterations: Int[Array, "..."]

    def __getitem__(self, name: str) -> Array:
        return self.fields[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.fields)

    def __len__(self) -> int:
        return len(self.fields)


class Minimum(NamedTuple):
    values: Values
    error: Scalar
    iterations: Scalar


def solve(
    problem: Problem,
    k: Any,
    *,
    guess: Any = None,
    tolerance: float | None = None,
    max_iterations: int = MOST_ITERATIONS,
) -> Solution:
    """The minimum of the problem's energy. It works under `jit`, `vmap`, `grad` and `jvp`.

    A gradient costs one more linear solve. An answer that has not converged causes a warning; under
    a transformation none is possible, so check `converged`. The precision is JAX's default one.

    Args:
        problem: For one of the paper's losses, the five-point energy is solved instead.
        k: One input or a stack, in your units: K, or a dict of several.
        guess: Where to start, such as a prediction: the unknown fields by name, or the only one.
        tolerance: On the relative error in the energy norm. By default it goes on to rounding, and
            has converged if it reaches half the digits.
        max_iterations: Of multigrid, over all of Newton's steps.
    """
    check_tolerance(tolerance)
    stack, single = problem.checked(k, values=False)
    if not isinstance(stack, dict):
        check_shape(stack.shape[1:], problem.grid.shape)
    if concrete := not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(stack)):
        problem.checked(k)
    guess = None if guess is None else stacked_guess(problem.natural, guess)
    stack = each(lambda x: jnp.asarray(x, float), stack)
    solution = _compiled(problem.natural)(stack, guess, tolerance, max_iterations)
    concrete &= not isinstance(solution.converged, jax.core.Tracer)
    if concrete and not solution.converged.all():
        message = (
            f"{(~solution.converged).sum()} of {len(solution.error)} solves did not converge: "
            f"their error is up to {solution.error.max():.2g}. Raise max_iterations or the "
            "tolerance, or use jax.enable_x64"
        )
        warnings.warn(message, PcdlWarning, stacklevel=2)
    return jax.tree.map(lambda x: x[0], solution) if single else solution


def check_tolerance(tolerance: Any) -> None:
    if not (tolerance is None or isinstance(tolerance, jax.Array)) and not (
        isinstance(tolerance, Real) and 0 < tolerance < np.inf  # type: ignore[operator]
    ):
        raise PcdlError(f"the tolerance must be a positive number, not {tolerance!r}")


def stacked_guess(problem: Problem, guess: Any) -> dict[str, Any]:
    names, shape = problem.space.names, problem.grid.shape
    fields = guess if isinstance(guess, Mapping) else {names[0]: guess}
    if any(np.shape(fields.get(name, 0))[-len(shape) :] != shape for name in names):
        raise PcdlError(f"a guess must give {', '.join(names)}, as fields of shape {shape}")
    return {name: fields[name].reshape(-1, *shape) for name in names}


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def minimum(problem: Problem, inputs: Inputs, start: Values | None, aim: Any, most: Any) -> Minimum:
    """For one dimensionless input. With no `aim`, to rounding."""
    start = problem.start(inputs) if start is None else problem.space.impose(start, inputs)
    return _descend(problem, inputs, start, _aim(problem, aim, start.dtype), most)


@minimum.defjvp
def _implicitly(problem: Problem, primals: tuple, tangents: tuple) -> tuple[Minimum, Minimum]:
    """The residual stays zero as the inputs move, so the minimum moves by one linear solve."""
    (inputs, _, aim, most), space = primals, problem.space
    found = minimum(problem, *primals)
    share = _aim(problem, aim, found.values.dtype) ** 2

    def imposed(inputs: Inputs) -> tuple[Values, Values]:
        values = space.impose(found.values, inputs)
        return values, problem.residual(values, inputs)

    def hessian(direction: Values) -> Values:
        direction = jnp.where(space.free, direction, 0)
        return jax.jvp(lambda v: problem.residual(v, inputs), (found.values,), (direction,))[1]

    def solved(_: Any, load: Values) -> Values:
        system = Linearised(problem, *lax.stop_gradient((found.values, inputs))).prepared()
        operators, load = (system.hessian, system.precondition), jnp.where(space.free, load, 0)
        return conjugate_gradients(*operators, load, most, lambda gained: share * gained).solution

    _, (on_sides, load) = jax.jvp(imposed, (inputs,), (tangents[0],))
    moved = on_sides - lax.custom_linear_solve(hessian, load, solved, symmetric=True)
    return found, Minimum(moved, *map(jnp.zeros_like, found[1:]))


def _aim(problem: Problem, aim: Any, dtype: Any) -> Any:
    return 4 * max(problem.grid.shape) * jnp.finfo(dtype).eps if aim is None else aim


@functools.lru_cache(maxsize=16)
def _compiled(problem: Problem) -> Any:
    def run(stack: Inputs, guess: Any, tolerance: Any, most: Any) -> Solution:
        inputs, level = problem.units.enter(stack)
        start = guess and problem.stacked(problem.units.express(guess, level))

        def one(inputs: Inputs, start: Values | None) -> tuple[dict[str, Array], Scalar, Scalar]:
            found = minimum(problem, inputs, start, tolerance, most)
            return problem.outputs(found.values, inputs), *found[1:]

        if len(level) == 1:  # a batch of one would pay for masking its loops
            results = one(take(inputs, 0), None if start is None else start[0])
            fields, error, iterations = jax.tree.map(lambda x: x[None], results)
        else:
            fields, error, iterations = jax.vmap(one)(inputs, start)
        accepted = jnp.finfo(error.dtype).eps ** 0.5 if tolerance is None else tolerance
        fields = problem.units.leave(fields, level)
        return Solution(fields, error <= accepted, error, iterations.astype(int))

    return jax.jit(run)


def _descend(problem: Problem, inputs: Inputs, start: Values, aim: Any, most: Any) -> Minimum:
    quadratic, eps = problem.law.quadratic, jnp.finfo(start.dtype).eps
    # It is hoisted out of the loop where it is constant.
    constant = Linearised(problem, start, inputs).prepared() if quadratic else None

    def advance(state: tuple) -> tuple:
        (values, before, count), residual, size, doubt, rounds, stalls = state
        system = constant or Linearised(problem, values, inputs).prepared()

        def enough(gained: Scalar) -> Scalar:
            # Pressures drive the energy down from the start's, and sources drive it up.
            wanted = aim**2 * jnp.abs(size - gained) / doubt
            return jnp.maximum(wanted, (100 * eps**2 if quadratic else FORCING) * gained)

        step = conjugate_gradients(
            system.hessian, system.precondition, residual, most - count, enough
        )
        length = (
            1.0 if quadratic else _step_length(problem, inputs, values, step.solution, residual)
        )
        values = values - length * step.solution
        residual, size = problem.residual(values, inputs), system.size(values)
        routed = system.routing_energy(residual)
        # A flat answer has no energy, so its error is measured against its own rounding.
        edges = (e.sum() for n in system.networks for e in n.edges.values())
        flat = 0.0 if quadratic else 2 * eps * sum(edges) * jnp.mean(values**2)
        left = jnp.maximum(routed, step.left)
        error = jnp.where(left == 0, 0, jnp.sqrt(left / (size + flat)))
        stalled = (
            ~(error < before / 2)
            if quadratic
            else (length == 0) | ((error < eps**0.5) & ~(error < before / 2))
        )
        doubt = jnp.clip(2 * routed / step.left, doubt, 1 / eps) if quadratic else doubt
        found = Minimum(values, error.astype(start.dtype), count + step.iterations)
        return found, residual, size, jnp.nan_to_num(doubt, nan=1.0), rounds + 1, stalls + stalled

    def going(state: tuple) -> Array:
        found, *_, rounds, stalls = state
        return (
            (found.error > aim)
            & (found.iterations < most)
            & (rounds < MOST_ROUNDS)
            & (stalls < PATIENCE)
        )

    residual = constant.residual if constant else problem.residual(start, inputs)
    zero = 0 * jnp.nan_to_num(residual.ravel()[0])
    size = zero + (constant.size(start) if constant else 0)
    state = Minimum(zero + start, zero + jnp.inf, zero), residual, size, zero + 1, zero, zero
    return lax.while_loop(going, advance, state)[0]


def _step_length(
    problem: Problem, inputs: Inputs, values: Values, step: Values, residual: Values
) -> Scalar:
    """The first of 1, 1/2, ... that lowers the energy, or its slope where rounding hides that."""
    energy, slope = problem.total(values, inputs), jnp.vdot(residual, step)
    rounding = 100 * jnp.finfo(values.dtype).eps * jnp.abs(energy)

    def halve(state: tuple) -> tuple:
        length = state[0] / 2
        lower, rise = jax.jvp(
            lambda v: problem.total(v, inputs), (values - length * step,), (-step,)
        )
        hidden = (lower <= energy + rounding) & (jnp.abs(rise) <= slope / 2)
        return length, (lower < energy - 1e-2 * length * slope) | hidden

    start = jnp.asarray(2.0, values.dtype), jnp.array(False)
    length, found = lax.while_loop(lambda s: ~s[1] & (s[0] > 0.5**HALVINGS), halve, start)
    return length * found
