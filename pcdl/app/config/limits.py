"""Refuse sizes that no machine could handle, before any work. docs/config.md states the limits."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from pcdl.app.config.keys import ENERGIES
from pcdl.errors import PcdlError

# Of any problem, whether it is solved or learned.
MAX_POINTS, MAX_TIMES = 2**26, 100_000
# Of a run.
MAX_REFINED_POINTS, MAX_VALUES, MAX_PARAMETERS, MAX_TRAINING_TIMES = 2**28, 2**31, 2**30, 10_000
LARGEST = {
    "inputs.terms": 65_536,
    "inputs.stride": 4096,
    "inputs.count": 10_000_000,
    "model.unet.widths": 8192,
    "model.dense.blocks": 128,
    "model.dense.growth": 1024,
    "model.dense.width": 8192,
    "model.mlp.width": 16_384,
    "model.mlp.depth": 256,
    "model.glow.encoder_blocks": 128,
    "model.glow.steps": 128,
    "model.glow.coupling_layers": 128,
    "model.glow.growth": 1024,
    "model.glow.width": 8192,
    "training.steps": 100_000_000,
    "training.batch_size": 65_536,
    "training.samples": 1024,
    "training.label_count": 1_000_000,
    "uncertainty.samples": 10_000,
    "uncertainty.validation_count": 100_000,
    "evaluation.count": 100_000,
}
LONGEST = {
    "model.unet.widths": 12,
    "model.dense.blocks": 23,
    "model.glow.encoder_blocks": 12,
    "evaluation.distributions": 64,
}
FLAGS = {"count": 100_000_000, "repeats": 10_000, "samples": 1_000_000, "seeds": 1000}
LEAST_FLAGS = {"count": 1, "repeats": 1, "seeds": 1, "seed": 0}


def at_most(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise PcdlError(f"{what} is {size:,}, which is over the limit of {limit:,}: lower it")


def check_flags(flags: Mapping[str, Any]) -> None:
    """Refuse a command's counts and seed if they are out of range."""
    for name, value in flags.items():
        if value is not None and name in FLAGS:
            at_most(f"--{name}", value, FLAGS[name])
        if value is not None and name in LEAST_FLAGS and value < LEAST_FLAGS[name]:
            raise PcdlError(f"--{name} must be {LEAST_FLAGS[name]} or more, not {value}")


def check_problem_size(config: ConfigDict) -> None:
    """Refuse a problem that is too large even to build."""
    at_most("grid.rows x grid.columns x grid.layers", _points(config), MAX_POINTS)
    at_most("the number of time.times", _times(config), MAX_TIMES)


def check_held(config: ConfigDict, what: str, fields: int) -> None:
    """Refuse to hold this many fields of the config's problem in memory at once."""
    values = fields * _points(config) * _times(config)
    in_time = " x time.times" if _times(config) > 1 else ""
    at_most(f"{what} x the grid's points{in_time}", values, MAX_VALUES)


def check_run_size(config: ConfigDict) -> None:
    """Refuse a resolved config whose run is too large."""
    for key, limit in LARGEST.items():
        at_most(key, int(np.max(config[key])), limit)
    for key, limit in LONGEST.items():
        at_most(f"the length of {key}", len(config[key]), limit)
    at_most("the number of time.times", _times(config), MAX_TRAINING_TIMES)

    training, flow, points = config.training, config.model.flow, _points(config)
    drawn = not config.inputs.file and (
        isinstance(config.inputs.kind, str) or callable(config.inputs.kind)
    )
    held = {  # a file's own size caps what is taken from it
        "training.batch_size": True,
        "uncertainty.samples": flow,
        "uncertainty.validation_count": drawn,
        "evaluation.count": drawn or config.evaluation.distributions,
        "training.label_count": drawn and training.label_weight and not training.label_file,
    }
    for key in filter(held.get, held):
        check_held(config, key, config[key])
    if flow:
        samples = training.batch_size * training.samples
        check_held(config, "training.batch_size x training.samples", samples)
    if drawn:
        at_most("inputs.count x the grid's points", config.inputs.count * points, MAX_VALUES)
    if drawn and config.inputs.kind == "kle":
        at_most("inputs.terms x the grid's points", config.inputs.terms * points, MAX_VALUES)
    if config.physics.energy in ENERGIES and not (
        config.physics.wells or np.size(config.time.times)
    ):
        refined = points * config.reference.refinement ** (3 if config.grid.layers else 2)
        at_most("the number of points after reference.refinement", refined, MAX_REFINED_POINTS)


def _points(config: ConfigDict) -> int:
    return math.prod((config.grid.rows, config.grid.columns, config.grid.layers or 1))


def _times(config: ConfigDict) -> int:
    times = config.time.times
    with suppress(TypeError):  # a lone time, or a fault that `Transient` explains
        return max(1, len(times))
    return 1
