"""Time the first call of `solve` in CPU seconds, with no compilation cache."""

import os
import runpy
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import pcdl
from benchmarks.bare_multigrid import fields
from benchmarks.common import Unavailable, cold_start


def run() -> Iterator[dict[str, Any]]:
    if not (path := os.environ.get("PCDL_BARE_MULTIGRID")):
        raise Unavailable("it needs the peer's file in $PCDL_BARE_MULTIGRID")
    bare = runpy.run_path(path)["solver"]
    with cold_start():
        pcdl.solve(darcy(2), np.ones((2, 2)))  # so that imports do not count

        sides = {
            "displacement_x": {"left": 0.0, "right": {"flux": 1.0}},
            "displacement_y": {"top": 0},
        }
        energy = pcdl.physics.LinearElastic(plane_stress=True)
        bar, modulus = pcdl.Problem(pcdl.Grid(4, 4, boundaries=sides), energy), np.ones((4, 4))
        ours = cpu_seconds(lambda: pcdl.solve(bar, modulus))
        theirs = cpu_seconds(lambda: jax.jit(lambda x: pcdl.solve(bar, x))(modulus))
        yield row(
            "Your own energy of two fields, on 4 x 4 nodes", ours, "The same under `jit`", theirs
        )

        k = fields(96, 1)
        ours = cpu_seconds(lambda: pcdl.solve(darcy(96), k))
        theirs = cpu_seconds(lambda: bare(4)(k))
        yield row("Darcy flow on 96 x 96 cells", ours, "The bare V-cycle", theirs)


def darcy(size: int) -> pcdl.Problem:
    sides = {"pressure": {"left": 1.0, "right": 0.0}}
    grid = pcdl.Grid(size, size, centring="cell", boundaries=sides)
    return pcdl.Problem(grid, pcdl.physics.darcy_energy)


def cpu_seconds(job: Callable[[], Any]) -> float:
    jax.clear_caches()
    start = time.process_time()
    jax.block_until_ready(job())
    return time.process_time() - start


def row(job: str, ours: float, baseline: str, theirs: float) -> dict[str, Any]:
    times = {"`solve`, CPU s": ours, "Baseline": baseline, "Its CPU s": theirs}
    return {"Job": job, **times, "Ratio": ours / theirs}
