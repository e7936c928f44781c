"""Time `simulate` against a bare V-cycle that runs a fixed number of iterations and checks nothing.

`PCDL_BARE_MULTIGRID` names the peer's file. Its `solver(iterations)` maps a stack of K on cells to
pressures, for a unit pressure drop along x. Each is stopped at a relative L2 error of 1e-3.
"""

import functools
import os
import runpy
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import pcdl
from benchmarks.common import Unavailable, cold_start, loosest, seconds
from pcdl.surrogate.metrics import relative_l2

TARGET = 1e-3
CONFIG = {"grid.centring": "cell", "reference.refinement": 1}


def run() -> Iterator[dict[str, Any]]:
    if not (path := os.environ.get("PCDL_BARE_MULTIGRID")):
        raise Unavailable("it needs the peer's file in $PCDL_BARE_MULTIGRID")
    bare = runpy.run_path(path)["solver"]
    simulate = functools.partial(pcdl.simulate, config=pcdl.get_config(None, CONFIG))
    with cold_start():
        bare(4)(fields(8, 8))  # so that imports do not count
        simulate(fields(8, 8), tolerance=1e-2)

        k = fields(96, 8)
        theirs, ours = once(lambda: bare(4)(k)), once(lambda: simulate(k, tolerance=1e-2))
        yield row("The first call, with compilation, at 96 x 96, s", ours, theirs)

        k = fields(128, 128)
        exact = simulate(k[:8])["pressure"]
        tolerance = loosest(
            lambda x: relative_l2(simulate(k[:8], tolerance=x)["pressure"], exact), TARGET
        )
        peer = next(s for s in map(bare, range(2, 20)) if relative_l2(s(k)[:8], exact) <= TARGET)
        ours, theirs = seconds(lambda: simulate(k, tolerance=tolerance)), seconds(lambda: peer(k))
        yield row(
            "Each field once compiled, at 128 x 128, ms", 1e3 * ours / len(k), 1e3 * theirs / len(k)
        )


def fields(size: int, count: int) -> np.ndarray:
    prior = pcdl.priors.kle(pcdl.Grid(size, size, centring="cell"), min(100, size**2))
    return prior.draw(np.random.default_rng(0), count)


def once(job: Callable[[], Any]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def row(job: str, ours: float, theirs: float) -> dict[str, Any]:
    return {"Job": job, "`simulate`": ours, "The bare V-cycle": theirs, "Ratio": ours / theirs}
