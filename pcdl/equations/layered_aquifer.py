"""Groundwater flow in confined and unconfined layers, by MODFLOW 6's finite volumes.

Neighbouring cells conduct in series. Along a layer, each conducts through its saturated thickness;
across the layers, through its whole thickness.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from pcdl.arrays.checks import AXES
from pcdl.arrays.stacks import LONE_K, Inputs, wrap
from pcdl.equations.stresses import KINDS, FixedHeads, Stress, StressPeriod, stress_terms
from pcdl.errors import PcdlError, reporting_errors
from pcdl.grid.boundary import LETTERS, X, Y, Z
from pcdl.grid.geometry import oriented, padded, sliced
from pcdl.grid.grid import Field, Grid
from pcdl.grid.schedule import Schedule
from pcdl.problems.steady import Problem
from pcdl.problems.system import System
from pcdl.problems.terms import Fields, Sum, Term, Traits
from pcdl.problems.transient import Transient
from pcdl.solvers.status import DRY, SINGULAR

HOLDING = ("fixed_heads", "rivers", "drains", "general_heads")  # any of which sets a steady head
FACTORS = tuple(f"{x}_factor" for x in (*KINDS[1:], "specific_storage", "specific_yield"))
FILM = 1e-6  # of a cell's thickness: what a dry cell keeps, so that the equations stay finite
# A fixed cell's own equation is weak beside its neighbours', or multigrid would count it twice.
FIXED_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Aquifer:
    """A groundwater model of one layer or several. `problem` is what `pcdl.solve` takes.

    Each property is a number, a value for each layer, or a value for each cell.

    Args:
        grid: A plane or a volume of cells, with no boundary conditions. Its depth only places
            points, since `top` and `bottom` give the thicknesses.
        top: The elevation of the first layer's top: a number or a plane.
        bottom: The elevation of each cell's bottom, which is the top of the cell below.
        k: The hydraulic conductivity along x.
        periods: The stress periods. One steady period makes a steady problem.
        k22: That along y, which is `k` by default.
        k33: That across the layers, which is `k` by default.
        unconfined: Where a head below the top leaves a cell partly saturated.
        specific_storage: The volume released per unit of saturated volume and of head.
        specific_yield: The volume released per unit of area and of head, as a water table falls.
        initial: The heads at time 0, or the first guess of a steady period. By default, the top.
        unconfined_storage: Where the specific yield applies, if that differs from `unconfined`.
        upstream: Take the saturation between two cells from the one with the higher head, as
            MODFLOW's NEWTON option does.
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

    def __post_init__(self) -> None:
        grid = replace(self.grid, boundaries=self.grid.boundaries or {"head": {}})
        closed = (
            list(grid.boundaries) == ["head"] and not grid.anchors("head") and not grid.periodic
        )
        if grid.on_nodes or grid.ndim == 1 or not closed:
            raise PcdlError(
                "an aquifer needs a plane or a volume of cells with no boundary conditions: give "
                "those by cell, in its stress periods"
            )
        periods = [self.periods] if isinstance(self.periods, StressPeriod) else self.periods
        if not (periods and all(isinstance(period, StressPeriod) for period in periods)):
            raise PcdlError("an aquifer's periods must be a list of pcdl.StressPeriod")
        vars(self).update(grid=grid, periods=tuple(periods))
        for name in ("k", "k22", "k33", "specific_storage", "specific_yield"):
            values, is_k = self._field(name), name.startswith("k")
            self._refuse(
                values <= 0 if is_k else values < 0,
                f"{name} is {'not positive' if is_k else 'negative'}",
            )
        vars(self).update(k=self._field("k"))
        self._refuse(self._thickness <= 0, "the bottom is not below the top")
        self._refuse(self.is_dry(self._initial), "the initial head leaves the cell dry")
        self._stresses  # noqa: B018 - building them checks them
        storage = self._field("specific_storage") + self._field("specific_yield")
        for number, period in enumerate(self.periods, 1):
            stores = not period.steady and storage[grid.active_mask].any()
            if not (stores or any(np.size(getattr(period, kind)) for kind in HOLDING)):
                raise PcdlError(
                    f"period {number} has no storage, fixed head, river, drain or general head, so "
                    "its heads are not unique"
                )

    @functools.cached_property
    def problem(self) -> System:
        """The `Problem`, or the `Transient` whose times end the periods.

        Its input is K, which `k22` and `k33` follow in proportion; or a dict of any of `K` and the
        factors `wells_factor`, `recharge_factor`, `specific_storage_factor`,
        `specific_yield_factor` and, on conductances, `rivers_factor`, `drains_factor` and
        `general_heads_factor`. Its outputs are `head`; `flow_x`, `flow_y` and `flow_z`, the flow
        from each cell to the next; and each cell's inflow by kind, such as `rivers_inflow`.
        """
        fixed, stresses = self._stresses
        terms = Sum((LayeredFlow(self), fixed, *stresses))
        if len(self.periods) == 1 and self.periods[0].steady:
            return Problem(self.grid, terms)
        ends = np.cumsum([period.length for period in self.periods])
        return Transient(
            self.grid,
            terms,
            times=ends,
            breaks=ends,
            initial=self._initial,
            storage=self._storage,
        )

    def with_well(self, cell: Sequence[int], rate: float) -> "Aquifer":
        """Return the model with one more well in every period. A pumping rate is negative."""
        periods = [replace(x, wells=[*x.wells, (*cell, rate)]) for x in self.periods]
        return replace(self, periods=periods)

    def budget(self, solution: Mapping[str, Any]) -> dict[str, Array]:
        """Return the total inflow and outflow of each kind, as `rivers_in` and `rivers_out`."""
        return {
            f"{name.removesuffix('_inflow')}_{way}": jnp.nansum(
                jnp.maximum(sign * x, 0), self.grid.axes
            )
            for name, x in solution.items()
            if name.endswith("_inflow")
            for way, sign in (("in", 1), ("out", -1))
        }

    def is_dry(self, head: Any) -> Bool[Any, "..."]:
        """Mark the unconfined cells whose head is not above their bottom."""
        return head <= self._dry_level.copy()

    def saturation(self, head: Any) -> Field:
        """Return the saturated share of each cell's thickness."""
        return self._saturation(head, self._field("unconfined") * self.grid.active_mask)

    def _storage(self, fields: Fields, inputs: Any, grid: Grid) -> Field:
        head, factors = fields["head"], wrap(inputs)
        saturation = self._saturation(head, self._field("unconfined_storage"))
        elastic, drained = (
            self._field(name) * factors.get(f"{name}_factor", 1.0)
            for name in ("specific_storage", "specific_yield")
        )
        storativity = elastic * self._thickness * saturation + drained * (saturation < 1)
        return jnp.where(self._stores(grid.clock), storativity / self._depths, 0)

    def _stores(self, time: Any) -> Bool[Array, "*point"]:
        """Mark the cells whose storage counts: those that are not fixed, in a transient period."""
        starts = np.cumsum([0, *(period.length for period in self.periods[:-1])])
        steady = Schedule(starts, [float(period.steady) for period in self.periods])
        return ~self._stresses[0].is_fixed(time) & (steady(time) == 0)

    def _saturation(self, head: Field, unconfined: np.ndarray) -> Field:
        share = (head - self._field("bottom")) / self._thickness
        return jnp.where((unconfined != 0) & (share < 1), jnp.maximum(share, FILM), 1)

    @functools.cached_property
    def _stresses(self) -> tuple[FixedHeads, list[Stress]]:
        transmissivity = np.median((self.k * self._thickness)[self.grid.active_mask])
        return stress_terms(self.periods, self.grid, FIXED_SHARE * float(transmissivity))

    @property
    def _depths(self) -> Any:
        """The thicknesses of the grid's own layers, which those of the cells vary around."""
        return oriented(self.grid.lengths(Z), Z) if self.grid.layers else 1.0

    @functools.cached_property
    def _dry_level(self) -> np.ndarray:
        drains = (self._field("unconfined") != 0) & self.grid.active_mask
        return np.where(drains, self._field("bottom"), np.nan)

    @property
    def _thickness(self) -> np.ndarray:
        top, bottom = (self._field(name, everywhere=True) for name in ("top", "bottom"))
        top = np.concatenate([top[:1], bottom[:-1]]) if self.grid.layers else top
        return np.where(self.grid.active_mask, top - bottom, 1)

    @property
    def _initial(self) -> np.ndarray:
        return self._field("top" if self.initial is None else "initial")

    def _field(self, name: str, everywhere: bool = False) -> np.ndarray:
        """Return a new array of a property in each cell. Inactive cells get 1."""
        given, shape = getattr(self, name), self.grid.shape
        if given is None:
            return self._field("unconfined" if name == "unconfined_storage" else "k")
        with reporting_errors(f"fitting {name} to the grid's shape {shape}"):
            values = np.asarray(given, float)
            by_layer = values.ndim == 1 and self.grid.layers
            values = np.broadcast_to(oriented(values, Z) if by_layer else values, shape)
        self._refuse(~np.isfinite(values), f"{name} is not finite")
        return values if everywhere else np.where(self.grid.active_mask, values, 1)

    def _refuse(self, faulty: Bool[np.ndarray, "*point"], fault: str) -> None:
        if (faulty := faulty & self.grid.active_mask).any():
            raise PcdlError(f"{fault} {located(faulty)}")


