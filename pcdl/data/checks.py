"""Refusing values that no solver or network can use, with the place of the first one."""

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from pcdl.errors import PcdlError


def as_stack(values: ArrayLike, name: str) -> Float[np.ndarray, "n row column"]:
    """One field, a stack of them, or a stack with a channel axis of length 1."""
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.asarray(None)
    if array.dtype == bool:
        raise PcdlError(f"{name} is a boolean mask: give its values, as np.where(mask, high, low)")
    if array.dtype.kind not in "iuf":
        raise PcdlError(f"{name} must be an array of real numbers, not {type(values).__name__}")
    if array.ndim == 4 and 1 in (array.shape[1], array.shape[3]):
        array = array.squeeze(1 if array.shape[1] == 1 else 3)
    if array.ndim not in (2, 3) or not array.size:
        raise PcdlError(
            f"{name} must have shape (rows, columns) or (count, rows, columns), not {array.shape}"
        )
    return array.reshape(-1, *array.shape[-2:])


def check_coefficients(
    K: Float[np.ndarray, "*n row column"], origin: str, numbers: Int[np.ndarray, " n"] | None = None
) -> None:
    """K must be positive and finite. `numbers` are the fields' places in a larger set."""
    K = np.asarray(K)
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
    values: Float[np.ndarray, "*n row column"],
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
    """The first faulty value, its place, and how many there are."""
    index = [int(i) for i in np.unravel_index(faulty.argmax(), faulty.shape)]
    value = values[tuple(index)]
    if numbers is not None:
        index[0] = int(numbers[index[0]])
    place = f"index {tuple(index)}"
    if len(index) in (2, 3):
        names = ("field", "row", "column")[-len(index) :]
        place = ", ".join(f"{name} {i}" for name, i in zip(names, index, strict=True))
    shown = "NaN" if np.isnan(value) else f"{value:g}"
    return f"{shown} at {place} (counted from 0; {faulty.sum()} of {faulty.size} values are so)"
