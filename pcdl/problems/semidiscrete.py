"""A transient problem for one input, discretised in space alone (the method of lines)."""

import copy
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from pcdl.arrays.stacks import LONE_K, Inputs, each, masked, unwrap
from pcdl.backend.precision import on_copies
from pcdl.errors import PcdlError
from pcdl.grid import time_levels
from pcdl.grid.schedule import TIME, Instant, Schedule, alternatives, value_of
from pcdl.grid.space import Values
from pcdl.problems.scaling import Unit
from pcdl.problems.system import term_arguments
from pcdl.problems.terms import by_unknown

History = Float[Array, "time *point field"]


def just_before(times: Any) -> Array:
    times = np.array(times, jnp.result_type(float))
    return jnp.asarray(np.nextafter(times, np.zeros_like(times)))


def numbers_in(given: Iterable[Any]) -> list[Any]:
    """Return the numbers and arrays among these values and in their schedules."""
    values = (x for value in given for x in alternatives(value))
    return [x for x in values if not (isinstance(x, str) or callable(x))]


def is_algebraic(storage: Any) -> bool:
    """Return whether a problem's storage is zero anywhere, or might be."""
    if callable(storage) or any(map(_is_function, storage.values())):
        return True
    return not all(map(np.all, numbers_in(storage.values())))


def _is_function(given: Any) -> bool:
    return callable(given) and not isinstance(given, Schedule)


