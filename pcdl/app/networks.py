"""Build the network and the model that a config's `model` keys describe."""

import functools
import math
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from ml_collections import ConfigDict

from pcdl import models
from pcdl.arrays.stacks import take, unwrap
from pcdl.errors import PcdlError, reporting_errors
from pcdl.models.features import capped_features
from pcdl.models.generative.flow import glow_channels
from pcdl.models.generative.glow import widen_only
from pcdl.problems.system import System

FEATURES = {"log": models.log_features, "capped": capped_features, "raw": models.raw_features}
ACTIVATIONS = {"silu": nn.silu, "relu": nn.relu}


def build_model(config: ConfigDict, problem: System) -> models.Model:
    """Build the model of the solutions of the dimensionless `problem`."""
    model, beta = config.model, config.training.beta
    if model.build:
        with reporting_errors("model.build", ". It is called as f(problem)"):
            own = model.build(problem)
        if not isinstance(own, models.Model) or own.problem is not problem:
            raise PcdlError("model.build must return a models.Model of the problem it is given")
        return own
    features, mean = FEATURES[model.features], None
    if model.network != "none":
        network = build_network(model, problem)
        mean = models.Regressor(problem, network, features, model.poisson_head, model.patch)
        if not model.flow:
            return mean
    if config.training.beta_unit == "bits_per_value":  # as the authors weigh the entropy
        beta *= math.log(2) * problem.space.free.sum()
    parts = problem, _glow(model, problem), mean, features, float(beta)
    if model.modes > 1:
        return models.Mixture(*parts, model.modes, model.mode_distance)
    return models.Flow(*parts)


def build_network(model: ConfigDict, problem: System) -> Callable[[int], nn.Module]:
    """Return the function that makes the network, given its number of output channels."""
    if callable(model.network):
        return model.network
    if model.network == "unet":
        return functools.partial(models.UNet, **model.unet, dtype=jnp.dtype(model.dtype))
    if model.network == "fno":
        return functools.partial(models.FNO, **model.fno)
    if model.network == "mlp":
        sobel = problem.traits.penalised  # other energies take their own differences
        return functools.partial(models.MLP, grid=problem.grid, derivatives=sobel, **model.mlp)
    dense = models.DenseED if model.network == "densed" else models.Decoder
    return functools.partial(dense, **model.dense, zero_output=model.poisson_head, **_style(model))


def _glow(model: ConfigDict, problem: System) -> models.Glow:
    log_scale = widen_only if model.network == "none" else jnp.tanh
    channels = glow_channels(problem.space)
    glow = models.Glow(channels, log_scale=log_scale, **model.glow, **_style(model))
    # Its width includes its inputs, which layers multiply and inactive cells add to.
    example = take(problem.units.typical_inputs(problem.input_shapes), None)
    features = jax.eval_shape(lambda x: FEATURES[model.features](unwrap(x), problem), example)
    layers, inputs = problem.grid.layers, features.shape[-1]
    if layers or inputs >= glow.width:
        return glow.clone(width=glow.width + (layers or 1) * inputs)
    return glow


def _style(model: ConfigDict) -> dict[str, Any]:
    return {
        "batch_norm": model.batch_norm,
        "activation": ACTIVATIONS[model.activation],
        "dtype": jnp.dtype(model.dtype),
    }
