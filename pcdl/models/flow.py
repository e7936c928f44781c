"""The probabilistic surrogate: a density over fields, as a bijector from white noise.

As published, the bijector is a conditional Glow alone. But under a quadratic energy the Boltzmann
density is Gaussian, with a covariance near (beta K Laplacian)^-1 and a width a thousand times less
than its mean, and a Glow is slow to learn either. Given a `mean`, the flow starts there instead:

    fields = mean(K) + scale(K) * colour(glow(noise; K))

`colour` is the inverse square root of the Laplacian, and `scale` starts at (beta K)^-1/2.
The density is over the free unknowns; the noise at Dirichlet nodes is ignored.
"""

import math
from collections.abc import Callable

import distrax
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from pcdl.models.bijectors import Image, LogDet, affine
from pcdl.models.glow import Glow
from pcdl.models.regressor import Coefficients, Features, Regressor
from pcdl.physics.poisson import Poisson
from pcdl.physics.scales import Scales
from pcdl.physics.space import Space

Samples = Float[Array, "sample batch row column field"]
LogProbs = Float[Array, "sample batch"]
Window = tuple[slice, slice]


class Flow(nn.Module):
    """`beta` is the inverse temperature, in nats, for the energy in its natural `scales`."""

    glow: Glow
    space: Space
    scales: Scales
    features: Features
    mean: Regressor | None = None
    beta: float = 1.0

    def __call__(self, k: Coefficients, noise: Samples, train: bool) -> tuple[Samples, LogProbs]:
        """The samples that `noise` maps to, and their log densities."""
        samples, log_det = self.bijector(k, train).forward_and_log_det(noise)
        return self.space.impose(samples), self._noise_log_prob(noise) - log_det

    def log_prob(self, k: Coefficients, samples: Samples, train: bool) -> LogProbs:
        noise, log_det = self.bijector(k, train).inverse_and_log_det(samples)
        return self._noise_log_prob(noise) + log_det

    def centre(self, k: Coefficients, train: bool) -> Float[Array, "batch row column field"]:
        """The sample of zero noise: near the mean of all, which the Glow shifts off `mean`."""
        return self(k, jnp.zeros((1, *k.shape, len(self.space.names))), train)[0][0]

    @nn.compact
    def bijector(self, k: Coefficients, train: bool) -> distrax.Bijector:
        inputs = self.features(k, self.space.grid, self.scales)
        if self.mean is None:
            return self.glow(inputs, train)
        window = glow_window(self.space, len(self.glow.encoder_blocks))
        glow = OnWindow(self.glow(inputs[:, *window], train), window)
        learned = nn.Dense(len(self.space.names), kernel_init=nn.initializers.zeros)(inputs)
        start = jnp.log(self.beta * k / self.scales.coefficient)[..., None] / -2
        log_scale = jnp.where(self.space.free, learned + start + math.log(self.scales.amplitude), 0)
        return distrax.Chain([affine(self.mean(k, train), log_scale), Colour(self.space), glow])

    @nn.nowrap
    def _noise_log_prob(self, noise: Samples) -> LogProbs:
        return jnp.sum(jax.scipy.stats.norm.logpdf(noise), (-3, -2, -1), where=self.space.free)


def antithetic_noise(key: PRNGKeyArray, samples: int, shape: tuple[int, ...]) -> Array:
    """White noise in opposite pairs, which cancel the linear part of a flow in any average."""
    noise = jax.random.normal(key, (math.ceil(samples / 2), *shape), jnp.float32)
    return jnp.concatenate([noise, -noise])[:samples]


def glow_window(space: Space, levels: int) -> Window:
    """The largest block of free points that a Glow of `levels` levels can halve all the way."""
    free, multiple = space.free.all(-1), 2 ** (levels - 1)
    rows, columns = (np.flatnonzero(np.any(free, axis)) for axis in (1, 0))
    return (
        slice(rows[0], rows[0] + len(rows) // multiple * multiple),
        slice(columns[0], columns[0] + len(columns) // multiple * multiple),
    )


class OnWindow(distrax.Bijector):
    """Apply `inner` within a window of the image, and leave the rest."""

    def __init__(self, inner: distrax.Bijector, window: Window) -> None:
        super().__init__(event_ndims_in=3)
        self.inner, self.index = inner, (..., *window, slice(None))

    def forward_and_log_det(self, x: Image) -> tuple[Image, LogDet]:
        return self._within(self.inner.forward_and_log_det, x)

    def inverse_and_log_det(self, y: Image) -> tuple[Image, LogDet]:
        return self._within(self.inner.inverse_and_log_det, y)

    def _within(
        self, function: Callable[[Image], tuple[Image, LogDet]], x: Image
    ) -> tuple[Image, LogDet]:
        inside, log_det = function(x[self.index])
        return jnp.asarray(x).at[self.index].set(inside), log_det


class Colour(distrax.Bijector):
    """y = L^-1/2 x on the free points, with L the Laplacian of `space`."""

    def __init__(self, space: Space) -> None:
        super().__init__(event_ndims_in=3, is_constant_jacobian=True)
        self.space = space
        self.log_det = sum(poisson.colour_log_det for poisson in space.poissons)

    def forward_and_log_det(self, x: Image) -> tuple[Image, LogDet]:
        y = jnp.where(self.space.free, self.space.apply(Poisson.colour, x), x)
        return y, jnp.full(x.shape[:-3], self.log_det)

    def inverse_and_log_det(self, y: Image) -> tuple[Image, LogDet]:
        x = jnp.where(self.space.free, self.space.apply(Poisson.whiten, y), y)
        return x, jnp.full(y.shape[:-3], -self.log_det)
