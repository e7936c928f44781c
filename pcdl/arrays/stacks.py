"""Stacks of inputs, which are one array or a dict of them, with the samples on the first axis."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

Stack = Float[np.ndarray, "count *point"]
Stacks = dict[str, Stack]  # by field
Inputs = Any  # K, or a dict of fields and scalars; NumPy or JAX; one sample or a stack


def each(function: Callable[[Any], Any], inputs: Inputs) -> Inputs:
    if isinstance(inputs, Mapping):
        return {name: function(entry) for name, entry in inputs.items()}
    return function(inputs)


def count(inputs: Inputs) -> int:
    return len(next(iter(inputs.values())) if isinstance(inputs, Mapping) else inputs)


def take(inputs: Inputs, index: Any) -> Inputs:
    return each(lambda entry: entry[index], inputs)


def cast(inputs: Inputs, dtype: Any) -> Inputs:
    return each(lambda entry: np.asarray(entry, dtype), inputs)


def chunks(inputs: Inputs, size: int) -> Iterator[Inputs]:
    return (take(inputs, slice(start, start + size)) for start in range(0, count(inputs), size))


def joined(parts: Iterable[Inputs], total: int) -> Inputs:
    """The parts end to end. Each is dropped once it is copied, so memory peaks at the result."""
    whole, start = None, 0
    for part in parts:
        if whole is None:
            whole = each(lambda x: np.empty((total, *x.shape[1:]), x.dtype), part)
        place = slice(start, start := start + count(part))
        for name in part if isinstance(part, Mapping) else [...]:
            whole[name][place] = part[name]
    return whole


def masked(inputs: Inputs, active: np.ndarray | None, fill: float) -> Inputs:
    """With `fill` in the inactive cells of every field."""

    def mask(x: Any) -> Any:
        if active is None or np.shape(x)[-active.ndim :] != active.shape:
            return x
        return x.__array_namespace__().where(active, x, fill)

    return each(mask, inputs)


def per_input(values: Float[Any, " count"], like: Any) -> Any:
    """One number for each input, shaped to broadcast against the stack `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def spelled(shape: tuple[float, ...]) -> str:
    return " x ".join(f"{size:g}" for size in shape)
