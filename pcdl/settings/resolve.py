"""Checking a config before any work is done, and making it self-contained.

A resolved config holds only JSON values and the user's functions: arrays, source files and
functions of position become lists of numbers, so that a run folder needs nothing else.
"""

import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from pcdl.data.files import read_array
from pcdl.data.formats.options import ReadOptions
from pcdl.errors import PcdlError, reporting_errors
from pcdl.physics.boundary import ENDS, SIDES, X
from pcdl.physics.grid import Grid
from pcdl.settings.configs import assign, flatten, from_flat
from pcdl.settings.functions import import_function
from pcdl.settings.keys import ENERGIES, KEYS, PATH, SINGLE_SOLVERS, SOBEL_LOSSES


def resolve(config: ConfigDict | Mapping[str, Any]) -> ConfigDict:
    """A checked copy of `config`. What only matters to training is left to `check_training`."""
    config = from_flat(flatten(config))
    for key, (default, rule) in KEYS.items():
        value = config[key].item() if isinstance(config[key], np.generic) else config[key]
        if not rule.accepts(value):
            raise PcdlError(f"{key} must be {rule.expected}, not {value!r}")
        if isinstance(default, tuple):
            value = tuple(np.array(value).tolist())
        assign(config, key, os.fspath(value) if rule is PATH else value)
    try:
        config.inputs.read.update(vars(ReadOptions(**config.inputs.read)))
    except PcdlError as error:
        raise PcdlError(str(error).replace("--", "inputs.read.")) from None
    physics, grid = config.physics, Grid(**config.grid)
    physics.energy = _function("physics.energy", physics.energy, ENERGIES)
    physics.derived = _function("physics.derived", physics.derived, (None, "darcy_flux"))
    physics.boundary = _boundaries(physics.boundary, grid)
    if isinstance(physics.source, str | os.PathLike):
        physics.source = read_array(os.fspath(physics.source))[0]
    physics.source = _numbers("physics.source", physics.source, grid.x, grid.y)
    _refuse(_physics_conflicts(config))
    return config


def check_training(config: ConfigDict) -> None:
    """Refuse values that are each allowed, but not together."""
    _refuse(_input_conflicts(config))
    _refuse(_model_conflicts(config))
    _refuse(_training_conflicts(config))


def _refuse(conflicts: Iterator[str]) -> None:
    if message := next(conflicts, ""):
        raise PcdlError(message)


def _function(key: str, value: Any, names: tuple[str | None, ...]) -> Any:
    """A built-in's name, a function, or the record of one that a saved run has not imported."""
    if isinstance(value, str) and ":" in value:
        return import_function(value)
    if callable(value) or value in names or (isinstance(value, dict) and "function" in value):
        return value
    raise PcdlError(
        f"{key} must be a function, file.py:name or one of {', '.join(map(str, names))}, "
        f"not {value!r}"
    )


def _boundaries(fields: Any, grid: Grid) -> dict[str, dict[str, Any]]:
    if not (
        isinstance(fields, dict) and fields and all(isinstance(f, dict) for f in fields.values())
    ):
        raise PcdlError(
            "physics.boundary must give the sides of each field, as in "
            f"{{'u': {{'left': 1, 'right': 0, 'top': {{'flux': 2}}}}}}, not {fields!r}"
        )
    for name, sides in fields.items():
        if not (isinstance(name, str) and name.isidentifier()):
            raise PcdlError(f"physics.boundary: name a field like a variable, not {name!r}")
        for side in set(sides) - set(SIDES):
            raise PcdlError(f"physics.boundary.{name}.{side}: the sides are {', '.join(SIDES)}")
    return {
        name: {side: _condition(name, side, sides.get(side), grid) for side in SIDES}
        for name, sides in fields.items()
    }


def _condition(name: str, side: str, condition: Any, grid: Grid) -> Any:
    key = f"physics.boundary.{name}.{side}"
    along = grid.y[:, 0] if side in ENDS[X] else grid.x[0]
    if condition is None:
        return {"flux": 0.0}
    if isinstance(condition, dict):
        if list(condition) != ["flux"]:
            raise PcdlError(f"{key} must be a value, {{'flux': inflow}} or None, not {condition}")
        return {"flux": _numbers(f"{key}.flux", condition["flux"], along)}
    return _numbers(key, condition, along)


def _numbers(key: str, value: Any, *positions: np.ndarray) -> float | list[Any]:
    """One number, or one for each of `positions`."""
    if callable(value):
        with reporting_errors(key):
            value = value(*positions)
    try:
        numbers = np.asarray(value, float)
    except (TypeError, ValueError):
        numbers = np.asarray(np.nan)
    if numbers.shape not in ((), positions[0].shape) or not np.isfinite(numbers).all():
        found = f"an array of shape {numbers.shape}" if numbers.ndim else repr(value)
        raise PcdlError(
            f"{key} must be a finite number, a finite array of shape {positions[0].shape} or a "
            f"function of position, not {found}"
        )
    return numbers.tolist()


