"""Race MODFLOW 6 on two transient models, in CPU time, and see how memory grows with size."""

import dataclasses
import multiprocessing
import resource
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import flopy
import jax
import jax.numpy as jnp
import numpy as np

import pcdl
from benchmarks.common import Unavailable
from benchmarks.groundwater import large
from benchmarks.inference.common import timed
from pcdl.app.cli import process
from pcdl.app.config.configs import SHIPPED
from pcdl.inference.evaluation import compiled

SECONDS = 2.0  # a quicker job is repeated for about this long, and its best time is taken


def best(program: Any, k: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the last slice of a program's result, and its best CPU time."""
    times: list[float] = []
    while sum(times) < SECONDS:
        last, seconds = timed(lambda: np.asarray(program(k))[-1])
        times.append(seconds)
    return last, min(times)


def _compile(function: Any, k: np.ndarray) -> Any:
    return compiled(function).lower(k).compile()


def modflow(program: str, folder: Path) -> tuple[np.ndarray, float]:
    """Return MODFLOW's heads at the end, and its best CPU time."""
    times: list[float] = []
    while sum(times) < SECONDS:
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        subprocess.run([program, "--silent"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        times.append(after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime)
    with flopy.utils.HeadFile(next(folder.glob("*.hds"))) as heads:
        return heads.get_data(), min(times)


def measure(folder: Path, repeats: int = 1) -> dict[str, Any]:
    """Time a solve and then a gradient, in a process that has compiled nothing."""
    process.configure()
    jax.config.update("jax_enable_compilation_cache", False)
    aquifer = pcdl.read_modflow(folder)
    steady, *months = aquifer.periods
    aquifer = dataclasses.replace(aquifer, periods=[steady, *months * repeats])
    k = aquifer.k.astype(np.float32)
    found: dict[str, Any] = {}

    def heads(k: Any) -> Any:
        return pcdl.solve(aquifer.problem, k)["head"]

    programs = {"solve": heads, "gradient": jax.grad(lambda k: jnp.nanmean(heads(k) ** 2))}
    for name, function in programs.items():
        program, found[f"compiling {name}"] = timed(_compile, function, k)
        last, found[name] = best(program, k)
        if not np.isfinite(last).any():
            raise RuntimeError(f"the {name} did not converge")
        found[f"memory {name}"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        found.setdefault("heads", np.where(aquifer.is_dry(last), np.nan, last))
    return found


def row(name: str, folder: Path, program: str | None, repeats: int = 1) -> dict[str, Any]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = pool.submit(measure, folder, repeats).result()
    speed_up: Any = ""
    difference: Any = ""
    if program:
        heads, seconds = modflow(program, folder)
        speed_up = f"{seconds / found['solve']:.1f}"
        difference = float(np.nanmax(abs(heads - found["heads"])))
    return {
        "Model": name,
        "Solve, s": found["solve"],
        "Times as fast as MODFLOW": speed_up,
        "Largest difference, m": difference,
        "Gradient, in solves": found["gradient"] / found["solve"],
        "Compiling each, s": f"{found['compiling solve']:.0f}, {found['compiling gradient']:.0f}",
        "Peak memory, GB": f"{found['memory solve']:.2f}, {found['memory gradient']:.2f}",
    }


def run() -> Iterator[dict[str, Any]]:
    if not (program := shutil.which("mf6")):
        raise Unavailable("it needs MODFLOW 6, as mf6 on the PATH")
    with tempfile.TemporaryDirectory() as name:
        monthly = Path(shutil.copytree(SHIPPED / "freyberg_monthly", Path(name, "monthly")))
        yield row("Freyberg, 2,400 cells and 25 steps", monthly, program)
        usual = large.write(Path(name, "large"), 100)
        yield row("40,000 cells and 73 steps", usual, program)
        yield row("Ten times the periods", usual, None, repeats=10)
        yield row("Ten times the cells", large.write(Path(name, "larger"), 316), None)
