"""The stress periods of a groundwater model, and the inflows that their boundaries give."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pcdl.arrays.checks import AXES
from pcdl.errors import PcdlError, reporting_errors
from pcdl.grid.boundary import X, Y, at_positions
from pcdl.grid.grid import Field, Grid
from pcdl.grid.schedule import Schedule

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


class Stresses:
    """The lists of all periods, as schedules. A row holds a flat cell index and then its values."""

    def __init__(self, periods: Sequence[StressPeriod], grid: Grid) -> None:
        self.grid, self.ends = grid, np.cumsum([period.length for period in periods])
        starts = np.r_[0, self.ends[:-1]]
        self.steady = Schedule(starts, [float(period.steady) for period in periods])
        self.tables = {}
        for kind in KINDS:
            tables = [_table(kind, x, grid, number) for number, x in enumerate(periods, 1)]
            if longest := max(map(len, tables)):
                spare = np.r_[grid.x.size, np.zeros(tables[0].shape[1] - 1)]  # beyond the grid
                padded = [np.vstack([x, *[spare] * (longest - len(x))]) for x in tables]
                self.tables[kind] = Schedule(starts, padded)

    def fixed(self, head: Field, time: Any) -> tuple[Array, Field]:
        """Mark the cells whose head is fixed, and return the heads with those values."""
        if "fixed_heads" not in self.tables:
            return jnp.zeros(head.shape, bool), head
        cells, (values,) = self._rows("fixed_heads", time)
        is_fixed = self._field(cells, 1 + 0 * values) > 0
        return is_fixed, jnp.where(is_fixed, self._field(cells, values), head)

    def inflows(self, head: Field, factors: Mapping[str, Any], time: Any) -> dict[str, Field]:
        """Return the volumetric inflow to each cell, by kind, times any input `<kind>_factor`."""
        inflows = {}
        for kind in (kind for kind in self.tables if kind != "fixed_heads"):
            cells, values = self._rows(kind, time)
            inflow = values[0]
            if len(values) > 1:
                own = head.ravel().at[cells].get(mode="clip")
                floor = {"rivers": values[-1], "drains": values[0]}.get(kind, -jnp.inf)
                inflow = values[1] * (values[0] - jnp.where(own > floor, own, floor))
            inflows[kind] = self._field(cells, inflow) * factors.get(f"{kind}_factor", 1.0)
        return inflows

    def _rows(self, kind: str, time: Any) -> tuple[Array, Array]:
        schedule = self.tables[kind]
        table = schedule.values[0].copy() if time is None else schedule(time)
        return jnp.asarray(table[:, 0].astype(int)), jnp.asarray(table[:, 1:].T)

    def _field(self, cells: Array, values: Array) -> Field:
        flat = jnp.zeros(self.grid.x.size, values.dtype).at[cells].add(values, mode="drop")
        return flat.reshape(self.grid.shape)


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
