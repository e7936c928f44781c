import functools
import multiprocessing
import os
import threading
import weakref
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import pcdl
from pcdl.inference.remote import Remote

PRIOR = pcdl.priors.normal([0.0, 0.0], 1.0)


def infer(forward, method="ensemble", **options):
    return pcdl.infer(forward, PRIOR, [0.5, 1.0], 0.5, method, 30, rounds=2, **options).samples


def dying(log, at, x):
    """Log a run, and end the process in one of them."""
    with log.open("a") as file:
        file.write(f"{x.tolist()}\n")
    if len(log.read_text().splitlines()) >= at and not log.with_suffix(".died").exists():
        log.with_suffix(".died").touch()
        os._exit(1)
    return np.sinh(x)


@pytest.mark.parametrize("method", ["ensemble", "smc"])
def test_workers_run_at_once_and_give_the_same_samples(method):
    threads, barrier = [], threading.Barrier(3, timeout=20)

    def forward(x):
        threads.append(threading.current_thread())
        if len(threads) > 1:  # the first run checks forward, alone
            barrier.wait()
        return np.sinh(x)

    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(infer(forward, method, executor=pool), infer(np.sinh, method))
    assert threading.current_thread() not in threads


def test_a_failed_run_loses_none_of_the_others(tmp_path):
    calls = []

    def forward(x):
        calls.append(x)
        if len(calls) == 10:
            raise OSError("no licence")
        return np.sinh(x)

    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(pcdl.PcdlError, match=r"forward failed at line.*no licence"):
            infer(forward, executor=pool, checkpoint=tmp_path / "state.npz")
        before = len(calls)
        samples = infer(forward, executor=pool, checkpoint=tmp_path / "state.npz")
    np.testing.assert_array_equal(samples, infer(np.sinh))
    assert len(calls) - before == 8 + 1 + 60  # checks of forward, the failed run, and two rounds


def test_a_collected_run_is_let_go():
    """Dask repeats every run whose future is still held when its worker dies."""
    held = weakref.WeakSet()

    def submit(function, x):
        future = Future()
        future.set_result(function(x))
        held.add(future)
        return future

    results = Remote(np.sinh, SimpleNamespace(submit=submit)).as_finished(np.ones((5, 2)), range(5))
    assert [len(held) for _ in results] == [5, 4, 3, 2, 1]


def test_what_is_no_executor_is_refused():
    with pytest.raises(pcdl.PcdlError, match="executor must be"):
        infer(np.sinh, executor=8)


@pytest.mark.slow
def test_a_broken_pool_resumes_from_its_finished_runs(tmp_path):
    log, context = tmp_path / "log", multiprocessing.get_context("spawn")
    forward, path = functools.partial(dying, log, 25), tmp_path / "state.npz"
    broken = pytest.raises(pcdl.PcdlError, match="new executor resumes")
    with ProcessPoolExecutor(1, context) as pool, broken:
        infer(forward, executor=pool, checkpoint=path)
    with ProcessPoolExecutor(1, context) as pool:
        samples = infer(forward, executor=pool, checkpoint=path)
    np.testing.assert_array_equal(samples, infer(np.sinh))
    assert len(log.read_text().splitlines()) == 90 + 5 + 8 + 1  # the checks, and the run that died


@pytest.mark.slow
def test_dask_outlives_a_worker(tmp_path):
    from distributed import Client, LocalCluster

    log, options = tmp_path / "log", {"host": "127.0.0.1", "dashboard_address": None}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, **options)
    with cluster, Client(cluster) as client:
        executor, sent = client.get_executor(), []

        def submit(function, x):
            sent.append(str(x.tolist()))
            return executor.submit(function, x)

        samples = infer(functools.partial(dying, log, 45), executor=SimpleNamespace(submit=submit))
    np.testing.assert_array_equal(samples, infer(np.sinh))
    assert (tmp_path / "log.died").exists()
    # pcdl asks for each run once. Which ones Dask repeats depends on the timing of its messages.
    assert len(sent) == 91 and set(sent) == set(log.read_text().splitlines())
