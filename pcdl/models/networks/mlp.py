"""Define a fully connected network of position, with optional Fourier features."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from pcdl.arrays.patches import to_image
from pcdl.grid.grid import Grid

Points = Float[Array, "point axis"]


class MLP(nn.Module):
    """Maps position to the fields by `depth` tanh layers. It solves one problem, so ignores K.

    Attributes:
        outputs: The number of channels.
        grid: The grid on which to evaluate the fields.
        width: The width of each hidden layer.
        depth: The number of hidden layers.
        frequencies: The number of Fourier features along each axis, from half a wavelength
            across the domain upwards. Without them it learns fine detail very slowly.
        derivatives: After the fields, return their derivatives along each axis, by autodiff. The
            Sobel losses use those in place of their own.
    """

    outputs: int
    grid: Grid
    width: int = 512
    depth: int = 8
    frequencies: int = 0
    derivatives: bool = True

    @nn.compact
    def __call__(
        self, x: Float[Array, "batch row column channel"], train: bool
    ) -> Float[Array, "batch row column channel"]:
        grid, xavier = self.grid, nn.initializers.xavier_normal()
        features = grid.ndim * (1 + 2 * self.frequencies)
        sizes = [features] + [self.width] * self.depth + [self.outputs]
        layers = [
            (
                self.param(f"kernel_{i}", xavier, (sizes[i], sizes[i + 1])),
                self.param(f"bias_{i}", nn.initializers.zeros, (1, sizes[i + 1])) if i else 0.0,
            )
            for i in range(self.depth + 1)
        ]

        def network(points: Points) -> Float[Array, "point outputs"]:
            h = jnp.concatenate([points, *_fourier_features(points, grid, self.frequencies)], -1)
            for kernel, bias in layers[:-1]:
                h = jnp.tanh(h @ kernel + bias)
            return h @ layers[-1][0] + layers[-1][1]

        points = jnp.stack([grid.coordinate(axis).ravel() for axis in grid.axes], -1)
        values, derivative = jax.linearize(network, points)
        units = jnp.eye(grid.ndim) if self.derivatives else ()
        gradients = [derivative(jnp.broadcast_to(unit, points.shape)) for unit in units]
        fields = to_image(
            jnp.concatenate([values, *gradients], -1).reshape(*grid.shape, -1), grid.shape
        )
        return jnp.broadcast_to(fields, (x.shape[0], *fields.shape))


def _fourier_features(points: Points, grid: Grid, count: int) -> list[Float[Array, "point wave"]]:
    """Return Fourier features, each divided by its wavenumber so that all have equal energy."""
    wavenumbers = np.arange(1, count + 1, dtype=np.float32)
    return [
        wave(np.pi * wavenumbers * points[:, i, None] / grid.extent(axis)) / wavenumbers
        for i, axis in enumerate(grid.axes)
        for wave in (jnp.sin, jnp.cos)
    ]
