"""What several benchmarks need: a measured command, and a model trained without a report."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from subprocess import PIPE, STDOUT
from typing import Any, NamedTuple

import pcdl
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment
from pcdl.app.stages import Stages

RUN = Path(__file__).parents[1] / "run.py"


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


def trained(overrides: Mapping[str, Any]) -> tuple[pcdl.Surrogate, float]:
    """An uncalibrated surrogate, and the seconds that it took, compilation included."""
    start, stages = time.perf_counter(), staged(None, overrides)
    with tempfile.TemporaryDirectory() as folder:
        return stages.train(Path(folder)), time.perf_counter() - start


def staged(name: str | None, overrides: Mapping[str, Any] | None = None) -> Stages:
    return Stages(Experiment(resolve(pcdl.get_config(name, overrides))))


def _font_cache() -> str:
    """Matplotlib builds it once for a user, so it is not part of a cold start."""
    import matplotlib

    return matplotlib.get_cachedir()
