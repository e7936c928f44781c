"""The deterministic surrogate: input features, a network, and a head that makes fields."""

from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from pcdl.models.patches import from_patches, to_patches
from pcdl.physics.boundary import X, Y
from pcdl.physics.grid import Grid
from pcdl.physics.scales import Scales
from pcdl.physics.space import Space

Coefficients = Float[Array, "batch row column"]
Network = Callable[[int], nn.Module]  # from a number of output channels

DIRECT_SHARE = 0.02  # of the Poisson head's direct term, which adds detail at the grid's scale


def raw_features(k: Coefficients, grid: Grid, scales: Scales) -> Float[Array, "batch row column 1"]:
    """K itself, as published."""
    return k[..., None]


def log_features(k: Coefficients, grid: Grid, scales: Scales) -> Float[Array, "batch row column 3"]:
    """log K and the coordinates, all centred."""
    x, y = 2 * grid.x / grid.width - 1, 2 * grid.y / grid.height - 1
    return jnp.stack(jnp.broadcast_arrays(jnp.log(k / scales.coefficient), x, y), -1, dtype=k.dtype)


Features = Callable[[Coefficients, Grid, Scales], Float[Array, "batch row column channel"]]


class Regressor(nn.Module):
    """K to fields that meet the Dirichlet values of `space` exactly.

    With `poisson_head` the network predicts each field's gradient, and one Poisson solve
    integrates it. That gives every point a view of the whole domain, and undoes the energy's poor
    conditioning. The network works on patches of `patch` points a side, which divides its cost by
    the square of that.
    """

    network: Network
    space: Space
    scales: Scales
    features: Features = log_features
    poisson_head: bool = True
    patch: int = 1

    @nn.compact
    def __call__(self, k: Coefficients, train: bool) -> Float[Array, "batch row column field"]:
        space, count = self.space, len(self.space.names)
        inputs = self.features(k, space.grid, self.scales)
        network = self.network((5 if self.poisson_head else 1) * count * self.patch**2)
        output = from_patches(
            network(to_patches(inputs, self.patch), train), self.patch, *k.shape[1:]
        )
        if self.poisson_head:
            direct, *slopes = jnp.split(output, 5, -1)
            output = DIRECT_SHARE * direct + jax.vmap(self._integrate)(slopes)
        if output.shape[-1] > count:  # fields with their own derivatives cannot be adjusted
            return output
        shape = (1, *space.free.shape)
        lift = jnp.asarray(space.lift.reshape(shape), output.dtype)
        fields = lift + self.scales.amplitude * jnp.where(space.free.reshape(shape), output, 0)
        # Without the barrier XLA repeats the head's arithmetic in every stencil that reads it.
        return jax.lax.optimization_barrier(fields)

    @nn.nowrap
    def _integrate(self, slopes: list[Array]) -> Float[Array, "row column field"]:
        """The fields whose backward and forward differences in x and y lie nearest `slopes`."""
        grid = self.space.grid

        def alignment(values: Float[Array, "row column field"]) -> Float[Array, ""]:
            total = jnp.zeros(())
            for i, name in enumerate(self.space.names):
                differences = (
                    d for axis in (X, Y) for d in grid.one_sided(values[..., i], axis, name)
                )
                for slope, difference in zip(slopes, differences, strict=True):
                    total += grid.integrate(slope[..., i] * difference) / 2
            return total

        load = jax.grad(alignment)(jnp.zeros_like(slopes[0]))
        return self.space.solve(load) / (grid.width * grid.height) ** 0.5
