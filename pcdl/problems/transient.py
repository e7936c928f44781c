"""An initial value problem, whose unknowns are the fields at many time levels."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pcdl.arrays.stacks import LONE_K, Inputs, masked, unwrap, wrap
from pcdl.backend.precision import on_copies
from pcdl.errors import PcdlError
from pcdl.grid import time_levels
from pcdl.grid.boundary import Dirichlet, at_positions
from pcdl.grid.grid import Field, Grid
from pcdl.grid.schedule import TIME, Schedule, alternatives, parse_value, value_of
from pcdl.grid.space import Values
from pcdl.problems import measurement, transient_indicators
from pcdl.problems.law import Energy, Fields, Scalar, Traits, law_of, no_energy
from pcdl.problems.scaling import Scales, Scaling, Unit
from pcdl.problems.semidiscrete import History, Semidiscrete, just_before
from pcdl.problems.system import Indicators, Iterate, Operator, System, by_unknown
from pcdl.solvers.rosenbrock import integrate

MARGIN = 0.02  # of the range, by which a network can pass the limits, so that it can reach them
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
    """

    energy: Energy | None = no_energy
    _: KW_ONLY
    times: Any
    initial: Any = 0.0
    storage: Any = 1.0
    prepare: Callable[..., Any] | None = None
    limits: tuple[float, float] | None = None
    substeps: int = 2
    breaks: Any = ()
    shown: tuple[float, ...] | None = None  # the outputs' times, if not those trained on

    default_tolerance = 1e-3  # the error is of higher order than its estimate, so it is far less
    vectorises = False  # a group would wait for its slowest member

    def __post_init__(self) -> None:
        if not self.grid.boundaries or law_of(self.energy).traits.penalised:
            raise PcdlError("time needs a grid that names its unknowns, and no Sobel loss")
        if self.energy is no_energy and self.rate is None:
            raise PcdlError("time needs an energy, a rate, or both")
        if not (times := time_levels.checked_times(self.times))[-1]:
            raise PcdlError("times must include one after 0")
        if self.rate and self.energy is None:
            vars(self).update(energy=no_energy)
        vars(self).update(
            times=times,
            initial=self._by_unknown("initial", self.initial),
            storage=self.storage
            if _reads_state(self.storage, self.grid)
            else self._by_unknown("storage", self.storage),
            units=replace(self.units, active=self.grid.active),
        )
        if any(isinstance(x, Schedule) for x in self.initial.values()):
            raise PcdlError("initial is the state at one time, so it cannot be a schedule")
        if any(np.min(x) < 0 for x in self._given_storage):
            raise PcdlError("storage must be positive, or zero for an algebraic equation")
        storage = () if callable(self.storage) else self.storage.values()
        schedules = [*self.grid.schedules, *self.traits.schedules, *storage]
        breaks = {time for x in schedules if isinstance(x, Schedule) for time in x.times}
        breaks |= set(time_levels.checked_times(self.breaks) if np.size(self.breaks) else ())
        vars(self).update(breaks=tuple(sorted(time for time in breaks if 0 < time < times[-1])))
        if self.limits is not None:
            if np.shape(self.limits) != (2,) or not 0 < np.diff(self.limits)[0] < np.inf:
                raise PcdlError(f"limits must be a least and a greatest value, not {self.limits}")
            given = [np.ravel(x) for x in self._given_values() if not isinstance(x, str)]
            if given and np.any((x := np.hstack(given)) != x.clip(*self.limits)):
                raise PcdlError(f"limits {self.limits} leave out the initial or a boundary value")

    def loss(self, values: History, inputs: Any) -> Scalar:
        # Preconditioning makes the residuals resemble the error, so an early one counts later too.
        ode = self._ode(wrap(inputs))
        return jnp.mean(ode.preconditioner(values)(ode.residuals(values)) ** 2) / 2

    def residual(self, values: History, inputs: Any) -> History:
        """Return the residual of the BDF2 step to each time level."""
        return self._ode(wrap(inputs)).residuals(values)

    def outputs(self, values: History, inputs: Any) -> dict[str, Array]:
        """Return the unknown and the derived fields at the times, by name."""
        ode = self._ode(wrap(inputs))
        start, times = ode.start, self.coordinates["times"]
        if ode.algebraic:
            start = jnp.where(ode.masses(start, 0.0) > 0, start, values[0])

        def at_one_time(state: Values, time: Scalar) -> dict[str, Array]:
            now = ode.inputs | {TIME: time}
            fields = self.clip(self.named(self._physical(state, now)))
            for derive in filter(None, (law_of(self.energy).derived, self.derived)):
                fields = fields | self.call(derive, fields, now)
            return self.units.nondimensionalise(fields)

        states = time_levels.interpolate(
            self.time_levels, times, jnp.concatenate([start[None], values])
        )
        return jax.vmap(at_one_time)(states, just_before(times))

    def preconditioner(self, values: History, inputs: Inputs) -> Operator:
        return self._ode(inputs).preconditioner(values)

    def residual_norm(self, values: History, inputs: Inputs) -> Scalar:
        return jnp.sqrt(2 * self.loss(values, inputs))

    def solve(self, inputs: Inputs, guess: Values | None, tolerance: Any, limit: Any) -> Iterate:
        if guess is not None:
            raise PcdlError("time integration takes no guess: it starts from the initial state")
        return integrate(self._ode, inputs, tolerance, limit)

    def error_indicators(
        self, values: History, mean: Fields, variance: Fields, inputs: Inputs
    ) -> Indicators:
        ode, outputs = self._ode(inputs), partial(self.outputs, inputs=inputs)
        if self.energy is None:
            return transient_indicators.indicators(outputs, values, 0 * values, variance)
        error = transient_indicators.estimated_error(ode, values)
        balance = transient_indicators.mass_balance_error(ode, values, self.coordinates["times"])
        found = transient_indicators.indicators(outputs, values, error, variance)
        return found._replace(diagnostics={"mass_balance_error": balance})

    @property
    def traits(self) -> Traits:
        """Those of the energy's that still hold in time."""
        own = law_of(self.energy).traits
        return Traits(
            wells=own.wells, wells_with_rates=own.wells_with_rates, schedules=own.schedules
        )

    @cached_property
    def reference(self) -> "Transient":
        return replace(self, substeps=0)

    @cached_property
    def time_levels(self) -> Float[np.ndarray, " level"]:
        times = np.union1d([time for time in self.times if time], self.breaks)
        if self.substeps:
            return time_levels.subdivided(times, self.substeps, self.breaks)
        return np.r_[INSTANT * times[0], times] if self._algebraic and not self.times[0] else times

    @property
    def time_shape(self) -> tuple[int, ...]:
        return self.time_levels.shape

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        return {"times": np.array(self.shown or self.times)}

    def at_times(self, times: Any) -> "Transient":
        return replace(self, shown=time_levels.checked_times(times, self.times[-1]))

    def constrain(self, output: History, inputs: Inputs) -> History:
        start = self._ode(inputs).start
        values = start + output
        if self.limits is not None:
            low, high = map(self._unit.nondimensionalise, self.limits)
            values = low + (high - low) * ((1 + 2 * MARGIN) * jax.nn.sigmoid(4 * output) - MARGIN)
        return jnp.where(self.space.free, values, start)

    def extra_features(self, inputs: Inputs) -> list[Field]:
        """Return the inputs that `prepare` adds, at the grid's points."""
        prepared, grid = self._physical_inputs(inputs), self.grid
        features = []
        for name in sorted(set(prepared) - set(inputs) - ({"K"} if LONE_K in inputs else set())):
            x = jnp.arcsinh(prepared[name] / self.units.scales.derived.get(name, 1.0))
            # Of values on faces, each point takes the one before it.
            features.append(x[tuple(map(slice, grid.shape))] if x.ndim else x + 0 * grid.x)
        return features

    def clip(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        unknowns = self.space.names if self.limits else ()
        return {n: x.clip(*self.limits) if n in unknowns else x for n, x in fields.items()}  # type: ignore[misc]

    def measure(self, examples: Inputs, relative: bool) -> Scales:
        reference = self.reference
        return measurement.transient_scales(reference, reference._ode, examples, self.limits)

    def scaled(self, scales: Scales) -> "Transient":
        """Scale only the unknowns and K, since every equation is divided by its storage."""
        units = {name: scales.unit(name) for name in self.space.names}
        problem = replace(
            self, units=Scaling(scales, dict(units)), unscaled=self.grid, original=self
        )
        for name, shape in problem.output_shapes.items():
            size, on_grid = scales.derived.get(name, 1.0), shape[1:] == self.grid.shape
            units.setdefault(name, Unit(size, on_grid=on_grid))
        return replace(problem, units=Scaling(scales, units))

    def _ode(self, inputs: Inputs) -> Semidiscrete:
        inputs, unit, space = self._physical_inputs(inputs), self._unit, self.space

        def outflow(state: Values, time: Any) -> Values:
            now = inputs | {TIME: time}
            return self.outflow(self._physical(state, now), now) / unit.size

        def storage(state: Values, time: Any) -> Values:
            now, given = inputs | {TIME: time}, self.storage
            if callable(given):
                fields = self.named(self._physical(state, now))
                return self.stacked(by_unknown("storage", self.call(given, fields, now), self.grid))
            return self._evaluated(given, now, state)

        now = inputs | {TIME: jnp.zeros(())}
        start = unit.nondimensionalise(space.impose(self._evaluated(self.initial, now), now))
        parts = self.time_levels, self.breaks, inputs, start, storage, outflow, self._algebraic
        return Semidiscrete(space, *parts)

    def _physical(self, state: Values, inputs: Inputs) -> Values:
        """Return a state in the user's units, with the Dirichlet values of its time."""
        state = self._unit.dimensionalise(state)
        return self.space.impose(state, inputs) if self.grid.schedules else state

    @property
    def _given_storage(self) -> list[Any]:
        given = () if callable(self.storage) else self.storage.values()
        return [
            x
            for each in given
            for x in alternatives(each)
            if not (isinstance(x, str) or callable(x))
        ]

    @property
    def _algebraic(self) -> bool:
        """Whether the storage is zero anywhere, or might be."""
        given = [self.storage] if callable(self.storage) else self.storage.values()
        reads_state = any(callable(x) and not isinstance(x, Schedule) for x in given)
        return reads_state or not all(map(np.all, self._given_storage))

    def _physical_inputs(self, inputs: Inputs) -> Inputs:
        """Return dimensionless inputs in the user's units, with those that `prepare` adds."""
        inputs = self.units.physical_inputs(masked(inputs, self.grid.active, 1))
        if not self.prepare:
            return inputs
        return {"K" if n == LONE_K else n: x for n, x in inputs.items()} | self._prepare(inputs)

    @cached_property
    def _prepare(self) -> Callable[[Inputs], dict[str, Array]]:
        def prepared(inputs: Inputs) -> dict[str, Array]:
            prepare: Any = self.prepare
            return dict(on_copies(prepare, unwrap(inputs), self.grid.bind(inputs | {TIME: 0.0})))

        return jax.jit(prepared)

    @property
    def _unit(self) -> Unit:
        """The unknowns' sizes and offsets, as arrays over the fields."""
        sizes, offsets = np.array([self.units.unit(name)[:2] for name in self.space.names], float).T
        return Unit(sizes, offsets)

    def _evaluated(self, given: Mapping[str, Any], inputs: Inputs, state: Any = None) -> Values:
        for name in (x for x in given.values() if isinstance(x, str) and x not in inputs):
            raise PcdlError(
                f"the initial state or the storage names {name!r}, which is not an input"
            )
        fields = {
            name: self.call(x, self.named(self._physical(state, inputs)), inputs)
            if callable(x) and not isinstance(x, Schedule)
            else value_of(x, inputs, inputs[TIME])
            for name, x in given.items()
        }
        # Adding zeros gives the shape, and a copy, which `backend.precision` needs.
        return self.stacked({n: x + np.zeros(self.grid.shape) for n, x in fields.items()})

    def _given_values(self) -> list[Any]:
        sides = (self.grid.conditions(name, Dirichlet) for name in self.grid.boundaries)
        return [
            *self.initial.values(),
            *(x for side in sides for _, value in side for x in alternatives(value)),
        ]

    def _by_unknown(self, key: str, given: Any) -> dict[str, Any]:
        names, grid = list(self.grid.boundaries), self.grid
        if not isinstance(given, Mapping) or set(given) == {"times", "values"}:
            given = dict.fromkeys(names, given)
        if set(given) != set(names):
            raise PcdlError(f"{key} must give each of {', '.join(names)}, not {', '.join(given)}")
        places = [grid.coordinate(axis) for axis in grid.axes]
        return {
            name: x
            if key == "storage" and _reads_state(x, grid)
            else parse_value(x, lambda value: at_positions(key, value, places))
            for name, x in given.items()
        }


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
