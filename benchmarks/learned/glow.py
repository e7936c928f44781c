"""Compare a conditional Glow with flow matching at equal training time, both without guidance."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from benchmarks.learned import common
from pcdl import models, training
from pcdl.app.inverse_training import Examples
from pcdl.arrays.patches import from_patches, to_patches
from pcdl.backend import devices
from pcdl.inference.learned import condition
from pcdl.inference.learned.wells import Known, as_wells, interpolation
from pcdl.inference.likelihood import Gaussian

SECONDS, FIELDS = 180, 32
JITTER = 0.3  # noise on the facies, without which they would have no density


class GlowOfK(models.Generative):
    """A Glow of about the size of `cglow_kle100:glow`, on patches of the facies."""

    @nn.compact
    def bijector(self, channels: Array, train: bool) -> Any:
        glow = models.Glow(4, (2, 3, 3), 3, 1, 16, 64, False, nn.silu, jnp.tanh)
        return glow(to_patches(channels, 2), train)

    def __call__(self, inputs: Any, noise: Array, train: bool = False) -> tuple[Array, Array]:
        patches = jax.vmap(lambda x: to_patches(x, 2))(noise)
        drawn, log_det = self.bijector(inputs, train).forward_and_log_det(patches)
        fields = jax.vmap(lambda x: from_patches(x, 2, *self.problem.grid.shape))(drawn)
        return fields, jax.scipy.stats.norm.logpdf(noise).sum((2, 3, 4)) - log_det

    def log_prob(self, inputs: Any, samples: Array, train: bool = False) -> Array:
        patches = jax.vmap(lambda x: to_patches(x, 2))(samples)
        noise, log_det = self.bijector(inputs, train).inverse_and_log_det(patches)
        return jax.scipy.stats.norm.logpdf(noise).sum((2, 3, 4)) + log_det


def likelihood(model: GlowOfK) -> training.Objective:
    def init(key: Array, batch: Any) -> Any:
        return model.init(key, batch[0], batch[1][None, ..., None], method="log_prob")

    def loss(variables: Any, batch: Any, key: Array) -> Any:
        fields = batch[1] + JITTER * jax.random.normal(key, batch[1].shape)
        log_q: Any = model.apply(variables, batch[0], fields[None, ..., None], method="log_prob")
        return -log_q.sum() / fields.size, ({}, variables)

    return training.Objective(init, loss)


def fit(objective: training.Objective, batch: Callable[[int], Any]) -> tuple[Any, int]:
    """Train for `SECONDS` of CPU time, compiling apart, with a rate that falls to zero by then."""

    descent = optax.chain(optax.clip_by_global_norm(1.0), training.muon(4e-3))
    trainer, key = training.trainer(objective, descent, pack="matrices"), jax.random.key(0)

    @devices.jit
    def step(state: Any, batch: Any, share: float) -> Any:
        new = trainer.step(state, batch, key)[0]
        params = optax.incremental_update(new.params, state.params, share)
        return type(new)(**vars(new) | {"params": params})

    state = jax.block_until_ready(step(trainer.init(key, batch(0)), batch(0), 0.0))
    start, steps = time.process_time(), 0
    while time.process_time() - start < SECONDS:
        left = 1 - (time.process_time() - start) / SECONDS
        steps += 1
        state = jax.block_until_ready(step(state, batch(steps), min(steps / 100, left)))
    return state.variables, steps


def run() -> Iterator[dict[str, Any]]:
    experiment = common.set_up()
    examples, grid = Examples(experiment), experiment.grid
    summary, test = examples.summary, common.cases(experiment, "test", FIELDS)

    def draw(generate: Any, index: int) -> np.ndarray:
        case = test[index]
        known = Known.of(grid, (case.points, case.known))
        data = Gaussian.of(case.readings, case.noise)
        wells = as_wells(grid, summary, known, interpolation(grid, case.points), data)
        noise = jax.random.normal(jax.random.key(index), (common.SAMPLES, 1, *grid.shape, 1))
        fields = generate(condition.channels(wells, summary), noise)[0][:, 0, ..., 0]
        return np.where(fields > 0, common.HIGH, common.LOW)

    rivals: Any = {
        "Conditional Glow": (GlowOfK(experiment.problem), likelihood),
        "Flow matching": (experiment.flow_matching(summary), training.flow_matching),
    }
    for name, (model, objective) in rivals.items():
        variables, steps = fit(objective(model), examples.batch)
        generate = devices.jit(functools.partial(model.apply, variables))
        scores = common.scored(experiment, test, (draw(generate, i) for i in range(FIELDS)))
        size = sum(x.size for x in jax.tree.leaves(variables["params"]))
        yield {"Model": name, "Parameters": size, "Steps": steps} | common.formatted(scores)
