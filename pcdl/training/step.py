"""The one training step, for every model, objective and optimiser."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Int, PRNGKeyArray

from pcdl.backend import devices
from pcdl.backend.packing import Packing
from pcdl.training.objectives import Loss, Metrics, Objective, Variables


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class State:
    """A pytree of everything that training needs in order to continue.

    Attributes:
        step: The number of steps taken.
        skipped: How many of them were not finite, and so changed nothing.
    """

    step: Int[Array, ""]
    params: Any
    statistics: Any  # the variables that are not learned by gradient
    optimiser: optax.OptState
    skipped: Int[Array, ""]
    skipped_in_a_row: Int[Array, ""]
    packings: tuple[Packing, Packing] = field(metadata={"static": True})

    @property
    def variables(self) -> Variables:
        """The model's Flax variables."""
        params, statistics = self.packings
        return {"params": params.unpack(self.params), **statistics.unpack(self.statistics)}


class Trainer(NamedTuple):
    """A training loop's two pure, jitted functions.

    Attributes:
        init: `init(key, batch)` gives the first `State`. `init(key, batch, variables)` starts from
            those variables.
        step: `step(state, batch, key)` gives the next state and a dict of metrics. The key is
            folded with the step's number, so one key may serve a whole run.
    """

    init: Callable[..., State]
    step: Callable[[State, Any, PRNGKeyArray], tuple[State, Metrics]]


def trainer(
    objective: Objective,
    optimiser: optax.GradientTransformation,
    *,
    pack: Literal["vector", "matrices"] | None = None,
) -> Trainer:
    """Return `init` and `step` for any objective and any optax optimiser, line searches included.

    A batch is split among all devices if they divide it, with the same result as on one. A step in
    which anything is not finite leaves the weights and the optimiser's state as they were.

    Args:
        objective: The loss to minimise, such as `energy(model, problem)`.
        optimiser: Any optax gradient transformation.
        pack: Show the optimiser the weights as one `"vector"`, which suits elementwise ones such as
            Adam; or with kernels stacked as `"matrices"`, which suits `muon`. Either compiles
            several times faster than the model's own tree, which masks and layerwise rates need.
    """
    optimiser = optax.with_extra_args_support(optimiser)

    def init(key: PRNGKeyArray, batch: Any, variables: Variables | None = None) -> State:
        variables = variables or objective.init(key, batch)
        packings = (
            Packing.of(variables["params"], pack),
            Packing.of(_not_params(variables), pack and "vector"),
        )
        params = packings[0].pack(variables["params"])
        statistics = packings[1].pack(_not_params(variables))
        zero = jnp.zeros((), jnp.int32)
        return State(zero, params, statistics, optimiser.init(params), zero, zero, packings)

    def step(state: State, batch: Any, key: PRNGKeyArray) -> tuple[State, Metrics]:
        batch = devices.shard(batch)
        key = jax.random.fold_in(key, state.step)

        def loss(params: Any) -> Loss:
            return objective.loss(replace(state, params=params).variables, batch, key)

        (value, (metrics, variables)), grad = jax.value_and_grad(loss, has_aux=True)(state.params)
        grad = jax.tree.map(jnp.conj, grad)  # JAX gives the conjugate of the steepest ascent
        statistics = state.packings[1].pack(_not_params(variables))

        def descend() -> tuple[Any, optax.OptState]:
            line_search = {"value": value, "grad": grad, "value_fn": lambda x: loss(x)[0]}
            updates, moments = optimiser.update(grad, state.optimiser, state.params, **line_search)
            return optax.apply_updates(state.params, updates), moments

        norm = optax.tree.norm(grad)
        finite = _finite((value, norm, statistics))
        # A line search would spend all its trials on a gradient that is not finite.
        params, moments = jax.lax.cond(finite, descend, lambda: (state.params, state.optimiser))
        finite &= _finite(params) & _stayed_finite(state.optimiser, moments)
        old = state.params, state.statistics, state.optimiser
        kept = optax.tree.where(finite, (params, statistics, moments), old)
        skipped = state.skipped + ~finite, jnp.where(finite, 0, state.skipped_in_a_row + 1)
        following = State(state.step + 1, *kept, *skipped, state.packings)  # type: ignore[call-arg]
        return following, {"loss": value, **metrics, "gradient_norm": norm}

    return Trainer(jax.jit(init), jax.jit(step))


def _not_params(variables: Variables) -> Variables:
    return {name: collection for name, collection in variables.items() if name != "params"}


def _finite(tree: Any) -> Array:
    return jnp.array([jnp.isfinite(array).all() for array in jax.tree.leaves(tree)], bool).all()


def _stayed_finite(old: optax.OptState, new: optax.OptState) -> Array:
    """Check an optimiser's arrays. Its scalars, such as a best loss so far, may be infinite."""
    pairs = zip(jax.tree.leaves(old), jax.tree.leaves(new), strict=True)
    return _finite([jnp.where(jnp.isfinite(a), b, 0) for a, b in pairs if _is_moment(b)])


def _is_moment(leaf: Any) -> bool:
    return jnp.ndim(leaf) > 0 and jnp.issubdtype(leaf.dtype, jnp.inexact)
