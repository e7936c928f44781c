"""The probabilistic surrogate: a density over fields, as a bijector from white noise."""

import math
from typing import Any

import distrax
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from pcdl.arrays.patches import from_image, to_image
from pcdl.arrays.stacks import wrap
from pcdl.errors import PcdlError
from pcdl.grid.poisson import Poisson
from pcdl.grid.space import Space
from pcdl.models.bijectors import LogDet, TwoWay, affine, run
from pcdl.models.features import Channels, FeatureFunction, log_features
from pcdl.models.generative.glow import Glow
from pcdl.models.model import Generative, LogProbs, Samples
from pcdl.models.regressor import Regressor


class Flow(Generative):
    """A conditional density over the free unknowns of a problem.

    As published, it is a conditional Glow alone. But under a quadratic energy the Boltzmann density
    is Gaussian, with a covariance near (beta K Laplacian)^-1 and a width a thousand times less than
    its mean, and a Glow is slow to learn either. With a `mean`, the flow starts there instead:

        fields = mean(K) + scale(K) * Laplacian^-1/2 glow(noise; K)

    Attributes:
        problem: A steady problem of any rank.
        glow: A `Glow` with a channel for each unknown field, in each layer.
        mean: The model of the mean. By default a loss with a boundary penalty has none.
            Any other energy gets `Regressor(problem)`, which builds in its Dirichlet values.
        features: Makes the Glow's input channels from `(inputs, problem)`.
        beta: The inverse temperature, in nats. `scale` starts at (beta K)^-1/2.
    """

    glow: Glow
    mean: Regressor | None = None
    features: FeatureFunction = log_features
    beta: float = 3e5

    @property
    def transfers(self) -> bool:  # type: ignore[override]
        return bool(self.mean and self.mean.transfers)

    def __call__(
        self, inputs: Any, noise: Samples, train: bool = False
    ) -> tuple[Samples, LogProbs]:
        """Map white `noise` to samples, with their log densities."""
        space = self.problem.space
        samples, log_det = self._bijector(inputs, train).forward_and_log_det(noise.astype(float))
        samples = jnp.where(space.free, samples, jax.vmap(space.lift)(wrap(inputs)))
        return samples, self._noise_log_prob(noise) - log_det

    def log_prob(self, inputs: Any, samples: Samples, train: bool = False) -> LogProbs:
        """Return the log density of `samples`."""
        noise, log_det = self._bijector(inputs, train).inverse_and_log_det(samples.astype(float))
        return self._noise_log_prob(noise) + log_det

    @property
    def has_mean(self) -> bool:  # type: ignore[override]
        """Whether the Glow is a correction to a mean network."""
        return self.mean is not None or not self.problem.traits.penalised

    def texture(self, inputs: Any, latent: Samples) -> tuple[Samples, LogProbs]:
        """Return the coloured Glow's deviations from its centre, at about a unit variance.

        The second result is the log-determinant. This needs a flow that `has_mean`.
        """
        return self._texture(inputs).forward_and_log_det(latent)

    def latent(self, inputs: Any, texture: Samples) -> tuple[Samples, LogProbs]:
        """Invert `texture`."""
        return self._texture(inputs).inverse_and_log_det(texture)

    def _texture(self, inputs: Any) -> distrax.Bijector:
        space, coloured = self.problem.space, self._bijector(inputs, False, whole=False)
        variance = np.stack([poisson.variance for poisson in space.poissons], -1)
        centre = coloured.forward(self._zero_noise(inputs))[0]
        log_scale = jnp.broadcast_to(np.log(np.where(space.free, variance, 1)) / -2, centre.shape)
        standardised = affine(-centre * jnp.exp(log_scale), log_scale, space.free.ndim)
        return distrax.Chain([standardised, coloured])

    @nn.nowrap
    def _freeze_spread(self, params: Any) -> Any:
        if "mean" not in params:
            return params
        return jax.lax.stop_gradient(params) | {"mean": params["mean"]}

    @nn.compact
    def _bijector(self, inputs: Any, train: bool, whole: bool = True) -> distrax.Bijector:
        problem, space = self.problem, self.problem.space
        if problem.time_shape:
            raise PcdlError("a Flow is for steady problems: in time, calibrate a Regressor")
        features, mean = self.features(inputs, problem), self.mean
        if not self.has_mean:
            return self._glow(features, glow_window(space, 1), train)
        mean = mean or Regressor(problem, features=self.features, name="mean")
        glow = self._glow(features, glow_window(space, len(self.glow.encoder_blocks)), train)
        if not whole:
            return distrax.Chain([colour(space), glow])
        learned = nn.Dense(len(space.names), kernel_init=nn.initializers.zeros)(features)
        k = problem.traits.coefficient(wrap(inputs))
        start = jnp.log(self.beta * (1.0 if k is None else k[..., None])) / -2
        log_scale = jnp.where(space.free, learned + start, 0)
        return distrax.Chain(
            [affine(mean(inputs, train), log_scale, space.free.ndim), colour(space), glow]
        )

    @nn.nowrap
    def _glow(self, features: Channels, window: tuple[slice, ...], train: bool) -> distrax.Bijector:
        """Return the bijector that is the Glow within a window, and the identity outside."""
        index: Any = (..., *window, slice(None))
        free = self.problem.space.free
        shape = free[index].shape[:-1]
        needed = glow_channels(self.problem.space)
        if self.glow.channels != needed:
            raise PcdlError(f"this problem needs a Glow of {needed} channels: Glow({needed}, ...)")
        glow = self.glow(to_image(features[index], shape), train)

        def within(x: Samples, inverse: bool) -> tuple[Samples, LogDet]:
            inside, log_det = run(glow, to_image(x[index], shape), inverse)
            return jnp.asarray(x).at[index].set(from_image(inside, shape)), log_det

        return TwoWay(within, free.ndim)

    @nn.nowrap
    def _noise_log_prob(self, noise: Samples) -> LogProbs:
        free = self.problem.space.free
        return jnp.sum(jax.scipy.stats.norm.logpdf(noise), range(-free.ndim, 0), where=free)


