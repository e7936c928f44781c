"""The invertible layers of Glow, as distrax bijectors on (row, column, channel) images.

Forward is the direction of sampling, from noise to fields; the paper calls that the reverse path.
Layers with parameters are Flax modules that return a bijector.
"""

from collections.abc import Callable

import distrax
import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu
from jaxtyping import Float

Image = Float[Array, "*batch row column channel"]
LogDet = Float[Array, "*batch"]


def affine(shift: Array, log_scale: Array) -> distrax.Bijector:
    """y = x exp(log_scale) + shift."""
    return distrax.Block(distrax.ScalarAffine(shift, log_scale=log_scale), 3)


def coupling(kept: int, conditioner: Callable[[Image], distrax.Bijector]) -> distrax.Bijector:
    """Keep the first `kept` channels, and map the rest by `conditioner(kept channels)`."""
    return distrax.SplitCoupling(kept, 3, conditioner, lambda bijector: bijector)


def on_first_channels(count: int, bijector: distrax.Bijector) -> distrax.Bijector:
    """Map the first `count` channels, and keep the rest."""
    return distrax.SplitCoupling(count, 3, lambda _: None, lambda _: bijector, swap=True)


def squeezed(bijector: distrax.Bijector) -> distrax.Bijector:
    """Apply `bijector` at half the size, with four times the channels."""
    return distrax.Chain([distrax.Inverse(Squeeze()), bijector, Squeeze()])


class Squeeze(distrax.Bijector):
    """Move each 2 x 2 neighbourhood into the channels. Volume is preserved."""

    def __init__(self) -> None:
        super().__init__(event_ndims_in=3, is_constant_jacobian=True)

    def forward_and_log_det(self, x: Image) -> tuple[Array, LogDet]:
        *batch, rows, columns, _ = x.shape
        cells = x.reshape(*batch, rows // 2, 2, columns // 2, 2, -1)
        y = jnp.einsum("...yixjc->...yxcij", cells).reshape(*batch, rows // 2, columns // 2, -1)
        return y, jnp.zeros(batch)

    def inverse_and_log_det(self, y: Image) -> tuple[Array, LogDet]:
        *batch, rows, columns, _ = y.shape
        cells = y.reshape(*batch, rows, columns, -1, 2, 2)
        x = jnp.einsum("...yxcij->...yixjc", cells).reshape(*batch, 2 * rows, 2 * columns, -1)
        return x, jnp.zeros(batch)


class ChannelMix(distrax.Bijector):
    """y = x W at every pixel, given W and log |det W|."""

    def __init__(self, matrix: Float[Array, "channel channel"], log_det: Float[Array, ""]) -> None:
        super().__init__(event_ndims_in=3, is_constant_jacobian=True)
        self.matrix, self.log_det = matrix, log_det

    def forward_and_log_det(self, x: Image) -> tuple[Image, LogDet]:
        *batch, rows, columns, _ = x.shape
        y = jnp.matmul(x, self.matrix, precision=lax.Precision.HIGHEST)
        return y, jnp.full(batch, rows * columns * self.log_det)

    def inverse_and_log_det(self, y: Image) -> tuple[Image, LogDet]:
        return ChannelMix(jnp.linalg.inv(self.matrix), -self.log_det).forward_and_log_det(y)


class InvertibleConv(nn.Module):
    """The 1 x 1 convolution W = P L U, which starts as a random rotation.

    One matrix holds all that is learned: L below the diagonal, U above it, and on it the log of
    the size of U's diagonal, so log |det W| is its trace. P and that diagonal's signs are fixed.
    """

    channels: int

    @nn.compact
    def __call__(self) -> distrax.Bijector:
        if self.is_initializing():
            p, lower, upper = lu(jax.random.orthogonal(self.make_rng("params"), self.channels))
            pivots = jnp.diag(upper)
            start = jnp.tril(lower, -1) + jnp.triu(upper, 1) + jnp.diag(jnp.log(jnp.abs(pivots)))
        factors = (
            self.param("factors", lambda _: start)
            if self.is_initializing()
            else self.get_variable("params", "factors")
        )
        permutation = self.variable("constants", "permutation", lambda: p).value
        signs = self.variable("constants", "signs", lambda: jnp.sign(pivots)).value
        lower = jnp.tril(factors, -1) + jnp.eye(self.channels)
        upper = jnp.triu(factors, 1) + jnp.diag(signs * jnp.exp(jnp.diag(factors)))
        matrix = jnp.linalg.multi_dot([permutation, lower, upper], precision=lax.Precision.HIGHEST)
        return ChannelMix(matrix, jnp.trace(factors))


class ActNorm(nn.Module):
    """A scale and a shift per channel, which start as the identity.

    With `data_init`, an `init` that runs the inverse starts them so as to standardise its data.
    """

    channels: int
    data_init: bool = False

    def __call__(self) -> distrax.Bijector:
        return Deferred(self.build)

    @nn.compact
    def build(self, y: Image | None) -> distrax.Bijector:
        mean, log_std = jnp.zeros((2, self.channels))
        if self.data_init and self.is_initializing() and y is not None:
            pixels = y.reshape(-1, self.channels)
            mean, log_std = jnp.mean(pixels, 0), jnp.log(jnp.std(pixels, 0) + 1e-6)
        return affine(
            self.param("shift", lambda _: mean), self.param("log_scale", lambda _: log_std)
        )


class Deferred(distrax.Bijector):
    """A bijector that is built when it is used: `build(None)` forward, `build(y)` to invert y."""

    def __init__(self, build: Callable[[Image | None], distrax.Bijector]) -> None:
        super().__init__(event_ndims_in=3)
        self.build = build

    def forward_and_log_det(self, x: Image) -> tuple[Image, LogDet]:
        return self.build(None).forward_and_log_det(x)

    def inverse_and_log_det(self, y: Image) -> tuple[Image, LogDet]:
        return self.build(y).inverse_and_log_det(y)
