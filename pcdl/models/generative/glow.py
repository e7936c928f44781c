"""Define the multiscale conditional Glow: a bijector from white noise to fields, given an input.

An encoder makes features of the input at each level, and they condition that level's couplings.
Each level after the first works at half the size of the one before. A level in the middle gets
half its channels from the next, and draws the other half from a Gaussian that depends on them;
the last draws all of its channels from a Gaussian that depends on the encoder. Those Gaussians
are affine maps of unit noise, so the whole model is one bijector and the noise has the shape of
the output. Scale the noise to sample at a temperature.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import distrax
import flax.linen as nn
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from pcdl.errors import PcdlError
from pcdl.models.bijectors import (
    ActNorm,
    Image,
    InvertibleConv,
    Repeat,
    TwoWay,
    affine,
    coupling,
    on_first_channels,
    run,
    squeezed,
)
from pcdl.models.networks.dense import (
    Block,
    Layer,
    Pieces,
    Style,
    channels,
    dense_block,
    transition_down,
)

LOG_STD_RANGE = (-10.0, math.log(5.0))


def widen_only(s: Array) -> Array:
    """Return the paper's log scale, log(1 / sigmoid(s + 2)), which is always positive."""
    return -nn.log_sigmoid(s + 2)


def clipped(function: Callable[[Array], Array], limit: float | None) -> Callable[[Array], Array]:
    """Return `function` with its values clipped to within any `limit` of zero."""
    return function if limit is None else lambda s: jnp.clip(function(s), -limit, limit)


class Glow(nn.Module):
    """Builds the multiscale conditional Glow's bijector for a batch of inputs.

    The defaults are the paper's. The bijector maps (sample, batch, row, column, `channels`) noise
    to fields; use it before the enclosing `init` or `apply` returns. In training, each use updates
    the batch statistics once. `growth`, `width`, `batch_norm` and `activation` are as in `DenseED`.

    Attributes:
        channels: The number of output channels.
        encoder_blocks: The layers in the encoder's dense block at each level of the flow.
        steps: The steps of flow at each level.
        coupling_layers: The dense layers in each coupling's network.
        log_scale: Turns a coupling network's output into the log of its scale. With `jnp.tanh`
            the scale is free both ways, and a new flow maps unit white noise to the same.
        data_init: An `init` that runs the inverse on real fields standardises them at each ActNorm.
        dtype: The dtype of the networks. The flow itself stays in float32.
        max_log_scale: A bound on the size of each log scale. Without one, the scales compound, and
            can overflow on an unfamiliar input.
        coupling: A coupling, such as `bijectors.Spline()`, to replace the affine one.
    """

    channels: int
    encoder_blocks: Sequence[int] = (3, 4, 4)
    steps: int = 6
    coupling_layers: int = 3
    growth: int = 16
    width: int = 48
    batch_norm: bool = True
    activation: Callable[[Array], Array] = nn.relu
    log_scale: Callable[[Array], Array] = widen_only
    data_init: bool = False
    dtype: Any = jnp.float32
    max_log_scale: float | None = None
    coupling: Any = None

    @nn.compact
    def __call__(self, x: Float[Array, "batch row column inputs"], train: bool) -> distrax.Bijector:
        self.check(x.shape)
        style = Style(self.growth, self.batch_norm, self.activation, self.dtype, train)
        encoded = Encoder(style, self.encoder_blocks, self.width)(x)

        def from_level(level: int, size: int) -> distrax.Bijector:
            """Return the bijector of `level`, on `size` channels, chained with coarser levels."""
            steps = self.level_steps(style, encoded[level].features, size, first=level == 0)
            name = f"Prior_{max(level - 1, 0)}"  # stored weights have these names
            if level == len(encoded) - 1:  # the top latent depends on the input alone
                latent = LatentGaussian(style, size, name=name)
                return distrax.Chain([*steps, latent(encoded[level].raw)])
            if level == 0:  # the first level splits off no latent
                return distrax.Chain([*steps, squeezed(from_level(1, 4 * size))])
            half = size // 2
            latent = LatentGaussian(style, half, name=name)
            coarser = on_first_channels(half, squeezed(from_level(level + 1, 4 * half)))
            return distrax.Chain([*steps, coupling(half, lambda kept: latent([kept])), coarser])

        return from_level(0, self.channels)

    @nn.nowrap
    def distribution(
        self, variables: Any, x: Float[Array, "batch row column inputs"]
    ) -> distrax.Distribution:
        """Return the density of images given the inputs `x`, as a plain distrax distribution."""
        shape = (*x.shape[:-1], self.channels)

        def through(y: Image, inverse: bool) -> tuple[Image, Array]:
            def method(glow: Glow) -> tuple[Image, Array]:
                return run(glow(x, False), stack.reshape(-1, *shape), inverse)

            stack = jnp.broadcast_to(y, jnp.broadcast_shapes(y.shape, shape))
            result: Any = self.apply(variables, method=method)
            return result[0].reshape(stack.shape), result[1].reshape(stack.shape[:-3])

        noise = distrax.Independent(distrax.Normal(jnp.zeros(shape), jnp.ones(shape)), 3)
        return distrax.Transformed(noise, TwoWay(through))

    @nn.nowrap
    def init_variables(self, key: Array, x: Float[Array, "batch row column inputs"]) -> Any:
        """Return new variables for `distribution`."""
        noise = jnp.zeros((1, *x.shape[:-1], self.channels))
        return self.init(key, method=lambda glow: glow(x, False).forward(noise))

    @nn.nowrap
    def level_steps(
        self, style: Style, condition: Pieces, size: int, first: bool
    ) -> list[distrax.Bijector]:
        """Return one level's flow steps, nearest the fields first; none for a single channel."""
        if size == 1 or self.steps == 0:
            return []
        log_scale = clipped(self.log_scale, self.max_log_scale)
        step = partial(
            Step, style, size, self.coupling_layers, log_scale, self.data_init, self.coupling
        )
        layers = [step(coupling_only=True)(condition)] if first else []
        if self.steps > len(layers):
            layers.append(Repeat(step(parent=None), self.steps - len(layers))(condition))
        return layers

    @nn.nowrap
    def check(self, shape: Sequence[int]) -> None:
        _, rows, columns, inputs = shape
        levels = len(self.encoder_blocks)
        if levels == 0 or min(self.encoder_blocks) < 1:
            raise PcdlError(
                f"encoder_blocks needs at least one layer for each level, such as (3, 4, 4); "
                f"got {tuple(self.encoder_blocks)}"
            )
        multiple = 2 ** (levels - 1)
        if rows % multiple or columns % multiple:
            raise PcdlError(
                f"a Glow with {levels} levels needs rows and columns divisible by {multiple}, "
                f"not {rows} x {columns}; use fewer encoder_blocks or another grid"
            )
        if self.width <= inputs:
            raise PcdlError(f"Glow's width includes its {inputs} inputs: raise it above {inputs}")
        if self.max_log_scale is not None and not self.max_log_scale > 0:
            raise PcdlError(f"max_log_scale must be positive or None, not {self.max_log_scale}")


