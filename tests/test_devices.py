"""Two simulated devices against one, on what could differ: batch statistics, noise and padding."""

import json
import os
import subprocess
import sys

import numpy as np

SCRIPT = """
import json, jax, numpy as np, pcdl
from pcdl import devices
from pcdl.assembly.inputs import Inputs
from pcdl.assembly.training import make_job
from pcdl.settings.resolve import resolve

def job(size):
    config = resolve(pcdl.get_config("cglow_kle100:paper", {
        "grid.rows": 4, "grid.columns": 4, "inputs.terms": 8, "inputs.count": 8,
        "model.glow.encoder_blocks": (1,), "model.glow.steps": 1, "model.glow.coupling_layers": 1,
        "model.glow.width": 4, "model.glow.growth": 4, "training.batch_size": size}))
    return make_job(config, Inputs(config))

try:
    refusal = job(3) and ""
except pcdl.PcdlError as error:
    refusal = str(error)
even, key = job(4), jax.random.key(0)
stepper, batch = even.stepper(), devices.split(even.batch(0))
state = devices.jit(lambda: stepper.start(even.objective.initial_variables(even.batch(0), key)))()
state, metrics = stepper.compile(even.batch(0), key)(state, batch, key)
padded = devices.batched(lambda x: 2 * x, limit=2)(np.arange(5))
print(json.dumps({"refusal": refusal, "padded": padded.tolist(),
    "shards": len(batch["k"].devices()),
    "figures": [float(x) for x in metrics.values()] + state.statistics["vector"].tolist()}))
"""


def run_on(count):
    env = os.environ | {"JAX_NUM_CPU_DEVICES": str(count), "JAX_PLATFORMS": "cpu"}
    return json.loads(subprocess.check_output([sys.executable, "-c", SCRIPT], env=env, timeout=300))


def test_nothing_depends_on_the_device_count():
    one, two = run_on(1), run_on(2)
    assert (one["shards"], two["shards"]) == (1, 2)
    np.testing.assert_allclose(two["figures"], one["figures"], rtol=1e-4, atol=1e-6)
    assert one["padded"] == two["padded"] == [0, 2, 4, 6, 8]
    assert not one["refusal"] and "training.batch_size=3 does not divide" in two["refusal"]
