"""An aquifer's equations as a problem for `pcdl.solve`: its inputs, time steps and outputs."""

import copy
import functools
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from pcdl.arrays.checks import check_coefficients, shapes_in
from pcdl.arrays.stacks import LONE_K, Inputs, fill_inactive, masked, wrap
from pcdl.equations.aquifers import newton
from pcdl.equations.aquifers.balance import Balance
from pcdl.equations.aquifers.flow import Layers, Volume
from pcdl.equations.aquifers.periods import StressPeriod
from pcdl.equations.aquifers.steps import PROPERTIES, Steps, own_entries
from pcdl.equations.aquifers.streams import Network
from pcdl.equations.aquifers.stresses import KINDS
from pcdl.equations.aquifers.tables import Table
from pcdl.errors import PcdlError
from pcdl.problems.terms import Fields
from pcdl.solvers import status
from pcdl.solvers.solve import SelfSolving
from pcdl.solvers.status import Iterate

TOLERANCES = {"float32": 8e-5, "float64": 1e-9}
LEVELS = {"drains": "elevation", "rivers": "stage", "streams": "top"}  # above which each acts
MAX_CYCLES = 10_000  # in one time step


@dataclass(frozen=True, eq=False)
class Groundwater(SelfSolving):
    """The equations of an `Aquifer`, which are stepped by backward Euler.

    The input is K, or a dict of any of `input_names`. The `values` are the heads above the datum at
    each of the `_kept` steps. One steady step has no axis of time.

    Attributes:
        shown: The time steps at whose ends there are outputs. The initial state is step -1.
    """

    _: KW_ONLY
    layers: Layers
    tables: Mapping[str, Table]
    network: Network | None
    periods: Sequence[StressPeriod]
    shown: tuple[int, ...]

    def __post_init__(self) -> None:
        vars(self).update(units=replace(self.units, active=self.grid.active))

    def at_times(self, times: Any) -> "Groundwater":
        """Return the problem with outputs at the steps' ends on either side of each time."""
        ends, slack = self._ends, 1e-9 * self._ends[-1]
        later = np.searchsorted(ends, np.asarray(times) - slack).clip(max=len(ends) - 1)
        between = ends[later] > np.asarray(times) + slack
        steps = np.union1d(later, later[between] - 1)
        return replace(self, shown=tuple(steps.tolist()))

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        return {"times": np.r_[0, self._ends][np.array(self.shown) + 1]} if self.time_shape else {}

    @property
    def time_shape(self) -> tuple[int, ...]:
        return () if len(self.periods) == 1 and self.periods[0].steady else (len(self.shown),)

    @property
    def values_shape(self) -> tuple[int, ...]:
        return len(self._kept), *self.layers.active.shape

    @functools.cached_property
    def input_names(self) -> dict[str, tuple[int, ...] | None]:
        """The shape of each possible input, or None for one that may be a number or a field."""
        shapes: dict[str, Any] = dict.fromkeys(PROPERTIES, self.grid.shape)
        shapes |= {f"{name}_factor": None for name in PROPERTIES}
        for kind in (kind for kind, x in KINDS.items() if x.scaled):
            periods = len(self.periods)
            entries = len(own_entries(self.tables[kind])) if kind in self.tables else 0
            shapes |= {
                f"{kind}_factor": None,
                f"{kind}_by_period": (periods,),
                f"{kind}_by_entry": (entries,),
                f"{kind}_by_period_and_entry": (periods, entries),
            }
        return shapes

    def checked(
        self, given: Any, values: bool = True, shapes: Any = None, resampled: bool = False
    ) -> tuple[Inputs, bool]:
        shapes = shapes_in(given, self.grid.shape)
        for name in set(shapes) - {LONE_K}:
            if name not in self.input_names:
                known = ", ".join(self.input_names)
                raise PcdlError(f"an aquifer's inputs are {known}; not {name}")
            shapes[name] = self.input_names[name] or shapes[name]
        stack, single = super().checked(given, values, shapes)
        for name, array in stack.items() if values else ():
            array = fill_inactive(array, self.grid.active, 1)
            if name.startswith("K"):
                check_coefficients(array, name)
            elif not name.startswith(("wells", "recharge", "evapo")) and np.min(array) < 0:
                raise PcdlError(f"the input {name} cannot be negative")
        return stack, single

    def iterate(self, inputs: Inputs, guess: Fields | None, tolerance: Any, limit: Any) -> Iterate:
        """Step from the initial heads to the last step that is shown."""
        balance = self._balance()
        layers, step_at = balance.layers, Steps(balance, self.periods, inputs)
        initial = jnp.asarray(np.where(layers.active, layers.initial, 0), float)
        first = initial
        if self.periods[0].steady:  # from above, where no cell is dry and no drain is idle
            first = jnp.maximum(initial, self._highest)
        if guess is not None:
            first = jnp.nan_to_num(guess["head"].reshape(initial.shape) - layers.datum)
        tolerance = jnp.asarray(TOLERANCES[initial.dtype.name] if tolerance is None else tolerance)
        limit = jnp.asarray(MAX_CYCLES if limit is None else limit, float)

        def advance(state: tuple, now: tuple) -> tuple[tuple, None]:
            (old, history, error, cycles, dry), (index, slot) = state, now
            start = lax.stop_gradient(jnp.where(index == 0, first, old))
            allowed = jnp.where(error <= tolerance, limit, 0)  # after a failure, do no more work
            found = newton.heads(balance, step_at(index, old), start, tolerance, allowed)
            dry |= (layers.unconfined & (found.head <= layers.bottom)).any() & (not layers.upstream)
            history = lax.dynamic_update_index_in_dim(history, found.head, slot, 0)
            error = jnp.maximum(error, lax.stop_gradient(found.error))
            return (found.head, history, error, cycles + found.cycles, dry), None

        steps = np.arange(max(self.shown) + 1)
        slots = np.where(
            np.isin(steps, self._kept), np.searchsorted(self._kept, steps), len(self._kept)
        )
        history, zero = jnp.tile(initial, (len(self._kept) + 1, 1, 1, 1)), jnp.zeros(())
        state = initial, history, zero, zero, zero > 0
        _, history, error, cycles, dry = lax.scan(advance, state, (steps, slots))[0]
        cause = jnp.where(jnp.isnan(error), status.NOT_FINITE, status.NO_BALANCE)
        error = jnp.where(dry | (error > tolerance), jnp.inf, error)
        return Iterate(history[:-1], error, cycles, jnp.where(dry, status.DRY, cause))

    def outputs(
        self, values: Float[Array, "kept layer row column"], inputs: Any
    ) -> dict[str, Array]:
        balance, shown = self._balance(), np.array(self.shown)
        step_at = Steps(balance, self.periods, wrap(inputs))
        new, old = (values[np.searchsorted(self._kept, x)] for x in (shown, (shown - 1).clip(-1)))
        outputs = lax.map(
            lambda x: balance.outputs(x[0], step_at(x[2], x[1])), (new, old, shown.clip(0))
        )
        outputs = {"head": new + self.layers.datum} | outputs
        if all(period.steady for period in self.periods):
            outputs = {name: x for name, x in outputs.items() if not name.startswith("storage")}
        shapes = {
            name: self.grid.shape if x.ndim == 4 else x.shape[1:] for name, x in outputs.items()
        }
        outputs = {name: x.reshape(self.time_shape + shapes[name]) for name, x in outputs.items()}
        return masked(outputs, self.grid.active, 0)

    def residual(self, *_: Any) -> NoReturn:
        raise PcdlError("a surrogate cannot be trained on an aquifer")

    total = measure = scaled = residual  # type: ignore[assignment]

    def _balance(self) -> Balance:
        """Return the equations on new arrays, since JAX keeps the precision that it gave one."""
        layers = copy.deepcopy(self.layers, {id(self.grid): self.grid})
        tables = {
            k: x._replace(cells=x.cells.copy(), index=x.index.copy())
            for k, x in self.tables.items()
        }
        return Balance(layers, tables, copy.deepcopy(self.network))

    @functools.cached_property
    def _ends(self) -> Float[np.ndarray, " step"]:
        ends = np.cumsum([period.length for period in self.periods])
        left = (x.durations[::-1].cumsum()[::-1] - x.durations for x in self.periods)
        return np.concatenate([end - x.clip(0) for end, x in zip(ends, left, strict=True)])

    @property
    def _kept(self) -> Int[np.ndarray, " kept"]:
        """The steps that are shown, and those before them, from which the storage follows."""
        return np.union1d(self.shown, (np.array(self.shown) - 1).clip(-1))

    @property
    def _highest(self) -> Volume:
        """A head at which each cell is full, and its drains, rivers and streams act."""
        highest = np.where(self.layers.unconfined, self.layers.top, -np.inf).ravel()
        for kind in set(LEVELS) & set(self.tables):
            table = self.tables[kind]
            columns = dict(zip(KINDS[kind].columns, table.values[table.index[0]], strict=False))
            acts = columns[KINDS[kind].scaled] > 0
            np.maximum.at(
                highest, table.cells[acts], columns[LEVELS[kind]][acts] - self.layers.datum
            )
        return highest.reshape(self.layers.top.shape)
