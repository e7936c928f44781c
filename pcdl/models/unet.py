"""A small residual U-Net with no normalisation: the tuned recipe's network."""

from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from pcdl.models.conv import convolve

Features = Float[Array, "batch row column channel"]


class Conv(nn.Module):
    """3 x 3. Unlike Flax's, its gradient stays fast inside a sampler's or line search's loop."""

    width: int
    dtype: Any

    @nn.compact
    def __call__(self, x: Features) -> Features:
        shape = (3, 3, x.shape[-1], self.width)
        kernel = self.param("kernel", nn.initializers.lecun_normal(), shape)
        bias = self.param("bias", nn.initializers.zeros, (self.width,))
        return convolve(x.astype(self.dtype), kernel.astype(self.dtype)) + bias.astype(self.dtype)


class UNet(nn.Module):
    """One level for each of `widths`, each at half the resolution of the one before.

    With `patch` > 1 the first level works on patches of that many pixels a side, which divides
    the cost on a fine grid by its square. Any grid size works. The output starts at zero.
    """

    outputs: int
    widths: tuple[int, ...] = (16, 32, 48, 64)
    patch: int = 1
    dtype: Any = jnp.float32

    @nn.compact
    def __call__(self, x: Features, train: bool) -> Float[Array, "batch row column output"]:
        rows, columns = x.shape[1:3]
        # Large patches have many channels and already see far, so they are only projected.
        x = self._conv(self.widths[0], 3 if self.patch <= 2 else 1)(_to_patches(x, self.patch))
        skips = []
        for width in self.widths[1:]:
            skips.append(x := self._block(x))
            x = self._conv(width, 1)(_to_patches(x, 2))
        x = self._block(x)
        for skip in reversed(skips):
            x = _from_patches(self._conv(4 * skip.shape[-1], 1)(x), 2, *skip.shape[1:3])
            x = self._block(x + skip)
        last = self._conv(self.outputs * self.patch**2, 1, kernel_init=nn.initializers.zeros)
        return _from_patches(last(nn.silu(x)), self.patch, rows, columns).astype(jnp.float32)

    def _conv(self, width: int, size: int, **options: Any) -> nn.Module:
        return (nn.Dense if size == 1 else Conv)(width, dtype=self.dtype, **options)

    def _block(self, x: Features) -> Features:
        hidden = self._conv(x.shape[-1], 3)(nn.silu(x))
        return x + self._conv(x.shape[-1], 3)(nn.silu(hidden))


def _to_patches(x: Features, size: int) -> Features:
    x = jnp.pad(x, [(0, 0), (0, -x.shape[1] % size), (0, -x.shape[2] % size), (0, 0)])
    batch, rows, columns, channels = x.shape
    x = x.reshape(batch, rows // size, size, columns // size, size, channels).swapaxes(2, 3)
    return x.reshape(batch, rows // size, columns // size, size * size * channels)


def _from_patches(x: Features, size: int, rows: int, columns: int) -> Features:
    batch, patch_rows, patch_columns, channels = x.shape
    x = x.reshape(batch, patch_rows, patch_columns, size, size, channels // size**2).swapaxes(2, 3)
    x = x.reshape(batch, patch_rows * size, patch_columns * size, channels // size**2)
    return x[:, :rows, :columns]
