"""Trading resolution for channels, exactly and on a grid of any size."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

Features = Float[Array, "batch row column channel"]


def to_patches(x: Features, size: int) -> Features:
    """Each `size` x `size` block becomes one pixel. A ragged edge is filled with zeros."""
    x = jnp.pad(x, [(0, 0), (0, -x.shape[1] % size), (0, -x.shape[2] % size), (0, 0)])
    batch, rows, columns, channels = x.shape
    x = x.reshape(batch, rows // size, size, columns // size, size, channels).swapaxes(2, 3)
    return x.reshape(batch, rows // size, columns // size, size * size * channels)


def from_patches(x: Features, size: int, rows: int, columns: int) -> Features:
    """The inverse of `to_patches`, for an image of `rows` x `columns`."""
    batch, patch_rows, patch_columns, channels = x.shape
    x = x.reshape(batch, patch_rows, patch_columns, size, size, channels // size**2).swapaxes(2, 3)
    x = x.reshape(batch, patch_rows * size, patch_columns * size, channels // size**2)
    return x[:, :rows, :columns]
