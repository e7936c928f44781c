"""The quick job against a supervised Fourier neural operator that gets the same wall time.

pcdl's time is its whole command from a cold cache, report included. The FNO's is the solving of its
labels and its training; its imports are free. It learns pressure alone, from log K.
"""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from neuralop.models import FNO

import pcdl
from benchmarks.common import measure_command
from pcdl.uq.metrics import relative_l2

LABELS = 2048  # by the five-point solver, which is the cheapest and as exact as pcdl's loss
BATCH = 16
PEAK_RATE = 5e-3


def run() -> list[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as name:
        seconds, _ = measure_command(
            Path(name), "--config=cglow_kle100:quick", f"--workdir={name}/run"
        )
        surrogate = pcdl.load(f"{name}/run")
    k = surrogate.draw_inputs(128, seed=1)
    exact = pcdl.simulate(k)["pressure"]
    ours = relative_l2(surrogate.predict(k, mean_only=True)["pressure"], exact)
    theirs = relative_l2(train_fno(surrogate.draw_inputs(LABELS), seconds, k), exact)
    return [{"seconds": seconds, "pcdl": ours, "FNO": theirs, "ratio of errors": ours / theirs}]


def train_fno(inputs: np.ndarray, seconds: float, test: np.ndarray) -> np.ndarray:
    """Its predictions for `test`. It learns the departure from the uniform medium's pressure."""
    start, ramp = time.perf_counter(), np.linspace(1, 0, inputs.shape[-1])
    labels = pcdl.simulate(inputs, pcdl.get_config(None, {"reference.refinement": 1}))["pressure"]
    x, y, x_test = (
        torch.tensor(array[:, None], dtype=torch.float32)
        for array in (np.log(inputs), (labels - ramp) / 0.1, np.log(test))
    )
    torch.manual_seed(0)
    model = FNO(
        n_modes=(12, 12), hidden_channels=24, in_channels=1, out_channels=1, domain_padding=0.125
    )
    optimiser = torch.optim.Adam(model.parameters())
    while (spent := (time.perf_counter() - start) / seconds) < 1:
        optimiser.param_groups[0]["lr"] = PEAK_RATE * min(spent / 0.15, (1 - spent) / 0.85)
        chosen = torch.randint(len(x), (BATCH,))
        optimiser.zero_grad()
        torch.linalg.vector_norm(model(x[chosen]) - y[chosen], dim=(2, 3)).mean().backward()
        optimiser.step()
    with torch.no_grad():
        return 0.1 * model(x_test).numpy()[:, 0] + ramp
