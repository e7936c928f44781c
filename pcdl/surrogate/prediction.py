"""A model's predictions, as pure functions of a batch of dimensionless inputs."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from pcdl.arrays.stacks import Inputs, count, each
from pcdl.equations.darcy import bounds as darcy_bounds
from pcdl.models.model import Batch, LogProbs, Model, Samples, antithetic_noise, call
from pcdl.surrogate import indicators
from pcdl.surrogate.indicators import Indicators

FieldBatch = dict[str, Float[Array, "batch *point"]]
Draws = tuple[dict[str, Float[Array, "batch sample *point"]], Float[Array, "batch sample"]]


class Moments(NamedTuple):
    values: Batch  # the mean of the unknowns
    mean: FieldBatch
    variance: FieldBatch


class Sampling(NamedTuple):
    """The numbers of samples that give a generative model's mean, and its own variance."""

    mean: int
    variance: int

    def moments(self, sampled: Callable[[int], Moments], kinds: Sequence[str]) -> Moments:
        """Call `sampled(count)` no more than these kinds of standard deviation need."""
        found = sampled(self.mean)
        if self.variance != self.mean and set(kinds) - {"residual"}:
            return found._replace(variance=sampled(self.variance).variance)
        return found


def moments(
    model: Model, samples: int, variables: Any, key: PRNGKeyArray, inputs: Inputs
) -> Moments:
    """Return the mean and variance of each output over `samples` samples.

    All inputs share one set of noise, so a prediction does not depend on its place in a batch.
    With no samples the mean is the model's centre, and the variance is a fixed shape for
    calibration to scale.
    """
    problem, space = model.problem, model.problem.space
    if not samples:
        values = call(model, variables, "centre", inputs)
        mean = jax.vmap(problem.outputs)(values, inputs)
        shapes = {poisson.name: poisson.variance for poisson in space.poissons}
        variance = {name: jnp.ones_like(x) * shapes.get(name, 1.0) for name, x in mean.items()}
        return Moments(values[..., : len(space.names)], mean, variance)
    noise = antithetic_noise(key, samples, (1, *problem.values_shape))
    noise = jnp.broadcast_to(noise, (samples, count(inputs), *problem.values_shape))
    drawn, log_q = call(model, variables, "__call__", inputs, noise)
    outputs, _ = _outputs(model, inputs, drawn, log_q)
    # Averaging would round the Dirichlet values.
    mean = {
        name: jnp.where((x == x[:, :1]).all(1), x[:, 0], x.mean(1)) for name, x in outputs.items()
    }
    values = jnp.where(space.free, drawn.mean(0), drawn[0])
    return Moments(values, mean, each(lambda x: x.var(1), outputs))


def error_indicators(model: Model, moments: Moments, inputs: Inputs) -> Indicators:
    return jax.vmap(partial(indicators.error_indicators, model.problem))(*moments, inputs)


def error_bounds(model: Model, fields: FieldBatch, inputs: Inputs) -> dict[str, Array]:
    return jax.vmap(partial(darcy_bounds.error_bounds, model.problem))(fields, inputs)


def draws(
    model: Model,
    samples: int,
    variables: Any,
    key: PRNGKeyArray,
    temperature: float,
    inputs: Inputs,
    numbers: Array,
) -> Draws:
    """Return independent samples and their log densities. Each input's number chooses its noise."""
    shape = (samples, *model.problem.values_shape)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)
    noise = temperature * jax.vmap(lambda k: jax.random.normal(k, shape), out_axes=1)(keys)
    mode_keys = jax.vmap(jax.random.fold_in, (0, None))(keys, 1)
    choice = jax.vmap(lambda k: jax.random.uniform(k, (samples,)), out_axes=1)(mode_keys)
    return _outputs(model, inputs, *call(model, variables, "draw", inputs, noise, choice))


def log_prob(model: Model, variables: Any, inputs: Inputs, fields: FieldBatch) -> Array:
    return call(model, variables, "log_prob", inputs, model.problem.space.stacked(fields)[None])[0]


def _outputs(model: Model, inputs: Inputs, values: Samples, log_q: LogProbs) -> Draws:
    return jax.vmap(jax.vmap(model.problem.outputs), (0, None), 1)(values, inputs), log_q.T
