"""Provide what several benchmarks need: timing, data and a bare training run."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from subprocess import PIPE, STDOUT
from typing import Any, NamedTuple

import jax
from jax.experimental.compilation_cache import compilation_cache

import pcdl
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment
from pcdl.app.stages import Stages

RUN = Path(__file__).parents[1] / "run.py"


class Unavailable(Exception):
    """What a benchmark needs is absent, so it is skipped."""


def data_folder(name: str) -> Path:
    """Return a folder of third-party data, which is not part of the repository."""
    folder = Path(os.environ.get("PCDL_DATA", "data")) / name
    if not folder.is_dir():
        raise Unavailable(f"it needs the folder {name} under $PCDL_DATA")
    return folder


@contextlib.contextmanager
def cold_start() -> Iterator[None]:
    """Forget all compiled programs and ignore those on disk, so that times include compilation."""
    enabled = jax.config.jax_enable_compilation_cache  # type: ignore[attr-defined]
    jax.clear_caches()
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    try:
        yield
    finally:
        jax.config.update("jax_enable_compilation_cache", enabled)
        compilation_cache.reset_cache()


def seconds(job: Callable[[], Any]) -> float:
    """Return the best time of several runs, of which the first may compile."""
    return min(timeit.repeat(job, number=1, repeat=6))


def loosest(error: Callable[[float], float], target: float) -> float:
    """Return the largest tolerance, in steps of a sixth of a decade, whose error meets `target`."""
    return next(x for x in (10 ** (-step / 6) for step in range(60)) if error(x) <= target)


def break_even(training_seconds: float, seconds_saved: float) -> float | str:
    """Return how many solutions repay the training, to two digits, if each saves that time."""
    return float(f"{training_seconds / seconds_saved:.2g}") if seconds_saved > 0 else "Never"


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # resident, at the peak


def measure_command(cache: Path, *words: Any) -> Cost:
    """Run `python run.py ...` on Linux, with its compilation cache in `cache`."""
    env = os.environ | {"XDG_CACHE_HOME": str(cache), "MPLCONFIGDIR": _font_cache()}
    command, start = [sys.executable, *map(str, (RUN, *words))], time.perf_counter()
    with subprocess.Popen(command, env=env, stdout=PIPE, stderr=STDOUT, text=True) as process:
        output = process.stdout.read() if process.stdout else ""
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(output)
    return Cost(time.perf_counter() - start, usage.ru_maxrss / 1024)


def trained(overrides: Mapping[str, Any], name: str | None = None) -> tuple[pcdl.Surrogate, float]:
    """Train an uncalibrated surrogate, and return it with the seconds taken, compiling included."""
    start, stages = time.perf_counter(), staged(name, overrides)
    with tempfile.TemporaryDirectory() as folder:
        return stages.train(Path(folder)), time.perf_counter() - start


def staged(name: str | None, overrides: Mapping[str, Any] | None = None) -> Stages:
    return Stages(Experiment(resolve(pcdl.get_config(name, overrides))))


def _font_cache() -> str:
    """Return Matplotlib's cache, which is built once per user and so is no part of a cold start."""
    import matplotlib

    return matplotlib.get_cachedir()
