"""What several benchmarks need: a timed command, and a model trained without a report."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pcdl
from pcdl.assembly.inputs import Inputs
from pcdl.assembly.surrogates import make_inference, make_surrogate
from pcdl.assembly.training import make_job
from pcdl.settings.resolve import resolve

RUN = Path(__file__).parents[1] / "run.py"


def timed_command(cache: Path, *words: Any) -> float:
    """Seconds for `python run.py ...`, with its compilation cache in `cache`."""
    env = os.environ | {"XDG_CACHE_HOME": str(cache), "MPLCONFIGDIR": _font_cache()}
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, RUN, *map(str, words)], env=env, check=True, capture_output=True
    )
    return time.perf_counter() - start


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
