"""Condition the Egg's ensemble on 12 well rates, with each of 30 members as the truth."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

import pcdl
from benchmarks.common import data_folder
from benchmarks.egg import MD_M_BAR, TOLERANCE, egg_config
from benchmarks.inference.common import coverage, infer, rms
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment

RELATIVE_NOISE = 0.02
TRUTHS = 30


class Model:
    """The forward model of ln K, the prior's members, and the test members' noisy rates."""

    def __init__(self) -> None:
        folder = data_folder("egg")
        self.problem = Experiment(resolve(egg_config(folder))).problem
        self.active, test = self.problem.grid.active_mask, np.load(folder / "test.npz")
        self.members = np.log(np.where(self.active, np.load(folder / "train.npz")["input"], 1.0))
        rates = test["well_rates"]
        self.data = rates * (1 + RELATIVE_NOISE * np.random.default_rng(0).normal(size=rates.shape))

    def solve(self, log_k: Float[Array, "layer row column"]) -> pcdl.Solution:
        return pcdl.solve(self.problem, jnp.exp(log_k), tolerance=TOLERANCE)

    def forward(self, log_k: Float[Array, "layer row column"]) -> Float[Array, " well"]:
        return MD_M_BAR * self.solve(log_k)["well_rates"]

    def pressure(self, log_k: Float[Array, "layer row column"]) -> Float[Array, " cell"]:
        return self.solve(log_k)["pressure"][self.active]


def run() -> Iterator[dict[str, Any]]:
    model, rng = Model(), np.random.default_rng(0)
    forward, pressure = model.forward, jax.jit(model.pressure)
    pressures = np.stack([pressure(x) for x in model.members])
    before, after, seconds = [], [], 0.0

    def scores(log_k: np.ndarray, found: np.ndarray, truth: int) -> list[float]:
        return [
            rms(found.mean(0) - pressures[truth]),
            coverage(log_k[:, model.active], model.members[truth][model.active]),
            coverage(found, pressures[truth]),
        ]

    for truth in range(TRUTHS):
        others = np.delete(model.members, truth, 0)
        rates = np.asarray(forward(model.members[truth]))
        data = rng.normal(rates, RELATIVE_NOISE * abs(rates))
        posterior, spent = infer(forward, others, data, RELATIVE_NOISE * abs(data), "ensemble")
        found = np.stack([pressure(x) for x in posterior.samples])
        before.append(scores(others, np.delete(pressures, truth, 0), truth))
        after.append(scores(posterior.samples, found, truth))
        seconds += spent
    for name, table, spent in [("The prior", before, 0.0), ("Updated", after, seconds)]:
        error, of_log_k, of_pressure = np.transpose(table)
        yield {
            "Ensemble": name,
            "Error of pressure, bar": float(error.mean()),
            "Mean coverage of ln K": f"{of_log_k.mean():.2f}",
            "Mean coverage of pressure": f"{of_pressure.mean():.2f}",
            "Its least": f"{of_pressure.min():.2f}",
            "CPU s for each truth": spent / TRUTHS,
        }
