"""Process-wide set-up: the allocator, the compilation cache, and the machines of a cluster."""

import ctypes
import functools
import os
import platform
from pathlib import Path
from typing import Any

import jax

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8


@functools.cache
def configure() -> None:
    """Keep freed memory and compiled programs. The user's own settings of either stand."""
    if platform.libc_ver()[0] == "glibc" and not any(v.startswith("MALLOC_") for v in os.environ):
        # XLA allocates its buffers afresh each step. Unless glibc keeps them, faulting their pages
        # back in takes up to a third of a step.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pcdl"
        try:
            cache.mkdir(parents=True, exist_ok=True)
        except OSError:
            return  # only a saving of time
        jax.config.update("jax_compilation_cache_dir", str(cache))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@functools.cache
def compiler_options() -> dict[str, Any]:
    """For a CPU; other devices keep XLA's defaults."""
    if jax.default_backend() != "cpu":
        return {}
    options = {
        # These two compile three times faster, to code that is no slower.
        "xla_backend_optimization_level": 1,
        "xla_cpu_use_fusion_emitters": False,
        # This pass removes optimisation barriers before the fusion that they should stop.
        "xla_disable_hlo_passes": "cse_barrier_expander",
        # YNNPACK runs a convolution on one core. Left only the sums, it yields to Eigen's threads.
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_REDUCE",
    }
    return {name: value for name, value in options.items() if _xla_knows({name: value})}


def _xla_knows(options: dict[str, Any]) -> bool:
    """Options come and go between releases."""
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def join_cluster() -> None:
    """Connect to the other processes of a SLURM job step, or of one described by hand."""
    env = os.environ
    if "JAX_COORDINATOR_ADDRESS" in env and "JAX_NUM_PROCESSES" in env:
        jax.distributed.initialize(
            env["JAX_COORDINATOR_ADDRESS"],
            int(env["JAX_NUM_PROCESSES"]),
            int(env["JAX_PROCESS_ID"]),
            coordinator_bind_address=env["JAX_COORDINATOR_ADDRESS"],
        )
    elif int(env.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
        jax.distributed.initialize()
