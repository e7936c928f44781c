"""Groundwater flow in confined and unconfined layers, by MODFLOW 6's finite volumes.

Neighbouring cells conduct in series. Along a layer, each conducts through its saturated thickness;
across the layers, through its whole thickness.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from pcdl.arrays.checks import AXES
from pcdl.arrays.stacks import LONE_K, Inputs, wrap
from pcdl.equations.stresses import KINDS, Stresses, StressPeriod
from pcdl.errors import PcdlError, reporting_errors
from pcdl.grid.boundary import LETTERS, X, Y, Z
from pcdl.grid.geometry import oriented, padded, sliced
from pcdl.grid.grid import Field, Grid
from pcdl.grid.space import Values
from pcdl.problems.law import Fields, Scheme
from pcdl.problems.steady import Problem
from pcdl.problems.system import Iterate, System
from pcdl.problems.transient import Transient
from pcdl.solvers import status
from pcdl.solvers.banded import BandedNewton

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
        for number, period in enumerate(self.periods, 1):
            stores = (
                not period.steady
                and (self._field("specific_storage") + self._field("specific_yield"))[
                    grid.active_mask
                ].any()
            )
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
        parts: dict[str, Any] = {"derived": self._flows, "rate": self._rate, "aquifer": self}
        if len(self.periods) == 1 and self.periods[0].steady:
            return _Steady(self.grid, **parts)
        ends, parts["storage"] = self._stresses.ends, self._storage
        return _InTime(self.grid, times=ends, breaks=ends, initial=self._initial, **parts)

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

    def _rate(self, fields: Fields, inputs: Any, grid: Grid) -> Field:
        is_fixed, head = self._stresses.fixed(fields["head"], grid.time)
        _, inflows, gain = self._balance(head, inputs, grid.time)
        weak = FIXED_SHARE * np.median((self.k * self._thickness)[self.grid.active_mask])
        gain = jnp.where(is_fixed, weak * (head - fields["head"]), gain + sum(inflows.values()))
        return gain / self.grid.product(self.grid.lengths)

    def _storage(self, fields: Fields, inputs: Any, grid: Grid) -> Field:
        head, factors, thickness = fields["head"], wrap(inputs), self._thickness
        saturation = self._saturation(head, self._field("unconfined_storage"))
        elastic, drained = (
            self._field(name) * factors.get(f"{name}_factor", 1.0)
            for name in ("specific_storage", "specific_yield")
        )
        storativity = elastic * thickness * saturation + drained * (saturation < 1)
        idle = self._stresses.fixed(head, grid.time)[0] | (self._stresses.steady(grid.time) > 0)
        depths = oriented(self.grid.lengths(Z), Z) if self.grid.layers else 1.0
        return jnp.where(idle, 0, storativity / depths)

    def _flows(self, fields: Fields, inputs: Any, grid: Grid) -> dict[str, Field]:
        is_fixed, head = self._stresses.fixed(fields["head"], grid.time)
        flows, inflows, gain = self._balance(head, inputs, grid.time)
        inflows = {kind: jnp.where(is_fixed, 0, x) for kind, x in inflows.items()}
        if grid.time is not None:
            stores = ~is_fixed & (self._stresses.steady(grid.time) == 0)
            inflows["storage"] = jnp.where(stores, -gain - sum(inflows.values()), 0)
        if "fixed_heads" in self._stresses.tables:
            inflows["fixed_heads"] = jnp.where(is_fixed, -gain, 0)
        named = {f"flow_{LETTERS[axis]}": padded(x, axis, 0, 1) for axis, x in flows.items()}
        return named | {f"{kind}_inflow": x for kind, x in inflows.items()}

    def _balance(self, head: Field, inputs: Any, time: Any) -> tuple[dict, dict[str, Field], Field]:
        """Return the flows between cells, the inflows by kind, and each cell's gain by flows."""
        inputs, grid = wrap(inputs), self.grid
        if unknown := set(inputs) - {LONE_K, "K", *FACTORS}:
            raise PcdlError(f"an aquifer's inputs are K, {', '.join(FACTORS)}; not {min(unknown)}")
        k, flows = inputs.get(LONE_K, inputs.get("K", self.k.copy())), {}
        saturation = self.saturation(head)
        for axis in grid.axes:
            resistance = self._half_cells(axis) / k
            if axis != Z and not self.upstream:
                resistance = resistance / saturation
            drop, (first, second) = -jnp.diff(head, axis=axis), _pairs(resistance, axis)
            flows[axis] = jnp.where(
                np.all(_pairs(grid.active_mask, axis), 0), drop / (first + second), 0
            )
            if axis != Z and self.upstream:
                flows[axis] *= jnp.where(drop > 0, *_pairs(saturation, axis))
        gain: Any = sum(-jnp.diff(padded(x, axis, 1, 1), axis=axis) for axis, x in flows.items())
        return flows, self._stresses.inflows(head, inputs, time), gain

    def _half_cells(self, axis: int) -> np.ndarray:
        """Return the resistance from each saturated cell's centre to its face, times `k`."""
        dx, dy = self.grid.lengths(X), oriented(self.grid.lengths(Y), Y)
        length = {X: dx, Y: dy, Z: self._thickness}[axis]
        ratio = self._field({X: "k", Y: "k22", Z: "k33"}[axis]) / self.k
        return length**2 / (2 * dx * dy * self._thickness * ratio)

    def _saturation(self, head: Field, unconfined: np.ndarray) -> Field:
        share = (head - self._field("bottom")) / self._thickness
        return jnp.where((unconfined != 0) & (share < 1), jnp.maximum(share, FILM), 1)

    @functools.cached_property
    def _stresses(self) -> Stresses:
        return Stresses(self.periods, self.grid)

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


