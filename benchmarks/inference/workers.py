"""Time 200 runs of a black box that sleeps, on one worker and on eight."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np
from distributed import Client, LocalCluster

import pcdl
from benchmarks.inference.common import infer

SECONDS, MEMBERS = 0.2, 100


@contextmanager
def dask_executor(workers: int) -> Iterator[Any]:
    options: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": None}
    cluster = LocalCluster(n_workers=workers, threads_per_worker=1, **options)
    with cluster, Client(cluster) as client:
        client.run(np.zeros, 1)  # so that the workers' imports are not timed
        yield client.get_executor()


def wall_seconds(make_executor: Callable[[int], Any], workers: int) -> float:
    def forward(x: np.ndarray) -> np.ndarray:  # local, so that workers need not import pcdl
        time.sleep(SECONDS)
        return x

    job = pcdl.priors.normal(0, 1), 0.5, 1.0, "ensemble", MEMBERS
    infer(np.asarray, *job, rounds=1)  # so that pcdl's own imports are not timed
    with make_executor(workers) as executor:
        start = time.perf_counter()
        infer(forward, *job, rounds=1, executor=executor)
        return time.perf_counter() - start


def run() -> Iterator[dict[str, Any]]:
    executors: dict[str, Any] = {"Threads": ThreadPoolExecutor, "Dask": dask_executor}
    for name, make_executor in executors.items():
        one, eight = (wall_seconds(make_executor, workers) for workers in (1, 8))
        yield {"Executor": name, "One worker, s": one, "Eight, s": eight, "Speed-up": one / eight}
