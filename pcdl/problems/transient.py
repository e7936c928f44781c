"""An initial value problem, whose unknowns are the fields at many time levels."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pcdl.arrays.stacks import Inputs, each, wrap
from pcdl.errors import PcdlError
from pcdl.grid import time_levels
from pcdl.grid.boundary import Dirichlet, at_positions
from pcdl.grid.grid import Grid
from pcdl.grid.schedule import Instant, Schedule, parse_value
from pcdl.grid.space import Values
from pcdl.problems import measurement
from pcdl.problems.scaling import Scales, Scaling, Unit
from pcdl.problems.semidiscrete import History, Semidiscrete, is_algebraic, just_before, numbers_in
from pcdl.problems.system import System, term_arguments
from pcdl.problems.terms import Scalar, Traits

INSTANT = 1e-6  # of the first time: when a field with no storage takes its value for time 0


@dataclass(frozen=True, eq=False)
class Transient(System):
    """The problem `storage du/dt = rate - (the energy's derivative)`, from an initial state.

    Its outputs have a first axis of `times`. Its functions see your own units, and read the time as
    `grid.time`. A boundary value, a well, a source or the storage may be a `Schedule`.

    Args:
        grid: The points and the boundary conditions.
        energy: A function `energy(fields, inputs, grid)`, whose gradient flow is the equation.
        derived: A function with the same arguments that gives a dict of further outputs at one
            time: fields, or numbers.
        times: The times of the outputs, rising from 0 or more.
        initial: The state at time 0: a number, a field, a function of position or the name of one
            of several inputs. With several unknowns, it may be a dict of those.
        storage: The coefficient of du/dt, in the same forms as `initial`; or a function
            `storage(fields, inputs, grid)` of the state. Where it is zero the equation is
            algebraic, and the initial value is only a first guess.
        rate: For terms that have no energy, a function with the same arguments that gives a field,
            or a dict of one for each unknown.
        prepare: A function `prepare(inputs, grid)` that gives a dict of further inputs, such as a
            solved flow. The other functions then get a dict, in which a lone input is `K`, and
            networks see the new fields too.
        limits: The least and the greatest value that the unknowns can take.
        substeps: A model learns at least this many implicit steps to each of the times.
        breaks: The times at which your own functions jump, for time steps to land on. Those of
            the schedules above are added.
        steps: The times at which steps of backward Euler end, besides `times` and the breaks. With
            none, the solver chooses its own steps.
    """

    _: KW_ONLY
    times: Any
    initial: Any = 0.0
    storage: Any = 1.0
    prepare: Callable[..., Any] | None = None
    limits: tuple[float, float] | None = None
    substeps: int = 2
    breaks: Any = ()
    steps: Any = ()
    shown: tuple[float, ...] | None = None  # the outputs' times, if not those trained on

    def __post_init__(self) -> None:
        super().__post_init__()
        if Traits.of_sum(self.terms).penalised:
            raise PcdlError("time needs the five-point energy or your own, and no Sobel loss")
        times = time_levels.checked_times(self.times)
        if not times[-1]:
            raise PcdlError("times must include one after 0")
        initial, storage = _by_field("initial", self.initial, self.grid), self.storage
        if any(isinstance(x, Schedule) for x in initial.values()):
            raise PcdlError("initial is the state at one time, so it cannot be a schedule")
        schedules = [*self.grid.schedules, *self.traits.schedules]
        if not _reads_state(storage, self.grid):
            storage = _by_field("storage", storage, self.grid)
            schedules += [x for x in storage.values() if isinstance(x, Schedule)]
            if any(np.min(x) < 0 for x in numbers_in(storage.values())):
                raise PcdlError("storage must be positive, or zero for an algebraic equation")
        breaks = {time for schedule in schedules for time in schedule.times}
        if np.size(self.breaks):
            breaks |= set(time_levels.checked_times(self.breaks))
        steps = time_levels.checked_times(self.steps) if np.size(self.steps) else ()
        if steps:  # a step that rounding has moved off a time or a break is not a second one
            knots = np.unique([0, *times, *breaks])
            apart = (x for x in steps if not np.isclose(x, knots, rtol=1e-12, atol=0).any())
            steps = (*(time for time in apart if time < times[-1]), times[-1])
        vars(self).update(
            times=times,
            steps=steps,
            initial=initial,
            storage=storage,
            breaks=tuple(sorted(time for time in breaks if 0 < time < times[-1])),
            units=replace(self.units, active=self.grid.active),
        )
        if self.limits is not None:
            _check_limits(self.limits, initial, self.grid)

    def residual(self, values: History, inputs: Any) -> History:
        """Return the residual of the BDF2 step to each time level."""
        return Semidiscrete(self, wrap(inputs)).residuals(values)

    def total(self, values: History, inputs: Any) -> Scalar:
        """Return the training loss: the mean square of the preconditioned residuals."""
        # Preconditioning makes the residuals resemble the error, so an early one counts later too.
        ode = Semidiscrete(self, wrap(inputs))
        return jnp.mean(ode.preconditioner(values)(ode.residuals(values)) ** 2) / 2

    def outputs(self, values: History, inputs: Any) -> dict[str, Array]:
        """Return the unknown and the derived fields at the times, by name."""
        ode = Semidiscrete(self, wrap(inputs))
        start, times = ode.start, self.coordinates["times"]
        if ode.algebraic:
            start = jnp.where(ode.masses(start, 0.0) > 0, start, values[0])

        def at_one_time(state: Values, time: Scalar, interval: Array) -> dict[str, Array]:
            instant = Instant(time, interval, ode.knots)
            fields, inputs, grid = term_arguments(self, *ode.physical(state, instant))
            outputs = clipped(self, fields)
            for term in self.terms:
                outputs = outputs | term.outputs(outputs, inputs, grid)
            return self.units.nondimensionalise(outputs)

        history = jnp.concatenate([start[None], values])
        states = time_levels.interpolate(self.time_levels, times, history)
        intervals = np.searchsorted(ode.knots[1:-1], times)  # which the times end
        return jax.vmap(at_one_time)(states, just_before(times), jnp.asarray(intervals))

    def measure(self, examples: Inputs, relative: bool) -> Scales:
        return measurement.transient_scales(self.reference, examples, self.limits)

    def scaled(self, scales: Scales) -> "Transient":
        """Scale only the unknowns and K, since every equation is divided by its storage."""
        units = {name: scales.unit(name) for name in self.space.names}
        problem = replace(self, units=Scaling(scales, dict(units)), original=self)
        for name, shape in problem.output_shapes.items():
            size, on_grid = scales.derived.get(name, 1.0), shape[1:] == self.grid.shape
            units.setdefault(name, Unit(size, on_grid=on_grid))
        return replace(problem, units=Scaling(scales, units))

    @cached_property
    def traits(self) -> Traits:
        """The traits of the terms that also apply to the transient problem."""
        steady_only: Any = {"convex": False, "quadratic": False, "refined": False}
        return Traits.of_sum(self.terms)._replace(**steady_only, coefficients=())

    @cached_property
    def reference(self) -> "Transient":
        return replace(self, substeps=0)

    @cached_property
    def time_levels(self) -> Float[np.ndarray, " level"]:
        times = np.union1d([time for time in self.times if time], self.breaks)
        if self.substeps:
            return time_levels.subdivided(times, self.substeps, self.breaks)
        if is_algebraic(self.storage) and not self.times[0]:
            return np.r_[INSTANT * times[0], times]
        return times

    @property
    def time_shape(self) -> tuple[int, ...]:
        return self.time_levels.shape

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        return {"times": np.array(self.shown or self.times)}


def at_times(problem: System, times: Any) -> Transient:
    """Return the problem with its outputs at other times, up to its last."""
    if not isinstance(problem, Transient):
        raise PcdlError("times needs a transient problem, and this one is steady")
    return replace(problem, shown=time_levels.checked_times(times, problem.times[-1]))


def clipped(problem: System, fields: Mapping[str, Any]) -> dict[str, Any]:
    """Clip the unknowns among these physical fields to any limits of the problem's."""
    if not isinstance(problem, Transient) or problem.limits is None:
        return dict(fields)
    unknowns = problem.space.names
    return {name: x.clip(*problem.limits) if name in unknowns else x for name, x in fields.items()}


