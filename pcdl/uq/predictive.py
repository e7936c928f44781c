"""A model's predictions as pure JAX functions of a batch of inputs."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from pcdl.models.flow import Flow, antithetic_noise
from pcdl.models.regressor import Coefficients
from pcdl.physics.problem import Problem

FieldBatch = dict[str, Float[Array, "batch row column"]]
FieldSamples = dict[str, Float[Array, "sample batch row column"]]


@dataclass(frozen=True, eq=False)
class Predictive:
    """A flow's moments are those of `samples` draws."""

    model: Any  # a Regressor or a Flow, whose `apply` Flax does not type
    problem: Problem
    samples: int

    @property
    def probabilistic(self) -> bool:
        return isinstance(self.model, Flow)

    def moments(
        self, variables: Any, key: PRNGKeyArray, k: Coefficients
    ) -> tuple[FieldBatch, FieldBatch]:
        """The mean and variance of each output.

        All inputs share one set of noise, so a prediction does not depend on its place in a batch.
        A deterministic model has no variance; it gets a fixed shape for calibration to scale.
        """
        space = self.problem.space
        if self.probabilistic:
            noise = antithetic_noise(key, self.samples, (1, *space.free.shape))
            noise = jnp.broadcast_to(noise, (self.samples, *k.shape, len(space.names)))
            draws, _ = self.draw(variables, k, noise)
            mean = jax.tree.map(lambda x: x.mean(0), draws)
            return self._pinned(mean), jax.tree.map(lambda x: x.var(0), draws)
        mean = jax.vmap(self.problem.outputs)(self.centre(variables, k), k)
        shapes = {p.name: p.variance for p in space.poissons}
        return mean, {n: jnp.ones_like(k) * jnp.asarray(shapes.get(n, 1.0), k.dtype) for n in mean}

    def centre(self, variables: Any, k: Coefficients) -> Float[Array, "batch row column field"]:
        """The unknowns, with no sampling: the cheapest prediction to differentiate."""
        return self.model.apply(
            variables, k, False, method="centre" if self.probabilistic else None
        )

    def draw(
        self, variables: Any, k: Coefficients, noise: Float[Array, "sample batch row column field"]
    ) -> tuple[FieldSamples, Float[Array, "sample batch"]]:
        """The outputs that `noise` maps to, and their log densities."""
        values, log_q = self.model.apply(variables, k, noise, False)
        return jax.vmap(jax.vmap(self.problem.outputs), (0, None))(values, k), log_q

    def log_prob(
        self, variables: Any, k: Coefficients, fields: FieldBatch
    ) -> Float[Array, " batch"]:
        values = jnp.stack([fields[name] for name in self.problem.space.names], -1)
        return self.model.apply(variables, k, values[None], False, method="log_prob")[0]

    def _pinned(self, mean: FieldBatch) -> FieldBatch:
        """Averaging rounds the Dirichlet values; put them back."""
        return mean | {
            p.name: jnp.where(p.free, mean[p.name], p.lift.astype("float32"))
            for p in self.problem.space.poissons
        }
