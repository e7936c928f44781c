"""Checks of a user's inputs. An error gives the place of the first bad value."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from pcdl.arrays.stacks import LONE_K, Inputs, Stack, fill_inactive, wrap
from pcdl.errors import PcdlError

AXES = ("layer", "row", "column")


def as_inputs(
    given: Any, shapes: Any, check_values: bool = True, active: np.ndarray | None = None
) -> tuple[Inputs, bool]:
    """Return a user's inputs as a checked stack, and whether they were a single one.

    `shapes` gives the shape of each input, but of a lone K only the rank is checked. Without
    `check_values` the arrays are not read, so they may be traced. Only `active` cells count.
    """
    given = wrap(given)
    if LONE_K in shapes:
        if LONE_K not in given:
            raise PcdlError(
                "this problem takes K alone, not a dict. For several inputs, build the model on "
                "problem.dimensionless(examples), which learns their names"
            )
        k = as_stack(given[LONE_K], "K", len(shapes[LONE_K]), convert=check_values)
        if check_values:
            check_coefficients(_used(given[LONE_K], k, active, "K"), "K")
        return {LONE_K: k}, np.ndim(given[LONE_K]) == k.ndim - 1
    if set(given) != set(shapes):
        found = "one array" if LONE_K in given else ", ".join(map(str, given))
        raise PcdlError(f"the inputs must be a dict of {', '.join(shapes)}, not {found}")
    arrays = {name: _numbers(given[name], name, check_values) for name in shapes}
    leading = max((x.shape[: max(0, x.ndim - len(shapes[n]))] for n, x in arrays.items()), key=len)
    for name, x in arrays.items():
        if len(leading) > 1 or 0 in leading or x.shape != (*leading, *shapes[name]):
            found = ", ".join(f"{n} {array.shape}" for n, array in arrays.items())
            raise PcdlError(
                f"the input {name} has shape {shapes[name]}. Give one of each input, or stack them "
                f"all alike on a first axis; not {found}"
            )
        if check_values:
            check_finite(_used(given[name], x, active, name), name)
    return {name: x.reshape(-1, *shapes[name]) for name, x in arrays.items()}, not leading


def shapes_in(given: Any, shape: tuple[int, ...]) -> dict[str, tuple[int, ...]]:
    """Return the shape of each input in a stack, given that of a field."""
    if LONE_K in (stack := wrap(given)):
        return {LONE_K: shape}
    for name in stack or [""]:
        if not (isinstance(name, str) and name.isidentifier()):
            raise PcdlError(f"name each input like a variable, not {name!r}")
    # On a line, one field has the rank of a stack of scalars, so only a lone scalar tells it apart.
    single = any(not np.ndim(entry) for entry in stack.values())
    is_field = {n: np.ndim(x) > 1 or (single and np.shape(x) == shape) for n, x in stack.items()}
    return {name: shape if is_field[name] else () for name in stack}


def as_stack(values: ArrayLike, name: str, ndim: int = 2, convert: bool = True) -> Stack:
    """Make a stack of one field, of a stack, or of a stack with a channel axis of length 1."""
    array = _numbers(values, name, convert)
    if array.ndim == ndim + 2 and 1 in (array.shape[1], array.shape[-1]):
        array = array.squeeze(1 if array.shape[1] == 1 else -1)
    if array.ndim - ndim not in (0, 1) or not array.size:
        axes = ", ".join(f"{axis}s" for axis in AXES[-ndim:])
        raise PcdlError(f"{name} must have shape ({axes}) or (count, {axes}), not {array.shape}")
    return array.reshape(-1, *array.shape[-ndim:])


def has_mask(values: Any) -> bool:
    """Return whether any cell is masked, in an array or in a list of them."""
    arrays = values if isinstance(values, list | tuple) else [values]
    return any(isinstance(x, np.ma.MaskedArray) and np.ma.is_masked(x) for x in arrays)


def _used(given: Any, array: Stack, active: np.ndarray | None, name: str) -> Stack:
    """Return the array with 1 in the inactive cells, of which the masked ones must be some."""
    used = fill_inactive(array, active, 1)
    if has_mask(given) and np.isnan(used).any():
        raise PcdlError(
            f"{name} is masked where the grid is active: {describe(used, np.isnan(used), None)}. "
            "Masked cells are inactive, so the grid needs the same ones as grid.active"
        )
    return used


def _numbers(values: Any, name: str, convert: bool) -> Any:
    try:
        if has_mask(values) and (whole := np.ma.array(values)).dtype.kind in "iuf":
            values = np.where(whole.mask, np.nan, whole.data)  # np.asarray would drop the mask
        array = np.asarray(values) if convert or not hasattr(values, "dtype") else values
    except ValueError:
        array = np.asarray(None)
    except TypeError as error:  # as JAX raises for a traced array
        raise PcdlError(
            f"{name} is not a concrete array. Under jit, grad or vmap, call Surrogate.apply"
        ) from error
    if array.dtype == bool:
        raise PcdlError(f"{name} is a boolean mask: give its values, as np.where(mask, high, low)")
    if array.dtype.kind not in "iuf":
        raise PcdlError(f"{name} must be an array of real numbers, not {type(values).__name__}")
    return array


def check_coefficients(
    K: Float[np.ndarray, "*shape"], origin: str, numbers: Int[np.ndarray, " n"] | None = None
) -> None:
    """Refuse a K that is not positive and finite.

    `numbers` are the fields' places in a larger set.
    """
    K = np.asarray(K)
    if not K.size or (K.min() > 0 and K.max() < np.inf):  # with no copy of a large stack
        return
    check_finite(K, origin, numbers)
    if np.any(K < 0):
        raise PcdlError(
            f"{origin}: K must be positive, but is {describe(K, K < 0, numbers)}; is this "
            "log-permeability? Then read it with --log=e or --log=10, or pass exp(K)"
        )
    if np.any(K == 0):
        raise PcdlError(
            f"{origin}: K must be positive, but is {describe(K, K == 0, numbers)}. Give "
            "impermeable cells a small K; for a mask or facies map, give its two K as --values=A,B"
        )


def check_finite(
    values: Float[np.ndarray, "*shape"],
    origin: str,
    numbers: Int[np.ndarray, " n"] | None = None,
) -> None:
    finite = np.isfinite(values)
    if not finite.all():
        raise PcdlError(
            f"{origin}: values must be finite, but one is {describe(values, ~finite, numbers)}"
        )


def describe(
    values: Float[np.ndarray, "*shape"],
    faulty: Bool[np.ndarray, "*shape"],
    numbers: Int[np.ndarray, " n"] | None,
) -> str:
    """Describe the first faulty value, its place, and how many there are."""
    index = [int(i) for i in np.unravel_index(faulty.argmax(), faulty.shape)]
    value = values[tuple(index)]
    if numbers is not None:
        index[0] = int(numbers[index[0]])
    place = f"index {tuple(index)}"
    if len(index) in (2, 3, 4):
        names = ("field", *AXES[1 - len(index) :]) if len(index) > 2 else AXES[1:]
        place = ", ".join(f"{name} {i}" for name, i in zip(names, index, strict=True))
    shown = "NaN" if np.isnan(value) else f"{value:g}"
    return f"{shown} at {place} (counted from 0; {faulty.sum()} of {faulty.size} values are so)"
