"""The one cache of compiled solvers, in which equal problems share a program.

A user's function may read a global that has changed since it was compiled. So it is traced again at
each call, which is quick, and what it traces to is part of the key.
"""

import functools
import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

from pcdl.arrays.stacks import Inputs, each
from pcdl.backend.digest import content, traced_digest
from pcdl.problems.system import System, term_arguments
from pcdl.problems.transient import Transient

PROGRAMS_KEPT = 32
_contents: weakref.WeakKeyDictionary[System, Hashable] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class _Key:
    content: Hashable
    own_code: str
    problem: System = field(compare=False)


def program(build: Callable[[System], Any], problem: System, stack: Inputs) -> Any:
    """Return `build(problem)`, or what it gave for an equal problem and inputs like `stack`."""
    if problem not in _contents:
        _contents[problem] = content(problem)
    return _built(build, _Key(_contents[problem], _own_code(problem, stack), problem))


@functools.lru_cache(PROGRAMS_KEPT)
def _built(build: Callable[[System], Any], key: _Key) -> Any:
    return build(key.problem)


def _own_code(problem: System, stack: Inputs) -> str:
    def evaluate(stack: Inputs) -> Any:
        if problem.original and not stack.keys() - problem.input_shapes.keys():
            stack = problem.units.nondimensionalise_inputs(stack)[0]
        values, inputs = jnp.zeros(problem.values_shape), each(lambda x: x[0], stack)
        if problem.time_shape:
            return problem.residual(values, inputs), problem.outputs(values, inputs)
        given = term_arguments(problem, values, inputs)
        own = (term for term in problem.terms if term.traits.own)
        return [(term.energy(*given), term.rate(*given), term.outputs(*given)) for term in own]

    if not (problem.traits.own or isinstance(problem, Transient)):
        return ""
    shapes = each(lambda x: jax.ShapeDtypeStruct((1, *x.shape[1:]), jnp.result_type(float)), stack)
    return traced_digest(evaluate, shapes)
