"""Convolutions."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float


def convolve(
    x: Float[Array, "*batch row column inputs"],
    kernel: Float[Array, "size size inputs outputs"],
    stride: int = 1,
) -> Float[Array, "*batch new_row new_column outputs"]:
    """Correlate with an odd kernel, centred on every `stride`-th pixel and padded with zeros."""
    padding = [(len(kernel) // 2,) * 2] * 2
    images = x.reshape(-1, *x.shape[-3:])
    y = lax.conv_general_dilated(
        images, kernel, (stride, stride), padding, dimension_numbers=("NHWC", "HWIO", "NHWC")
    )
    return y.reshape(*x.shape[:-3], *y.shape[1:])


def convolve_upsampled(
    x: Float[Array, "*batch row column inputs"], kernel: Float[Array, "3 3 inputs outputs"]
) -> Float[Array, "*batch 2*row 2*column outputs"]:
    """Convolve `x` as if each of its pixels were repeated 2 x 2 times."""
    return convolve(jnp.repeat(jnp.repeat(x, 2, -3), 2, -2), kernel)
