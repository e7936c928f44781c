"""A groundwater model as a user describes it: its layers, its properties and its periods."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from datetime import datetime
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from pcdl.arrays.checks import AXES
from pcdl.equations.aquifers import scenarios
from pcdl.equations.aquifers.flow import AVERAGES, Layers
from pcdl.equations.aquifers.periods import SCENARIO, StressPeriod, time_of
from pcdl.equations.aquifers.problem import Groundwater
from pcdl.equations.aquifers.readings import Source
from pcdl.equations.aquifers.streams import Network
from pcdl.equations.aquifers.tables import Table, tables_of
from pcdl.errors import PcdlError, reporting_errors
from pcdl.grid.boundary import Y, Z
from pcdl.grid.geometry import oriented
from pcdl.grid.grid import Grid

HOLDING = ("fixed_heads", "rivers", "drains", "general_heads", "evapotranspiration", "streams")
DEFAULTS = {"k22": "k", "k33": "k", "unconfined_storage": "unconfined", "initial": "top"}


@dataclass(frozen=True, eq=False)
class Aquifer:
    """A groundwater model of one layer or several. `problem` is what `pcdl.solve` takes.

    Each property is a number, a value for each layer, or a value for each cell. The names in
    capitals are MODFLOW's.

    Args:
        grid: A plane or a volume of cells, with no boundary conditions. Its depth only places
            points, since `top` and `bottom` give the thicknesses.
        top: The elevation of the first layer's top: a number or a plane.
        bottom: The elevation of each cell's bottom, which is the top of the cell below.
        k: The hydraulic conductivity along x.
        periods: The stress periods. One steady period makes a steady problem.
        k22: The hydraulic conductivity along y, which is `k` by default.
        k33: The hydraulic conductivity across the layers, which is `k` by default.
        unconfined: Where a head below the top leaves a cell partly saturated.
        specific_storage: The volume released per unit of saturated volume and of head.
        specific_yield: The volume released per unit of area and of head, as a water table falls.
        initial: The heads at time 0, or the first guess of a steady period. By default, the top.
        unconfined_storage: Where the specific yield applies, if that differs from `unconfined`.
        upstream: Take the saturation between two cells from the one with the higher head, as NEWTON
            does. Cells may then go dry.
        passing: The inactive cells that join the active ones above and below them.
        downstream: For each reach of the periods' `streams`, those that it flows into. Diversions
            come first, in the order in which they take water.
        averaging: The mean of K between cells: "harmonic", "logarithmic", "amt-lmk" or "amt-hmk".
        initial_thickness: The confined cells that conduct only up to `initial` (THICKSTRT).
        variable_vertical: Let an unconfined cell's resistance to the cell below follow its
            saturation (VARIABLECV). With `dewatered`, one that is not full has none to the cell
            above.
        perched: Let flow into an unconfined cell from above ignore a head below its top.
        confined_storage_only: Apply the specific storage only above a cell's top.
        start: The date of time 0, with which times may be given as dates.
        time_unit: "seconds", "minutes", "hours", "days" or "years", which dates need too.
        source: What a reader knows of the model's files, beyond its equations.
    """

    grid: Grid
    top: Any
    bottom: Any
    k: Any
    periods: Sequence[StressPeriod]
    _: KW_ONLY
    k22: Any = None
    k33: Any = None
    unconfined: Any = False
    specific_storage: Any = 0.0
    specific_yield: Any = 0.0
    initial: Any = None
    unconfined_storage: Any = None
    upstream: bool = False
    passing: Any = False
    downstream: Sequence[Sequence[int]] = ()
    averaging: str = "harmonic"
    initial_thickness: Any = False
    variable_vertical: bool = False
    dewatered: bool = False
    perched: bool = False
    confined_storage_only: bool = False
    start: datetime | None = None
    time_unit: str = ""
    source: Source = field(default_factory=Source, repr=False)

    def __post_init__(self) -> None:
        grid = replace(self.grid, boundaries=self.grid.boundaries or {"head": {}})
        has_sides = list(grid.boundaries) != ["head"] or grid.anchors("head") or grid.periodic
        if grid.on_nodes or grid.ndim == 1 or has_sides:
            raise PcdlError(
                "an aquifer needs a plane or a volume of cells with no boundary conditions: give "
                "those by cell, in its stress periods"
            )
        periods = [self.periods] if isinstance(self.periods, StressPeriod) else self.periods
        if not (periods and all(isinstance(period, StressPeriod) for period in periods)):
            raise PcdlError("an aquifer's periods must be a list of pcdl.StressPeriod")
        vars(self).update(grid=grid, periods=tuple(periods))
        self._check_properties()
        vars(self).update(k=self.values("k"))
        self._check_options()
        self._check_periods()

    @functools.cached_property
    def problem(self) -> Groundwater:
        """The equations, whose outputs are at the ends of the periods."""
        steps = [len(period.durations) for period in self.periods]
        return Groundwater(
            self.grid,
            layers=self.layers,
            tables=self.tables,
            network=Network.of(self.downstream) if "streams" in self.tables else None,
            periods=self.periods,
            shown=tuple(np.cumsum(steps) - 1),
        )

    def with_well(self, cell: Sequence[int], rate: float, start: Any = 0.0) -> "Aquifer":
        """Return the model with one more well, from a time or a date. Pumping is negative."""
        return self.with_stresses(start, wells=[(*cell, rate)])

    def with_stresses(self, start: Any = 0.0, **lists: Any) -> "Aquifer":
        """Return the model with more rows of `wells`, `rivers` and so on, from a time or a date.

        The steps before then are unchanged, and no uncertain factor applies to the new rows.
        """
        periods = scenarios.added(self.periods, self.time_of(start), lists, self.grid.ndim)
        return replace(self, periods=periods)

    def time_of(self, when: Any) -> float:
        """Return the time of a `datetime`, a `date` or an ISO date. A number stays as it is."""
        return time_of(when, self.start, self.time_unit)

    def budget(self, solution: Mapping[str, Any]) -> dict[str, Any]:
        """Return the total inflow and outflow of each kind, as `rivers_in` and `rivers_out`."""
        return {name: x for name, x in solution.items() if name.endswith(("_in", "_out"))}

    def is_dry(self, head: Any) -> Bool[Any, "..."]:
        """Mark the unconfined cells whose head is not above their bottom."""
        drains = (self.values("unconfined") != 0) & self.grid.active_mask
        return head <= np.where(drains, self.values("bottom"), np.nan)

    def saturation(self, head: Any) -> Any:
        """Return the saturated share of each cell's thickness."""
        share = ((head - self.values("bottom")) / self.thickness).clip(0, 1)
        return 1 + (share - 1) * (self.values("unconfined") != 0)

    def values(self, name: str, everywhere: bool = False) -> Float[np.ndarray, "*point"]:
        """Return a new array of a property in each cell. Inactive cells get 1."""
        given, shape = getattr(self, name), self.grid.shape
        if given is None:
            return self.values(DEFAULTS[name])
        with reporting_errors(f"fitting {name} to the grid's shape {shape}"):
            values = np.asarray(given, float)
            by_layer = values.ndim == 1 and self.grid.layers
            values = np.broadcast_to(oriented(values, Z) if by_layer else values, shape)
        if everywhere:
            return values.copy()
        self._refuse(~np.isfinite(values), f"{name} is not finite")
        return np.where(self.grid.active_mask, values, 1)

    def entry_cells(self, kind: str) -> Int[np.ndarray, " entry"]:
        """Return the flat index of the cell of each entry that an uncertain factor applies to."""
        table = self.tables[kind]
        return table.cells[[label != SCENARIO for label in table.labels]]

    def plane(self, **options: Any) -> Grid:
        """Return the grid of one layer, with any `active` cells or `georeference`."""
        grid = self.grid
        return Grid(grid.rows, grid.columns, grid.width, grid.height, "cell", **options)

    @property
    def active(self) -> Bool[np.ndarray, "layer row column"]:
        return self.layers.active

    @property
    def origin(self) -> tuple[float, float, float]:
        """The easting and northing of the grid's lower left corner, and its rotation in degrees."""
        place = self.grid.georeference
        own = (place.west, place.north - self.grid.extent(Y), 0.0) if place else (0.0, 0.0, 0.0)
        return self.source.origin or own

    @functools.cached_property
    def elevations(self) -> Float[np.ndarray, "2 layer row column"]:
        """The top and the bottom of each cell."""
        shape = -1, *self.grid.shape[-2:]
        top, bottom = (self.values(x, everywhere=True).reshape(shape) for x in ("top", "bottom"))
        return np.stack([np.concatenate([top[:1], bottom[:-1]]), bottom])

    @property
    def thickness(self) -> Float[np.ndarray, "*point"]:
        top, bottom = self.elevations.reshape(2, *self.grid.shape)
        return np.where(self.grid.active_mask, top - bottom, 1)

    @functools.cached_property
    def tables(self) -> dict[str, Table]:
        return tables_of(self.periods, self.grid)

    @functools.cached_property
    def layers(self) -> Layers:
        """The geometry and the properties as the equations take them."""
        active, bottom = self.grid.active_mask, self.values("bottom")
        datum = float(np.median(np.maximum(self.values("initial"), bottom)[active]))
        arrays = {name: self.values(name) for name in Layers.PROPERTIES}
        arrays |= {name: (self.values(name) != 0) & active for name in Layers.MASKS}
        arrays |= {"bottom": bottom - datum, "initial": self.values("initial") - datum}
        arrays |= {"active": active, "thickness": self.thickness}
        arrays["passing"] = (self.values("passing", everywhere=True) != 0) & ~active
        volumes: Any = {name: x.reshape(-1, *x.shape[-2:]) for name, x in arrays.items()}
        options = {name: getattr(self, name) for name in Layers.OPTIONS}
        return Layers(self.grid, datum, **volumes, **options)

    def _check_properties(self) -> None:
        for name in ("k", "k22", "k33"):
            self._refuse(self.values(name) <= 0, f"{name} is not positive")
        for name in ("specific_storage", "specific_yield"):
            self._refuse(self.values(name) < 0, f"{name} is negative")
        self._refuse(~np.isfinite(self.thickness), "the top or the bottom is not finite")
        self._refuse(self.thickness <= 0, "the bottom is not below the top")
        initial, fault = self.values("initial"), "the initial head leaves the cell dry"
        self._refuse(
            (initial <= self.values("bottom")) & (self.values("initial_thickness") != 0), fault
        )
        if not self.upstream:
            self._refuse(self.is_dry(initial), f"without NEWTON's upstream weighting, {fault}")

    def _check_options(self) -> None:
        if self.averaging not in AVERAGES:
            raise PcdlError(f"averaging must be one of {', '.join(AVERAGES)}: {self.averaging!r}")
        layers = self.layers
        varies = (self.variable_vertical or self.perched) and layers.unconfined.any()
        if self.upstream and (varies or layers.initial_thickness.any()):
            raise PcdlError("NEWTON cannot be combined with VARIABLECV, PERCHED or THICKSTRT")
        if varies and layers.links.any():
            raise PcdlError("pass-through cells cannot be combined with VARIABLECV or PERCHED")

    def _check_periods(self) -> None:
        storage = self.values("specific_storage") + self.values("specific_yield")
        reaches = len(self.tables["streams"].cells) if "streams" in self.tables else 0
        for number, period in enumerate(self.periods, 1):
            stores = not period.steady and storage[self.grid.active_mask].any()
            if not (stores or any(np.size(getattr(period, kind)) for kind in HOLDING)):
                raise PcdlError(
                    f"period {number} has no storage, and no boundary that depends on the head, so "
                    "its heads are not unique"
                )
            if reaches and not reaches == len(self.downstream) == np.shape(period.streams)[-2:][0]:
                raise PcdlError(f"period {number} must list each reach of downstream, in order")

    def _refuse(self, faulty: Bool[np.ndarray, "*point"], fault: str) -> None:
        faulty = faulty & self.grid.active_mask
        if faulty.any():
            raise PcdlError(f"{fault} {located(faulty)}")


def located(cells: Bool[np.ndarray, "*point"]) -> str:
    first = zip(AXES[-cells.ndim :], np.argwhere(cells)[0], strict=True)
    place = ", ".join(f"{axis} {i}" for axis, i in first)
    return f"in {cells.sum()} of the cells, the first at {place} (counted from 0)"
