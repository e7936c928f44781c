"""Evaluate a user's quantity on stacks of inputs, and count the calls."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from pcdl.errors import PcdlError, reporting_errors
from pcdl.inference.evaluation import in_batches, one_by_one, strict, traces


@dataclass(frozen=True)
class Stacked:
    """Marks a function that takes a whole stack of inputs, and returns stacks."""

    function: Callable[[Any], Any]


class Quantity:
    """A function of one input, as a map from a stack of inputs to rows of numbers.

    Attributes:
        traced: The function of one input in JAX, or None if JAX cannot trace it.
        calls: How many inputs it has been evaluated on.
        form: The arrays that it returned for one input.
    """

    def __init__(self, function: Any, example: Any, name: str) -> None:
        self.name, self.calls = name, 0
        self.traced: Any = None
        self.form: Any = None
        if isinstance(function, Stacked):
            self._run = function.function
            return
        if not callable(function):
            raise PcdlError(
                f"{name} must be a function of one input, such as "
                f'lambda k: surrogate.apply(k)["pressure"].mean(), not a {type(function).__name__}'
            )
        traced = strict(lambda x: _arrays(function(x), jnp))
        if traces(traced, example):
            self.traced, self._run = traced, in_batches(traced, example)
        else:
            self._run = one_by_one(lambda x: _arrays(function(x), np), name)

    def __call__(self, stack: Any) -> Float[np.ndarray, "count entry"]:
        results = self._run(stack)
        leaves = jax.tree.leaves(results)
        if not leaves or any(x.dtype.kind not in "biuf" or not x.size for x in leaves):
            raise PcdlError(f"{self.name} must return real numbers, or NaN where it fails")
        self.form = jax.tree.map(lambda x: np.array(x[0]), results)
        self.calls += len(leaves[0])
        return np.concatenate([x.reshape(len(x), -1) for x in leaves], 1, dtype=float)

    def shaped(self, row: Float[np.ndarray, " entry"]) -> Any:
        """Return a row of numbers in the form that the function returns."""
        leaves, structure = jax.tree.flatten(self.form)
        pieces = np.split(row, np.cumsum([x.size for x in leaves[:-1]], dtype=int))
        pairs = zip(pieces, leaves, strict=True)
        arrays = [x.reshape(y.shape) if y.ndim else x.item() for x, y in pairs]
        return jax.tree.unflatten(structure, arrays)

    def check_like(self, other: "Quantity") -> None:
        own, wanted = (jax.tree.map(np.shape, x.form) for x in (self, other))
        if own != wanted:
            raise PcdlError(f"{self.name} returns the shape {own}, but {other.name} has {wanted}")


def approximations(approximate: Any, example: Any) -> list[Quantity]:
    """Return the argument `approximate`, which is None, a function or a list of them."""
    if approximate is None:
        return []
    if not isinstance(approximate, list | tuple):
        return [Quantity(approximate, example, "approximate")]
    return [Quantity(x, example, f"approximate[{i}]") for i, x in enumerate(approximate)]


def _arrays(result: Any, xp: Any) -> Any:
    if isinstance(result, Mapping):  # of a `Solution`, this leaves the fields
        return {name: _arrays(x, xp) for name, x in result.items()}
    with reporting_errors("reading the result as numbers"):
        return jax.tree.map(xp.asarray, result, is_leaf=lambda x: isinstance(x, list))
