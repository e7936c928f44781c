"""The input channels that a network sees, for a batch of dimensionless inputs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from pcdl.arrays.stacks import LONE_K, per_input, wrap
from pcdl.problems import heads
from pcdl.problems.scaling import FEATURE
from pcdl.problems.system import System

Channels = Float[Array, "batch *point channel"]
FeatureFunction = Callable[[Any, System], Channels]

FEATURE_CAP = 3.0  # in log K: twenty times the typical K


def raw_features(inputs: Any, problem: System) -> Channels:
    """Return K itself, as published; or each of several inputs, standardised if it is scaled."""
    inputs = wrap(inputs)
    if LONE_K in inputs:
        return jnp.asarray(inputs[LONE_K])[..., None] * problem.units.scales.coefficient
    names = sorted([name for name in inputs if name.startswith(FEATURE)] or inputs)
    uniform = jnp.zeros((1, *problem.grid.shape))
    fields = [inputs[n] if inputs[n].ndim > 1 else per_input(inputs[n], uniform) for n in names]
    return jnp.stack([uniform + field for field in fields], -1)


def log_features(inputs: Any, problem: System) -> Channels:
    """Return log K, or the `raw_features` of several inputs, with the centred coordinates.

    Wells or inactive cells add the solution for a uniform K and the mask. A transient problem adds
    any inputs that it prepares.
    """
    grid, inputs = problem.grid, wrap(inputs)
    if LONE_K in inputs:
        fields = [jnp.log(inputs[LONE_K])]
    else:
        fields = list(jnp.unstack(raw_features(inputs, problem), axis=-1))
    fields += [2 * grid.coordinate(axis) / grid.extent(axis) - 1 for axis in grid.axes]
    return jnp.stack(
        jnp.broadcast_arrays(*fields, *jax.vmap(partial(heads.extra_features, problem))(inputs)), -1
    )


def capped_features(inputs: Any, problem: System) -> Channels:
    """Return `log_features` with rare peaks cut off, which would overflow a Glow's exponentials.

    Pressure is nearly flat across a peak of K, whatever its height.
    """
    return jnp.minimum(log_features(inputs, problem), FEATURE_CAP)
