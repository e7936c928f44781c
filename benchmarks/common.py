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
from pcdl.assembly.inputs import Inputs
from pcdl.assembly.surrogates import make_inference, make_surrogate
from pcdl.assembly.training import make_job
from pcdl.settings.resolve import resolve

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
    start, config = time.perf_counter(), resolve(pcdl.get_config(None, overrides))
    job = make_job(config, Inputs(config))
    with tempfile.TemporaryDirectory() as folder:
        variables = job.run(Path(folder), None)
    inference = make_inference(config, job.objective.model.scales, variables)
    return make_surrogate(config, inference, None), time.perf_counter() - start


def _font_cache() -> str:
    """Matplotlib builds it once for a user, so it is not part of a cold start."""
    import matplotlib

    return matplotlib.get_cachedir()
