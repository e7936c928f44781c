"""The space in which a model's output lives: several fields, stacked as channels."""

from collections.abc import Callable
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from pcdl.physics.grid import Grid
from pcdl.physics.poisson import Field, Poisson

Stacked = Float[Array, "*batch row column field"]


class Space:
    """One channel for each field of `grid.boundaries`, with its Dirichlet values built in."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.names = tuple(grid.boundaries)
        self.poissons = tuple(Poisson(grid, name) for name in self.names)

    @cached_property
    def free(self) -> Bool[np.ndarray, "row column field"]:
        return np.stack([poisson.free for poisson in self.poissons], -1)

    @cached_property
    def lift(self) -> Float[np.ndarray, "row column field"]:
        return np.stack([poisson.lift for poisson in self.poissons], -1)

    def impose(self, values: Stacked) -> Stacked:
        """`values` with the Dirichlet values at the fixed points."""
        return jnp.where(self.free, values, jnp.asarray(self.lift, values.dtype))

    def solve(self, load: Stacked) -> Stacked:
        return self.apply(Poisson.solve, load)

    def apply(self, operator: Callable[[Poisson, Field], Field], values: Stacked) -> Stacked:
        """A method of `Poisson` on each channel."""
        return jnp.stack([operator(p, values[..., i]) for i, p in enumerate(self.poissons)], -1)
