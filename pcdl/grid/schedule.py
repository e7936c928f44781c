"""Values that change in steps over time, or that an input gives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pcdl.errors import PcdlError
from pcdl.grid.time_levels import checked_times

TIME = "time:"  # its key among one sample's inputs; no user's input can have this name


@dataclass(frozen=True, eq=False)
class Schedule:
    """A piecewise constant value, for wherever a transient problem takes a number.

    `values[i]` holds from `times[i]` until the next time, and the last holds for ever. Time steps
    land on the times. An output at one of them belongs to the period that ends there.

    Args:
        times: When each value begins, rising from 0.
        values: As many values, each a number, an array or the name of one of several inputs.
    """

    times: Any
    values: Any

    def __post_init__(self) -> None:
        times = checked_times(self.times, name="a schedule's times")
        if times[0] != 0:
            raise PcdlError(
                f"a schedule's times are when its values begin, so the first is 0, not {times[0]:g}"
            )
        listed = isinstance(self.values, list | tuple) or np.ndim(self.values) > 0
        if not listed or len(self.values) != len(times):
            raise PcdlError(
                f"a schedule needs a list of values, one for each of its {len(times)} times"
            )
        values = tuple(map(_checked, self.values))
        vars(self).update(times=times, values=values)

    def __call__(self, time: Any) -> Array:
        """Return the value at a time. In your own functions, that is `grid.time`."""
        return value_of(self, {}, time)

    def map(self, change: Callable[[Any], Any]) -> "Schedule":
        return Schedule(self.times, [change(value) for value in self.values])


@dataclass(frozen=True, eq=False)
class Instant:
    """A time, with the interval that holds it, which float32 alone might not tell."""

    time: Array
    interval: Array
    knots: np.ndarray  # the ends of the intervals, from 0; no schedule changes between them

    def at(self, time: Array) -> "Instant":
        return Instant(time, self.interval, self.knots)


class ScaledInput(NamedTuple):
    """The value (input - offset) / size."""

    name: str
    offset: float
    size: float


def parse_value(given: Any, parse_number: Callable[[Any], Any]) -> Any:
    """Accept an input's name, a schedule or its form in a saved config, or else numbers."""
    if isinstance(given, Mapping) and set(given) == {"times", "values"}:
        given = Schedule(**given)
    if isinstance(given, Schedule):
        return given.map(lambda value: parse_value(value, parse_number))
    return given if isinstance(given, str) and given.isidentifier() else parse_number(given)


def alternatives(given: Any) -> tuple[Any, ...]:
    """Return all the values that `given` takes over time."""
    return given.values if isinstance(given, Schedule) else (given,)


def is_constant(given: Any) -> bool:
    return not isinstance(given, str | ScaledInput | Schedule)


def value_of(given: Any, inputs: Mapping[str, Any], time: Any) -> Any:
    """Return the numbers that `given` stands for, for one sample at one time."""
    if isinstance(given, ScaledInput):
        return (value_of(given.name, inputs, time) - given.offset) / given.size
    if isinstance(given, str):
        if given not in inputs:
            raise PcdlError(
                f"a value names the input {given!r}, so the inputs must be a dict that holds it"
            )
        return inputs[given]
    if not isinstance(given, Schedule):
        return given
    if time is None:
        raise PcdlError("a schedule needs a transient problem, and this one is steady")
    values = [value_of(x, inputs, time) for x in given.values]
    xp = np if all(map(is_constant, given.values)) else jnp
    if isinstance(time, Instant):
        middles = (time.knots[:-1] + time.knots[1:]) / 2
        period = jnp.asarray(np.searchsorted(given.times, middles) - 1, jnp.int32)[time.interval]
    else:
        period = jnp.sum(jnp.asarray(time, float)[..., None] >= np.array(given.times[1:]), -1)
    return jnp.asarray(xp.stack(xp.broadcast_arrays(*values)), float)[period]


def _checked(value: Any) -> Any:
    if isinstance(value, str):
        return value
    numbers = np.asarray(value)
    if numbers.dtype.kind not in "iuf" or not np.isfinite(numbers).all():
        raise PcdlError(f"a schedule's values must be finite numbers or names, not {value!r}")
    return numbers.astype(float) if numbers.ndim else float(numbers)