def _physics_conflicts(config: ConfigDict) -> Iterator[str]:
    physics = config.physics
    built_in = physics.energy in ENERGIES
    a1, a2 = physics.alphas
    if built_in and list(physics.boundary) != ["pressure"]:
        yield f"physics.boundary must name the one field 'pressure' for the energy {physics.energy}"
    if physics.derived == "darcy_flux" and "pressure" not in physics.boundary:
        yield "physics.derived=darcy_flux needs a field 'pressure' in physics.boundary"
    if built_in and all(isinstance(c, dict) for c in physics.boundary["pressure"].values()):
        yield "physics.boundary must fix the pressure on a side, or the solution is not unique"
    if built_in and physics.derived is not None:
        yield f"physics.derived is for your own energy; {physics.energy} makes its own fluxes"
    if not built_in and physics.derived != "darcy_flux" and np.any(physics.source):
        yield "physics.source is not passed to your own energy: write the source term into it"
    if (a1 or a2) and a1**2 >= 3 * a2:
        yield "physics.alphas (a1, a2) must have a1^2 < 3 a2, or the law has several roots"
    if (a1 or a2) and built_in and physics.energy not in ("darcy", "mixed_residual"):
        yield "physics.alphas needs physics.energy=darcy or mixed_residual"
    if physics.energy in SOBEL_LOSSES and config.grid.centring != "node":
        yield f"physics.energy={physics.energy} needs grid.centring=node"


def _input_conflicts(config: ConfigDict) -> Iterator[str]:
    inputs, grid = config.inputs, config.grid
    pixels = grid.rows * grid.columns
    if inputs.kind == "kle" and not inputs.file and inputs.terms > pixels:
        yield f"inputs.terms={inputs.terms} is more than the grid's {pixels} points"
    if inputs.augment == "square" and grid.rows != grid.columns:
        yield "inputs.augment=square needs grid.rows equal to grid.columns"
    if config.uncertainty.validation_count == 1:
        yield "uncertainty.validation_count must be 0, to skip calibration, or at least 2"


def _model_conflicts(config: ConfigDict) -> Iterator[str]:
    model, grid = config.model, config.grid
    multiple = 2 ** (len(model.glow.encoder_blocks) - 1)
    if model.network == "none" and not (model.flow and config.physics.energy in SOBEL_LOSSES):
        yield "model.network=none is a Glow alone: it needs model.flow and a Sobel physics.energy"
    if model.network == "none" and (grid.rows % multiple or grid.columns % multiple):
        yield f"model.glow.encoder_blocks needs grid.rows and grid.columns divisible by {multiple}"
    if model.flow and min(grid.rows, grid.columns) - 2 < multiple:
        yield f"model.glow.encoder_blocks needs grid.rows and grid.columns over {multiple + 1}"
    if model.network == "densed" and len(model.dense.blocks) % 2 == 0:
        yield "model.dense.blocks must be odd in number, around a middle one, such as (6, 8, 6)"
    if model.network in SINGLE_SOLVERS and (model.flow or config.inputs.count != 1):
        yield f"model.network={model.network} solves one problem: set inputs.count=1, and no flow"
    first_order = config.physics.energy in SOBEL_LOSSES[1:]
    if model.network == "mlp" and (model.poisson_head or model.patch > 1 or not first_order):
        yield (
            "model.network=mlp needs model.poisson_head=False, model.patch=1 and physics.energy in "
            + ", ".join(SOBEL_LOSSES[1:])
        )
    if model.glow.data_init and model.network != "none":
        yield "model.glow.data_init is for a Glow alone, with model.network=none"


def _training_conflicts(config: ConfigDict) -> Iterator[str]:
    training = config.training
    if isinstance(config.physics.energy, dict) or isinstance(config.physics.derived, dict):
        yield "physics.energy and physics.derived must be functions, not a saved run's records"
    if not (training.physics_weight or training.label_weight):
        yield "training.physics_weight and training.label_weight cannot both be 0"
    if training.optimiser == "lbfgs" and (training.clip or config.model.flow):
        yield "training.optimiser=lbfgs needs training.clip=0 and model.flow=False"
    if training.samples == 0 and config.model.network == "none":
        yield "training.samples=0 trains a flow's mean network, but model.network=none has none"
    if training.optimiser == "lbfgs" and config.physics.energy == "mixed_variational":
        yield "training.optimiser=lbfgs only minimises, but mixed_variational is a saddle point"
