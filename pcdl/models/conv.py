"""Convolutions, rearranged where XLA's own are slow.

After nearest upsampling, a 3 x 3 window covers only 2 x 2 distinct pixels, which saves five
products in nine on any device.

On a CPU, two more things matter. XLA's fast kernels take one order of axes, and it does not
reorder them inside a loop, where autodiff's gradients then run some hundred times slower; so the
gradients are written out in that order. And a convolution to a few channels does little arithmetic
for what it reads, so several taps are applied at once, as extra channels, and then moved into place
and added. All this is one bilinear primitive, so that `jax.jvp` and higher derivatives work too.
With very few channels on both sides no loop over them is vectorised, so a whole row is one vector.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Float

from pcdl.models.patches import to_patches

Images = Float[Array, "image row column channel"]
Kernel = Float[Array, "size size inputs outputs"]

# Channels that fill a vector register.
LANES = 16
# Columns x inputs x outputs, up to which multiplying by the zeros of a banded matrix pays.
NARROW = 512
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
    if jax.default_backend() != "cpu":
        return xla_correlate(x, kernel, padding, stride)
    if len(kernel) == 1:
        return x[:, ::stride, ::stride] @ kernel[0, 0]
    if x.shape[2] * kernel.shape[2] * kernel.shape[3] <= NARROW:
        return by_band(x, kernel, padding, stride)
    if stride > 1:
        return by_patch(x, kernel, padding, stride)
    return correlate_p.bind(x, kernel, padding=padding)


def by_band(x: Images, kernel: Kernel, padding: int, stride: int) -> Images:
    """Each row of taps is a banded matrix, which multiplies whole rows of `x`."""
    size, (images, rows, columns, inputs) = len(kernel), x.shape
    last_row, last_column = (length + 2 * padding - size for length in (rows, columns))
    reads = [np.eye(columns, last_column + 1, padding - j)[:, ::stride] for j in range(size)]
    bands = jnp.einsum("jcd,ijno->cnido", np.array(reads, kernel.dtype), kernel)
    products = jnp.tensordot(
        x.reshape(images, rows, -1), bands.reshape(columns * inputs, size, -1), 1
    )
    products = jnp.pad(products, [(0, 0), (padding, padding), (0, 0), (0, 0)])
    first, *rest = (products[:, i : i + last_row + 1 : stride, i] for i in range(size))
    return lax.optimization_barrier(sum(rest, first)).reshape(*first.shape[:2], *bands.shape[3:])


def by_patch(x: Images, kernel: Kernel, padding: int, stride: int) -> Images:
    """With no stride, on patches of `x` and of the kernel: XLA's gradient of a stride is slow."""
    rows, columns = ((n + 2 * padding - len(kernel)) // stride + 1 for n in x.shape[1:3])
    shift = -padding % stride
    taps = jnp.pad(kernel.reshape(*kernel.shape[:2], -1), [(shift, 0), (shift, 0), (0, 0)])
    taps = to_patches(taps[None], stride)[0]
    taps = taps.reshape(*taps.shape[:2], -1, kernel.shape[-1])
    return correlate(to_patches(x, stride), taps, (padding + shift) // stride)[:, :rows, :columns]


def xla_correlate(x: Images, kernel: Kernel, padding: int, stride: int = 1) -> Images:
    layout = ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(
        x, kernel, (stride, stride), [(padding, padding)] * 2, dimension_numbers=layout
    )


def cpu_correlate(x: Images, kernel: Kernel, padding: int) -> Images:
    inputs, outputs = kernel.shape[2:]
    if outputs >= min(2 * LANES, inputs):
        return written_out(xla_correlate(x, kernel, padding))
    first, *rest = (by_tap if len(kernel) * outputs < 3 * LANES else by_row_of_taps)(
        x, kernel, padding
    )
    return written_out(sum(rest, first))


def written_out(y: Images) -> Images:
    """Keep XLA from two loops that a CPU does not vectorise.

    One would remake `y` inside each of its readers. The other would overwrite it in place, which
    needs a buffer of the same shape.
    """
    return lax.optimization_barrier(lax.optimization_barrier(y).ravel()).reshape(y.shape)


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


def image_adjoint(dy: Images, x: Any, kernel: Kernel, padding: int) -> Images:
    return correlate_p.bind(dy, flip(kernel), padding=len(kernel) - 1 - padding)


def kernel_adjoint(dy: Images, x: Images, kernel: Any, padding: int) -> Kernel:
    """The adjoint is the correlation with the flipped kernel, so `x` and `dy` can swap roles."""
    size, _, inputs, outputs = kernel.aval.shape
    # With an even kernel `dy` is larger than `x`, and XLA's fast kernels take no such filter.
    if outputs < inputs or size % 2 == 0:
        return flip(kernel_gradient(dy, x, size - 1 - padding))
    return kernel_gradient(x, dy, padding)


def kernel_gradient(x: Images, dy: Images, padding: int) -> Kernel:
    """A correlation itself, which sums over images where the forward one sums over channels.

    `x` is transposed in full and read once for each tap, so it should be the narrower of the two.
    """
    images, rows, columns, channels = x.shape
    # In one move each read would be a whole image from the last, and evict it from the cache.
    pixels = lax.optimization_barrier(x.transpose(1, 2, 0, 3).reshape(-1, channels))
    by_channel = pixels.T.reshape(channels, rows, columns, images)
    return xla_correlate(by_channel, dy.transpose(1, 2, 0, 3), padding).transpose(1, 2, 0, 3)


def flip(kernel: Kernel) -> Float[Array, "size size outputs inputs"]:
    return kernel[::-1, ::-1].swapaxes(2, 3)


def output_like(x: Any, kernel: Any, padding: int) -> Any:
    rows, columns = (length + 2 * padding - kernel.shape[0] + 1 for length in x.shape[1:3])
    return x.update(shape=(x.shape[0], rows, columns, kernel.shape[-1]), weak_type=False)


def batched(
    operands: tuple[Array, Array], axes: tuple[Any, Any], padding: int
) -> tuple[Array, int]:
    """A batch of images is more images; a batch of kernels is left to XLA."""
    if axes[1] is not None:
        return jax.vmap(partial(xla_correlate, padding=padding), axes)(*operands), 0
    x = jnp.moveaxis(operands[0], axes[0], 0)
    y = correlate_p.bind(x.reshape(-1, *x.shape[2:]), operands[1], padding=padding)
    return y.reshape(*x.shape[:2], *y.shape[1:]), 0


correlate_p = Primitive("pcdl_correlate")
correlate_p.def_impl(jax.jit(cpu_correlate, static_argnames="padding"))
correlate_p.def_abstract_eval(output_like)
mlir.register_lowering(correlate_p, mlir.lower_fun(cpu_correlate, multiple_results=False))
ad.defbilinear(correlate_p, image_adjoint, kernel_adjoint)
batching.primitive_batchers[correlate_p] = batched
