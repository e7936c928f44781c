"""Models of a system's solution, deterministic or generative."""

import math
from collections.abc import Mapping
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from pcdl.arrays.stacks import Inputs, count, take, unwrap, wrap
from pcdl.problems.system import System
from pcdl.problems.terms import Scalar

Batch = Float[Array, "batch *point field"]
Samples = Float[Array, "sample batch *point field"]
LogProbs = Float[Array, "sample batch"]
ByMode = Float[Array, "mode sample batch *point field"]


class Model(nn.Module):
    """A Flax module that predicts the unknowns of a problem. A subclass defines `centre`.

    Its methods take a batch of dimensionless inputs: a stack of K, or a dict of stacks.

    Attributes:
        problem: A `Problem` or a `Transient`.
    """

    problem: System

    probabilistic = False
    has_mean = False  # whether it is a `Flow` about a mean network
    transfers = False  # whether its weights mean the same at another resolution

    def centre(self, inputs: Any, train: bool = False) -> Batch:
        """Predict the unknown fields, stacked on a last axis."""
        raise NotImplementedError

    def _centres(self, inputs: Any, train: bool) -> ByMode:
        """Return each mode's centre, whose energy `training.energy` minimises."""
        return self.centre(inputs, train)[None, None]

    def _misfit(self, inputs: Any, solutions: Mapping[str, Array], train: bool) -> Scalar:
        """Return the loss of `training.labels`."""
        outputs = jax.vmap(self.problem.outputs)(self.centre(inputs, train), inputs)
        return jnp.stack([jnp.mean((outputs[n] - x) ** 2) for n, x in solutions.items()]).mean()

    @nn.nowrap
    def _freeze_spread(self, params: Any) -> Any:
        """Stop the gradient to the parameters that training on the energy should leave alone."""
        return params


class Generative(Model):
    """A conditional density over the unknowns, as a map from white noise.

    A subclass defines `__call__`, and `log_prob` if it is to be trained on labels or to give
    densities. Its `beta` is the inverse temperature that `reverse_kl` uses by default.
    """

    probabilistic = True
    unimodal = True
    beta = 3e5

    def __call__(
        self, inputs: Any, noise: Samples, train: bool = False
    ) -> tuple[Samples, LogProbs]:
        """Map standard normal `noise` to samples of the same shape, with their log densities."""
        raise NotImplementedError

    def log_prob(self, inputs: Any, samples: Samples, train: bool = False) -> LogProbs:
        """Return the log density of `samples`."""
        raise NotImplementedError(f"{type(self).__name__} does not define log_prob")

    def centre(self, inputs: Any, train: bool = False) -> Batch:
        """Return the sample of zero noise, which lies near the mean."""
        return self(inputs, self._zero_noise(inputs), train)[0][0]

    def by_mode(
        self, inputs: Any, noise: Samples, train: bool = False
    ) -> tuple[ByMode, Float[Array, "mode sample batch"]]:
        """Return each mode's samples for the same `noise`, and their log densities within it."""
        samples, log_q = self(inputs, noise, train)
        return samples[None], log_q[None]

    def draw(
        self, inputs: Any, noise: Samples, choice: Float[Array, "sample batch"]
    ) -> tuple[Samples, LogProbs]:
        """Sample the whole density. A `choice`, uniform in [0, 1), picks the mode of each."""
        return self(inputs, noise)

    def _centres(self, inputs: Any, train: bool) -> ByMode:
        return self.by_mode(inputs, self._zero_noise(inputs), train)[0]

    def _misfit(self, inputs: Any, solutions: Mapping[str, Array], train: bool) -> Scalar:
        log_q = self.log_prob(inputs, self.problem.space.stacked(solutions)[None], train)
        return -log_q.mean() / self.problem.space.free.sum()

    @nn.nowrap
    def _zero_noise(self, inputs: Any) -> Samples:
        return jnp.zeros((1, count(wrap(inputs)), *self.problem.values_shape))


def call(
    model: Model, variables: Any, method: str, inputs: Inputs, *arguments: Any, **options: Any
) -> Any:
    """Apply a model's method to the core's inputs, in the form in which the user gives them."""
    return model.apply(variables, unwrap(inputs), *arguments, method=method, **options)


def fits(model: Model, variables: Any) -> bool:
    """Return whether `variables` have the names and shapes of this model's."""
    shapes = jax.eval_shape(
        lambda x: model.init(jax.random.key(0), unwrap(x), True, method="centre"),
        take(model.problem.units.typical_inputs(model.problem.input_shapes), None),
    )
    return jax.tree.map(np.shape, shapes) == jax.tree.map(np.shape, variables)


def with_problem(model: Model, problem: System) -> Model:
    """Return the model, and any models within it, for another problem."""
    parts: Any = {
        n: with_problem(x, problem) for n, x in vars(model).items() if isinstance(x, Model)
    }
    return model.clone(problem=problem, **parts)


def antithetic_noise(key: PRNGKeyArray, samples: int, shape: tuple[int, ...]) -> Array:
    """Draw white noise in opposite pairs, which cancel the linear part of a flow in any average."""
    noise = jax.random.normal(key, (math.ceil(samples / 2), *shape), np.float32)
    return jnp.concatenate([noise, -noise])[:samples]
