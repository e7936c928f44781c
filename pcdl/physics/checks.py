"""Trying a user's energy once, so that its faults are explained before training meets them."""

import jax
import jax.numpy as jnp
import numpy as np

from pcdl.errors import PcdlError, reporting_errors
from pcdl.physics.problem import Coefficient, Problem


def check_energy(problem: Problem, k: Coefficient) -> None:
    space, grid, energy = problem.space, problem.grid, problem.function
    assert energy is not None
    start = jnp.asarray(space.lift, jnp.float32)
    usage = (
        f". It is called as f(fields, k, grid), where fields has {', '.join(space.names)}; each "
        f"is a JAX array of shape {grid.shape}, so use jax.numpy, and jnp.where in place of `if`"
    )
    with reporting_errors("the energy", usage):
        result = jax.eval_shape(lambda v: energy(problem.named(v), k, grid), start)
    if getattr(result, "shape", None) != () or not jnp.issubdtype(result.dtype, jnp.floating):
        found = f"{result.dtype} of shape {result.shape}" if hasattr(result, "shape") else result
        raise PcdlError(
            f"the energy must return one real number, but returned {found}: "
            "return grid.integrate(density)"
        )
    _check_derived(problem, start, k, usage)

    nudged = start + 0.01 * np.random.default_rng(0).normal(size=start.shape) * space.free
    evaluate = jax.jit(jax.value_and_grad(problem.energy))
    for values in (start, nudged):
        with reporting_errors("differentiating the energy", usage):
            value, gradient = evaluate(values, k)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            raise PcdlError(
                f"the {'gradient of the ' if np.isfinite(value) else ''}energy is NaN or infinite "
                "near the start of training, where fields may be flat, zero or negative. Look for "
                "a log, root, norm or division, and guard it, as in jnp.sqrt(x**2 + 1e-8)"
            )
    for name, used in zip(space.names, np.any(gradient, (0, 1)), strict=True):
        if not used:
            raise PcdlError(f"the energy does not depend on {name}: use it, or drop the field")


def _check_derived(problem: Problem, values: jax.Array, k: Coefficient, usage: str) -> None:
    with reporting_errors("physics.derived", usage + ". It returns a dict of further fields"):
        outputs = jax.eval_shape(problem.outputs, values, k)
    for name, output in outputs.items():
        if not str(name).isidentifier() or output.shape != problem.grid.shape:
            raise PcdlError(
                f"physics.derived must give arrays of shape {problem.grid.shape}, named like "
                f"variables, but {name!r} has shape {output.shape}. A gradient has four "
                "quadrants at each point: take .mean(0)"
            )
