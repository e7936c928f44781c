"""Recover two facies from 500 pressures, on the Darcy problem of the Fourier neural operator."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import fft, sparse
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse.linalg import spsolve

import pcdl
from benchmarks.common import cold_start
from benchmarks.inference.common import infer

CELLS, POINTS, VALUES = 128, 500, (3.0, 12.0)
SEEDS = range(32)  # the method's constants and NOISE were chosen on seeds from 1,000
REFINEMENT = 2  # of the data's solver, so that its discretisation is not that of forward
NOISE = 2e-5  # stands for the model's error, since none is added to the data

Field = Float[np.ndarray, "row column"]
Points = Float[np.ndarray, "point 2"]


def true_field(rng: np.random.Generator) -> Field:
    """Threshold a Gaussian field of covariance (-Laplacian + 9)^-2, without pcdl's prior."""
    squares = (np.pi * np.arange(CELLS)) ** 2
    spectrum = rng.normal(size=(CELLS, CELLS)) / (squares[:, None] + squares + 9)
    spectrum[0, 0] = 0
    return np.where(fft.idctn(spectrum, norm="ortho") >= 0, VALUES[1], VALUES[0])


def pressures(k: Field, points: Points) -> Float[np.ndarray, " point"]:
    """Solve for a unit source and zero boundaries, by finite volumes and SciPy's direct solver."""
    k = np.kron(k, np.ones((REFINEMENT, REFINEMENT)))
    n = len(k)
    line = sparse.eye(n + 1, n) - sparse.eye(n + 1, n, -1)
    differences = sparse.vstack(
        [sparse.kron(line, sparse.eye(n)), sparse.kron(sparse.eye(n), line)]
    )
    # A face's resistance is that of the half cells beside it, of which a boundary face has one.
    conductances = sparse.diags(1 / (abs(differences) @ (0.5 / k.ravel())))
    matrix = (differences.T @ conductances @ differences).tocsc()
    field = spsolve(matrix, np.full(n * n, 1 / n**2), "MMD_AT_PLUS_A").reshape(n, n)
    centres = (np.arange(n) + 0.5) / n
    return RegularGridInterpolator((centres, centres), field)(points[:, ::-1])


def cases(seeds: range, points: Points) -> list[tuple[Field, Float[np.ndarray, " point"]]]:
    fields = [true_field(np.random.default_rng(seed)) for seed in seeds]
    return [(k, pressures(k, points)) for k in fields]


def model(points: Points) -> tuple[Callable[[Any], Any], pcdl.priors.Prior]:
    sides = dict.fromkeys(("left", "right", "top", "bottom"), 0.0)
    grid = pcdl.Grid(CELLS, CELLS, centring="cell", boundaries={"pressure": sides})
    problem = pcdl.Problem(grid, pcdl.physics.Darcy(source=1.0))

    def forward(k: Any) -> Any:
        return pcdl.observe(problem, pcdl.solve(problem, k)["pressure"], points)

    return forward, pcdl.priors.thresholded(grid, VALUES)


def random_points(seed: int) -> Points:
    """Return the centres of distinct random cells, as (x, y)."""
    cells = np.random.default_rng([seed, 1]).choice(CELLS**2, POINTS, replace=False)
    return (np.stack(np.divmod(cells, CELLS), 1) + 0.5) / CELLS


def run() -> Iterator[dict[str, Any]]:
    points = random_points(SEEDS[0])
    truths, (forward, prior) = cases(SEEDS, points), model(points)
    with cold_start():
        modes = [infer(forward, prior, observed, NOISE, "level_set", 1) for _, observed in truths]
    wrong = [np.mean(mode.samples != k) for (mode, _), (k, _) in zip(modes, truths, strict=True)]
    misfits = [mode.diagnostics["misfit"] for mode, _ in modes]
    seconds = [spent for _, spent in modes]
    yield {
        "Cells misclassified, mean": f"{np.mean(wrong):.2%}",
        "Least to most": f"{min(wrong):.1%} to {max(wrong):.1%}",
        "Misfit, median and largest": f"{np.median(misfits):.2f}, {max(misfits):.2f}",
        "Converged": f"{sum(mode.converged for mode, _ in modes)} of {len(modes)}",
        "CPU s, mean of all": np.mean(seconds),
        "The first, which compiles": seconds[0],
        "The slowest other": max(seconds[1:]),
    }
