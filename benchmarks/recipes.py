"""Go from `cglow_kle100:paper` to the default a change at a time, with equal training times.

The learning rate follows the clock, so every row completes its schedule. Compiling is not counted.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import optax

import pcdl
from benchmarks.common import staged
from benchmarks.tables import by_field
from pcdl.app.config.configs import flatten
from pcdl.app.loop import compile_step
from pcdl.backend import devices
from pcdl.surrogate.metrics import relative_l2

SECONDS = 30.0
SHARED = {
    "training.steps": 1000,  # the ticks of the schedule
    "uncertainty.samples": 8,
    "evaluation.count": 32,
    "evaluation.distributions": (),
}
# A change takes the keys that start with these from that variant of cglow_kle100.
CHANGES: dict[str, tuple[str, tuple[str, ...]]] = {
    "`:paper`": ("paper", ("",)),
    "A smaller Glow, and batches of 8": ("glow", ("model.glow", "training.batch_size")),
    "Muon, with linear decay and balanced gradients": ("glow", ("training",)),
    "Normalised and capped log K, new inputs at each step, SiLU and no batch normalisation": (
        "glow",
        ("model", "inputs", "physics.rescale"),
    ),
    "The smoothing term, which makes it `:glow`": ("glow", ("physics",)),
    "A U-Net mean with a small Glow, and no balancing": ("sobel", ("model", "training")),
    "The five-point energy": ("coarse", ("physics",)),
    "The Poisson head, which makes it `:coarse`": ("coarse", ("",)),
    "The finer grid, balancing and a higher beta: the default": ("", ("",)),
}


def settings() -> Iterator[tuple[str, dict[str, Any]]]:
    current: dict[str, Any] = {}
    for label, (variant, prefixes) in CHANGES.items():
        source = flatten(pcdl.get_config(f"cglow_kle100:{variant}"))
        current = current | {key: x for key, x in source.items() if key.startswith(prefixes)}
        yield label, current
    yield "The default without its Glow", current | {"model.flow": False}


def run() -> Iterator[dict[str, Any]]:
    pairs = None
    for label, overrides in settings():
        stages = staged(None, overrides | SHARED)
        inputs, exact = pairs = pairs or stages.test
        state = train_by_the_clock(stages)
        stages.surrogate.variables = state.variables
        mean = stages.surrogate.predict(inputs, mean_only=True)
        errors = by_field(relative_l2(mean[name], exact[name]) for name in stages.surrogate.fields)
        sizes = {"Parameters": stages.parameter_count, "Steps": int(state.step)}
        yield {"Change": label} | sizes | {"Error": errors}


def train_by_the_clock(stages: Any) -> Any:
    key, batch = stages.experiment.key, stages.batch
    step = compile_step(stages.trainer.step, stages.state_shapes, batch(0), key)
    state, start = devices.jit(stages.trainer.init)(key, batch(0)), time.perf_counter()
    while (share := (time.perf_counter() - start) / SECONDS) < 1:
        optimiser = _at_tick(state.optimiser, int(share * stages.experiment.steps))
        inputs = devices.split(batch(int(state.step)))
        state, *_ = jax.block_until_ready(step(replace(state, optimiser=optimiser), inputs, key))
    return jax.device_get(state)


def _at_tick(optimiser: optax.OptState, tick: int) -> optax.OptState:
    def is_schedule(part: Any) -> bool:
        return isinstance(part, optax.ScaleByScheduleState)

    def moved(part: Any) -> Any:
        return part._replace(count=np.int32(tick)) if is_schedule(part) else part

    return jax.tree.map(moved, optimiser, is_leaf=is_schedule)
