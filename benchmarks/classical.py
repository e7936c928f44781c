"""Classical solvers, timed at their best on the five-point system that surrogates are trained on.

All share the reference solver's assembly, Newton loop and flux recovery, which count towards
their time, and every core works on its own share of the fields. Iterations stop at about a
surrogate's accuracy, a relative error of 1e-3 in pressure, rather than at rounding.
"""

import time

import joblib
import numpy as np
import pyamg
from jaxtyping import Float
from pcdl.solvers.darcy import solve_many
from pcdl.solvers.five_point import Field, FivePoint, LinearSolver, banded_cholesky, sparse_lu

from pcdl.physics.grid import Grid

CG_TOLERANCE = 1e-3  # on the residual, relative to the load
NEWTON_TOLERANCE = 0.1  # on the last step's change in flux; what remains is about its square


def multigrid_cg(matrix: FivePoint, load: Field) -> Field:
    """Conjugate gradients, preconditioned by a V-cycle of classical algebraic multigrid."""
    hierarchy = pyamg.ruge_stuben_solver(
        matrix.sparse(),
        interpolation="direct",
        presmoother=("gauss_seidel", {"sweep": "forward"}),
        postsmoother=("gauss_seidel", {"sweep": "backward"}),
        max_coarse=400,
        coarse_solver="splu",
    )
    return hierarchy.solve(load.ravel(), tol=CG_TOLERANCE, accel="cg").reshape(load.shape)


SOLVERS: dict[str, LinearSolver] = {
    "banded Cholesky": banded_cholesky,
    "sparse LU": sparse_lu,
    "multigrid CG": multigrid_cg,
}


def time_solver(
    name: str,
    permeability: Float[np.ndarray, "field row column"],
    grid: Grid,
    alphas: tuple[float, float] = (0.0, 0.0),
) -> tuple[float, Float[np.ndarray, "field row column"]]:
    """Wall-clock seconds per field, and the pressures. Give it a second or more of work."""
    workers = joblib.cpu_count()

    def solve(fields: Float[np.ndarray, "field row column"]) -> np.ndarray:
        return solve_many(
            fields,
            grid,
            alphas=alphas,
            linear_solver=SOLVERS[name],
            tolerance=NEWTON_TOLERANCE,
            workers=workers,
        ).fields["pressure"]

    # Start-up is left out, as a surrogate's compilation is. One worker may take both shares of a
    # short first round while the other is still starting, hence several.
    for _ in range(3):
        solve(permeability[:workers])
    start = time.perf_counter()
    pressure = solve(permeability)
    return (time.perf_counter() - start) / len(permeability), pressure
