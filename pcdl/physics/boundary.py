"""Conditions on the four sides of a rectangle.

Sides are named as an image is drawn: `left` is the first column and `top` the first row. A value
is one number, or one number per grid point along the side, in the order of the index.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

X, Y = -1, -2  # the array axes along which x and y grow

SIDES = ("left", "right", "top", "bottom")
ENDS = {X: ("left", "right"), Y: ("top", "bottom")}
SIDE_INDEX: dict[str, tuple] = {
    "left": np.s_[..., :, 0],
    "right": np.s_[..., :, -1],
    "top": np.s_[..., 0, :],
    "bottom": np.s_[..., -1, :],
}


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """The field takes `value` on the side."""

    value: float | Float[np.ndarray, " along"]


@dataclass(frozen=True, eq=False)
class Flux:
    """`value` flows into the domain per unit length of the side (in elasticity, a traction)."""

    value: float | Float[np.ndarray, " along"] = 0.0


Boundary = Mapping[str, Dirichlet | Flux]  # one condition for each of SIDES
