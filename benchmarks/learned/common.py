"""Provide what these benchmarks share: the set-up, the trained models, and the scores."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

import pcdl
from benchmarks.common import data_folder
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment
from pcdl.arrays.stacks import Stack
from pcdl.inference.coverage import covered
from pcdl.inference.learned import scores, trial
from pcdl.inference.learned.trial import Trial

VARIANTS = {"On simulated pairs": "", "Label-free": "label_free"}
WELLS, SAMPLES, TOLERANCE = 25, 32, 1e-3
LOW, HIGH, THRESHOLD = 0.01, 1.0, 0.1  # of K


def config(variant: str = "") -> ConfigDict:
    image = {"inputs.image": str(data_folder("images") / "laloy_2500.png"), "inputs.stride": 4}
    image["inputs.augment"] = "mirror"
    return pcdl.get_config(f"inverse_channels:{variant}", image)


def set_up() -> Experiment:
    return Experiment(resolve(config()))


def trained(variant: str) -> pcdl.InverseModel:
    """Train under runs/, or open the run that an earlier benchmark left there."""
    return pcdl.train(config(variant), Path("runs", f"laloy_{variant or 'pairs'}"))


def cases(experiment: Experiment, split: str, count: int, wells: int = WELLS) -> list[Trial]:
    rng = np.random.default_rng(0)
    return trial.trials(experiment.problem, experiment.prior(split).draw(rng, count), wells, rng)


def pressures(experiment: Experiment, k: Stack) -> Stack:
    batches = np.array_split(k.astype(np.float32), -(-len(k) // SAMPLES))
    return np.concatenate([trial.states(experiment.problem, x, TOLERANCE) for x in batches])


def two_valued(k: Stack) -> Stack:
    return np.where(k > THRESHOLD, HIGH, LOW)


def scored(
    experiment: Experiment, tried: Sequence[Trial], drawn: Iterable[Stack]
) -> dict[str, Any]:
    """Return the mean scores of a stack of K for each case."""
    rows = []
    for case, k in zip(tried, drawn, strict=True):
        pressure, channel, true = pressures(experiment, k), k > THRESHOLD, case.k > THRESHOLD
        residuals = pcdl.observe(experiment.grid, pressure, case.points) - case.readings
        at_wells = pcdl.observe(experiment.grid, 1.0 * channel - true, case.points)
        rows.append(
            {
                "Brier": scores.mean_squared_error(1.0 * channel, true),
                "CRPS": scores.crps(pressure, case.state),
                "Misfit": np.sqrt(np.mean(residuals**2)) / case.noise,
                "Faces between facies": scores.boundary_share(channel),
                "Coverage": covered(pressure, case.state),
                "Wrong at wells": np.mean(abs(at_wells) > 0.5),
            }
        )
    means = {name: np.mean([row[name] for row in rows]) for name in rows[0]}
    means["Faces between facies"] /= scores.boundary_share(
        np.stack([case.k > THRESHOLD for case in tried])
    )
    return {name: float(x) for name, x in means.items()}


def formatted(row: dict[str, Any]) -> dict[str, Any]:
    """Keep three digits, since the methods are compared by their ratios."""
    return {name: f"{x:#.3g}" if isinstance(x, float) and x else x for name, x in row.items()}
