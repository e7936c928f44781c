"""Time gradients through time, and measure their memory."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

import pcdl
from benchmarks.common import cold_start
from pcdl.backend import devices, fusion
from pcdl.problems.system import System


def pumped(months: int) -> System:
    """A confined aquifer of 8 x 8 cells, with a well whose rate changes every month."""
    starts = 30.0 * np.arange(months)
    rate = pcdl.Schedule(starts, -100 * np.random.default_rng(0).uniform(size=months))
    darcy = pcdl.physics.Darcy(wells={"pump": {"row": 4, "column": 4, "radius": 0.1, "rate": rate}})
    grid = pcdl.Grid(8, 8, 800.0, 800.0, "cell", {"pressure": {"left": 0.0}})
    return pcdl.Transient(grid, darcy, times=starts + 30, storage=0.01)


def valley(cells: int, layers: int, months: int) -> System:
    """A water table over confined layers, with a steady period and then seasonal stresses."""
    river = [(0, row, 0, 50.0, 300.0, 48.0) for row in range(cells)]

    def period(month: int) -> pcdl.StressPeriod:
        season = np.sin(month * np.pi / 6)
        well = layers - 1, cells // 2, cells // 2, -500 * (1 - 0.6 * season)
        stresses = {"rivers": river, "wells": [well], "recharge": 1e-4 * (1 + 0.9 * season)}
        return pcdl.StressPeriod(30.0, steady=not month, **stresses)

    grid = pcdl.Grid(cells, cells, 5000.0, 5000.0, "cell", layers=layers, depth=70.0)
    bottoms, periods = np.linspace(30, 0, layers), [period(month) for month in range(months + 1)]
    storage: Any = {"specific_storage": 1e-5, "specific_yield": 0.12}
    unconfined = np.arange(layers) == 0
    return pcdl.Aquifer(
        grid, 70.0, bottoms, 10.0, periods, unconfined=unconfined, **storage
    ).problem


def timed(function: Callable[[Any], Any], k: Any) -> tuple[Any, float, float, int]:
    """Return the result, the CPU seconds to compile and to run, and the bytes of working memory."""
    start = time.process_time()
    with fusion.barriers_kept():
        options = devices.compiler_options(library_sums=False)
        compiled = jax.jit(function, compiler_options=options).lower(k).compile()
    marks = [time.process_time()]
    while len(marks) < 2 or (len(marks) < 6 and marks[-1] - marks[0] < 2):
        result = jax.block_until_ready(compiled(k))
        marks.append(time.process_time())
    memory: Any = compiled.memory_analysis()
    return result, marks[0] - start, min(np.diff(marks)), memory.temp_size_in_bytes


def row(name: str, problem: System, k: float) -> dict[str, Any]:
    def mean(k: Any) -> tuple[Any, Any]:
        solution = pcdl.solve(problem, k)
        return solution[problem.space.names[0]].mean(), solution.iterations

    field = np.float32(k * np.exp(np.random.default_rng(0).normal(0, 0.3, problem.grid.shape)))
    (_, steps), compiling, solving, _ = timed(mean, field)
    (gradient, _), more, differentiating, memory = timed(jax.grad(mean, has_aux=True), field)
    assert np.isfinite(gradient).all()
    return {
        "Problem": name,
        "Steps": int(steps),
        "Solve, CPU s": solving,
        "Gradient, in solves": differentiating / solving,
        "Its memory, MB": memory / 1e6,
        "Compiling the solve, CPU s": compiling,
        "Compiling the gradient, CPU s": more,
    }


def run() -> Iterator[dict[str, Any]]:
    with cold_start():
        yield row("80 monthly rates, 64 cells", pumped(80), 500.0)
        yield row("800 monthly rates, 64 cells", pumped(800), 500.0)
        decade: Any = valley(20, 2, 120)
        yield row("Ten years, 800 cells", decade, 10.0)
        yield row("The same, in given steps", replace(decade, steps=decade.times), 10.0)
        yield row("Three months, 40,000 cells", valley(100, 4, 3), 10.0)
