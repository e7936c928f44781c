"""Peak memory against the amount of data: inputs to propagate, and fields in a training file."""

import os
import tempfile
from pathlib import Path
from typing import Any

import h5py

from benchmarks.common import measure_command

FIELD_BYTES = 32 * 32 * 4
TRAIN = (
    "--config=cglow_kle100:quick",
    "--config.training.steps=200",
    "--config.inputs.read.log=e",
    "--overwrite",
)


def run() -> list[dict[str, Any]]:
    memory, costs = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # Compiling takes memory too, so every job gets an empty cache.
        for count in (10_000, 100_000):
            flags = "--workdir=cglow_kle100", f"--count={count}", f"--output={folder / 'out.npz'}"
            cost = measure_command(folder / f"cache_{count}", "propagate", *flags)
            costs[f"propagate {count:,} inputs"] = cost
        for size in (memory // 1000, 2 * memory):
            write_hollow_file(folder / "k.h5", size // FIELD_BYTES)
            flags = *TRAIN, f"--config.inputs.file={folder / 'k.h5'}", f"--workdir={folder / 'run'}"
            cost = measure_command(folder / f"cache_{size}", *flags)
            costs[f"train on a file of {size / 1e9:.2g} GB"] = cost
    return [{"job": job, "peak, MB": round(cost.megabytes)} for job, cost in costs.items()]


def write_hollow_file(path: Path, count: int) -> None:
    """Fields of log K = 0. Only the last is written, so the file takes almost no room on disk."""
    with h5py.File(path, "w") as file:
        file.create_dataset("input", (count, 32, 32), "float32", fill_time="never")[-1] = 0
