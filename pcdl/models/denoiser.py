"""Models that generate a field by denoising, as flow matching and diffusion models do.

The state at time t is `t x + NOISE (1 - t) z`, with x the field and z white noise. A denoiser gives
the distribution of each point of x given the state, and sampling follows its mean from t = 0 to 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from pcdl.models.model import Generative, LogProbs, Samples

Values = Float[Array, "*batch_and_point"]

NOISE = 2.0  # above the field's own size, which leaves more of the path to its large features
STEPS = 16
IMPOSSIBLE = -1e9  # a logit that no tilt overcomes


def facies_values(count: int) -> Float[np.ndarray, " facies"]:
    """Return the numbers that stand for the facies, from the least permeable to the most."""
    return np.linspace(-1, 1, count, dtype=np.float32)


class Categorical(NamedTuple):
    """The probability of each facies at each point."""

    logits: Float[Array, "*batch_and_point facies"]

    @property
    def values(self) -> Float[np.ndarray, " facies"]:
        return facies_values(self.logits.shape[-1])

    @property
    def mean(self) -> Values:
        return (jax.nn.softmax(self.logits) * self.values).sum(-1)

    @property
    def variance(self) -> Values:
        return (jax.nn.softmax(self.logits) * (self.values - self.mean[..., None]) ** 2).sum(-1)

    @property
    def mode(self) -> Values:
        return jnp.asarray(self.values)[self.logits.argmax(-1)]

    def log_prob(self, x: Values) -> Values:
        return jnp.sum(jax.nn.log_softmax(self.logits), -1, where=self._is(x))

    def tilted(self, tilt: Values) -> "Categorical":
        """Multiply each point's distribution by exp(tilt x)."""
        return Categorical(self.logits + tilt[..., None] * self.values)

    def fixed(self, known: Bool[Array, "*point"], x: Values) -> "Categorical":
        certain = jnp.where(self._is(x), 0, IMPOSSIBLE)
        return Categorical(jnp.where(known[..., None], certain, self.logits))

    def _is(self, x: Values) -> Bool[Array, "*batch_and_point facies"]:
        return abs(x[..., None] - self.values).argmin(-1)[..., None] == np.arange(len(self.values))


class Normal(NamedTuple):
    """A normal distribution at each point, with the methods of `Categorical`."""

    mean: Values
    variance: Values

    @property
    def mode(self) -> Values:
        return self.mean

    def log_prob(self, x: Values) -> Values:
        return jax.scipy.stats.norm.logpdf(x, self.mean, jnp.sqrt(self.variance))

    def tilted(self, tilt: Values) -> "Normal":
        return Normal(self.mean + tilt * self.variance, self.variance)

    def fixed(self, known: Bool[Array, "*point"], x: Values) -> "Normal":
        return Normal(jnp.where(known, x, self.mean), jnp.where(known, 0, self.variance))


Marginals = Categorical | Normal


class Denoising(Generative):
    """A generative model of one field on the problem's grid, given a stack of condition channels.

    A subclass defines `marginals`. It has no density, so the log densities that it returns are NaN.
    """

    def marginals(
        self, condition: Any, state: Values, time: Float[Array, " batch"], train: bool = False
    ) -> Marginals:
        """Return the distribution of each point of the field, given the noisy `state`."""
        raise NotImplementedError

    def __call__(
        self, inputs: Any, noise: Samples, train: bool = False
    ) -> tuple[Samples, LogProbs]:
        """Map white noise of shape (sample, batch, *point, 1) to fields, given the condition."""
        condition = jnp.concatenate([inputs] * len(noise))
        flat = noise.reshape(-1, *noise.shape[2:-1])
        if self.is_initializing():
            self.marginals(condition, flat, jnp.zeros(len(flat)))
        model, variables = self.clone(parent=None), self.variables

        def denoise(state: Values, time: Array) -> Any:
            times = jnp.full(len(state), time)
            return model.apply(variables, condition, state, times, method="marginals")

        return integrate(denoise, flat).reshape(noise.shape), jnp.full(noise.shape[:2], jnp.nan)

    def centre(self, inputs: Any, train: bool = False) -> Array:
        """Return the mean of the field given the condition."""
        state = jnp.zeros(inputs.shape[:-1])
        return self.marginals(inputs, state, jnp.zeros(len(state)), train).mean[..., None]


class Denoiser(NamedTuple):
    """A trained denoising model with its condition, in the form that guidance needs.

    Attributes:
        marginals: Maps a batch of states and one time to their `Marginals`.
        to_input: Maps the model's field to K. It is a `jax.tree_util.Partial`, so that one compiled
            program serves every condition.
        examples: Some of the fields that the model was trained on.
    """

    marginals: Callable[[Values, Any], Marginals]
    to_input: Callable[[Values], Values]
    examples: Float[np.ndarray, "example *point"]


def integrate(marginals: Callable[[Values, Any], Marginals], noise: Values) -> Values:
    """Follow the flow from white noise to fields, by Euler steps towards the field's mean."""

    def step(index: Array, carried: tuple[Values, Values]) -> tuple[Values, Values]:
        state, _ = carried
        found = marginals(state, index / STEPS)
        following = state + (found.mean - state) / (STEPS - index)
        return following.astype(state.dtype), found.mode.astype(state.dtype)

    return jax.lax.fori_loop(0, STEPS, step, (NOISE * noise, noise))[1]
