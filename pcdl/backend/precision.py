"""Calling one function in both single and double precision.

While any program holds a NumPy array as a constant, JAX gives that array the same precision in
every other, and tracing fails. pcdl trains in float32 and solves in float64, so no program may hold
a long-lived array: pcdl's own code uses copies, and users' functions go through `on_copies`.
"""

import gc
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, check_jaxpr, subjaxprs


def copied(value: Any) -> Any:
    return np.array(value) if isinstance(value, np.ndarray) else value


def on_copies(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function(*arguments)` on copies of the NumPy arrays that it closes over."""
    if getattr(function, "__module__", "").startswith("pcdl."):
        return function(*arguments)

    def trace() -> Any:
        return jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()

    traced, shapes = trace()
    if not _is_well_typed(traced.jaxpr):
        # A program of the user's holds one of the arrays, in the other precision.
        del traced
        jax.clear_caches()
        gc.collect()
        traced, shapes = trace()
    for called in _jitted_calls(traced.jaxpr):
        if any(isinstance(x, np.ndarray) for x in called.consts):
            called.consts[:] = map(copied, called.consts)
    results = jax.core.eval_jaxpr(traced.jaxpr, list(map(copied, traced.consts)))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _is_well_typed(jaxpr: Jaxpr) -> bool:
    try:
        check_jaxpr(jaxpr)
    except TypeError:
        return False
    return True


def _jitted_calls(jaxpr: Jaxpr) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        if equation.primitive.name == "jit":
            yield equation.params["jaxpr"]
    for inner in subjaxprs(jaxpr):
        yield from _jitted_calls(inner)
