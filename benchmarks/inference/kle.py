"""Compare each method, and iterative-ensemble-smoother, with two reference posteriors."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

import pcdl
from benchmarks.common import cold_start
from benchmarks.inference import smoother
from benchmarks.inference.common import DATA, infer, rms, timed, yes_or_no
from benchmarks.tables import by_field

NOISE = 0.01
SAMPLES = 1000
TOLERANCE = 1e-3  # the pressure's error is then a hundredth of the noise
METHODS = ("auto", "laplace", "ensemble")
SMOOTHER_SECONDS = 71.0  # for the other library, which is well over the default method's time
SENSORS = np.ix_(*[[3, 9, 16, 22, 28]] * 2)

REFERENCE = dict(np.load(DATA / "kle_posterior.npz"))
BASIS, OBSERVED = REFERENCE["basis"], REFERENCE["readings"]
SIDES = {"left": 1.0, "right": 0.0}
GRID = pcdl.Grid(32, 32, centring="cell", boundaries={"pressure": SIDES})
PROBLEM = pcdl.Problem(GRID, pcdl.physics.darcy_energy)


def expand(latent: Float[Array, " term"]) -> Float[Array, "row column"]:
    return jnp.tensordot(latent, BASIS, 1)


def forward(log_k: Float[Array, "row column"]) -> Float[Array, "5 5"]:
    return pcdl.solve(PROBLEM, jnp.exp(log_k), tolerance=TOLERANCE)["pressure"][SENSORS]


def scores(
    log_k: list[Float[np.ndarray, "sample row column"]], misfits: list[float]
) -> dict[str, str]:
    """Return the errors of each case's samples against its reference posterior."""
    cases = list(zip(log_k, REFERENCE["log_k_mean"], REFERENCE["log_k_std"], strict=True))
    return {
        "Error of the mean": by_field(rms((x.mean(0) - mean) / std) for x, mean, std in cases),
        "Error of the deviation": by_field(rms(x.std(0, ddof=1) / std - 1) for x, _, std in cases),
        "Misfit": ", ".join(f"{misfit:.2f}" for misfit in misfits),
    }


def method_row(method: str) -> dict[str, Any]:
    """Return a method's row. The time of its first case includes compilation."""
    prior = pcdl.priors.from_latent(expand, len(BASIS))
    with cold_start():
        runs = [infer(forward, prior, observed, NOISE, method, SAMPLES) for observed in OBSERVED]
    posteriors, seconds = zip(*runs, strict=True)
    found = [posterior.diagnostics for posterior in posteriors]

    def cost(size: str) -> str:
        return by_field(x["gradients"] / x[size] for x in found) if size in found[0] else ""

    return {
        "Method": f"`{posteriors[0].method}`" + (" (the default)" if method == "auto" else ""),
        "Samples": SAMPLES,
        **scores([np.asarray(x.samples) for x in posteriors], [x["misfit"] for x in found]),
        "Gradients per effective draw, least size": cost("ess_bulk"),
        "The same, median size": cost("ess_bulk_median"),
        "Converged": ", ".join(yes_or_no(x.converged) for x in posteriors),
        "CPU s": by_field(seconds),
    }


def smoother_row(variant: smoother.Variant, budget: float) -> dict[str, Any]:
    """Return the row of the largest ensemble that the other library updates in `budget` seconds."""
    with cold_start():
        solve = jax.jit(jax.vmap(lambda latent: forward(expand(latent)).ravel()))
        _, compiling = timed(lambda: np.asarray(solve(np.zeros((smoother.BATCH, len(BASIS)), "f"))))

    def assimilate(members: int, case: int = 0) -> tuple[np.ndarray, float]:
        latent = np.random.default_rng(case).standard_normal((members, len(BASIS)), np.float32)
        return smoother.assimilate(variant, solve, latent, OBSERVED[case].ravel(), NOISE)

    members = smoother.affordable(assimilate, budget - compiling)
    (first, seconds), (second, again) = (timed(assimilate, members, case) for case in (0, 1))
    return {
        "Method": variant.name,
        "Samples": members,
        **scores([np.tensordot(x, BASIS, 1) for x, _ in (first, second)], [first[1], second[1]]),
        "Gradients per effective draw, least size": "",
        "The same, median size": "",
        "Converged": "",
        "CPU s": by_field([compiling + seconds, again]),
    }


def run() -> Iterator[dict[str, Any]]:
    variants = smoother.variants()
    yield from map(method_row, METHODS)
    yield from (smoother_row(variant, SMOOTHER_SECONDS) for variant in variants)
