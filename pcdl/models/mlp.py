"""The paper's fully connected network: a function of position, differentiated by autodiff."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from pcdl.models.patches import to_image
from pcdl.physics.grid import Grid


class MLP(nn.Module):
    """`depth` tanh layers from position to the fields. It solves one problem, so it ignores K.

    Returns the fields, then their derivatives along each axis of `grid`, which is its problem's.
    """

    outputs: int
    grid: Grid
    width: int = 512
    depth: int = 8

    @nn.compact
    def __call__(
        self, x: Float[Array, "batch row column channel"], train: bool
    ) -> Float[Array, "batch row column channel"]:
        xavier = nn.initializers.xavier_normal()
        sizes = [self.grid.ndim] + [self.width] * self.depth + [self.outputs]
        layers = [
            (
                self.param(f"kernel_{i}", xavier, (sizes[i], sizes[i + 1])),
                self.param(f"bias_{i}", nn.initializers.zeros, (1, sizes[i + 1])) if i else 0.0,
            )
            for i in range(self.depth + 1)
        ]

        def network(h: Float[Array, "point axis"]) -> Float[Array, "point outputs"]:
            for kernel, bias in layers[:-1]:
                h = jnp.tanh(h @ kernel + bias)
            return h @ layers[-1][0] + layers[-1][1]

        grid = self.grid
        points = jnp.stack([grid.coordinate(axis).ravel() for axis in grid.axes], -1)
        values, derivative = jax.linearize(network, points)
        slopes = [derivative(jnp.broadcast_to(unit, points.shape)) for unit in jnp.eye(grid.ndim)]
        fields = to_image(
            jnp.concatenate([values, *slopes], -1).reshape(*grid.shape, -1), grid.shape
        )
        return jnp.broadcast_to(fields, (x.shape[0], *fields.shape))
