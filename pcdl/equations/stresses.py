"""The stress periods of a groundwater model, and the inflows that their boundaries give."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from pcdl.arrays.checks import AXES
from pcdl.arrays.stacks import Inputs
from pcdl.errors import PcdlError, reporting_errors
from pcdl.grid.boundary import X, Y, at_positions
from pcdl.grid.grid import Field, Grid
from pcdl.grid.schedule import Schedule
from pcdl.problems.terms import Fields, Term, Traits

# What each row of a list gives after its cell.
COLUMNS = {
    "fixed_heads": ("head",),
    "wells": ("rate",),
    "rivers": ("stage", "conductance", "bottom"),
    "drains": ("elevation", "conductance"),
    "general_heads": ("head", "conductance"),
}
KINDS = (*COLUMNS, "recharge")


@dataclass(frozen=True, eq=False)
class StressPeriod:
    """A span of time in which the boundaries and sources of an `Aquifer` are constant.

    Each row of a list begins with a cell: (row, column) or (layer, row, column), counted from 0.

    Args:
        length: Its duration.
        steady: Whether the heads are in balance throughout, with no change in storage.
        fixed_heads: Rows of the cell and its head. Nothing else acts on such a cell.
        wells: Rows of the cell and a volumetric rate, which is negative for pumping.
        recharge: The inflow per unit area: a number or a plane, for the uppermost active cells; or
            a value for each cell of a volume.
        rivers: Rows of the cell, the stage, the bed's conductance, and the bed's bottom.
        drains: Rows of the cell, the drain's elevation and its conductance.
        general_heads: Rows of the cell, the head beyond it, and the conductance to that.
    """

    length: float = 1.0
    _: KW_ONLY
    steady: bool = False
    fixed_heads: Any = ()
    wells: Any = ()
    recharge: Any = 0.0
    rivers: Any = ()
    drains: Any = ()
    general_heads: Any = ()

    def __post_init__(self) -> None:
        if not (isinstance(self.length, Real) and 0 < self.length < np.inf):
            raise PcdlError(f"a stress period's length must be positive, not {self.length!r}")


@dataclass(frozen=True, eq=False)
class CellList:
    """One kind of list, for all periods. A row holds a flat cell index, and then its values."""

    tables: Schedule
    shape: tuple[int, ...]

    def at(self, time: Any) -> tuple[Array, Array]:
        table = self.tables.values[0].copy() if time is None else self.tables(time)
        return jnp.asarray(table[:, 0].astype(int)), jnp.asarray(table[:, 1:].T)

    def field(self, cells: Array, values: Array) -> Field:
        flat = jnp.zeros(math.prod(self.shape), values.dtype).at[cells].add(values, mode="drop")
        return flat.reshape(self.shape)


@dataclass(frozen=True, eq=False)
class FixedHeads(Term):
    """Cells whose head is given. Their equation draws them to it, and nothing else acts on them."""

    cells: CellList | None
    conductance: float

    traits = Traits(has_rate=True)

    def rate(self, fields: Fields, inputs: Inputs, grid: Grid) -> dict[str, Field]:
        gap = self.imposed(fields["head"], grid.clock) - fields["head"]
        return {"head": self.conductance * gap / grid.product(grid.lengths)}

    def is_fixed(self, time: Any) -> Bool[Array, "*point"]:
        if self.cells is None:
            return jnp.array(False)
        cells, (heads,) = self.cells.at(time)
        return self.cells.field(cells, jnp.ones_like(heads)) > 0

    def imposed(self, head: Field, time: Any) -> Field:
        if self.cells is None:
            return head
        cells, (heads,) = self.cells.at(time)
        return jnp.where(self.is_fixed(time), self.cells.field(cells, heads), head)


@dataclass(frozen=True, eq=False)
class Stress(Term):
    """The inflow of one kind, such as the rivers', times any input `<kind>_factor`."""

    kind: str
    cells: CellList
    fixed: FixedHeads

    traits = Traits(has_rate=True)

    def rate(self, fields: Fields, inputs: Inputs, grid: Grid) -> dict[str, Field]:
        return {
            "head": self.inflow(fields["head"], inputs, grid.clock) / grid.product(grid.lengths)
        }

    def outputs(self, fields: Fields, inputs: Inputs, grid: Grid) -> dict[str, Array]:
        return {f"{self.kind}_inflow": self.inflow(fields["head"], inputs, grid.clock)}

    def inflow(self, head: Field, inputs: Inputs, time: Any) -> Field:
        cells, values = self.cells.at(time)
        inflow = values[0]
        if len(values) > 1:  # a head and a conductance; below the floor, the flow is constant
            own = head.ravel().at[cells].get(mode="clip")
            floor = {"rivers": values[-1], "drains": values[0]}.get(self.kind, -jnp.inf)
            inflow = values[1] * (values[0] - jnp.where(own > floor, own, floor))
        field = self.cells.field(cells, inflow) * inputs.get(f"{self.kind}_factor", 1.0)
        return jnp.where(self.fixed.is_fixed(time), 0, field)


