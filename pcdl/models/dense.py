"""DenseNet layers: normalise, activate and convolve all the features made so far.

Every layer that reads a feature would find the same batch mean and variance for it. So batch norm
is split in two: `Standardise` runs once, where the feature is made, and each reader (`Layer`)
applies only its own scale and offset. Features stay a list of pieces and are never concatenated.
The pieces broadcast against each other, so one that has no sample axis is convolved once for all
samples.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from pcdl.models.conv import convolve, convolve_upsampled

Piece = Float[Array, "*batch row column channel"]
Features = list[Piece]

MOMENTUM = 0.9
EPSILON = 1e-5
# Uniform within 1 / sqrt(fan-in), which the published learning rates were chosen for.
KERNEL_INIT = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")


@dataclass(frozen=True)
class Style:
    """What all the layers of one network have in common."""

    growth: int
    batch_norm: bool
    activation: Callable[[Array], Array]
    dtype: Any
    train: bool


class Standardise(nn.Module):
    """The half of batch norm that has no parameters. Statistics are float32 whatever the dtype."""

    style: Style

    @nn.compact
    def __call__(self, x: Piece) -> Piece:
        if not self.style.batch_norm:
            return x.astype(self.style.dtype)
        running_mean = self.variable("batch_stats", "mean", jnp.zeros, x.shape[-1])
        running_var = self.variable("batch_stats", "var", jnp.ones, x.shape[-1])
        mean, var = running_mean.value, running_var.value
        if self.style.train:
            pixels = x.reshape(-1, x.shape[-1]).astype(jnp.float32)
            mean, var = jnp.mean(pixels, 0), jnp.var(pixels, 0)
            if not self.is_initializing():
                running_mean.value = MOMENTUM * running_mean.value + (1 - MOMENTUM) * mean
                running_var.value = MOMENTUM * running_var.value + (1 - MOMENTUM) * var
        return ((x - mean) * lax.rsqrt(var + EPSILON)).astype(self.style.dtype)


class Layer(nn.Module):
    """Scale, offset, activate and convolve standardised features.

    With `raw`, only convolve. `zero` starts the output at zero. The convolution has a bias if
    `bias` is set or there is no batch norm.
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
    def __call__(self, features: Sequence[Piece]) -> Piece:
        style, inputs = self.style, channels(features)
        init = nn.initializers.zeros if self.zero else KERNEL_INIT
        kernel = self.param("kernel", init, (self.size, self.size, inputs, self.outputs))
        normalise = style.batch_norm and not self.raw
        if normalise:
            scale = self.param("scale", nn.initializers.ones, (inputs,)).astype(style.dtype)
            offset = self.param("offset", nn.initializers.zeros, (inputs,)).astype(style.dtype)
        y, start = jnp.zeros((), style.dtype), 0
        for x in features:
            own = slice(start, start := start + x.shape[-1])
            x = x * scale[own] + offset[own] if normalise else x.astype(style.dtype)
            x = x if self.raw else style.activation(x)
            part = kernel[:, :, own].astype(style.dtype)
            y += convolve_upsampled(x, part) if self.upsample else convolve(x, part, self.stride)
        if self.bias or not style.batch_norm:
            y += self.param("bias", nn.initializers.zeros, (self.outputs,)).astype(style.dtype)
        return y


def channels(features: Sequence[Piece]) -> int:
    return sum(piece.shape[-1] for piece in features)


def dense_block(style: Style, x: Piece, layers: int, given: Sequence[Piece] = ()) -> Features:
    """The `given` features, `x` and the output of each layer, all standardised."""
    features = [*given, Standardise(style)(x)]
    for _ in range(layers):
        features.append(Standardise(style)(Layer(style, style.growth)(features)))
    return features


def halve_channels(style: Style, features: Features, size: int = 1) -> Features:
    return [Standardise(style)(Layer(style, channels(features) // 2, size)(features))]


def transition_down(style: Style, features: Features) -> Piece:
    features = halve_channels(style, features)
    return Layer(style, channels(features), stride=2)(features)


def transition_up(style: Style, features: Features) -> Piece:
    features = halve_channels(style, features)
    return Layer(style, channels(features), upsample=True)(features)
