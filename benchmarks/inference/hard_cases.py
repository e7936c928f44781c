"""Test the ensemble on known truths, in the two benchmarks where it fits the data and is wrong."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import pcdl
from benchmarks.common import data_folder
from benchmarks.inference import aristoff_bangerth, bilinear, egg
from benchmarks.inference.common import infer, yes_or_no
from pcdl.inference.coverage import QUANTITIES

MEMBERS = 1000


def row(name: str, posterior: pcdl.Posterior, seconds: float) -> dict[str, Any]:
    found = posterior.diagnostics
    return {
        "Problem": name,
        "Members": found["members"],
        "Truths": found["truths"],
        "Coverage of unknowns, simulations, misfits": ", ".join(
            f"{found[key]:.2f}" for key in QUANTITIES
        ),
        "Passes this test": yes_or_no(not any("truths" in x for x in posterior.failures)),
        "CPU s": seconds,
    }


def run() -> Iterator[dict[str, Any]]:
    observed = np.loadtxt(data_folder("aristoff_bangerth") / "readings.txt")
    members = np.exp(np.random.default_rng(0).normal(4, 2, (MEMBERS, bilinear.BLOCKS**2)))
    with jax.enable_x64():
        result = infer(bilinear.forward, members, observed, aristoff_bangerth.NOISE)
    yield row("Aristoff and Bangerth", *result)
    model = egg.Model()
    rates = model.data[1]
    result = infer(model.forward, model.members, rates, egg.RELATIVE_NOISE * abs(rates))
    yield row("The Egg, member 89", *result)