def stress_terms(
    periods: Sequence[StressPeriod], grid: Grid, fixed_conductance: float
) -> tuple[FixedHeads, list[Stress]]:
    """Return the terms of the periods' fixed heads, and of each other kind that they have."""
    starts = np.cumsum([0, *(period.length for period in periods[:-1])])
    lists = {}
    for kind in KINDS:
        tables = [_table(kind, x, grid, number) for number, x in enumerate(periods, 1)]
        longest = max(map(len, tables))
        if longest:
            spare = np.r_[grid.x.size, np.zeros(tables[0].shape[1] - 1)]  # beyond the grid
            padded = [np.vstack([x, *[spare] * (longest - len(x))]) for x in tables]
            lists[kind] = CellList(Schedule(starts, padded), grid.shape)
    fixed = FixedHeads(lists.pop("fixed_heads", None), fixed_conductance)
    return fixed, [Stress(kind, cells, fixed) for kind, cells in lists.items()]


def _table(kind: str, period: StressPeriod, grid: Grid, number: int) -> Float[np.ndarray, "row _"]:
    key = f"{kind} of period {number}"
    if kind == "recharge":
        return _recharge(key, period.recharge, grid)
    names = (*AXES[-grid.ndim :], *COLUMNS[kind])
    with reporting_errors(f"reading the {key} as rows of {', '.join(names)}"):
        rows = np.array(getattr(period, kind), float)
    rows = rows if rows.size else np.zeros((0, len(names)))
    if rows.shape[1:] != (len(names),) or not np.isfinite(rows).all():
        raise PcdlError(f"the {key} must be rows of finite numbers: {', '.join(names)}")
    places, columns = rows[:, : grid.ndim], dict(zip(names, rows.T, strict=True))

    def refuse(faulty: Any, fault: str) -> None:
        for place in places[np.broadcast_to(faulty, len(rows))]:
            cell = ", ".join(f"{axis} {i:g}" for axis, i in zip(names, place, strict=False))
            raise PcdlError(f"among the {key}, the cell at {cell} (counted from 0) {fault}")

    refuse(((places % 1 != 0) | (places < 0) | (places >= grid.shape)).any(1), "is not in the grid")
    cells = np.ravel_multi_index(tuple(places.astype(int).T), grid.shape)
    refuse(~grid.active_mask.ravel()[cells], "is inactive")
    refuse(columns.get("conductance", 0) < 0, "has a negative conductance")
    refuse(columns.get("stage", 0) < columns.get("bottom", 0), "has a stage below its bottom")
    refuse((kind == "fixed_heads") & (np.bincount(cells)[cells] > 1), "is listed twice")
    return np.column_stack([cells, rows[:, grid.ndim :]])


def _recharge(key: str, given: Any, grid: Grid) -> Float[np.ndarray, "row 2"]:
    receives = grid.active_mask
    if grid.ndim == 3 and np.ndim(given) < 3:
        receives = receives & (receives.cumsum(0) == 1)
    places = [grid.x if np.ndim(given) == 3 else grid.x[(0,) * (grid.ndim - 2)]]
    areas = np.outer(grid.lengths(Y), grid.lengths(X))
    inflows = (at_positions(f"the {key}", given, places) * areas * receives).ravel()
    return np.column_stack([np.flatnonzero(inflows), inflows[inflows != 0]])
