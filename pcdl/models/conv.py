"""Convolutions, rearranged where XLA's own are slow.

After nearest upsampling, a 3 x 3 window covers only 2 x 2 distinct pixels, which saves five
products in nine on any device.

On a CPU, two more things matter. XLA's fast kernels take one order of axes, and it does not
reorder them inside a loop, where autodiff's gradients then run some hundred times slower; so the
gradients are written out in that order. And a convolution to a few channels does little arithmetic
for what it reads, so several taps are applied at once, as extra channels, and then moved into place
and added. The price of the written-out gradients is that `jax.jvp` is not available.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

Images = Float[Array, "image row column channel"]
Kernel = Float[Array, "size size inputs outputs"]

# Channels that fill a vector register.
LANES = 16
# Of two upsampled rows that straddle a pair of coarse rows, the first reads them with two taps and
# one, the second with one and two. Axes: upsampled row, coarse row, tap.
MERGED_TAPS = np.array([[[1, 1, 0], [0, 0, 1]], [[1, 0, 0], [0, 1, 1]]])


def convolve(x: Images, kernel: Kernel, stride: int = 1) -> Images:
    """Correlate with an odd kernel, centred on every `stride`-th pixel and padded with zeros."""
    return correlate(x, kernel, len(kernel) // 2, stride)


def convolve_upsampled(x: Images, kernel: Float[Array, "3 3 inputs outputs"]) -> Images:
    """Convolve `x` as if each of its pixels were repeated 2 x 2 times."""
    images, rows, columns, inputs = x.shape
    taps = MERGED_TAPS.astype(kernel.dtype)
    merged = jnp.einsum("ari,bcj,ijno->rcnabo", taps, taps, kernel, precision=lax.Precision.HIGHEST)
    # Each 2 x 2 window of coarse pixels gives the four fine pixels around its centre.
    y = correlate(x, merged.reshape(2, 2, inputs, -1), padding=1)
    y = y.reshape(images, rows + 1, columns + 1, 2, 2, -1).swapaxes(2, 3)
    return y.reshape(images, 2 * rows + 2, 2 * columns + 2, -1)[:, 1:-1, 1:-1]


def correlate(x: Images, kernel: Kernel, padding: int, stride: int = 1) -> Images:
    if stride > 1 or jax.default_backend() != "cpu":
        return xla_correlate(x, kernel, padding, stride)
    return x @ kernel[0, 0] if len(kernel) == 1 else cpu_correlate(x, kernel, padding)


def xla_correlate(x: Images, kernel: Kernel, padding: int, stride: int = 1) -> Images:
    layout = ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(
        x, kernel, (stride, stride), [(padding, padding)] * 2, dimension_numbers=layout
    )


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def cpu_correlate(x: Images, kernel: Kernel, padding: int) -> Images:
    inputs, outputs = kernel.shape[2:]
    if outputs >= min(2 * LANES, inputs):
        return xla_correlate(x, kernel, padding)
    first, *rest = (by_tap if outputs < LANES else by_row_of_taps)(x, kernel, padding)
    # The barrier stops XLA from repeating the sum, unvectorised, in each of its readers.
    return lax.optimization_barrier(sum(rest, first))


def by_tap(x: Images, kernel: Kernel, padding: int) -> list[Images]:
    """Each tap's share of the correlation, all from one matrix product."""
    size = len(kernel)
    products = jnp.einsum("brcn,ijno->brcijo", x, kernel)
    products = jnp.pad(products, [(0, 0), *[(padding, padding)] * 2, *[(0, 0)] * 3])
    rows, columns = (length - size + 1 for length in products.shape[1:3])
    return [products[:, i : i + rows, j : j + columns, i, j] for i, j in np.ndindex(size, size)]


def by_row_of_taps(x: Images, kernel: Kernel, padding: int) -> list[Images]:
    """Each row of taps' share, all from one correlation with the rows side by side."""
    size = len(kernel)
    products = xla_correlate(x, jnp.concatenate(jnp.split(kernel, size), -1), padding)
    rows = products.shape[1] - size + 1
    return [share[:, i : i + rows] for i, share in enumerate(jnp.split(products, size, -1))]


def gradients(padding: int, saved: tuple[Images, Kernel], dy: Images) -> tuple[Images, Kernel]:
    """The adjoint is the correlation with the flipped kernel, so `x` and `dy` can swap roles."""
    x, kernel = saved
    size, _, inputs, outputs = kernel.shape
    adjoint_padding = size - 1 - padding
    dx = cpu_correlate(dy, flip(kernel), adjoint_padding)
    # With an even kernel `dy` is larger than `x`, and XLA's fast kernels take no such filter.
    if outputs < inputs or size % 2 == 0:
        return dx, flip(kernel_gradient(dy, x, adjoint_padding))
    return dx, kernel_gradient(x, dy, padding)


cpu_correlate.defvjp(
    lambda x, kernel, padding: (cpu_correlate(x, kernel, padding), (x, kernel)), gradients
)


def kernel_gradient(x: Images, dy: Images, padding: int) -> Kernel:
    """A correlation itself, which sums over images where the forward one sums over channels.

    `x` is transposed in full and read once for each tap, so it should be the narrower of the two.
    """
    by_channel = xla_correlate(x.swapaxes(0, 3), dy.transpose(1, 2, 0, 3), padding)
    return by_channel.transpose(1, 2, 0, 3)


def flip(kernel: Kernel) -> Float[Array, "size size outputs inputs"]:
    return kernel[::-1, ::-1].swapaxes(2, 3)
