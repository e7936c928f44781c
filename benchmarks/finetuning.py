"""Adapting the KLE100 model to channelized inputs, scored on channels that it has not seen."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import pcdl
from benchmarks.common import measure_command
from pcdl.data.channels import Channels

REFERENCES = {"the refined solver": 4, "the five-point solution": 1}


def run() -> list[dict[str, Any]]:
    before = pcdl.load("cglow_kle100")
    k = Channels(before.grid).draw(np.random.default_rng(0), 1024 + 128)
    with tempfile.TemporaryDirectory() as name:
        np.save(f"{name}/channels.npy", k[128:])
        flags = "--workdir=cglow_kle100", f"--input={name}/channels.npy", f"--output={name}/run"
        seconds = measure_command(Path(name), "finetune", *flags).seconds
        after = pcdl.load(f"{name}/run")
    rows = []
    for reference, refinement in REFERENCES.items():
        exact = pcdl.simulate(k[:128], pcdl.get_config(None, {"reference.refinement": refinement}))
        old, new = (m.evaluate(k[:128], exact)["relative_l2"]["pressure"] for m in (before, after))
        rows.append(
            {
                "against": reference,
                "before": old,
                "after": new,
                "gain": old / new,
                "seconds": seconds,
            }
        )
    return rows
