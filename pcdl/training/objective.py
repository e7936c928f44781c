"""What training minimises, for either kind of surrogate.

From the equations alone, that is the mean energy of the model's output. For a flow it is the
reverse KL divergence to the Boltzmann density, divided by beta: mean energy + mean log q / beta.
From labels, it is the mean squared error, or for a flow the negative log likelihood per unknown.
The two kinds of term can be mixed.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from pcdl.models.flow import Flow, LogProbs, Samples, antithetic_noise
from pcdl.models.regressor import Coefficients, Regressor
from pcdl.physics.problem import Problem

Variables = dict[str, Any]  # Flax's collections
Metrics = dict[str, Float[Array, ""]]
# "k": inputs for the energy. "labelled_k" and "labels": pairs, with a label for each field named.
Batch = dict[str, Any]
Term = tuple[Float[Array, ""], Metrics, Variables]

LEAST_SHARE = 0.1  # of the batch's mean residual: a nearly solved input gains no more weight
TINY = 1e-30


@dataclass(frozen=True)
class Objective:
    """The loss of `model` on `problem`.

    Attributes:
        samples: The number that a flow draws for each input, in antithetic pairs. With none, only
            its mean network is trained.
        balance: Divide each input's gradient by its residual. That moves no input's optimum, but
            descends on the mean error in place of the mean square, which a few hard inputs rule.
    """

    model: Regressor | Flow
    problem: Problem
    physics_weight: float = 1.0
    label_weight: float = 0.0
    samples: int = 1
    balance: bool = False

    def initial_variables(self, batch: Batch, key: PRNGKeyArray) -> Variables:
        """Labels, if there are any, let a Glow start its ActNorms from data."""
        k = batch["labelled_k" if "labels" in batch else "k"]
        if not isinstance(self.model, Flow):
            return dict(self.model.init(key, k, True))
        if "labels" in batch:
            return dict(self.model.init(key, k, self._stacked(batch), True, method="log_prob"))
        return dict(self.model.init(key, k, self._noise(key, k), True))

    def __call__(
        self, variables: Variables, batch: Batch, key: PRNGKeyArray
    ) -> tuple[Float[Array, ""], tuple[Metrics, Variables]]:
        """The loss, some figures for the log, and the variables with new batch statistics."""
        loss = jnp.zeros(())
        metrics: Metrics = {}
        if self.label_weight:
            term, metrics, variables = self._misfit(variables, batch)
            loss += self.label_weight * term
        if self.physics_weight:
            term, more, variables = self._physics(variables, batch["k"], key)
            loss, metrics = loss + self.physics_weight * term, metrics | more
        return loss, ({"loss": loss} | metrics, variables)

    def _physics(self, variables: Variables, k: Coefficients, key: PRNGKeyArray) -> Term:
        model, problem = self.model, self.problem
        samples, log_q, variables = self._sample(variables, k, key)
        energies = jax.vmap(jax.vmap(problem.energy), (0, None))(self._ascending(samples), k)
        losses = energies.mean(0) / model.scales.energy
        metrics = {"energy": energies.mean()}
        if isinstance(model, Flow) and log_q is not None:
            losses += log_q.mean(0) / model.beta
            metrics["entropy"] = -log_q.mean() / (math.log(2) * problem.space.free.sum())
        if not problem.penalised:
            # The energy varies more with the input than with the error; the residual does not.
            residuals = jax.vmap(problem.residual_norm)(jax.lax.stop_gradient(samples.mean(0)), k)
            metrics["residual"] = jnp.sqrt(jnp.mean(residuals**2))
            if self.balance:
                shares = residuals / (residuals.mean() + TINY)
                losses = scale_gradient(losses, 1 / jnp.maximum(shares, LEAST_SHARE))
        return losses.mean(), metrics, variables

    def _sample(
        self, variables: Variables, k: Coefficients, key: PRNGKeyArray
    ) -> tuple[Samples, LogProbs | None, Variables]:
        """Without noise there is one sample, the prediction, and it has no density."""
        if not isinstance(self.model, Flow):
            prediction, variables = self._apply(variables, k)
        elif self.samples:
            (samples, log_q), variables = self._apply(variables, k, self._noise(key, k))
            return samples, log_q, variables
        else:
            params = variables["params"]
            frozen = jax.lax.stop_gradient(params) | {"mean": params["mean"]}
            prediction, variables = self._apply(variables | {"params": frozen}, k, method="centre")
        return prediction[None], None, variables

    def _misfit(self, variables: Variables, batch: Batch) -> Term:
        k, labels = batch["labelled_k"], batch["labels"]
        if isinstance(self.model, Flow):
            log_q, variables = self._apply(variables, k, self._stacked(batch), method="log_prob")
            misfit = -log_q.mean() / self.problem.space.free.sum()
        else:
            values, variables = self._apply(variables, k)
            outputs = jax.vmap(self.problem.outputs)(values, k)
            squares = [jnp.mean((outputs[name] - labels[name]) ** 2) for name in labels]
            misfit = jnp.mean(jnp.stack(squares))
        return misfit, {"misfit": misfit}, variables

    def _apply(self, variables: Variables, *args: Array, **options: Any) -> tuple[Any, Variables]:
        output, updated = self.model.apply(variables, *args, True, mutable="batch_stats", **options)
        return output, variables | dict(updated)

    def _ascending(self, samples: Samples) -> Samples:
        """The same values, with the gradient reversed where a saddle point is a maximum."""
        if not self.problem.maximised:
            return samples
        names = self.problem.space.names
        signs = [-1 if name in self.problem.maximised else 1 for name in names]
        return scale_gradient(samples, np.resize(signs, samples.shape[-1]))

    def _noise(self, key: PRNGKeyArray, k: Coefficients) -> Samples:
        shape = (*k.shape, len(self.problem.space.names))
        return antithetic_noise(key, max(self.samples, 1), shape)

    def _stacked(self, batch: Batch) -> Samples:
        return jnp.stack([batch["labels"][name] for name in self.problem.space.names], -1)[None]


def scale_gradient(values: Float[Array, "*shape"], factors: ArrayLike) -> Float[Array, "*shape"]:
    """The same values, with their gradient times `factors`. Optax's takes only one number."""
    constant = jax.lax.stop_gradient(values)
    return constant + jnp.broadcast_to(factors, values.shape) * (values - constant)
