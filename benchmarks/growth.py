"""How a training step of the main job's model grows with the grid."""

import time
from typing import Any

import jax
import numpy as np

import pcdl
from pcdl import devices
from pcdl.assembly.inputs import Inputs
from pcdl.assembly.training import make_job
from pcdl.settings.resolve import resolve

SIZES = (32, 64, 128, 256)
REPEATS = 5


def run() -> list[dict[str, Any]]:
    costs = np.array([measure(size) for size in SIZES])
    per_point = costs / np.square(SIZES)[:, None]
    return [
        {"grid": size, "step, ms": 1e3 * seconds, "memory, MB": memory / 1e6}
        | dict(zip(("time per point", "memory per point"), relative.tolist(), strict=True))
        for size, (seconds, memory), relative in zip(
            SIZES, costs, per_point / per_point[0], strict=True
        )
    ]


def measure(size: int) -> tuple[float, float]:
    config = resolve(pcdl.get_config("cglow_kle100", {"grid.rows": size, "grid.columns": size}))
    job, key = make_job(config, Inputs(config)), jax.random.key(0)
    stepper, batch = job.stepper(), devices.split(job.batch(0))
    state = devices.replicate(
        jax.tree.map(lambda x: np.full(x.shape, 0.01, x.dtype), stepper.state_shapes)
    )
    step, times = stepper.compile(job.batch(0), key), []
    for _ in range(REPEATS):
        start = time.perf_counter()
        state, _ = jax.block_until_ready(step(state, batch, key))
        times.append(time.perf_counter() - start)
    memory: Any = step.memory_analysis()
    return min(times), memory.temp_size_in_bytes
