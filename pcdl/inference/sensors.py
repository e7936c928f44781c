"""The forward function of a problem: from an input to what a list of sensors reads."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pcdl.arrays.stacks import LONE_K, Inputs, fill_inactive, wrap
from pcdl.errors import PcdlError
from pcdl.grid.grid import Grid
from pcdl.grid.interpolation import Interpolation
from pcdl.problems.system import System
from pcdl.solvers.solve import solve

WELL_OUTPUTS = {"well_rates": "rate", "well_pressures": "pressure"}  # with the control of each
LOGARITHMS = {"ln": np.e, "log10": 10.0}
MAX_VALUES = 2**26  # of a field at all the observed times

WellSettings = Mapping[str, Mapping[str, Any]]


class Observable(NamedTuple):
    """A quantity that can be observed: an output, or an input or its logarithm."""

    label: str
    name: str
    at_points: bool
    is_input: bool = False
    base: float | None = None  # of the logarithm

    @property
    def at_wells(self) -> bool:
        return not self.is_input and self.name in WELL_OUTPUTS


class Sensor(NamedTuple):
    """What one observation is of, and where and when it was made."""

    kind: Observable
    point: Float[np.ndarray, " axis"]
    well: str
    time: float


def label(name: str) -> str:
    return "K" if name == LONE_K else name


def observables(problem: System, outputs: Mapping[str, Any], inputs: Inputs) -> list[Observable]:
    """List what can be observed, the first field first, given a solution and a stack of inputs."""
    kinds, grid = [], problem.grid
    for name in dict.fromkeys([*problem.space.names, *outputs]):
        shape = outputs[name].shape[len(problem.time_shape) :]
        if name in WELL_OUTPUTS:
            kinds.append(Observable(f"well_{WELL_OUTPUTS[name]}", name, False))
        elif shape in ((), grid.shape):
            kinds.append(Observable(name, name, bool(shape)))
    for name, stack in inputs.items():
        kinds.append(Observable(label(name), name, stack.ndim > 1, True))
        if np.all(fill_inactive(stack, grid.active, 1) > 0):
            for prefix, base in LOGARITHMS.items():
                kinds.append(kinds[-1]._replace(label=f"{prefix}_{label(name)}", base=base))
    return kinds


def rows_by_kind(sensors: Sequence[Sensor]) -> dict[Observable, list[int]]:
    groups: dict[Observable, list[int]] = {}
    for row, sensor in enumerate(sensors):
        groups.setdefault(sensor.kind, []).append(row)
    return groups


def check_sensors(problem: System, wells: WellSettings, sensors: Sequence[Sensor]) -> None:
    """Refuse a sensor that the problem cannot simulate."""
    times = problem.coordinates.get("times")
    for kind, point, well, time in sensors:
        if kind.at_points and np.isnan(point).any():
            raise PcdlError(f"an observation of {kind.label} needs its {'xyz'[point.argmax()]}")
        if kind.at_wells:
            _check_well(well, wells, kind)
        if times is not None and not kind.is_input:
            _check_time(time, times[-1])
    points = [sensor.point for sensor in sensors if sensor.kind.at_points]
    if points:
        Interpolation.of(problem.physical_grid, points)


def forward_function(
    problem: System, wells: WellSettings, sensors: Sequence[Sensor], tolerance: float | None
) -> Callable[[Any], Float[Array, " sensor"]]:
    """Return the function from an input to each sensor's reading, or to NaN if the solve fails."""
    solved = [sensor.time for sensor in sensors if not sensor.kind.is_input]
    if problem.time_shape and solved:
        problem = _at_observed_times(problem, solved)
    groups, readers = rows_by_kind(sensors), {}
    order = np.argsort(np.concatenate(list(groups.values())))
    for kind, rows in groups.items():
        readers[kind] = _interpolation(problem.grid, list(wells), [sensors[i] for i in rows])
        if problem.time_shape and not kind.is_input:
            times = [sensors[i].time for i in rows]
            readers[kind] = readers[kind].in_time(problem.coordinates["times"], times)

    def read(kind: Observable, values: Any) -> Array:
        if kind.base:
            values = jnp.log(fill_inactive(values, problem.grid.active, 1)) / np.log(kind.base)
        return readers[kind](values.reshape(readers[kind].shape))

    def forward(inputs: Any) -> Float[Array, " sensor"]:
        solution: Any = solve(problem, inputs, tolerance=tolerance) if solved else None
        parts = [read(x, (wrap(inputs) if x.is_input else solution)[x.name]) for x in groups]
        values = jnp.concatenate(parts)[order]
        return jnp.where(solution.converged, values, jnp.nan) if solved else values

    return jax.jit(forward)


def _interpolation(grid: Grid, wells: list[str], sensors: Sequence[Sensor]) -> Interpolation:
    kind = sensors[0].kind
    if kind.at_points:
        return Interpolation.of(grid, [sensor.point for sensor in sensors])
    columns = np.array([[wells.index(x.well) if kind.at_wells else 0 for x in sensors]])
    return Interpolation((len(wells) if kind.at_wells else 1,), columns, np.ones(columns.shape))


def _at_observed_times(problem: Any, observed: Sequence[float]) -> System:
    """Integrate to the observations' own times: interpolating between outputs would bias them."""
    times = np.unique(observed)
    most = MAX_VALUES // problem.grid.x.size
    if len(times) > most:
        raise PcdlError(
            f"the observations have {len(times):,} distinct times, and this grid can be solved for "
            f"{most:,}: thin or average the series"
        )
    steps = np.union1d(problem.steps, problem.times) if problem.steps else ()  # they end steps too
    return replace(problem, times=times if times[-1] else (0.0, problem.times[-1]), steps=steps)


def _check_well(name: str, wells: WellSettings, kind: Observable) -> None:
    if name not in wells:
        fault = f"there is no well {name!r}" if name else f"a {kind.label} needs a column well"
        raise PcdlError(f"{fault}. The wells are {', '.join(wells)}")
    control = WELL_OUTPUTS[kind.name]
    if control in wells[name]:
        raise PcdlError(
            f"the config prescribes the {control} of {name}, so observing it tells nothing: "
            f"observe its well_{'pressure' if control == 'rate' else 'rate'}"
        )


def _check_time(time: float, last: float) -> None:
    if np.isnan(time):
        raise PcdlError("the problem is transient, so the row needs a time, in a column time")
    if not 0 <= time <= last * (1 + 1e-9):
        raise PcdlError(f"the time {time:g} is outside the config's time.times, from 0 to {last:g}")
