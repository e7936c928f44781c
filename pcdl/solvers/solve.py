"""The front end of the solvers: `solve`, and the batched program behind it."""

import abc
import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from pcdl.arrays.stacks import Inputs, count, each, per_input, take, wrap
from pcdl.backend import devices
from pcdl.backend.batching import vectorise
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.grid.space import Values
from pcdl.problems import constant_mode
from pcdl.problems.cross_terms import check_cross_terms
from pcdl.problems.rescaling import shifted
from pcdl.problems.semidiscrete import Semidiscrete
from pcdl.problems.system import System
from pcdl.problems.terms import Fields
from pcdl.problems.transient import Transient
from pcdl.solvers.integration import MAX_STEPS, integrate
from pcdl.solvers.newton import MAX_ITERATIONS, minimise
from pcdl.solvers.programs import program
from pcdl.solvers.roots import find_root
from pcdl.solvers.status import CONVERGED, SINGULAR, Iterate, Status

STEP_TOLERANCE = 1e-3  # a step's error is of higher order than its estimate, so it is far less
SMALL = 256  # points in a whole stack: so small a linear solve does not repay optimising its code

# Inside `with quiet_failures(True)`, the NaN of a failed solve comes with no warning or error.
quiet_failures = jax.make_user_context(False)


class SelfSolving(System):
    """A problem with a method of solution of its own."""

    @abc.abstractmethod
    def iterate(self, inputs: Inputs, guess: Fields | None, tolerance: Any, limit: Any) -> Iterate:
        """Solve for one input. With no tolerance or limit, use the problem's defaults."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Solution(Mapping[str, Array]):
    """The result of `solve`: a pytree that maps names to fields, as in `solution["pressure"]`.

    Attributes:
        fields: The unknown and the derived fields, by name.
        converged: Whether `error` is within the tolerance.
        error: An estimate of the relative error in the energy norm.
        iterations: The number of multigrid cycles, or of time steps.
        status: Why the solve stopped: "converged", "iteration_limit", "rounding", "not_finite",
            "no_minimum", "blow_up", "singular", "dry", "no_balance" or "inverted". Compare it with
            these names. `status.advice` explains it.
    """

    fields: dict[str, Array]
    converged: Bool[Array, "..."]
    error: Float[Array, "..."]
    iterations: Int[Array, "..."]
    status: Status | None = None

    def __getitem__(self, name: str) -> Array:
        return self.fields[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.fields)

    def __len__(self) -> int:
        return len(self.fields)


def solve(
    problem: System,
    k: Any,
    *,
    guess: Any = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    last_iterate: bool = False,
) -> Solution:
    """Solve a steady problem, or integrate a transient one to its times.

    This is a pure function that works under `jit`, `vmap`, `grad` and `jvp`, in JAX's default
    precision. A steady gradient costs one more linear solve. A solve that has not converged gives
    fields of NaN and, outside a transformation, a warning. Equations that are singular for every
    input given cause an error.

    Args:
        problem: A `Problem` or a `Transient`. The paper's losses are solved as five-point Darcy
            flow.
        k: One input or a stack, in your units: K, or a dict of several inputs.
        guess: Where a steady solve starts: the unknown fields by name, or the only one.
        tolerance: The relative error allowed in each field, in the energy norm. By default the
            solve goes on to rounding, and has converged if it reaches half the digits. In time it
            is each step's error, relative to the most that the field has moved, and is 1e-3 by
            default. A steady problem with a rate measures each field's RMS error against its
            standard deviation.
        max_iterations: The limit on multigrid cycles over all Newton steps, 2,000 by default; or
            on the time steps between two outputs or breaks, 100,000 by default.
        last_iterate: Return the fields that a failed solve ended with, in place of NaN.
    """
    tolerance = checked_tolerance(problem, tolerance)
    concrete = not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(wrap(k)))
    stack, single = problem.checked(k, values=concrete)
    guess = None if guess is None else _checked_guess(problem.reference, guess)
    stack = each(lambda x: jnp.asarray(x, float), stack)
    # Unoptimised code can round one value in two ways, which breaks the derivative of a maximum.
    optimise = not problem.traits.quadratic or count(stack) * math.prod(problem.grid.shape) > SMALL
    solution = program(_in_users_units, problem, stack)(
        stack, guess, tolerance, max_iterations, last_iterate, optimise=optimise
    )
    is_traced = isinstance(solution.converged, jax.core.Tracer)
    if not (is_traced or quiet_failures.value or solution.converged.all()):
        if (solution.status == "singular").all():
            raise PcdlError(solution.status.advice)
        message = (
            f"{(~solution.converged).sum()} of {len(solution.error)} solves did not converge: "
            f"{solution.status.advice} (their error is up to {solution.error.max():.2g})"
        )
        warnings.warn(message, PcdlWarning, stacklevel=2)
    return jax.tree.map(lambda x: x[0], solution) if single else solution


def checked_tolerance(problem: System, tolerance: Any) -> Any:
    if tolerance is None:
        return STEP_TOLERANCE if isinstance(problem, Transient) else None
    is_positive = isinstance(tolerance, Real) and 0 < float(tolerance) < np.inf
    if not (is_positive or isinstance(tolerance, jax.Array)):
        raise PcdlError(f"the tolerance must be a positive number, not {tolerance!r}")
    return tolerance


def solve_batch(
    problem: System, inputs: Inputs, guess: Fields | None, tolerance: Any, max_iterations: Any
) -> Solution:
    """Solve for a batch of inputs, in the problem's own scales."""
    check_cross_terms(problem, take(inputs, 0))

    def one(inputs: Inputs, guess: Fields | None) -> Solution:
        values, error, iterations, cause = _iterate(
            problem, inputs, guess, tolerance, max_iterations
        )
        accepted = jnp.finfo(error.dtype).eps ** 0.5 if tolerance is None else tolerance
        found = code = jnp.where(error <= accepted, CONVERGED, cause).astype(jnp.int32)
        for term in problem.terms:
            fields = problem.space.named(values)
            if problem.time_shape:  # whose terms see the user's units
                fields = problem.units.dimensionalise(fields)
            code = term.diagnose(fields, problem.physical_grid, code)
        error = jnp.where(code == found, error, jnp.inf)
        outputs = problem.outputs(values, inputs)
        return Solution(
            outputs, error <= accepted, error, iterations.astype(jnp.int32), Status(code)
        )

    return vectorise(one)(inputs, guess)


