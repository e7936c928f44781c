"""Compare each method's posterior means with those that Aristoff and Bangerth published."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import pcdl
from benchmarks.common import data_folder
from benchmarks.inference.bilinear import BLOCKS, forward
from benchmarks.inference.common import infer, yes_or_no

NOISE = 0.05
MAX_GRADIENTS = 440_000
SAMPLES = {"laplace": 10_000, "ensemble": 10_000, "hmc": 10_000}
MISPRINT = 8  # by symmetry this published mean should equal entry 1, and it does not


def forward_error(folder: Path) -> float:
    """Return the forward model's largest error on the ten test vectors, relative in the 2-norm."""
    vectors = np.load(folder / "test_vectors.npz")
    with jax.enable_x64():
        error = np.asarray(jax.jit(jax.vmap(forward))(vectors["theta"])) - vectors["readings"]
    return float(
        np.max(np.linalg.norm(error, axis=1) / np.linalg.norm(vectors["readings"], axis=1))
    )


def method_row(method: str, folder: Path, **options: Any) -> dict[str, Any]:
    observed = np.loadtxt(folder / "readings.txt")
    published = np.loadtxt(folder / "posterior_mean.csv", delimiter=",", skiprows=1)[:, 1]
    options = {"samples": SAMPLES[method], "max_gradients": MAX_GRADIENTS} | options
    with jax.enable_x64():  # the posterior has contrasts of 1e5
        prior = pcdl.priors.from_latent(lambda z: jnp.exp(4 + 2 * z), BLOCKS**2)
        posterior, seconds = infer(forward, prior, observed, NOISE, method, **options)
    errors = np.delete(abs(np.mean(np.asarray(posterior.samples), 0) / published - 1), MISPRINT)
    return {
        "Method": f"`{method}`",
        "Samples": len(posterior.samples),
        "Gradients": int(posterior.diagnostics["gradients"]),
        "Median error": float(np.median(errors)),
        "2-norm of the errors": float(np.linalg.norm(errors)),
        "Misfit": f"{posterior.diagnostics['misfit']:.2f}",
        "Converged": yes_or_no(posterior.converged),
        "CPU s": seconds,
    }


def run() -> Iterator[dict[str, Any]]:
    folder = data_folder("aristoff_bangerth")
    error = forward_error(folder)
    if not error < 1e-6:
        raise RuntimeError(f"the forward model is off the test vectors by {error:.2g}")
    yield from (method_row(method, folder) for method in SAMPLES)
