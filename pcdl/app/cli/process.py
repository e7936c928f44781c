"""Set up the process for the command line. The library itself never changes these settings."""

import ctypes
import functools
import os
import platform
import re
from pathlib import Path

import jax

from pcdl.errors import PcdlError

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8
CACHE_BYTES = 2**28


@functools.cache
def configure() -> None:
    """Keep freed memory and compiled programs, unless the user's own settings say otherwise."""
    if platform.libc_ver()[0] == "glibc" and not any(v.startswith("MALLOC_") for v in os.environ):
        # XLA allocates its buffers afresh each step. Unless glibc keeps them, faulting their pages
        # back in takes up to a third of a step.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
    # Only the first process writes the cache. If it alone skips compiling, as it would with a cache
    # on its own machine, the others wait for ever for its share of a GPU's autotuning.
    alone = not jax.distributed.is_initialized() or jax.process_count() == 1
    if alone and jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pcdl"
        try:
            _prepare_cache(cache)
        except OSError:
            return  # only a saving of time
        jax.config.update("jax_compilation_cache_dir", str(cache))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        if "JAX_COMPILATION_CACHE_MAX_SIZE" not in os.environ:
            jax.config.update("jax_compilation_cache_max_size", CACHE_BYTES)


def _prepare_cache(cache: Path) -> None:
    """Make the folder private, since compiled programs hold the arrays of users' models."""
    cache.mkdir(0o700, parents=True, exist_ok=True)
    if hasattr(os, "getuid") and cache.stat().st_uid != os.getuid():
        raise PermissionError(f"{cache} is another user's")
    cache.chmod(0o700)
    # JAX cannot evict a program that was stored with no cap, and so with no time of last use.
    names = {path.name for path in cache.iterdir()}
    for name in names:
        if name.endswith("-cache") and f"{name.removesuffix('cache')}atime" not in names:
            (cache / name).unlink(missing_ok=True)


def join_cluster() -> None:
    """Connect to the other processes of a SLURM job step, or of one described by hand."""
    env = os.environ
    if "JAX_COORDINATOR_ADDRESS" in env and "JAX_NUM_PROCESSES" in env:
        address, count = env["JAX_COORDINATOR_ADDRESS"], env["JAX_NUM_PROCESSES"]
        rank = env.get("JAX_PROCESS_ID", "")
        if not (count.isdecimal() and rank.isdecimal() and int(rank) < int(count)):
            raise PcdlError(
                "a cluster needs a whole number JAX_NUM_PROCESSES, and in each process a "
                f"JAX_PROCESS_ID from 0 to one less; they are {count!r} and {rank!r}"
            )
        _initialize(address, int(count), int(rank))
    elif int(env.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
        _initialize(env.get("JAX_COORDINATOR_ADDRESS") or _slurm_address())


def _initialize(address: str, count: int | None = None, rank: int | None = None) -> None:
    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise PcdlError(f"JAX_COORDINATOR_ADDRESS must be host:port, not {address!r}")
    # This service would catch SIGTERM and carry on. The training loop has its own handler.
    jax.config.update("jax_enable_preemption_service", False)
    # The coordinator has no authentication, and by default it would listen on every interface.
    own = os.environ.get("JAX_COORDINATOR_BIND_ADDRESS") or address
    jax.distributed.initialize(address, count, rank, coordinator_bind_address=own)


def _slurm_address() -> str:
    """Return the step's first node, from a list such as `gpu[07-09,12],big1`, and a port."""
    env = os.environ
    first = re.sub(r"\[(\d+)[^\]]*\]", r"\1", env.get("SLURM_STEP_NODELIST", "")).split(",")[0]
    port = 2**16 - 2**12 + int(env.get("SLURM_JOB_ID", 0)) % 2**12  # jobs may share a node
    return f"{first}:{env.get('JAX_COORDINATOR_PORT') or port}"
