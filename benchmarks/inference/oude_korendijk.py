"""Infer an aquifer's K and specific storage from the Oude Korendijk pumping test."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

import pcdl
from benchmarks.inference import laplace_domain
from benchmarks.inference.common import DATA, infer, yes_or_no

RATE, THICKNESS = 788.0, 7.0  # m³/day, m
NOISE = 0.05  # m: the RMS residual of a Theis fit
AQTESOLV = {"K": 66.086, "Ss": 2.541e-5}  # m/day, 1/m
METHODS = ("nuts", "laplace")

DISTANCES, MINUTES, OBSERVED = np.loadtxt(DATA / "oude_korendijk.csv", delimiter=",", skiprows=1).T
TIMES = MINUTES / 1440

# With x = ln(r / 1 m), radial flow is Ss r² ds/dt = K d²s/dx². The row of cells ends at 8 km.
LINE = pcdl.Grid(32, width=9.0, centring="cell")
INFLOW = {"flux": RATE / (2 * np.pi * THICKNESS)}
PROBLEM = laplace_domain.leaky_layer(np.full(LINE.shape, LINE.dx), [1.0], left=INFLOW)
PARAMETERS, WEIGHTS = laplace_domain.inversion(TIMES, 12)


def forward(aquifer: dict[str, Float[Array, ""]]) -> Float[Array, " observation"]:
    leakances = aquifer["Ss"] * np.outer(PARAMETERS, np.exp(2 * LINE.x))[:, None, None]
    stack = laplace_domain.medium(jnp.full(leakances.shape, aquifer["K"]), leakances)
    transforms = pcdl.solve(PROBLEM, stack, tolerance=1e-6)["pressure"][:, 0, 0]
    return jnp.sum(WEIGHTS.T * pcdl.observe(LINE, transforms, np.log(DISTANCES)), axis=0)


def run() -> Iterator[dict[str, Any]]:
    prior = {"K": pcdl.priors.lognormal(30.0, 2.0), "Ss": pcdl.priors.lognormal(1e-4, 2.0)}
    for method in METHODS:
        with jax.enable_x64():  # the weights magnify rounding errors
            posterior, _ = infer(forward, prior, OBSERVED, NOISE, method)
        row = {"Method": f"`{posterior.method}`"}
        for name, scale, unit in [("K", 1, "m/day"), ("Ss", 1e5, "1e-5/m")]:
            low, median, high = scale * np.quantile(posterior.samples[name], [0.05, 0.5, 0.95])
            row[f"{name}, {unit}"] = f"{median:#.3g} ({low:#.3g} to {high:#.3g})"
            row[f"{name} against AQTESOLV"] = f"{median / scale / AQTESOLV[name] - 1:+.1%}"
        yield row | {
            "Misfit": f"{posterior.diagnostics['misfit']:.2f}",
            "Converged": yes_or_no(posterior.converged),
        }
