"""A conditional flow-matching model of a field, which is made of facies or is continuous."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from pcdl.arrays.stacks import per_input
from pcdl.models.denoiser import (
    NOISE,
    Categorical,
    Denoising,
    Marginals,
    Normal,
    Values,
    facies_values,
)
from pcdl.models.networks.calling import call_on_fields
from pcdl.models.networks.unet import UNet

MAX_LOG_FACTOR = 5.0  # by which the network may change a variance


class FlowMatching(Denoising):
    """Generates one field on the problem's grid, given a condition of shape (batch, *point, n).

    A point's own state already says something of its value. The network adds what the other points
    and the condition say, so an untrained model is the exact one for independent points.

    Attributes:
        problem: A problem of any rank. Only its grid is used.
        facies: The number of facies, which stand as equally spaced values from -1 to 1. With 0 the
            field is continuous, and should have a variance near 1.
        network: Builds the network from its number of output channels.
        patch: The network works on patches of this many points a side.
    """

    facies: int = 0
    network: Callable[[int], nn.Module] = UNet
    patch: int = 2

    @nn.compact
    def marginals(
        self, condition: Any, state: Values, time: Float[Array, " batch"], train: bool = False
    ) -> Marginals:
        """Return the distribution of each point of the field, given the noisy `state`."""
        grid, time = self.problem.grid, per_input(time, state)
        noise = (NOISE * (1 - time)) ** 2
        total = time**2 + noise
        own = jnp.stack(jnp.broadcast_arrays(state / jnp.sqrt(total), 4 * time - 2), -1)
        channels = jnp.concatenate([own, condition], -1)
        output = call_on_fields(self.network, channels, grid, self.facies or 2, self.patch, train)
        if self.facies:
            x, gain = facies_values(self.facies), (time / noise)[..., None]
            return Categorical(output + gain * (state[..., None] * x - time[..., None] * x**2 / 2))
        factor = jnp.exp(MAX_LOG_FACTOR * jnp.tanh(output[..., 1] / MAX_LOG_FACTOR))
        mean = time * state / total + jnp.sqrt(noise / total) * output[..., 0]
        return Normal(mean, factor * noise / total)
