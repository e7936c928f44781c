"""Adapt the KLE100 model to channelized inputs, and score it on channels that it has not seen."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import pcdl
from benchmarks.common import measure_command

SEEN = 1024
UNSEEN = 512  # many, because a few hard fields hold much of the error
REFERENCES = {"The reference solver": 4, "The five-point solution on the input's grid": 1}


def run() -> list[dict[str, Any]]:
    before, rng = pcdl.load("cglow_kle100"), np.random.default_rng(0)
    k, seen = (pcdl.priors.channels(before.grid).draw(rng, count) for count in (UNSEEN, SEEN))
    with tempfile.TemporaryDirectory() as name:
        np.save(f"{name}/channels.npy", seen)
        flags = "--workdir=cglow_kle100", f"--input={name}/channels.npy", f"--output={name}/run"
        keys = "--config.uncertainty.validation_count=64", "--config.inputs.augment=mirror"
        seconds, _ = measure_command(Path(name), "finetune", *flags, *keys)
        after = pcdl.load(f"{name}/run")
    rows = []
    for reference, refinement in REFERENCES.items():
        exact = pcdl.simulate(k, pcdl.get_config(None, {"reference.refinement": refinement}))
        old, new = (m.evaluate(k, exact)["relative_l2"]["pressure"] for m in (before, after))
        errors = {"Error before": old, "Error after": new, "Ratio": old / new}
        rows.append({"Scored against": reference, **errors, "Fine-tuning time, s": seconds})
    return rows
