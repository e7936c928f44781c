"""Condition the Egg's 88 training members on the 12 well rates of a test member."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

import pcdl
from benchmarks.common import data_folder
from benchmarks.egg import MD_M_BAR, TOLERANCE, egg_config
from benchmarks.inference.common import coverage, infer, rms, yes_or_no
from benchmarks.tables import by_field
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment

RELATIVE_NOISE = 0.02
TESTS = 3  # the first of the six test members


class Model:
    """The forward model of ln K, the prior's members, and each test member's data and pressures."""

    def __init__(self) -> None:
        folder = data_folder("egg")
        self.problem = Experiment(resolve(egg_config(folder))).problem
        self.active, test = self.problem.grid.active_mask, np.load(folder / "test.npz")
        self.members = np.log(np.where(self.active, np.load(folder / "train.npz")["input"], 1.0))
        rates, self.truths = test["well_rates"][:TESTS], test["pressure"][:TESTS, self.active]
        self.data = rates * (1 + RELATIVE_NOISE * np.random.default_rng(0).normal(size=rates.shape))

    def solve(self, log_k: Float[Array, "layer row column"]) -> pcdl.Solution:
        return pcdl.solve(self.problem, jnp.exp(log_k), tolerance=TOLERANCE)

    def forward(self, log_k: Float[Array, "layer row column"]) -> Float[Array, " well"]:
        return MD_M_BAR * self.solve(log_k)["well_rates"]

    def pressures(self, stack: Float[np.ndarray, "member ..."]) -> Float[np.ndarray, "member cell"]:
        return np.stack([np.asarray(self.solve(x)["pressure"])[self.active] for x in stack])


def run() -> Iterator[dict[str, Any]]:
    model = Model()
    forward, pressures = model.forward, model.pressures
    members, data, truths = model.members, model.data, model.truths

    def scores(ensembles: list[Float[np.ndarray, "member cell"]]) -> dict[str, str]:
        cases = list(zip(ensembles, truths, strict=True))
        return {
            "Error of pressure, bar": by_field(rms(x.mean(0) - truth) for x, truth in cases),
            "Coverage": ", ".join(f"{coverage(*case):.2f}" for case in cases),
        }

    blank, prior = (
        dict.fromkeys(["Misfit", "Converged", "CPU s"], ""),
        pcdl.priors.ensemble(members),
    )
    yield {"Ensemble": "The prior", **scores([pressures(members)] * TESTS), **blank}
    for name, localise in [("Updated, with the defaults", True), ("With `localise=False`", False)]:
        runs = [
            infer(forward, prior, x, RELATIVE_NOISE * abs(x), "ensemble", localise=localise)
            for x in data
        ]
        posteriors, seconds = zip(*runs, strict=True)
        yield {
            "Ensemble": name,
            **scores([pressures(np.asarray(x.samples)) for x in posteriors]),
            "Misfit": ", ".join(f"{x.diagnostics['misfit']:.2f}" for x in posteriors),
            "Converged": ", ".join(yes_or_no(x.converged) for x in posteriors),
            "CPU s": by_field(seconds),
        }
