"""The paper's fully connected network: a function of position, differentiated by autodiff."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from pcdl.physics.grid import Grid


class MLP(nn.Module):
    """`depth` tanh layers from (x, y) to the fields. It solves one problem, so it ignores K.

    Returns the fields, then their x derivatives, then their y derivatives.
    """

    outputs: int
    grid: Grid
    width: int = 512
    depth: int = 8

    @nn.compact
    def __call__(
        self, x: Float[Array, "batch row column channel"], train: bool
    ) -> Float[Array, "batch row column 3*outputs"]:
        xavier = nn.initializers.xavier_normal()
        sizes = [2] + [self.width] * self.depth + [self.outputs]
        layers = [
            (
                self.param(f"kernel_{i}", xavier, (sizes[i], sizes[i + 1])),
                self.param(f"bias_{i}", nn.initializers.zeros, (1, sizes[i + 1])) if i else 0.0,
            )
            for i in range(self.depth + 1)
        ]

        def network(h: Float[Array, "point 2"]) -> Float[Array, "point outputs"]:
            for kernel, bias in layers[:-1]:
                h = jnp.tanh(h @ kernel + bias)
            return h @ layers[-1][0] + layers[-1][1]

        points = jnp.stack([self.grid.x.ravel(), self.grid.y.ravel()], -1).astype(x.dtype)
        values, derivative = jax.linearize(network, points)
        slopes = [derivative(jnp.broadcast_to(unit, points.shape)) for unit in jnp.eye(2)]
        fields = jnp.concatenate([values, *slopes], -1).reshape(*self.grid.shape, -1)
        return jnp.broadcast_to(fields, (x.shape[0], *fields.shape))
