"""From a resolved config to its Flax model."""

import functools
import math

import flax.linen as nn
import jax.numpy as jnp
from ml_collections import ConfigDict

from pcdl.models.densed import Decoder, DenseED
from pcdl.models.flow import Flow
from pcdl.models.glow import Glow, widen_only
from pcdl.models.mlp import MLP
from pcdl.models.regressor import Network, Regressor, log_features, raw_features
from pcdl.models.unet import UNet
from pcdl.physics.problem import Problem
from pcdl.physics.scales import Scales

FEATURES = {"log": log_features, "raw": raw_features}
ACTIVATIONS = {"silu": nn.silu, "relu": nn.relu}


def make_model(config: ConfigDict, problem: Problem, scales: Scales) -> Regressor | Flow:
    model, space = config.model, problem.space
    features, mean = FEATURES[model.features], None
    if model.network != "none":
        mean = Regressor(
            _network(model, problem), space, scales, features, model.poisson_head, model.patch
        )
        if not model.flow:
            return mean
    log_scale = widen_only if mean is None else jnp.tanh
    glow = Glow(len(space.names), log_scale=log_scale, **model.glow, **_style(model))
    # The authors weigh the entropy in bits for each output value.
    unit = math.log(2) * space.free.sum() if config.training.beta_unit == "bits_per_value" else 1
    return Flow(glow, space, scales, features, mean, float(config.training.beta * unit))


def _network(model: ConfigDict, problem: Problem) -> Network:
    if model.network == "unet":
        return functools.partial(UNet, **model.unet, dtype=jnp.dtype(model.dtype))
    if model.network == "mlp":
        return functools.partial(MLP, grid=problem.grid, **model.mlp)
    dense = DenseED if model.network == "densed" else Decoder
    return functools.partial(dense, **model.dense, zero_output=model.poisson_head, **_style(model))


def _style(model: ConfigDict) -> dict:
    return {
        "batch_norm": model.batch_norm,
        "activation": ACTIVATIONS[model.activation],
        "dtype": jnp.dtype(model.dtype),
    }
