"""Sample the posterior of a plain Python solver, with a cheap model to steer the chains."""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.linalg import solveh_banded

import pcdl
from benchmarks.inference import kle
from benchmarks.inference.common import infer, yes_or_no

SIZE = 32
POINTS = np.stack([kle.GRID.x[kle.SENSORS].ravel(), kle.GRID.y[kle.SENSORS].ravel()], 1)


def black_box(log_k: Float[np.ndarray, "row column"]) -> Float[np.ndarray, "5 5"]:
    """Solve the two-point scheme with SciPy's banded Cholesky factorisation."""
    k = np.exp(np.asarray(log_k, float))
    across = np.pad(2 / (1 / k[:, 1:] + 1 / k[:, :-1]), [(0, 0), (0, 1)])
    down = np.pad(2 / (1 / k[1:] + 1 / k[:-1]), [(0, 1), (0, 0)])
    diagonal = across + np.roll(across, 1, 1) + down + np.roll(down, 1, 0)
    diagonal[:, [0, -1]] += 2 * k[:, [0, -1]]
    bands, inflow = np.zeros((SIZE + 1, k.size)), np.zeros_like(k)
    bands[0], bands[1], bands[SIZE] = diagonal.ravel(), -across.ravel(), -down.ravel()
    inflow[:, 0] = 2 * k[:, 0]
    return solveh_banded(bands, inflow.ravel(), lower=True).reshape(k.shape)[kle.SENSORS]


def coarse(cells: int) -> Callable[[Any], Any]:
    grid = pcdl.Grid(cells, cells, centring="cell", boundaries={"pressure": kle.SIDES})
    problem, block = pcdl.Problem(grid, pcdl.physics.darcy_energy), SIZE // cells

    def approximate(log_k: Any) -> Any:
        k = jnp.exp(log_k.reshape(cells, block, cells, block).mean((1, 3)))
        pressure = pcdl.solve(problem, k, tolerance=kle.TOLERANCE)["pressure"]
        return pcdl.observe(grid, pressure, POINTS).reshape(5, 5)

    return approximate


def run() -> Iterator[dict[str, Any]]:
    prior = pcdl.priors.from_latent(kle.expand, len(kle.BASIS))
    approximate = coarse(SIZE // 2)
    runs = [infer(black_box, prior, x, kle.NOISE, approximate=approximate)[0] for x in kle.OBSERVED]
    found = [x.diagnostics for x in runs]
    yield {
        **kle.scores([x.samples for x in runs], [x["misfit"] for x in found]),
        "The stand-in's error": ", ".join(f"{x['stand_in_error']:.2f}" for x in found),
        "Acceptance": ", ".join(f"{x['acceptance']:.2f}" for x in found),
        "Calls of `forward`": "; ".join(f"{x['evaluations']:,}" for x in found),
        "Converged": ", ".join(yes_or_no(x.converged) for x in runs),
    }
