"""The front end of the solvers: `solve`, and the batched program behind it."""

import functools
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from pcdl.arrays.stacks import Inputs, each, per_input, wrap
from pcdl.backend.batching import vectorise
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.grid.space import Values
from pcdl.problems.system import System
from pcdl.solvers.newton import MAX_ITERATIONS
from pcdl.solvers.status import CONVERGED, Status

# Inside `with nan_on_failure(True)`, a failed solve gives NaN, which a user's function passes on.
nan_on_failure = jax.make_user_context(False)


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
            "no_minimum", "blow_up", "singular" or "dry". Compare it with these names.
            `status.advice` explains it.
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
    max_iterations: int = MAX_ITERATIONS,
) -> Solution:
    """Solve a steady problem, or integrate a transient one to its times.

    This is a pure function that works under `jit`, `vmap`, `grad` and `jvp`, in JAX's default
    precision. A steady gradient costs one more linear solve. An answer that has not converged
    causes a warning; under a transformation none is possible, so check `converged`. Equations
    that are singular for every input given cause an error.

    Args:
        problem: A `Problem` or a `Transient`. The paper's losses are solved as five-point Darcy
            flow.
        k: One input or a stack, in your units: K, or a dict of several inputs.
        guess: Where a steady solve starts: the unknown fields by name, or the only one.
        tolerance: The relative error allowed in each field, in the energy norm. By default the
            solve goes on to rounding, and has converged if it reaches half the digits. In time it
            is each step's error, relative to the field's change from the start, and is 1e-3 by
            default. A steady problem with a rate measures each field's RMS error against its
            standard deviation.
        max_iterations: The limit on multigrid cycles over all Newton steps, or on time steps.
    """
    check_tolerance(tolerance)
    concrete = not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(wrap(k)))
    stack, single = problem.checked(k, values=concrete)
    system = problem.solver_system
    guess = None if guess is None else _checked_guess(system, guess)
    tolerance = system.default_tolerance if tolerance is None else tolerance
    stack = each(lambda x: jnp.asarray(x, float), stack)
    solution = _compiled(system)(stack, guess, tolerance, max_iterations)
    if nan_on_failure.value:
        factors = jnp.where(solution.converged, 1.0, jnp.nan)
        fields = each(lambda x: x * per_input(factors, x), solution.fields)
        solution = replace(solution, fields=fields)
    elif not isinstance(solution.converged, jax.core.Tracer) and not solution.converged.all():
        if (solution.status == "singular").all():
            raise PcdlError(solution.status.advice)
        message = (
            f"{(~solution.converged).sum()} of {len(solution.error)} solves did not converge: "
            f"{solution.status.advice} (their error is up to {solution.error.max():.2g})"
        )
        warnings.warn(message, PcdlWarning, stacklevel=2)
    return jax.tree.map(lambda x: x[0], solution) if single else solution


def check_tolerance(tolerance: Any) -> None:
    if not (tolerance is None or isinstance(tolerance, jax.Array)) and not (
        isinstance(tolerance, Real) and 0 < tolerance < np.inf  # type: ignore[operator]
    ):
        raise PcdlError(f"the tolerance must be a positive number, not {tolerance!r}")


def solve_batch(
    system: System,
    outputs: Callable[[Values, Inputs], dict[str, Array]],
    inputs: Inputs,
    guess: Mapping[str, Array] | None,
    tolerance: Any,
    max_iterations: Any,
) -> tuple[dict[str, Array], Array, Array, Array]:
    """Return the outputs, errors, iterations and causes for a batch of dimensionless inputs."""

    def one(inputs: Inputs, guess: Mapping[str, Array] | None) -> tuple:
        start = None if guess is None else system.stacked(guess)
        values, *convergence = system.solve(inputs, start, tolerance, max_iterations)
        return outputs(values, inputs), *convergence

    return vectorise(one)(inputs, guess)


def _checked_guess(system: System, guess: Any) -> dict[str, Any]:
    names, shape = system.space.names, system.grid.shape
    fields = guess if isinstance(guess, Mapping) else {names[0]: guess}
    if any(np.shape(fields.get(name, 0))[-len(shape) :] != shape for name in names):
        raise PcdlError(f"a guess must give {', '.join(names)}, as fields of shape {shape}")
    return {name: fields[name].reshape(-1, *shape) for name in names}


@functools.lru_cache(maxsize=16)
def _compiled(system: System) -> Any:
    def run(stack: Inputs, guess: Any, tolerance: Any, max_iterations: Any) -> Solution:
        inputs, k_scale = system.units.nondimensionalise_inputs(stack)
        guess = guess and system.units.nondimensionalise(guess, k_scale)
        fields, error, iterations, cause = solve_batch(
            system, system.outputs, inputs, guess, tolerance, max_iterations
        )
        accepted = jnp.finfo(error.dtype).eps ** 0.5 if tolerance is None else tolerance
        fields = system.units.dimensionalise(fields, k_scale)
        status = Status(jnp.where(error <= accepted, CONVERGED, cause).astype(int))
        return Solution(fields, error <= accepted, error, iterations.astype(int), status)

    return jax.jit(run)
