"""Define the default network, a small residual U-Net with no normalisation."""

from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from pcdl.arrays.patches import Features, from_patches, to_patches
from pcdl.backend.conv import convolve


class Conv(nn.Module):
    """Applies a 3 x 3 convolution whose gradient, unlike Flax's, stays fast inside a loop."""

    width: int
    dtype: Any

    @nn.compact
    def __call__(self, x: Features) -> Features:
        shape = (3, 3, x.shape[-1], self.width)
        kernel = self.param("kernel", nn.initializers.lecun_normal(), shape)
        bias = self.param("bias", nn.initializers.zeros, (self.width,))
        y = convolve(x.astype(self.dtype), kernel.astype(self.dtype))
        return y + bias.astype(self.dtype)


class UNet(nn.Module):
    """Maps images of any size through a level for each of `widths`. The output starts at zero."""

    outputs: int
    widths: tuple[int, ...] = (32, 32, 48)
    dtype: Any = jnp.float32

    @nn.compact
    def __call__(self, x: Features, train: bool) -> Float[Array, "batch row column output"]:
        # An input with more channels is made of large patches, which see far enough already.
        x = self._conv(self.widths[0], 3 if x.shape[-1] < self.widths[0] else 1)(x)
        skips = []
        for width in self.widths[1:]:
            x = self._block(x)
            skips.append(x)
            x = self._conv(width, 1)(to_patches(x, 2))
        x = self._block(x)
        for skip in reversed(skips):
            x = from_patches(self._conv(4 * skip.shape[-1], 1)(x), 2, *skip.shape[1:3])
            x = self._block(x + skip)
        last = self._conv(self.outputs, 1, kernel_init=nn.initializers.zeros)
        return last(nn.silu(x)).astype(jnp.float32)

    def _conv(self, width: int, size: int, **options: Any) -> nn.Module:
        return (nn.Dense if size == 1 else Conv)(width, dtype=self.dtype, **options)

    def _block(self, x: Features) -> Features:
        hidden = self._conv(x.shape[-1], 3)(nn.silu(x))
        return x + self._conv(x.shape[-1], 3)(nn.silu(hidden))
