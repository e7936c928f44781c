"""Define the Muon optimiser and the learning-rate schedules."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Float
from optax.contrib import MuonDimensionNumbers

from pcdl.backend.packing import is_stack, matrix_shape

# Muon's own: five steps of a quintic that takes every singular value near 1.
NEWTON_SCHULZ_STEPS, QUINTIC = 5, (3.4445, -4.775, 2.0315)
ADAM_RMS = 0.2  # the usual size of Adam's updates, which Muon's are scaled to


def linear_decay(rate: float, steps: int) -> optax.Schedule:
    """Warm up to `rate` over 100 steps, or a tenth of a short run, then decay linearly to zero."""
    warm_up = max(1, min(100, steps // 10))
    rise = optax.linear_schedule(rate / warm_up, rate, warm_up)
    return optax.join_schedules([rise, optax.linear_schedule(rate, 0, steps - warm_up)], [warm_up])


def one_cycle(rate: float, steps: int) -> optax.Schedule:
    """Return the paper's schedule: a linear rise over 30% of the run, then a cosine decay."""
    return optax.warmup_cosine_decay_schedule(
        rate / 2, rate, int(0.3 * steps), steps, end_value=rate / 20_000
    )


def adam(rate: optax.ScalarOrSchedule, weight_decay: float) -> optax.GradientTransformation:
    # AdamW's state has another layout, which a checkpoint of Adam's does not fit.
    return optax.adamw(rate, weight_decay=weight_decay) if weight_decay else optax.adam(rate)


def muon(rate: optax.ScalarOrSchedule, weight_decay: float = 0.0) -> optax.GradientTransformation:
    """Return an optimiser that uses Muon for kernels and Adam for the rest, at Adam's rates.

    As in AdamW, each step shrinks the weights by the share `rate * weight_decay`.
    """

    def per_leaf(function: Any) -> Any:
        return lambda tree, *_: jax.tree.map_with_path(function, tree)

    def axes(path: tuple, leaf: Array) -> MuonDimensionNumbers:
        *inputs, outputs = (1, 2) if is_stack(path) else range(leaf.ndim)[-4:]
        return MuonDimensionNumbers(inputs, outputs)

    def orthogonal(path: tuple, leaf: Array) -> Array:
        shape = _as_matrix(path, leaf)
        matrices = jax.vmap(_newton_schulz)(leaf.reshape(-1, *shape))
        return ADAM_RMS * math.sqrt(max(shape)) * matrices.reshape(leaf.shape)

    kernels = optax.chain(
        # With no steps it gives the momentum, scaled to a norm of 1.
        optax.contrib.scale_by_muon(ns_steps=0, weight_dimension_numbers=per_leaf(axes)),
        optax.stateless(per_leaf(orthogonal)),
        optax.add_decayed_weights(weight_decay),
        optax.scale_by_learning_rate(rate),
    )
    return optax.partition(
        {"muon": kernels, "adam": optax.adamw(rate, weight_decay=weight_decay, nesterov=True)},
        per_leaf(lambda path, leaf: "muon" if _as_matrix(path, leaf) else "adam"),
    )


def _as_matrix(path: tuple, leaf: Array) -> tuple[int, ...]:
    return leaf.shape[1:] if is_stack(path) else matrix_shape(path, leaf)


def _newton_schulz(x: Float[Array, "row column"]) -> Float[Array, "row column"]:
    """Orthogonalise `x` by Newton-Schulz iteration on its Gram matrix, which is much smaller."""
    if x.shape[0] < x.shape[1]:
        return _newton_schulz(x.T).T
    a, b, c = QUINTIC
    identity = jnp.eye(x.shape[1], dtype=x.dtype)

    def step(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        gram, product = state
        factor = a * identity + b * gram + c * (gram @ gram)
        return factor @ gram @ factor, product @ factor

    with jax.default_matmul_precision("highest"):  # the Gram matrix squares the condition number
        return x @ jax.lax.fori_loop(0, NEWTON_SCHULZ_STEPS, step, (x.T.conj() @ x, identity))[1]
