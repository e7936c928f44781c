"""Applying a compiled function to a stack of host arrays of any length."""

import itertools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from pcdl.errors import PcdlError

# The most grid points and solves to vectorise: what a CPU core's cache holds, or what fills a GPU.
CPU_LIMITS, GPU_LIMITS = (2**14, 16), (2**22, 1024)
BYTES_PER_POINT = 500  # of a solve


def map_batches(
    function: Callable[[Any], Any], stacks: Any, size: int, threads: int = 1, compiled: bool = False
) -> Any:
    """Call `function` on batches of a pytree of stacks, and concatenate its results.

    The last batch is padded to `size`, so only one shape is compiled. The batches run on
    `threads` threads with the caller's JAX settings, and the threads take turns among the devices.
    Unless the function is known to be `compiled`, the first batch runs alone.
    """
    total = len(jax.tree.leaves(stacks)[0])
    x64 = jax.config.read("jax_enable_x64")
    precision = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    devices = usable_devices()[:threads]

    def run(start: int) -> Any:
        chosen: Any = slice(start, start + size)
        if start + size > total:
            chosen = np.minimum(np.arange(start, start + size), total - 1)
        device = jax.default_device(devices[start // size % len(devices)])
        with device, jax.enable_x64(x64), jax.default_matmul_precision(precision):
            return jax.device_get(function(jax.tree.map(lambda x: x[chosen], stacks)))

    starts, pool = range(0, total, size), ThreadPoolExecutor(threads)
    try:
        first = [] if compiled else [run(0)]
        parts = itertools.chain(first, pool.map(run, starts[len(first) :]))
        for start, part in zip(starts, parts, strict=True):
            if start == 0:
                whole = jax.tree.map(lambda x: np.empty((total, *x.shape[1:]), x.dtype), part)
            for into, array in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
                into[start : start + size] = array[: total - start]
    finally:
        pool.shutdown(cancel_futures=True)
    return whole


def usable_devices() -> list[Any]:
    """Return this process's devices, or just the default one if there is no choice to make."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None and jax.local_device_count() > 1:
        return jax.local_devices()
    return [chosen]


def vectorise(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `vmap(function)`, except that a batch of one does not pay for masking its loops."""

    def mapped(*stacks: Any) -> Any:
        if len(jax.tree.leaves(stacks)[0]) > 1:
            return jax.vmap(function)(*stacks)
        return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], stacks)))

    return mapped


def group_size(points: int) -> int:
    """Return how many solves of this many grid points to vectorise together."""
    max_points, max_solves = CPU_LIMITS if jax.default_backend() == "cpu" else GPU_LIMITS
    return min(max_solves, max(1, max_points // points))


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_memory(points: int) -> None:
    """Refuse a solve that would outgrow the machine, which kills it without a word."""
    if not hasattr(os, "sysconf"):
        return
    needed = points * BYTES_PER_POINT
    if needed > (memory := os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")):
        raise PcdlError(
            f"solving for {points:,} points needs about {needed / 1e9:.0f} GB, but this machine "
            f"has {memory / 1e9:.0f} GB: lower the refinement, or coarsen the field"
        )
