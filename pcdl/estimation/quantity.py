"""Evaluate a user's quantity on stacks of inputs, and count the calls."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from pcdl.errors import PcdlError
from pcdl.inference.evaluation import stacked


@dataclass(frozen=True)
class Stacked:
    """Marks a function that takes a whole stack of inputs, and returns stacks."""

    function: Callable[[Any], Any]


class Quantity:
    """A function of one input, as a map from a stack of inputs to rows of numbers.

    Attributes:
        calls: How many inputs it has been evaluated on.
        form: The arrays that it returned for one input.
    """

    def __init__(self, function: Any, example: Any, name: str) -> None:
        if not (callable(function) or isinstance(function, Stacked)):
            raise PcdlError(
                f"{name} must be a function of one input, such as "
                f'lambda k: surrogate.apply(k)["pressure"].mean(), not a {type(function).__name__}'
            )
        self.function, self.name = function, name
        self.calls = 0
        self.form: Any = None
        if isinstance(function, Stacked):
            self._run = function.function
        else:
            self._run = stacked(lambda x: _as_dicts(function(x)), example, name)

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


def _as_dicts(result: Any) -> Any:
    """Turn each mapping into a plain dict. Of a `Solution`, this leaves the fields."""
    if isinstance(result, Mapping):
        return {name: _as_dicts(x) for name, x in result.items()}
    return result
