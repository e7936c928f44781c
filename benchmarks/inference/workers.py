"""Time 200 runs of a black box that sleeps, on one worker of a local Dask cluster and on eight."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from distributed import Client, LocalCluster

import pcdl
from benchmarks.inference.common import infer

SECONDS, MEMBERS = 0.2, 100


def wall_seconds(workers: int) -> float:
    def forward(x: np.ndarray) -> np.ndarray:  # local, so that workers need not import pcdl
        time.sleep(SECONDS)
        return x

    options: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": None}
    cluster = LocalCluster(n_workers=workers, threads_per_worker=1, **options)
    with cluster, Client(cluster) as client:
        prior, start = pcdl.priors.normal(0, 1), time.perf_counter()
        executor = client.get_executor()
        infer(forward, prior, 0.5, 1.0, "ensemble", MEMBERS, rounds=1, executor=executor)
        return time.perf_counter() - start


def run() -> Iterator[dict[str, Any]]:
    eight, one = wall_seconds(8), wall_seconds(1)
    yield {"One worker, s": one, "Eight workers, s": eight, "Times as fast": one / eight}
