"""The one training step, for every model, objective and optimiser."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Bool, Int, PRNGKeyArray

from pcdl import devices
from pcdl.training.objective import Batch, Metrics, Objective, Variables


class State(NamedTuple):
    """All that a run needs to go on: its randomness follows from the seed and the step."""

    step: Int[Array, ""]
    variables: Variables
    optimiser: optax.OptState
    skipped: Int[Array, ""]  # steps that were not finite, in all
    skipped_in_a_row: Int[Array, ""]


Step = Callable[[State, Batch], tuple[State, Metrics]]


def initial_state(variables: Variables, optimiser: optax.GradientTransformation) -> State:
    zero = jnp.zeros((), jnp.int32)
    return State(zero, variables, optimiser.init(variables["params"]), zero, zero)


def make_step(
    objective: Objective, optimiser: optax.GradientTransformationExtraArgs, key: PRNGKeyArray
) -> Step:
    """A step that leaves the weights as they were if anything in it is not finite."""

    def step(state: State, batch: Batch) -> tuple[State, Metrics]:
        def loss(params: Any) -> tuple[Array, tuple[Metrics, Variables]]:
            variables = state.variables | {"params": params}
            return objective(variables, batch, jax.random.fold_in(key, state.step))

        params = state.variables["params"]
        (value, (metrics, variables)), grad = jax.value_and_grad(loss, has_aux=True)(params)
        updates, moments = optimiser.update(
            grad, state.optimiser, params, value=value, grad=grad, value_fn=lambda p: loss(p)[0]
        )
        variables = variables | {"params": optax.apply_updates(params, updates)}
        # A square that overflows here would also overflow in the optimiser's moments.
        metrics["gradient_norm"] = optax.tree.norm(grad)
        finite = _all_finite((value, metrics["gradient_norm"], variables))
        variables, moments = optax.tree.where(
            finite, (variables, moments), (state.variables, state.optimiser)
        )
        in_a_row = jnp.where(finite, 0, state.skipped_in_a_row + 1)
        return State(state.step + 1, variables, moments, state.skipped + ~finite, in_a_row), metrics

    return jax.jit(step, donate_argnums=0, out_shardings=devices.replicated())


def _all_finite(tree: Any) -> Bool[Array, ""]:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()
