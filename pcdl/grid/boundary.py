"""The boundary of a box, side by side, and the conditions on it.

Sides are named as an image is drawn: `left` is the first column, `top` the first row and `front`
the first layer.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from pcdl.errors import PcdlError, reporting_errors
from pcdl.grid.schedule import alternatives, parse_value

X, Y, Z = -1, -2, -3  # the array axes along which x, y and z grow
LETTERS = {X: "x", Y: "y", Z: "z"}


class Side(NamedTuple):
    name: str
    axis: int
    end: int  # 0 or -1

    @property
    def inward(self) -> int:
        return -1 if self.end else 1

    @property
    def index(self) -> tuple:  # type: ignore[override]
        return along(self.axis, self.end)


ENDS = {
    X: (Side("left", X, 0), Side("right", X, -1)),
    Y: (Side("top", Y, 0), Side("bottom", Y, -1)),
    Z: (Side("front", Z, 0), Side("back", Z, -1)),
}


def along(axis: int, index: Any) -> tuple:
    """Return the index that takes `index` along one of the last axes, and all of the others."""
    return (..., index, *[slice(None)] * (-axis - 1))


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """The field takes `value` on the side: a number, one for each point, or an input's name."""

    value: Any


@dataclass(frozen=True, eq=False)
class Flux:
    """`value` flows into the domain per unit area of the side (in elasticity, a traction)."""

    value: Any = 0.0


@dataclass(frozen=True, eq=False)
class Robin:
    """`coefficient * (value - u)` flows into the domain per unit area of the side."""

    value: Any
    coefficient: Any


Condition = Dirichlet | Flux | Robin
Boundary = Mapping[str, Condition]  # by side


def parse_condition(key: str, given: Any, positions: Sequence[np.ndarray]) -> Condition:
    """Parse a user's boundary condition. `positions` are the coordinates along the side."""

    def parsed(value: Any, suffix: str = "") -> Any:
        return parse_value(value, lambda x: at_positions(key + suffix, x, positions))

    if isinstance(given, Condition):
        return given
    if given is None:
        return Flux()
    if not isinstance(given, Mapping) or set(given) == {"times", "values"}:
        return Dirichlet(parsed(given))
    if set(given) == {"flux"}:
        return Flux(parsed(given["flux"], ".flux"))
    if set(given) != {"coefficient", "value"}:
        raise PcdlError(
            f"{key} must be a value, {{'flux': inflow}} or None; or "
            f"{{'coefficient': h, 'value': g}} for a Robin condition; not {given}"
        )
    robin = Robin(parsed(given["value"], ".value"), parsed(given["coefficient"], ".coefficient"))
    if any(not isinstance(h, str) and np.min(h) < 0 for h in alternatives(robin.coefficient)):
        raise PcdlError(f"{key}.coefficient must not be negative: the inflow is h (g - u)")
    return robin


def at_positions(
    key: str, value: Any, positions: Sequence[np.ndarray]
) -> float | Float[np.ndarray, "*point"]:
    """Evaluate numbers or a function of position: to one number, or one for each position."""
    if callable(value):
        with reporting_errors(key):
            value = value(*positions)
    try:
        numbers = np.asarray(value, float)
    except (TypeError, ValueError):
        numbers = np.asarray(np.nan)
    shape = positions[0].shape if positions else ()
    if numbers.shape not in ((), shape) or not np.isfinite(numbers).all():
        found = f"an array of shape {numbers.shape}" if numbers.ndim else repr(value)
        raise PcdlError(
            f"{key} must be a finite number, a finite array of shape {shape} or a function of "
            f"position, not {found}"
        )
    return numbers if numbers.ndim else float(numbers)