def _check_limits(limits: Any, initial: Mapping[str, Any], grid: Grid) -> None:
    if np.shape(limits) != (2,) or not 0 < np.diff(limits)[0] < np.inf:
        raise PcdlError(f"limits must be a least and a greatest value, not {limits}")
    sides = [value for name in grid.boundaries for _, value in grid.conditions(name, Dirichlet)]
    for value in numbers_in([*initial.values(), *sides]):
        if np.min(value) < limits[0] or np.max(value) > limits[1]:
            raise PcdlError(f"limits {limits} leave out the initial or a boundary value")


def _by_field(key: str, given: Any, grid: Grid) -> dict[str, Any]:
    """Parse the initial state or the storage, which may be given once for all the fields."""
    names = list(grid.boundaries)
    if not isinstance(given, Mapping) or set(given) == {"times", "values"}:
        given = dict.fromkeys(names, given)
    if set(given) != set(names):
        raise PcdlError(f"{key} must give each of {', '.join(names)}, not {', '.join(given)}")
    places = [grid.coordinate(axis) for axis in grid.axes]

    def parsed(value: Any) -> Any:
        if key == "storage" and _reads_state(value, grid):
            return value
        return parse_value(value, lambda x: at_positions(key, x, places))

    return each(parsed, given)


def _reads_state(given: Any, grid: Grid) -> bool:
    """Tell a function of (fields, inputs, grid) from one of position, which is tried first."""
    if isinstance(given, Schedule) or not callable(given):
        return False
    try:
        given(*(grid.coordinate(axis) for axis in grid.axes))
    except (TypeError, LookupError, AttributeError):
        with suppress(TypeError, ValueError):
            return bool(inspect.signature(given).bind(*range(3)))
    return False
