"""Define DenseNet layers, which normalise, activate and convolve all the features made so far.

Many layers read each feature, so the work that they would all repeat is done once, where the
feature is made (`Prepare`). Under batch norm that is standardising it, and each reader (`Layer`)
applies only its own scale and offset before activating. Without batch norm it is the activation.

A layer reads a list of pieces as if they were concatenated. Their leading axes broadcast, so a
piece with no sample axis, such as a flow's condition, is convolved once for all samples.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from pcdl.backend.conv import convolve, convolve_upsampled
from pcdl.backend.devices import merge_batch, unmerge_batch
from pcdl.backend.fusion import materialise

Piece = Float[Array, "*batch row column channel"]
Pieces = Sequence[Piece]

MOMENTUM = 0.9
EPSILON = 1e-5
# Uniform within 1 / sqrt(fan-in), which the published learning rates were chosen for.
KERNEL_INIT = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")


@dataclass(frozen=True)
class Style:
    """Holds the settings that all the layers of one network share."""

    growth: int
    batch_norm: bool
    activation: Callable[[Array], Array]
    dtype: Any
    train: bool


class Prepare(nn.Module):
    """Standardises a new feature in float32 or, without batch norm, activates it."""

    style: Style

    @nn.compact
    def __call__(self, x: Piece) -> Piece:
        if not self.style.batch_norm:
            return self.style.activation(x.astype(self.style.dtype))
        running_mean = self.variable("batch_stats", "mean", jnp.zeros, x.shape[-1])
        running_var = self.variable("batch_stats", "var", jnp.ones, x.shape[-1])
        mean, var = running_mean.value, running_var.value
        if self.style.train:
            pixels = merge_batch(x).reshape(-1, x.shape[-1]).astype(jnp.float32)
            mean, var = jnp.mean(pixels, 0), jnp.var(pixels, 0)
            if self.is_mutable_collection("batch_stats") and not self.is_initializing():
                running_mean.value = MOMENTUM * running_mean.value + (1 - MOMENTUM) * mean
                running_var.value = MOMENTUM * running_var.value + (1 - MOMENTUM) * var
        return ((x - mean) * lax.rsqrt(var + EPSILON)).astype(self.style.dtype)


class Layer(nn.Module):
    """Finishes normalising and activating prepared features, and convolves them.

    With `raw`, the features are not prepared and are only convolved. `zero` starts the output at
    zero. There is a bias if `bias` is set or there is no batch norm.
    """

    style: Style
    outputs: int
    size: int = 3
    stride: int = 1
    upsample: bool = False
    raw: bool = False
    bias: bool = False
    zero: bool = False

    @nn.compact
    def __call__(self, features: Pieces) -> Piece:
        inputs, dtype = channels(features), self.style.dtype
        init = nn.initializers.zeros if self.zero else KERNEL_INIT
        kernel = self.param("kernel", init, (self.size, self.size, inputs, self.outputs))
        normalise = self.style.batch_norm and not self.raw
        if normalise:
            scale = self.param("scale", nn.initializers.ones, (inputs,)).astype(dtype)
            offset = self.param("offset", nn.initializers.zeros, (inputs,)).astype(dtype)

        def read(x: Piece, span: slice) -> Piece:
            if normalise:
                x = self.style.activation(x * scale[span] + offset[span])
            images, part = merge_batch(x), kernel[:, :, span].astype(dtype)
            if self.upsample:
                y = convolve_upsampled(images, part)
            else:
                y = convolve(images, part, self.stride)
            return unmerge_batch(y, x.shape[:-3])

        y = jnp.zeros((), dtype)
        for i, x in enumerate(features):
            span = slice(channels(features[:i]), channels(features[: i + 1]))
            # Activations are wide and cheap: the gradient remakes them faster than it stores them.
            y += jax.checkpoint(partial(read, span=span), prevent_cse=False)(x.astype(dtype))
        if self.bias or not self.style.batch_norm:
            y += self.param("bias", nn.initializers.zeros, (self.outputs,)).astype(dtype)
        return y


class Block(NamedTuple):
    """Holds a dense block's output before and after `Prepare`; `features` starts with any given."""

    raw: Pieces
    features: Pieces


def dense_block(style: Style, x: Piece, layers: int, given: Pieces = ()) -> Block:
    """Add `style.growth` channels to `x` with each layer, which also reads the `given` features."""
    prepared = Prepare(style)(x)
    for _ in range(layers):
        new = Layer(style, style.growth)([*given, prepared])
        x = jnp.concatenate([x, new], -1)
        # Without the barrier XLA fuses the concatenation into its readers, and slows them.
        prepared = materialise(jnp.concatenate([prepared, Prepare(style)(new)], -1))
    return Block([x], [*given, prepared])


def transition_down(style: Style, features: Pieces) -> Piece:
    """Apply the paper's encoding layer, which halves the channels and then the size."""
    features = halve_channels(style, features)
    return Layer(style, channels(features), stride=2)(features)


def transition_up(style: Style, features: Pieces) -> Piece:
    """Apply the paper's decoding layer, which halves the channels and then doubles the size."""
    features = halve_channels(style, features)
    return Layer(style, channels(features), upsample=True)(features)


def halve_channels(style: Style, features: Pieces, size: int = 1) -> Pieces:
    return [Prepare(style)(Layer(style, channels(features) // 2, size)(features))]


def channels(features: Pieces) -> int:
    return sum(piece.shape[-1] for piece in features)
