"""Dicts of arrays whose first axis runs over samples.

Inside the core, inputs are always a dict. Users may give a lone array of K instead: `wrap` puts it
in a dict where it enters, and `unwrap` takes it out again for their own functions.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

Stack = Float[np.ndarray, "count *point"]
Stacks = dict[str, Stack]  # by field
Inputs = dict[str, Any]  # fields and scalars by name; NumPy or JAX; one sample or a stack

LONE_K = "K:"  # not an identifier, so no user's input has this name


def wrap(given: Any) -> Inputs:
    return dict(given) if isinstance(given, Mapping) else {LONE_K: given}


def unwrap(inputs: Inputs) -> Any:
    return inputs.get(LONE_K, inputs)


def each(function: Callable[[Any], Any], arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {name: function(array) for name, array in arrays.items()}


def count(arrays: Mapping[str, Any]) -> int:
    return len(next(iter(arrays.values())))


def take(arrays: Mapping[str, Any], index: Any) -> dict[str, Any]:
    return each(lambda array: array[index], arrays)


def cast(arrays: Mapping[str, Any], dtype: Any) -> dict[str, Any]:
    return each(lambda array: np.asarray(array, dtype), arrays)


def chunks(arrays: Mapping[str, Any], size: int) -> Iterator[dict[str, Any]]:
    return (take(arrays, slice(start, start + size)) for start in range(0, count(arrays), size))


def concatenated(parts: Iterable[Stacks], total: int) -> Stacks:
    """Join stacks end to end, dropping each once it is copied so as to save memory."""
    whole: Stacks = {}
    start = 0
    for part in parts:
        whole = whole or each(lambda x: np.empty((total, *x.shape[1:]), x.dtype), part)
        for name, array in part.items():
            whole[name][start : start + len(array)] = array
        start += count(part)
    return whole


def fill_inactive(array: Any, active: np.ndarray | None, fill: float) -> Any:
    """Put `fill` in the inactive cells of a field. Other arrays are returned as they are."""
    if active is None or np.shape(array)[-active.ndim :] != active.shape:
        return array
    return array.__array_namespace__().where(active, array, fill)


def masked(arrays: Mapping[str, Any], active: np.ndarray | None, fill: float) -> dict[str, Any]:
    return each(lambda array: fill_inactive(array, active, fill), arrays)


def per_input(values: Float[Any, " count"], like: Any) -> Any:
    """Reshape one number for each input to broadcast against the stack `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def format_shape(shape: tuple[float, ...]) -> str:
    return " x ".join(f"{size:g}" for size in shape)
