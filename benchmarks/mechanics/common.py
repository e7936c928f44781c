"""Provide what the benchmarks of `composite` share: its runs, its solvers, and timing."""

import os
import subprocess
import sys
import time
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import pcdl
from benchmarks.common import RUN
from benchmarks.mechanics.spectral import STRETCH, Field, Fluctuation, Spectral, Spectrum
from benchmarks.race import compiled

SIZE = 64
NAMES = ("displacement_x", "displacement_y")
SOLID = pcdl.physics.NeoHookean()
EXACT = 1e-4  # the tolerance of a solve that counts as exact
TWO_PHASES = Spectrum(0.7, 14.0)


def load(config: str) -> tuple[pcdl.Surrogate, float]:
    """Return a config's surrogate, and the CPU seconds of its whole run, which is made once."""
    folder = Path(os.environ.get("PCDL_RUNS", "runs")) / config.replace(":", "_")
    record = folder.with_suffix(".seconds")
    if not record.exists():
        before = os.times()
        command = sys.executable, RUN, f"--config={config}", f"--workdir={folder}", "--overwrite"
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        after = os.times()
        user, system = (
            after.children_user - before.children_user,
            after.children_system - before.children_system,
        )
        record.write_text(str(user + system))
    return pcdl.load(folder), float(record.read_text())


def grid(size: int) -> pcdl.Grid:
    return pcdl.Grid(size, size, boundaries=pcdl.get_config("composite").physics.boundary)


def fluctuation(fields: Any) -> Fluctuation:
    x, y = (fields[name] for name in NAMES)
    return jnp.stack([x - np.linspace(0, STRETCH, len(x)), y])


def displacements(u: Fluctuation) -> dict[str, Field]:
    return dict(zip(NAMES, (u[0] + np.linspace(0, STRETCH, u.shape[-1]), u[1]), strict=True))


def by_newton(modulus: Field, tolerance: Any = EXACT) -> Fluctuation:
    problem = pcdl.Problem(grid(len(modulus)), SOLID)
    return fluctuation(pcdl.solve(problem, modulus, tolerance=tolerance))


def by_spectral(modulus: Field) -> Fluctuation:
    return Spectral(len(modulus)).solve(modulus, TWO_PHASES, EXACT)


def batched(function: Callable[..., Any], is_network: bool = False) -> Callable[..., np.ndarray]:
    """Compile a function of one modulus for a stack, in the way that is fastest for its kind."""
    return compiled(function, 16 if is_network else 1, library_sums=is_network)


def milliseconds(function: Callable[..., Any], stack: Any, **options: Any) -> float:
    """Return the least CPU time for each input over three runs, of which the first may compile."""
    runs = timeit.repeat(
        lambda: function(stack, **options), timer=time.process_time, number=1, repeat=3
    )
    return 1e3 * min(runs) / len(stack)
