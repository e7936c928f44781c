"""The one training step, for every model, objective and optimiser."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Int, PRNGKeyArray

from pcdl import devices
from pcdl.training.objective import Batch, Metrics, Objective, Variables
from pcdl.training.packing import Packed, Packing


class State(NamedTuple):
    """All that a run needs to go on: its randomness follows from the seed and the step."""

    step: Int[Array, ""]
    params: Packed
    statistics: Packed  # the variables that are not learned by gradient
    optimiser: optax.OptState
    skipped: Int[Array, ""]  # steps that were not finite, in all
    skipped_in_a_row: Int[Array, ""]


class Stepper:
    """`shapes` are those of the model's variables. `matrices` keeps kernels as such, for Muon."""

    def __init__(
        self,
        objective: Objective,
        optimiser: optax.GradientTransformationExtraArgs,
        shapes: Variables,
        matrices: bool,
    ) -> None:
        self.objective, self.optimiser = objective, optimiser
        self._params, self._statistics = Packing(shapes["params"], matrices), Packing(_rest(shapes))
        self.state_shapes = jax.eval_shape(self.start, shapes)

    def compile(self, batch: Batch, key: PRNGKeyArray) -> jax.stages.Compiled:
        """The step for batches like this one. It takes a replicated state and a split batch."""
        step = devices.jit(self._step, donate_argnums=0)
        state = jax.tree.map(lambda x: x.update(sharding=devices.replicated()), self.state_shapes)
        return step.lower(state, devices.split(batch), key).compile()

    def start(self, variables: Variables) -> State:
        params, zero = self._params.pack(variables["params"]), jnp.zeros((), jnp.int32)
        statistics = self._statistics.pack(_rest(variables))
        return State(zero, params, statistics, self.optimiser.init(params), zero, zero)

    def variables(self, params: Packed, statistics: Packed) -> Variables:
        return {"params": self._params.unpack(params), **self._statistics.unpack(statistics)}

    def _step(self, state: State, batch: Batch, key: PRNGKeyArray) -> tuple[State, Metrics]:
        """It leaves the weights as they were if anything in it is not finite."""

        def loss(params: Packed) -> tuple[Array, tuple[Metrics, Variables]]:
            variables = self.variables(params, state.statistics)
            return self.objective(variables, batch, jax.random.fold_in(key, state.step))

        (value, (metrics, variables)), grad = jax.value_and_grad(loss, has_aux=True)(state.params)
        updates, moments = self.optimiser.update(
            grad,
            state.optimiser,
            state.params,
            value=value,
            grad=grad,
            value_fn=lambda p: loss(p)[0],
        )
        weights = (
            optax.apply_updates(state.params, updates),
            self._statistics.pack(_rest(variables)),
        )
        # A square that overflows in this norm would also overflow in the optimiser's moments.
        metrics["gradient_norm"] = optax.tree.norm(grad)
        checked = jax.tree.leaves((value, metrics["gradient_norm"], weights))
        finite = jnp.stack([jnp.isfinite(array).all() for array in checked]).all()
        params, statistics, moments = optax.tree.where(
            finite, (*weights, moments), (state.params, state.statistics, state.optimiser)
        )
        skipped = state.skipped + ~finite
        in_a_row = jnp.where(finite, 0, state.skipped_in_a_row + 1)
        return State(state.step + 1, params, statistics, moments, skipped, in_a_row), metrics


def _rest(variables: Variables) -> Variables:
    return {name: collection for name, collection in variables.items() if name != "params"}
