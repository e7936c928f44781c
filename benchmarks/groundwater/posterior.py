"""Calibrate the monthly Freyberg model by three methods, and compare each with the reference."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.inference.common import rms, yes_or_no
from pcdl.app.config.configs import SHIPPED

REFERENCE = Path(__file__).parent / "data" / "freyberg_monthly.npz"
FORECASTS = ("headwater", "tailwater", "water_table", "gauge")
METHODS = {
    "Hamiltonian Monte Carlo, the default": (),
    "Laplace, 400 samples": ("--method=laplace", "--samples=400"),
    "Ensemble smoother, 200 members": ("--method=ensemble", "--samples=200"),
}


def run() -> Iterator[dict[str, Any]]:
    for method in METHODS:
        with tempfile.TemporaryDirectory() as folder:
            yield measure(method, Path(folder))


def measure(method: str, folder: Path) -> dict[str, Any]:
    """Run the whole command, with no compiled programs at hand, and score what it writes."""
    table, output = SHIPPED / "freyberg_monthly" / "observations.csv", folder / "posterior.npz"
    command = [sys.executable, "-c", "from pcdl.app.cli import main; main()", "invert"]
    command += ["--config=freyberg_monthly", f"--input={table}", f"--output={output}"]
    before = os.times()
    subprocess.run(
        [*command, *METHODS[method]],
        env=os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder / "programs")},
        stdout=subprocess.DEVNULL,
        check=False,  # a failed check still writes the result
    )
    after = os.times()
    seconds = after.children_user + after.children_system
    seconds -= before.children_user + before.children_system
    found, reference = np.load(output), np.load(REFERENCE)
    errors = [(np.nanmean(found[x]) - reference[x].mean()) / reference[x].std() for x in FORECASTS]
    ratios = [np.nanstd(found[x]) / reference[x].std() for x in FORECASTS]
    shifts = (found["log_k_mean"] - reference["log_k_mean"]) / reference["log_k_std"]
    return {
        "Method": method,
        "Error of each mean": ", ".join(f"{x:+.2f}" for x in errors),
        "Ratio of each deviation": ", ".join(f"{x:.2f}" for x in ratios),
        "Error of ln K": rms(shifts[np.isfinite(shifts)]),
        "Gradients": int(found["diagnostic_gradients"]),
        "Wall seconds": after.elapsed - before.elapsed,
        "CPU seconds": seconds,
        "Passed its checks": yes_or_no(bool(found["converged"])),
    }
