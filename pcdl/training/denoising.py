"""The objective of flow matching, which learns a distribution of fields from examples."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from pcdl.arrays.stacks import per_input
from pcdl.models.denoiser import NOISE, Denoising
from pcdl.training.objectives import Loss, Objective, Variables

LAST_TIME = 0.97  # no step of sampling begins later


def flow_matching(model: Denoising) -> Objective:
    """Maximise the likelihood of each point of a field given a noisy copy of the whole.

    The batch is `(condition, fields)`. The best denoiser's mean gives the velocity of the flow that
    carries white noise to the fields' distribution, given the condition.
    """

    def init(key: PRNGKeyArray, batch: tuple[Any, Any]) -> Variables:
        return dict(model.init(key, batch[0], True, method="centre"))

    def loss(variables: Variables, batch: tuple[Any, Any], key: PRNGKeyArray) -> Loss:
        (condition, fields), keys = batch, jax.random.split(key, 3)
        # Evenly spaced times steady the gradient. Early ones, which settle the layout, count most.
        times = (jnp.arange(len(fields)) + jax.random.uniform(keys[0])) / len(fields)
        times = LAST_TIME * times**1.5
        time = per_input(times, fields)
        state = time * fields + NOISE * (1 - time) * jax.random.normal(keys[1], fields.shape)
        options: Any = {"method": "marginals", "rngs": {"dropout": keys[2]}}
        found: Any = model.apply(
            variables, condition, state, times, True, mutable="batch_stats", **options
        )
        value = -jnp.mean(found[0].log_prob(fields), where=model.problem.grid.active_mask)
        return value, ({}, variables | found[1])

    return Objective(init, loss)
