"""The main job against commit 5eb5424: two commands from an empty cache, and the shipped model."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.common import RUN, baseline, measure_command

FENICS = RUN.parent / "tests" / "fixtures" / "fenics" / "kle100_32_all.h5"
ROUNDS = 2  # in which the two commits take turns at the short jobs; the best of each counts
PREDICT = """
import json, timeit, pcdl

surrogate = pcdl.load("cglow_kle100")
k = surrogate.draw_inputs(256)
jobs = (lambda: surrogate.predict(k, mean_only=True)), (lambda: surrogate.predict(k))
print(json.dumps([min(timeit.repeat(job, number=1, repeat=6)) / len(k) for job in jobs]))
"""


def run() -> Iterator[dict[str, Any]]:
    yield from predicting()
    yield training("cglow_kle100.py:quick", ROUNDS)
    yield training("cglow_kle100.py", 1)


def predicting() -> Iterator[dict[str, Any]]:
    times = [json.loads(_python(root, "-c", PREDICT)) for root in _roots() * ROUNDS]
    for index, job in enumerate(("`mean_only`, ms a field", "`predict`, ms a field")):
        yield _row(job, [1e3 * pair[index] for pair in times])


def training(config: str, rounds: int) -> dict[str, Any]:
    times: list[float] = []
    errors: list[str] = []
    for root in _roots() * rounds:
        with tempfile.TemporaryDirectory() as name:
            folder = f"--workdir={name}/run"
            flags = f"--config={root}/configs/{config}", folder
            times.append(measure_command(Path(name), *flags, root=root).seconds)
            if len(errors) < 2:
                scores = _python(root, "run.py", "evaluate", folder, f"--input={FENICS}")
                by_field = json.loads(scores)["relative_l2"]
                errors.append(", ".join(f"{x:.2g}" for x in by_field.values()))
    return _row(f"`{config}`, s", times, *errors)


def _row(job: str, times: list[float], before: str = "", now: str = "") -> dict[str, Any]:
    old, new = min(times[::2]), min(times[1::2])
    speeds = {"5eb5424": old, "now": new, "share of the time": new / old}
    return {"job": job} | speeds | {"error then": before, "error now": now}


def _roots() -> list[Path]:
    return [baseline(), RUN.parent]


def _python(root: Path, *words: str) -> str:
    """The working directory comes first on the path, so it chooses the commit."""
    return subprocess.check_output([sys.executable, *words], cwd=root, text=True)