def _pairs(values: Any, axis: int) -> tuple[Any, Any]:
    return sliced(values, axis, None, -1), sliced(values, axis, 1, None)


def _unless_dry(system: Any, found: Iterate) -> Iterate:
    heads = system.units.unit("head").dimensionalise(found.values[..., 0])
    # A well that its cell cannot feed leaves no solution at all, before the head meets the bottom.
    starved = (found.cause == status.SINGULAR) & (system.aquifer.saturation(heads) < 1).any()
    dry = system.aquifer.is_dry(heads).any() | starved
    error, cause = jnp.where(dry, jnp.inf, found.error), jnp.where(dry, status.DRY, found.cause)
    return found._replace(error=error, cause=cause)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Steady(Problem):
    aquifer: Aquifer

    @property
    def may_float(self) -> Bool[np.ndarray, " field"]:
        return np.array([False])

    @functools.cached_property
    def start(self) -> Float[np.ndarray, "*point 1"]:
        """The first guess. From above, no cell starts dry and no drain starts idle."""
        heads = np.maximum(self.aquifer._initial, self.aquifer._field("top"))
        return (self.units.unit("head").nondimensionalise(heads) * self.grid.active_mask)[..., None]

    def solve(self, inputs: Inputs, guess: Values | None, tolerance: Any, limit: Any) -> Iterate:
        guess = jnp.asarray(self.start.copy()) if guess is None else guess
        return _unless_dry(self, super().solve(inputs, guess, tolerance, limit))

    def scheme(self, refinement: int) -> Scheme:
        newton = BandedNewton(self.residual, self.grid.active_mask)
        return _SteadyScheme(self.grid, self.energy, self.outputs, self, newton)


@dataclass(frozen=True, eq=False)
class _SteadyScheme(Scheme):
    system: _Steady
    newton: BandedNewton

    @property
    def direct_cost(self) -> float:
        return self.newton.cost

    def solve_directly(self, inputs: Inputs) -> tuple[Float[np.ndarray, "*point 1"], float]:
        values, error = self.newton(self.system.start, inputs)
        heads = self.system.units.unit("head").dimensionalise(values[..., 0])
        return values, math.nan if self.system.aquifer.is_dry(heads).any() else error


@dataclass(frozen=True, eq=False, kw_only=True)
class _InTime(Transient):
    aquifer: Aquifer

    default_tolerance = 1e-4  # a first guess may lie far from the heads whose change matters

    def solve(self, inputs: Inputs, guess: Values | None, tolerance: Any, limit: Any) -> Iterate:
        return _unless_dry(self, super().solve(inputs, guess, tolerance, limit))