def _iterate(
    problem: System, inputs: Inputs, guess: Fields | None, tolerance: Any, limit: Any
) -> Iterate:
    """Solve for one input, by the method that suits the problem's traits."""
    if isinstance(problem, SelfSolving):
        return problem.iterate(inputs, guess, tolerance, limit)
    if problem.time_shape:
        return integrate(
            Semidiscrete(problem, inputs), tolerance, MAX_STEPS if limit is None else limit
        )
    limit = MAX_ITERATIONS if limit is None else limit
    space, start = problem.space, _start(problem, inputs, guess)
    inputs = constant_mode.with_weights(problem, inputs)
    if problem.traits.has_rate:
        residual = partial(problem.residual, inputs=inputs)
        found = find_root(residual, start, problem.grid, space.free, tolerance, limit)
    else:
        found = minimise(problem, inputs, start, tolerance, limit)
    if not constant_mode.may_be_singular(problem).any():
        return found
    values, unbalanced = constant_mode.centred(problem, found.values, found.error, inputs)
    error = jnp.where(unbalanced, jnp.inf, found.error)
    return Iterate(values, error, found.iterations, jnp.where(unbalanced, SINGULAR, found.cause))


def _start(problem: System, inputs: Inputs, guess: Fields | None) -> Values:
    if guess is None:
        guesses = (term.first_guess(problem.grid) for term in problem.terms)
        guess = {name: np.nan_to_num(x) for fields in guesses for name, x in fields.items()}
    if not guess:
        return problem.space.first_guess(inputs, any_start=problem.traits.convex)
    return problem.space.impose(problem.space.stacked(guess), inputs)


def _checked_guess(problem: System, guess: Any) -> dict[str, Any]:
    if problem.time_shape:
        raise PcdlError("time integration takes no guess: it starts from the initial state")
    names, shape = problem.space.names, problem.grid.shape
    fields = guess if isinstance(guess, Mapping) else {names[0]: guess}
    if any(np.shape(fields.get(name, 0))[-len(shape) :] != shape for name in names):
        raise PcdlError(f"a guess must give {', '.join(names)}, as fields of shape {shape}")
    return {name: fields[name].reshape(-1, *shape) for name in names}


def _in_users_units(problem: System) -> Any:
    problem = shifted(problem.reference)

    def run(stack: Inputs, guess: Any, tolerance: Any, limit: Any, last_iterate: Any) -> Solution:
        inputs, k_scale = problem.units.nondimensionalise_inputs(stack)
        guess = guess and problem.units.nondimensionalise(guess, k_scale)
        solution = solve_batch(problem, inputs, guess, tolerance, limit)
        fields = problem.units.dimensionalise(solution.fields, k_scale)
        factors = jnp.where(solution.converged | last_iterate, 1.0, jnp.nan)  # gradients too
        return replace(solution, fields=each(lambda x: x * per_input(factors, x), fields))

    return devices.jit_anywhere(run)
