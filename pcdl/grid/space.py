"""The space in which a model's output lives: several fields, stacked as channels."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from pcdl.arrays.stacks import Inputs, fill_inactive
from pcdl.grid.boundary import LETTERS, Dirichlet
from pcdl.grid.geometry import oriented
from pcdl.grid.grid import Field, Grid
from pcdl.grid.poisson import Poisson

Values = Float[Array, "*point field"]
Operator = Callable[[Values], Values]

MAX_HARMONIC_GUESS = 256  # points along an axis: the Poisson solve's set-up is cubic in them


class Space:
    """One channel for each field of `grid.boundaries`, with its Dirichlet values built in."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.names = tuple(grid.boundaries)

    @cached_property
    def poissons(self) -> tuple[Poisson, ...]:
        return tuple(Poisson(self.grid, name) for name in self.names)

    @cached_property
    def free(self) -> Bool[np.ndarray, "*point field"]:
        return np.stack([~self.grid.fixed(name) for name in self.names], -1)

    def lift(self, inputs: Inputs) -> Values:
        """Return the harmonic fields that take one sample's Dirichlet values."""
        grid, xp = self.grid.bind(inputs), jnp if self.grid.input_names else np
        return jnp.asarray(xp.stack([poisson.lift(grid, xp) for poisson in self.poissons], -1))

    def first_guess(self, inputs: Inputs, any_start: bool) -> Values:
        """Return the harmonic fields or, more cheaply, a blend of the Dirichlet values."""
        if not any_start and max(self.grid.shape) <= MAX_HARMONIC_GUESS:
            return self.lift(inputs)
        grid, fields = self.grid.bind(inputs), []
        for name in self.names:
            blend = total = jnp.zeros(())
            for side, value in grid.conditions(name, Dirichlet):
                distances = abs(grid.positions(side.axis) / grid.extent(side.axis) + side.end)
                weight = oriented(1 / np.maximum(distances, 1e-9), side.axis)
                blend, total = blend + weight * _across(value, side.axis), total + weight
            fields.append(jnp.broadcast_to(blend / jnp.where(total > 0, total, 1), grid.shape))
        return self.impose(jnp.stack(fields, -1), inputs)

    def impose(self, values: Values, inputs: Inputs) -> Values:
        """Set the Dirichlet values at the nodes that they fix, and zero in inactive cells."""
        grid, fields = self.grid.bind(inputs), list(jnp.unstack(values, axis=-1))
        for i, name in enumerate(self.names):
            for side, value in grid.conditions(name, Dirichlet) if grid.on_nodes else ():
                fields[i] = jnp.where(grid.on_side(side), _across(value, side.axis), fields[i])
            fields[i] = fill_inactive(fields[i], grid.active, 0)
        return jnp.stack(fields, -1)

    def named(self, values: Values) -> dict[str, Field]:
        """Split `values` into fields. A model that differentiates itself appends `<name>_dx`."""
        suffixes = ["", *(f"_d{LETTERS[axis]}" for axis in self.grid.axes)]
        names = [name + suffix for suffix in suffixes for name in self.names]
        return {names[i]: values[..., i] for i in range(values.shape[-1])}

    def stacked(self, fields: Any) -> Values:
        return jnp.stack([fields[name] for name in self.names], -1)

    def ranges(self, values: Values) -> Float[Array, " field"]:
        return jnp.ptp(values.reshape(-1, len(self.names)), 0)

    def solve(self, load: Values) -> Values:
        return self.apply(Poisson.solve, load)

    def sums(self, values: Any) -> Float[Array, " field"]:
        return values.reshape(-1, len(self.names)).sum(0)

    def apply(self, operator: Callable[[Poisson, Field], Field], values: Values) -> Values:
        """Apply a method of `Poisson` to each channel."""
        return jnp.stack([operator(p, values[..., i]) for i, p in enumerate(self.poissons)], -1)


def _across(value: Any, axis: int) -> Any:
    """Reshape a boundary value to broadcast along the axis that leads away from it."""
    value = jnp.asarray(value, float)
    return jnp.expand_dims(value, axis) if value.ndim else value
