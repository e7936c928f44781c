"""Checks of a user's functions, which explain their faults before training meets them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pcdl.arrays.stacks import LONE_K, Inputs, cast, take, unwrap
from pcdl.errors import PcdlError, reporting_errors
from pcdl.problems.cross_terms import check_cross_terms
from pcdl.problems.system import System
from pcdl.problems.terms import by_unknown

MAX_OFFSET = 1e4  # over a field's size: float32 then keeps three digits of its variation


def check_calls(problem: System, examples: Inputs) -> None:
    """Check that the energy and the derived fields can be traced, and have the right shapes."""
    inputs = take(cast(examples, np.float32), 0)
    grid, fields = problem.grid.bind(inputs), problem.space.named(jnp.zeros(problem.values_shape))

    def traced(function: Any) -> Any:
        return jax.eval_shape(
            lambda f, x: function(f, unwrap(x), problem.grid.bind(x)), fields, inputs
        )

    with reporting_errors("the energy", _usage(problem, inputs)):
        result = traced(problem.energy)
    if getattr(result, "shape", None) != () or not jnp.issubdtype(result.dtype, jnp.floating):
        found = f"{result.dtype} of shape {result.shape}" if hasattr(result, "shape") else result
        raise PcdlError(
            f"the energy must return one real number, but returned {found}: "
            "return grid.integrate(density)"
        )
    if problem.rate:
        with reporting_errors("the rate", _usage(problem, inputs)):
            traced(lambda *arguments: by_unknown("rate", problem.rate(*arguments), grid))
    advice = _usage(problem, inputs) + ". It returns a dict of further fields"
    with reporting_errors("physics.derived", advice):
        shapes = {n: x.shape for n, x in traced(problem.derived).items()} if problem.derived else {}
    for name, shape in shapes.items():
        if name in fields:
            raise PcdlError(f"physics.derived gives {name}, which is an unknown: rename it")
        if not str(name).isidentifier() or shape != grid.shape:
            raise PcdlError(
                f"physics.derived must give arrays of shape {grid.shape}, named like "
                f"variables, but {name!r} has shape {shape}. A gradient has several "
                "corners at each point: take .mean(0)"
            )
    with reporting_errors("differentiating the energy"):
        check_cross_terms(problem, inputs)


def check_values(problem: System, examples: Inputs) -> None:
    """Check that the energy of a dimensionless problem is finite, and depends on every field."""
    what = "rate" if problem.rate else "energy"
    space, inputs = problem.space, take(problem.units.nondimensionalise_inputs(examples)[0], 0)

    @jax.jit
    def evaluate(nudge: np.ndarray, inputs: Inputs) -> Any:
        return jax.value_and_grad(problem.total)(space.lift(inputs) + nudge, inputs)

    noise = np.random.default_rng(0).normal(size=space.free.shape) * space.free
    for size in (0, 0.01):
        with reporting_errors(f"differentiating the {what}"):
            value, gradient = jax.device_get(evaluate(size * noise, inputs))
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            raise PcdlError(
                f"the {'gradient of the ' if np.isfinite(value) else ''}{what} is NaN or infinite "
                "near the start of training, where fields may be flat, zero or negative. Look for "
                "a log, root, norm or division, and guard it, as in jnp.sqrt(x**2 + 1e-8)"
            )
    for name, field in problem.space.named(gradient).items():
        if not field.any():
            raise PcdlError(f"the {what} does not depend on {name}: use it, or drop the field")
        unit = problem.units.unit(name)
        if abs(unit.offset) > MAX_OFFSET * unit.size and value.dtype == np.float32:
            raise PcdlError(
                f"{name} varies by about {unit.size:.3g} around {unit.offset:.3g}, which your own "
                "functions cannot resolve in float32: solve for its excess over that"
            )


def _usage(problem: System, inputs: Inputs) -> str:
    several = f" and k has {', '.join(inputs)}" if LONE_K not in inputs else ""
    return (
        f". It is called as f(fields, k, grid), where fields has {', '.join(problem.space.names)}"
        f"{several}; each field is a JAX array of shape {problem.grid.shape}, so use jax.numpy, "
        "and jnp.where in place of `if`"
    )
