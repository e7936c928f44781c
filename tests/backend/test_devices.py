"""Two simulated devices against one, on what could differ: batch statistics, noise and padding."""

import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest

pytestmark = pytest.mark.slow

SCRIPT = """
import json, jax, numpy as np, optax, pcdl
from pcdl import models, training
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment
from pcdl.app.stages import Stages
from pcdl.backend import devices
from pcdl.backend.batching import map_batches

grid = pcdl.Grid(4, 4, boundaries={"pressure": {"left": 1.0, "right": 0.0}})
problem = pcdl.Problem(grid, pcdl.physics.MixedResidual())
model = models.Flow(problem, models.Glow(3, (1,), 1, 1, 4, 4), beta=1e3)
try:
    odd = Experiment(resolve(pcdl.get_config(None, {"training.batch_size": 3})))
    refusal = Stages(odd) and ""
except pcdl.PcdlError as error:
    refusal = str(error)
init, step = training.trainer(training.reverse_kl(model, problem), optax.sgd(1e-3), pack="vector")
key, batch = jax.random.key(0), np.random.default_rng(0).uniform(1, 2, (4, 4, 4))
state = init(key, batch)
compiled = step.lower(state, batch, key).compile()
state, metrics = compiled(state, batch, key)
double = devices.jit(lambda x: 2 * x)
padded = map_batches(lambda x: double(devices.split(x)), np.arange(5), *devices.batch_plan(5, 2))
print(json.dumps({"refusal": refusal, "padded": padded.tolist(),
    "shared": "all-reduce" in compiled.as_text(),
    "figures": [float(x) for x in metrics.values()] + state.statistics["vector"].tolist()}))
"""


def run_on(count, script=SCRIPT):
    env = os.environ | {"JAX_NUM_CPU_DEVICES": str(count), "JAX_PLATFORMS": "cpu"}
    return json.loads(subprocess.check_output([sys.executable, "-c", script], env=env, timeout=300))


def test_nothing_depends_on_the_device_count():
    one, two = run_on(1), run_on(2)
    assert two["shared"] and not one["shared"]
    np.testing.assert_allclose(two["figures"], one["figures"], rtol=1e-4, atol=1e-6)
    assert one["padded"] == two["padded"] == [0, 2, 4, 6, 8]
    assert not one["refusal"] and "training.batch_size=3 does not divide" in two["refusal"]


# Wide enough for the CPU's own correlation, with a coupling, a prior and batch statistics.
GLOW = """
import json, jax, numpy as np, optax, pcdl
from pcdl import models, training

grid = pcdl.Grid(8, 8, boundaries={"pressure": {"left": 1.0, "right": 0.0}})
problem = pcdl.Problem(grid, pcdl.physics.MixedResidual())
model = models.Flow(problem, models.Glow(3, (1,), 1, 1, 16, 8), beta=1e3)
objective = training.reverse_kl(model, problem, samples=2)
init, step = training.trainer(objective, optax.sgd(1e-4), pack="vector")
key, batch = jax.random.key(0), np.random.default_rng(0).uniform(1, 2, (4, 8, 8))
state = init(key, batch)
compiled = step.lower(state, batch, key).compile()
for _ in range(2):  # the first step leaves the couplings' zero output behind
    state, metrics = compiled(jax.device_get(state), batch, key)
print(json.dumps({"program": compiled.as_text(),
    "figures": [float(x) for x in metrics.values()] + state.statistics["vector"].tolist()}))
"""


def test_a_glow_with_two_samples_keeps_its_batch_split():
    one, two = run_on(1, GLOW), run_on(2, GLOW)
    collectives = set(re.findall(r" (all-[a-z-]+|collective-[a-z-]+)\(", two["program"]))
    assert collectives == {"all-reduce"}
    np.testing.assert_allclose(two["figures"], one["figures"], rtol=1e-4, atol=1e-6)