class Semidiscrete:
    """The equations `masses du/dt + outflow(u, t) = 0` in dimensionless u, from `start`.

    Attributes:
        inputs: The sample's inputs in the user's units, with those that `prepare` adds.
        knots: The times that steps must end on, after a first one of 0.
        unit: The unknowns' sizes and offsets, as arrays over the fields.
    """

    def __init__(self, problem: Any, inputs: Inputs) -> None:
        self.problem, self.space = problem, problem.space
        self.times, self.breaks = problem.time_levels, problem.breaks
        self.knots = np.unique([0, *self.times, *problem.steps])
        self.algebraic = is_algebraic(problem.storage)
        units = [problem.units.unit(name) for name in self.space.names]
        self.unit = Unit(np.array([x.size for x in units]), np.array([x.offset for x in units]))
        self.inputs = _prepared(problem, inputs)
        now = self.inputs | {TIME: jnp.zeros(())}
        initial = self.space.impose(self._evaluated(problem.initial, None, 0.0), now)
        self.start = self.unit.nondimensionalise(initial)

    def with_inputs(self, inputs: Inputs) -> "Semidiscrete":
        """Return the same equations, with these in place of some of the prepared inputs."""
        other = copy.copy(self)
        other.inputs = self.inputs | inputs
        return other

    @property
    def real_inputs(self) -> Inputs:
        """The inputs that a derivative can be taken by."""
        inputs = each(jnp.asarray, self.inputs)
        return {name: x for name, x in inputs.items() if jnp.issubdtype(x.dtype, jnp.floating)}

    def duration(self, interval: Array) -> Array:
        return jnp.asarray(np.diff(self.knots), float)[interval]

    def instant(self, interval: Array, offset: Any) -> Instant:
        """Return the instant at an offset into an interval, short of any jump at its end."""
        begin, end = jnp.array(self.knots[:-1], float), just_before(self.knots[1:])
        return Instant(jnp.minimum(begin[interval] + offset, end[interval]), interval, self.knots)

    def physical(self, state: Values, time: Any) -> tuple[Values, Inputs]:
        """Return a state in the user's units with the Dirichlet values of its time, and inputs."""
        state, now = self.unit.dimensionalise(state), self.inputs | {TIME: time}
        return self.space.impose(state, now) if self.space.grid.schedules else state, now

    def outflow(self, state: Values, time: Any) -> Values:
        return self.problem.outflow(*self.physical(state, time)) / self.unit.size

    def storage(self, state: Values, time: Any) -> Values:
        given = self.problem.storage
        if not callable(given):
            return self._evaluated(given, state, time)
        by_field = by_unknown("storage", self._call(given, state, time), self.space.grid)
        return self.space.stacked(by_field)

    @property
    def instants(self) -> Float[Array, " time"]:
        """The times, but for the last bit, so that each belongs to the period that it ends."""
        return just_before(self.times)

    def masses(self, state: Values, time: Any) -> Values:
        grid = self.space.grid
        return self.storage(state, time) * grid.product(grid.lengths)[..., None]

    def residuals(self, history: History, order: int = 2) -> History:
        """Return the residual of the backward differentiation formula at each time level."""
        weights = time_levels.backward_differences(self.times, order)
        changes = jnp.tensordot(weights[:, 1:], history - self.start, 1, precision="highest")
        stored = jax.vmap(self.masses)(history, self.instants) * changes
        return jnp.where(
            self.space.free, stored + jax.vmap(self.outflow)(history, self.instants), 0
        )

    def preconditioner(self, history: History) -> Callable[[History], History]:
        """Return the solver of the BDF2 steps in a uniform medium like that of `history`."""
        typical, bands = lax.stop_gradient(history).mean(0), time_levels.bdf2_bands(self.times)
        stiffness, speed = self._conductivities(typical), self._advection_speed(typical)
        storage = self._mean_storage(typical)

        def precondition(loads: History) -> History:
            fields = [
                poisson.diffuse(loads[..., i], stiffness[i], speed, storage[i] * bands)
                for i, poisson in enumerate(self.space.poissons)
            ]
            return jnp.stack(fields, -1)

        return precondition

    def implicit_step(self, state: Values) -> Callable[[Values, Any], Values]:
        """Return the solver of `(rate masses + Jacobian) x = load`, in a uniform medium."""
        stiffness, storage = self._conductivities(state), self._mean_storage(state)

        def solve(load: Values, rate: Any) -> Values:
            fields = [
                poisson.solve_shifted(load[..., i], stiffness[i], storage[i] * rate)
                for i, poisson in enumerate(self.space.poissons)
            ]
            return jnp.stack(fields, -1)

        return solve

    def _evaluated(self, given: Mapping[str, Any], state: Any, time: Any) -> Values:
        """Return the initial state or the storage, from what was given for each field."""
        fields = {}
        for name, x in given.items():
            if isinstance(x, str) and x not in self.inputs:
                raise PcdlError(
                    f"the initial state or the storage names {x!r}, which is not an input"
                )
            value = (
                self._call(x, state, time) if _is_function(x) else value_of(x, self.inputs, time)
            )
            fields[name] = value + np.zeros(self.space.grid.shape)  # which broadcasts, and copies
        return self.space.stacked(fields)

    def _call(self, function: Any, state: Values, time: Any) -> Any:
        fields, inputs, grid = term_arguments(self.problem, *self.physical(state, time))
        return on_copies(function, fields, unwrap(inputs), grid)

    def _mean_storage(self, state: Values) -> Float[Array, " field"]:
        return self.storage(state, self.instants[-1]).mean(tuple(range(self.space.grid.ndim)))

    def _last_outflow(self, state: Values) -> Values:
        return self.outflow(state, self.instants[-1])

    def _conductivities(self, state: Values) -> Float[Array, " field"]:
        """Estimate each field's stiffness at the grid's scale, relative to the Laplacian's."""
        signs = (-1.0) ** np.indices(state.shape[:-1]).sum(0)[..., None] * self.space.free
        load = jnp.asarray(signs, state.dtype)
        ripple = self.space.solve(load)
        response = jax.jvp(self._last_outflow, (state,), (ripple,))[1]
        return jnp.maximum(self.space.sums(ripple * response) / self.space.sums(ripple * load), 0)

    def _advection_speed(self, state: Values) -> Float[Array, ""]:
        """Estimate the speed of a flow that would make the Jacobian as asymmetric as it is."""
        grid, free = self.space.grid, self.space.free
        bump = math.prod(np.sin(np.pi * grid.coordinate(a) / grid.extent(a)) for a in grid.axes)
        bump = jnp.asarray(bump[..., None] * free, state.dtype)  # type: ignore[index]
        jacobian = jax.linearize(self._last_outflow, state)[1]
        skew = (jacobian(bump) - jax.linear_transpose(jacobian, bump)(bump)[0]) * free / 2
        wavenumber = np.pi * math.hypot(*(1 / grid.extent(axis) for axis in grid.axes))
        return jnp.abs(skew).sum() / (wavenumber * jnp.sum(bump * grid.volumes()[..., None]))


def _prepared(problem: Any, inputs: Inputs) -> Inputs:
    inputs = problem.units.physical_inputs(masked(inputs, problem.grid.active, 1))
    if not problem.prepare:
        return inputs
    added = on_copies(problem.prepare, unwrap(inputs), problem.grid.bind(inputs | {TIME: 0.0}))
    return {"K" if name == LONE_K else name: x for name, x in inputs.items()} | dict(added)