def glow_window(space: Space, levels: int) -> tuple[slice, ...]:
    """Return the largest block of free points whose plane a Glow of `levels` levels can halve."""
    free = np.asarray(space.free.all(-1))
    spans = [[along.min(), along.max() + 1] for along in np.nonzero(free)]
    while True:
        block = free[tuple(slice(*span) for span in spans)]
        if block.all():
            break
        # Among inactive cells, drop the face that has the most of them.
        faces = [
            (axis, end) for axis in range(block.ndim) if block.shape[axis] > 1 for end in (0, -1)
        ]
        axis, end = min(faces, key=lambda face: block.take(face[1], face[0]).mean())
        spans[axis][end] += -1 if end else 1
    multiples = (1, 2 ** (levels - 1), 2 ** (levels - 1))[-len(spans) :]
    return tuple(
        slice(start, start + (stop - start) // multiple * multiple)
        for (start, stop), multiple in zip(spans, multiples, strict=True)
    )


def glow_channels(space: Space) -> int:
    return math.prod(space.free[glow_window(space, 1)].shape[:-3]) * len(space.names)


def colour(space: Space) -> distrax.Bijector:
    """Return the bijector y = L^-1/2 x on the free points, with L the Laplacian of `space`."""
    log_det = sum(poisson.colour_log_det for poisson in space.poissons)

    def apply(x: Samples, inverse: bool) -> tuple[Samples, LogDet]:
        y = space.apply(Poisson.whiten if inverse else Poisson.colour, x)
        return jnp.where(space.free, y, x), jnp.full(x.shape[:2], -log_det if inverse else log_det)

    return TwoWay(apply, space.free.ndim)
