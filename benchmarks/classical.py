"""Time SciPy's and PyAMG's solvers at their best, leaving out assembly and fluxes."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pyamg
from scipy.sparse.linalg import splu

from pcdl.arrays.stacks import wrap
from tests.solvers.direct import assemble


class System:
    """The linear equations of one input, on a grid of cells."""

    def __init__(self, problem: Any, inputs: Any) -> None:
        self.grid = problem.grid
        self.steps, self.conductances, self.values, load, self.fixed = assemble(
            problem.energy,
            problem.grid,
            wrap(inputs),
        )
        unknown = self.steps[:, ~self.fixed]
        self.matrix = (unknown.T * self.conductances @ unknown).tocsr()
        self.matrix.indices, self.matrix.indptr = (
            x.astype(np.int32) for x in (self.matrix.indices, self.matrix.indptr)
        )
        self.load = load[~self.fixed] - unknown.T @ (self.conductances * (self.steps @ self.values))

    def pressure(self, solution: np.ndarray) -> np.ndarray:
        self.values[~self.fixed] = solution
        return self.values[: self.grid.x.size].reshape(self.grid.shape).copy()

    def power(self, solution: np.ndarray) -> float:
        self.values[~self.fixed] = solution
        return float(self.conductances @ (self.steps @ self.values) ** 2)


class _Reached(Exception):
    pass


def sparse_lu_seconds(system: System) -> float:
    start = time.perf_counter()
    options = {"SymmetricMode": True}
    splu(system.matrix.T, "MMD_AT_PLUS_A", 0.0, panel_size=2, options=options).solve(system.load)
    return time.perf_counter() - start


def pyamg_seconds(system: System, is_enough: Callable[[np.ndarray], Any]) -> float:
    """Time conjugate gradients with Ruge-Stuben multigrid, leaving out the stopping test."""
    start, excused = time.perf_counter(), []

    def check(solution: np.ndarray) -> None:
        paused = time.perf_counter()
        enough = is_enough(solution)
        excused.append(time.perf_counter() - paused)
        if enough:
            raise _Reached

    hierarchy = pyamg.ruge_stuben_solver(
        system.matrix,
        interpolation="direct",
        presmoother=("gauss_seidel", {"sweep": "forward"}),
        postsmoother=("gauss_seidel", {"sweep": "backward"}),
        max_coarse=400,
        coarse_solver="splu",
    )
    try:
        hierarchy.solve(system.load, tol=1e-14, maxiter=500, accel="cg", callback=check)
    except _Reached:
        return time.perf_counter() - start - sum(excused)
    raise RuntimeError("PyAMG did not reach the error")