def located(cells: Bool[np.ndarray, "*point"]) -> str:
    first = zip(AXES[-cells.ndim :], np.argwhere(cells)[0], strict=True)
    place = ", ".join(f"{axis} {i}" for axis, i in first)
    return f"in {cells.sum()} of the cells, the first at {place} (counted from 0)"


@dataclass(frozen=True, eq=False)
class LayeredFlow(Term):
    """The flow between the cells of an aquifer. Its outputs close the water budget."""

    aquifer: Aquifer

    traits = Traits(has_rate=True, held=True)

    def rate(self, fields: Fields, inputs: Inputs, grid: Grid) -> dict[str, Field]:
        gain = _gain(self._flows(fields["head"], inputs, grid))
        is_fixed = self.aquifer._stresses[0].is_fixed(grid.clock)
        return {"head": jnp.where(is_fixed, 0, gain) / grid.product(grid.lengths)}

    def outputs(self, fields: Fields, inputs: Inputs, grid: Grid) -> dict[str, Array]:
        (fixed, stresses), flows = self.aquifer._stresses, self._flows(fields["head"], inputs, grid)
        outputs = {f"flow_{LETTERS[a]}": padded(x, a, 0, 1) for a, x in flows.items()}
        if grid.time is not None:
            inflows = (stress.inflow(fields["head"], inputs, grid.clock) for stress in stresses)
            balance = sum(inflows, _gain(flows))
            outputs["storage_inflow"] = jnp.where(self.aquifer._stores(grid.clock), -balance, 0)
        if fixed.cells:
            outputs["fixed_heads_inflow"] = jnp.where(fixed.is_fixed(grid.clock), -_gain(flows), 0)
        return outputs

    def check_inputs(self, stack: Inputs, grid: Grid) -> None:
        for name in sorted(set(stack) - {LONE_K, "K", *FACTORS}):
            raise PcdlError(f"an aquifer's inputs are K, {', '.join(FACTORS)}; not {name}")

    def first_guess(self, grid: Grid) -> dict[str, Any]:
        """Start from above, where no cell is dry and no drain is idle."""
        return {"head": np.maximum(self.aquifer._initial, self.aquifer._field("top"))}

    def diagnose(self, fields: Fields, grid: Grid, status: Array) -> Array:
        # A well that its cell cannot feed leaves no solution at all, before the cell is dry.
        starved = (status == SINGULAR) & (self.aquifer.saturation(fields["head"]) < 1).any()
        return jnp.where(self.aquifer.is_dry(fields["head"]).any() | starved, DRY, status)

    def _flows(self, head: Field, inputs: Inputs, grid: Grid) -> dict[int, Array]:
        """Return the flow from each cell to the next, by axis."""
        aquifer, flows = self.aquifer, {}
        self.check_inputs(inputs, grid)
        head = aquifer._stresses[0].imposed(head, grid.clock)
        factor = inputs.get(LONE_K, inputs.get("K", aquifer.k.copy())) / aquifer.k.copy()
        saturation, stretch = aquifer.saturation(head), aquifer._thickness / aquifer._depths
        for axis in grid.axes:
            # The K that makes a cell of the grid's depth conduct as one of the true thickness does.
            k = factor * aquifer._field({X: "k", Y: "k22", Z: "k33"}[axis])
            k = k / stretch if axis == Z else k * stretch * (1 if aquifer.upstream else saturation)
            conductances = sliced(grid.conductances(grid.edge_mean(k, axis), axis), axis, 1, -1)
            drop = -jnp.diff(head, axis=axis)
            flows[axis] = conductances * drop
            if axis != Z and aquifer.upstream:
                before, after = (
                    sliced(saturation, axis, None, -1),
                    sliced(saturation, axis, 1, None),
                )
                flows[axis] *= jnp.where(drop > 0, before, after)
        return flows


def _gain(flows: Mapping[int, Array]) -> Any:
    return sum(-jnp.diff(padded(flow, axis, 1, 1), axis=axis) for axis, flow in flows.items())
