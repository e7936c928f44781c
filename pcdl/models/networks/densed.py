"""Define the paper's dense encoder-decoder (DenseED), and its decoder for solving single problems.

With the published three blocks, the DenseED of Zhu et al. (2019) is

    7 x 7 convolution of stride 2 -> dense block -> encoding layer
        -> dense block -> decoding layer -> dense block -> last decoding layer

The decoder is its second half, fed a fixed random latent. The layers are in `dense.py`. Halving a
size rounds it up, so the output is cropped to the input's size and any grid will do.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from pcdl.errors import PcdlError
from pcdl.models.networks.dense import (
    Layer,
    Prepare,
    Style,
    channels,
    dense_block,
    halve_channels,
    transition_down,
    transition_up,
)

LATENT_STD = 0.5


class DenseNetwork(nn.Module):
    """Holds the settings of `DenseED` and `Decoder`, with the paper's defaults."""

    outputs: int
    blocks: Sequence[int]
    growth: int = 16
    width: int = 48
    batch_norm: bool = True
    activation: Callable[[Array], Array] = nn.relu
    zero_output: bool = False
    dtype: Any = jnp.float32


class DenseED(DenseNetwork):
    """Maps images to `outputs` channels of the same size, by the paper's dense encoder-decoder.

    Attributes:
        outputs: The number of channels.
        blocks: The layers in each dense block, down to a middle one and up again.
        growth: The channels that each layer adds.
        width: The channels after the first convolution.
        batch_norm: Normalise before each activation.
        activation: Any elementwise function.
        zero_output: Start the output at zero, which suits a Poisson head.
        dtype: The dtype of the convolutions.
    """

    blocks: Sequence[int] = (6, 8, 6)

    @nn.compact
    def __call__(
        self, x: Float[Array, "batch row column inputs"], train: bool
    ) -> Float[Array, "batch row column outputs"]:
        if len(self.blocks) % 2 == 0:
            raise PcdlError(
                f"DenseED needs an odd number of blocks, as many down as up around a middle one, "
                f"such as (6, 8, 6); got {tuple(self.blocks)}"
            )
        style = Style(self.growth, self.batch_norm, self.activation, self.dtype, train)
        middle = len(self.blocks) // 2
        h = Layer(style, self.width, size=7, stride=2, raw=True)([x])
        for layers in self.blocks[:middle]:
            h = transition_down(style, dense_block(style, h, layers).features)
        return decode(style, h, self.blocks[middle:], x.shape[1:3], self.outputs, self.zero_output)


class Decoder(DenseNetwork):
    """Maps a fixed random latent to `outputs` fields. It reads only the shape of its input.

    Its attributes are `DenseED`'s, with an upsampling after each block.
    """

    blocks: Sequence[int] = (8, 6)

    @nn.compact
    def __call__(
        self, x: Float[Array, "batch row column inputs"], train: bool
    ) -> Float[Array, "batch row column outputs"]:
        # The latent never changes, so its batch statistics are exact, where running ones would lag.
        style = Style(self.growth, self.batch_norm, self.activation, self.dtype, train=True)
        shape = (*halved(x.shape[1:3], len(self.blocks)), 1)
        latent = self.variable(
            "constants",
            "latent",
            lambda: LATENT_STD * jax.random.normal(self.make_rng("params"), shape),
        )
        h = Layer(style, self.width, raw=True)([latent.value[None]])
        y = decode(style, h, self.blocks, x.shape[1:3], self.outputs, self.zero_output)
        return jnp.broadcast_to(y, (len(x), *y.shape[1:]))


def decode(
    style: Style,
    h: Float[Array, "batch coarse_row coarse_column channel"],
    blocks: Sequence[int],
    shape: Sequence[int],
    outputs: int,
    zero_output: bool,
) -> Float[Array, "batch row column outputs"]:
    """Double the size after each dense block, to end at `shape`."""
    for done, layers in enumerate(blocks[:-1], 1):
        rows, columns = halved(shape, len(blocks) - done)
        h = transition_up(style, dense_block(style, h, layers).features)[:, :rows, :columns]
    # The last decoding layer has wider kernels than the others, and ends in the output fields.
    features = halve_channels(style, dense_block(style, h, blocks[-1]).features, size=3)
    h = Layer(style, channels(features) // 2, upsample=True)(features)[:, : shape[0], : shape[1]]
    y = Layer(style, outputs, size=5, zero=zero_output)([Prepare(style)(h)])
    return y.astype(jnp.float32)


def halved(shape: Sequence[int], times: int) -> list[int]:
    return [math.ceil(size / 2**times) for size in shape]
