"""Telling whether two values are equal, or two calls trace to the same program."""

import hashlib
from collections.abc import Callable, Hashable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


def content(value: Any) -> Hashable:
    """Return a key that is equal for equal arrays, containers and dataclasses of pcdl's."""
    if isinstance(value, np.ndarray | jax.Array):
        return value.shape, hashlib.sha256(_bytes(value)).digest()
    if isinstance(value, Mapping):
        return content(tuple(value.items()))
    if isinstance(value, tuple | list):
        return tuple(map(content, value))
    if is_dataclass(type(value)) and type(value).__module__.startswith("pcdl."):
        return content([type(value), *(getattr(value, field.name) for field in fields(value))])
    return value if isinstance(value, Hashable) else id(value)


def traced_digest(function: Callable[..., Any], *arguments: Any) -> str:
    """Return a digest of the operations and the constants that a call traces to."""
    digest = hashlib.sha256()

    def add(program: Any) -> None:
        jaxpr = getattr(program, "jaxpr", program)
        numbers = {v: i for i, v in enumerate((*jaxpr.constvars, *jaxpr.invars))}

        def add_variables(variables: Any) -> None:
            for v in variables:
                digest.update(_bytes(v.val) if isinstance(v, Literal) else b"%d," % numbers[v])

        for constant in getattr(program, "consts", ()):
            digest.update(_bytes(constant))
        for equation in jaxpr.eqns:
            digest.update(equation.primitive.name.encode())
            add_variables(equation.invars)
            numbers |= {v: i for i, v in enumerate(equation.outvars, len(numbers))}
            for value in equation.params.values():
                for item in value if isinstance(value, tuple) else [value]:
                    if isinstance(item, Jaxpr | ClosedJaxpr):
                        add(item)
                    elif isinstance(item, int | float | str | tuple | np.dtype):
                        digest.update(repr(item).encode())
        add_variables(jaxpr.outvars)

    add(jax.make_jaxpr(function)(*arguments))
    return digest.hexdigest()


def _bytes(array: Any) -> bytes:
    if isinstance(array, jax.core.Tracer):
        return b"%d" % id(array)
    if jax.dtypes.issubdtype(jax.dtypes.result_type(array), jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return np.asarray(array).tobytes()
