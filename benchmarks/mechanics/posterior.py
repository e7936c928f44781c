"""Find what the surrogate of `composite:smooth` saves in inferring a modulus from displacements.

Each stand-in steers one real run, in which the spectral solver decides. The time of a route is
derived from that run's counts, and from the measured cost of each call.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import pcdl
from benchmarks.common import break_even
from benchmarks.inference.common import infer, yes_or_no
from benchmarks.mechanics import common
from benchmarks.mechanics.common import EXACT, SIZE, batched, milliseconds
from benchmarks.mechanics.spectral import Spectral, Spectrum, coarsened, hats

COARSE, STEPS, SPECTRUM = 16, 10, Spectrum(0.4, 4.0)
SENSORS = np.arange(7, 57, 12)  # the rows and the columns of 25 nodes
NOISE, SAMPLES, JOB = 1e-3, 400, 1000  # a job's size is in effective draws


def observed(u: Any) -> Any:
    weights = hats(u.shape[-1], SIZE)[SENSORS]
    return weights @ u @ weights.T


def forward(modulus: Any) -> Any:
    return observed(Spectral(SIZE, smooth=True).solve(modulus, SPECTRUM, EXACT))


def coarse(modulus: Any) -> Any:
    solver = Spectral(COARSE, smooth=True)
    return observed(solver.iterate(coarsened(modulus, COARSE, 0.01), SPECTRUM, STEPS))


def coarse_by_newton(modulus: Any) -> Any:
    return observed(common.by_newton(coarsened(modulus, COARSE, 0.01), 0.03))


def run() -> Iterator[dict[str, Any]]:
    surrogate, training_seconds = common.load("composite:smooth")
    inputs = pcdl.get_config("composite:smooth").inputs
    prior = pcdl.priors.kle(common.grid(SIZE), inputs.terms, std=inputs.std)
    rng = np.random.default_rng(1)
    moduli = prior.draw(rng, 16)
    data = batched(forward)(moduli)[0] + NOISE * rng.normal(size=(2, len(SENSORS), len(SENSORS)))

    def learned(modulus: Any) -> Any:
        return observed(common.fluctuation(surrogate.apply(modulus)))

    def gradient_cost(function: Any) -> float:
        gradient = jax.grad(lambda modulus: jnp.sum((function(modulus) - data) ** 2))
        return milliseconds(batched(gradient, is_network=function is learned), moduli)

    runs = {
        function: infer(forward, prior, data, NOISE, approximate=function, samples=SAMPLES)[0]
        for function in (coarse, learned)
    }
    solvers = {
        "`pcdl.solve`": (milliseconds(batched(common.by_newton), moduli[:4]), coarse_by_newton),
        "Spectral": (milliseconds(batched(forward), moduli), coarse),
    }
    learned_cost = gradient_cost(learned)
    for solver, (solve_cost, on_coarse_grid) in solvers.items():
        routes = {
            f"{COARSE} x {COARSE} nodes": (runs[coarse], gradient_cost(on_coarse_grid), 0.0),
            "The surrogate": (runs[learned], learned_cost, training_seconds),
        }
        each_draw = []
        for name, (posterior, steering_cost, training) in routes.items():
            found = posterior.diagnostics
            total = found["gradients"] * steering_cost + found["evaluations"] * solve_cost
            each_draw.append(total / 1e3 / found["ess_bulk"])
            yield {
                "Solver": solver,
                "Stand-in": name,
                "Converged": yes_or_no(posterior.converged),
                "Effective draws": found["ess_bulk"],
                "Solves": int(found["evaluations"]),
                "Each, ms": solve_cost,
                "Gradients": int(found["gradients"]),
                "Each gradient, ms": steering_cost,
                f"{JOB:,} effective draws, s": JOB * each_draw[-1] + training,
                "Draws to repay training": (
                    break_even(training, each_draw[0] - each_draw[-1]) if training else ""
                ),
            }
