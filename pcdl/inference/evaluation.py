"""Calling a user's function on a stack of inputs, whether it is written in JAX or plain Python."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, subjaxprs

from pcdl.arrays.stacks import count, each, take, unwrap, wrap
from pcdl.backend import devices
from pcdl.backend.batching import core_count, group_size, map_batches, usable_devices, vectorise
from pcdl.backend.fusion import barriers_kept
from pcdl.backend.precision import on_copies
from pcdl.errors import reporting_errors
from pcdl.priors.prior import pick
from pcdl.solvers.solve import quiet_failures

# Concurrent batches of LAPACK calls can deadlock XLA's threads, and a callback may not expect any.
SERIAL = {"cholesky", "eig", "eigh", "geqrf", "lu", "qr", "svd", "triangular_solve"}
SERIAL |= {"tridiagonal_solve", "io_callback", "pure_callback"}


def strict(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Return a JAX function that works in either precision, and gives NaN if a solve fails."""

    def call(argument: Any) -> Any:
        with quiet_failures(True):
            # `on_copies` skips pcdl's own functions, which here call the user's, but not a partial.
            return on_copies(functools.partial(function), argument)

    return call


@barriers_kept()
def traces(transformed: Callable[..., Any], *arguments: Any) -> bool:
    """Return whether JAX can trace a call. A real fault shows itself again when the call is run."""
    try:
        jax.eval_shape(transformed, *arguments)
    except Exception:
        return False
    return True


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a whole program with the options that suit the solver."""
    options = devices.compiler_options(library_sums=False)
    return jax.jit(barriers_kept()(function), compiler_options=options)


@barriers_kept()
def plan(function: Callable[[Any], Any], example: Any) -> tuple[int, int]:
    """Return how many calls of a JAX function to vectorise together, and on how many threads."""
    jaxpr = jax.make_jaxpr(function)(example).jaxpr
    arrays = *jaxpr.invars, *(x for equation in jaxpr.eqns for x in equation.outvars)
    size = group_size(max(1, *(getattr(x.aval, "size", 1) for x in arrays)))
    devices = len(usable_devices())
    size = math.ceil(size / devices)
    if jax.default_backend() != "cpu":
        return size, devices
    return (1, 1) if _must_run_alone(jaxpr) else (size, max(devices, core_count()))


def in_batches(function: Callable[[Any], Any], example: Any) -> Callable[[Any], Any]:
    """Compile a JAX function of one item into one that maps over a host stack of any length."""
    size, threads = plan(function, example)
    return functools.partial(map_batches, compiled(vectorise(function)), size=size, threads=threads)


def one_by_one(function: Callable[[Any], Any], what: str) -> Callable[[Any], Any]:
    """Turn a Python function of one input, as NumPy arrays, into one that maps over a stack."""

    def mapped(stack: Any) -> Any:
        inputs = wrap(stack)
        copies = (each(lambda x: x.astype(float), take(inputs, i)) for i in range(count(inputs)))
        with reporting_errors(what), quiet_failures(True):
            results = [_as_arrays(function(unwrap(one))) for one in copies]
            return jax.tree.map(lambda *parts: np.stack(parts), *results)

    return mapped


def stacked(function: Callable[[Any], Any], example: Any, what: str) -> Callable[[Any], Any]:
    """Turn any function of one input into one of a stack, which is compiled if JAX can trace it."""
    traced = strict(lambda x: _as_arrays(function(x), jax.numpy))
    return in_batches(traced, example) if traces(traced, example) else one_by_one(function, what)


def over_stack(function: Callable[[Any], Any], stack: Any, what: str) -> Any:
    """Apply any function to each input of a stack."""
    return stacked(function, pick(stack, 0), what)(stack)


def failed_samples(stack: np.ndarray) -> np.ndarray:
    """Return whether each sample of a forecast holds the NaN of a failed solve."""
    missing = np.isnan(stack).reshape(len(stack), -1)
    # An entry that is NaN in every sample, beside others that are not, is an inactive cell.
    return (missing & (missing.all() | ~missing.all(0))).any(1)


def _must_run_alone(jaxpr: Jaxpr) -> bool:
    names = {equation.primitive.name for equation in jaxpr.eqns}
    return bool(names & SERIAL) or any(map(_must_run_alone, subjaxprs(jaxpr)))


def _as_arrays(result: Any, xp: Any = np) -> Any:
    return jax.tree.map(xp.asarray, result, is_leaf=lambda x: isinstance(x, list))