class Encoder(nn.Module):
    """Encodes the input with a dense block at each level, starting with a plain convolution."""

    style: Style
    blocks: Sequence[int]
    width: int

    @nn.compact
    def __call__(self, x: Float[Array, "batch row column inputs"]) -> list[Block]:
        style = self.style
        first = Layer(style, self.width - x.shape[-1], raw=True, bias=True)([x])
        levels = [dense_block(style, jnp.concatenate([x, first], -1), self.blocks[0] - 1)]
        for layers in self.blocks[1:]:
            features = levels[-1].features
            if len(levels) == 1:  # as published, the first transition has no 1 x 1 convolution
                h = Layer(style, channels(features) // 2, stride=2)(features)
            else:
                h = transition_down(style, features)
            levels.append(dense_block(style, h, layers))
        return levels


class Step(nn.Module):
    """Builds one flow step on `size` channels: a coupling, a 1 x 1 convolution and ActNorm."""

    style: Style
    size: int
    layers: int
    log_scale: Callable[[Array], Array]
    data_init: bool
    transform: Any = None
    coupling_only: bool = False

    @nn.compact
    def __call__(self, condition: Pieces) -> distrax.Bijector:
        changed = self.size // 2
        network = CouplingNetwork(self.style, changed, self.layers, self.log_scale, self.transform)
        couple = coupling(self.size - changed, lambda kept: network(kept, condition))
        if self.coupling_only:
            return couple
        return distrax.Chain([ActNorm(self.data_init)(), InvertibleConv(self.size)(), couple])


class CouplingNetwork(nn.Module):
    """Builds y = (z - t) * scale, or another `transform`, from the kept channels and condition."""

    style: Style
    size: int
    layers: int
    log_scale: Callable[[Array], Array]
    transform: Any = None

    @nn.compact
    def __call__(self, kept: Image, condition: Pieces) -> distrax.Bijector:
        features = dense_block(self.style, kept, self.layers, given=condition).features
        if self.transform:
            parts = ZeroConv(self.style, self.size, parts=self.transform.parameters)(features)
            return distrax.Block(self.transform(jnp.stack(parts, -1)), 3)
        s, t = ZeroConv(self.style, self.size)(features)
        log_scale = self.log_scale(s)
        return affine(-t * jnp.exp(log_scale), log_scale)


class LatentGaussian(nn.Module):
    """Builds the map from unit noise to a level's latent, a diagonal Gaussian."""

    style: Style
    size: int

    @nn.compact
    def __call__(self, features: Pieces) -> distrax.Bijector:
        mean, log_std = ZeroConv(self.style, self.size, raw=True)(features)
        return affine(mean, jnp.clip(log_std, *LOG_STD_RANGE))


class ZeroConv(nn.Module):
    """Outputs `parts` float32 images of `size` channels, initially zero, with learned gains."""

    style: Style
    size: int
    raw: bool = False
    parts: int = 2

    @nn.compact
    def __call__(self, features: Pieces) -> list[Image]:
        y = Layer(self.style, self.parts * self.size, raw=self.raw, bias=True, zero=True)(features)
        log_gain = self.param("log_gain", nn.initializers.zeros, (self.parts * self.size,))
        return jnp.split(y * jnp.exp(3 * log_gain), self.parts, -1)
