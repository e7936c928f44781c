"""The kinds of boundary and source: the columns of each list, and the inflow that a row gives.

A law takes the head in each row's cell, that cell, and the row's columns. The formulas are those of
MODFLOW 6 (Langevin et al., 2017).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from pcdl.equations.aquifers.streams import Reach

ByRow = Float[Array, " row"]

NARROW = 1e-6  # a ramp of no width is given this one


class Cells(NamedTuple):
    """What a law may know of its rows' cells."""

    saturation: ByRow  # which is 1 where the cell is confined
    area: ByRow
    upstream: bool  # as the aquifer's


def ramp(x: Array) -> Array:
    """Clip to the range from 0 to 1. At either end the slope is that from within."""
    return jnp.where(x < 0, 0, jnp.where(x > 1, 1, x))


def at_least(head: Array, floor: Any) -> Array:
    return jnp.where(head < floor, floor, head)


def wells(head: ByRow, cells: Cells, rate: ByRow, fading: ByRow | None = None) -> ByRow:
    if fading is None:
        return rate
    share = jnp.where((fading > 0) & (rate < 0), ramp(cells.saturation / (fading + 1e-20)), 1)
    return rate * share**2 * (3 - 2 * share)


def recharge(head: ByRow, cells: Cells, rate: ByRow) -> ByRow:
    return rate * cells.area


def general_heads(head: ByRow, cells: Cells, beyond: ByRow, conductance: ByRow) -> ByRow:
    return conductance * (beyond - head)


def rivers(head: ByRow, cells: Cells, stage: ByRow, conductance: ByRow, bottom: ByRow) -> ByRow:
    return conductance * (stage - at_least(head, bottom))


def drains(
    head: ByRow, cells: Cells, elevation: ByRow, conductance: ByRow, depth: ByRow | None = None
) -> ByRow:
    if depth is not None:
        elevation += jnp.minimum(depth, 0)
        share = jnp.where(depth == 0, 1, ramp((head - elevation) / (abs(depth) + NARROW)))
        conductance *= share**2 * (2 - share) if cells.upstream else share
    return conductance * (elevation - at_least(head, elevation))


def evapotranspiration(
    head: ByRow, cells: Cells, surface: ByRow, rate: ByRow, extinction: ByRow, *knots: ByRow
) -> ByRow:
    depths: list[Any] = [0.0, *knots[1::2], 1.0]
    shares: list[Any] = [*(knots[::2] or [1.0]), 0.0]
    depth, share = (surface - head) / jnp.maximum(extinction, NARROW), shares[0]
    for index in range(len(depths) - 1):
        width = jnp.maximum(depths[index + 1] - depths[index], NARROW)
        share += (shares[index + 1] - shares[index]) * ramp((depth - depths[index]) / width)
    return -rate * cells.area * share


class Kind(NamedTuple):
    """One kind of list.

    Attributes:
        columns: The values that follow a row's cell.
        elevations: Those of them that are heads or elevations.
        scaled: The one that the kind's uncertain factors multiply.
        law: The inflow of each row, unless the rows depend on one another.
        optional: The defaults of any further values. A longer row's last two repeat.
    """

    columns: tuple[str, ...]
    elevations: tuple[str, ...]
    scaled: str
    law: Callable[..., ByRow] | None = None
    optional: tuple[float, ...] = ()


KINDS = {
    "fixed_heads": Kind(("head",), ("head",), ""),
    "wells": Kind(("rate",), (), "rate", wells, (0,)),
    "recharge": Kind(("rate",), (), "rate", recharge),
    "rivers": Kind(("stage", "conductance", "bottom"), ("stage", "bottom"), "conductance", rivers),
    "drains": Kind(("elevation", "conductance"), ("elevation",), "conductance", drains, (0,)),
    "general_heads": Kind(("head", "conductance"), ("head",), "conductance", general_heads),
    "evapotranspiration": Kind(
        ("surface", "rate", "depth"), ("surface",), "rate", evapotranspiration, (1, 1, 0)
    ),
    "streams": Kind(Reach._fields, ("top", "stage"), "conductivity"),
}
