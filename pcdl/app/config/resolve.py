"""Checking a config before any work is done, and making it self-contained.

A resolved config holds only JSON values, arrays and the user's functions: files and functions of
position become numbers, so that a run folder needs nothing else.
"""

import os
import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from pcdl import equations
from pcdl import physics as laws
from pcdl.app.config.aquifer import take_aquifer
from pcdl.app.config.configs import assign, updated
from pcdl.app.config.functions import import_function, is_record
from pcdl.app.config.inputs import as_one_prior, resolve_inputs
from pcdl.app.config.keys import (
    BUILT_IN,
    CHECKED_ELSEWHERE,
    ENERGIES,
    FOR_SURROGATES,
    KEYS,
    ONE_OR_SEVERAL,
    PATH,
    SINGLE_SOLVERS,
    SOBEL_LOSSES,
)
from pcdl.app.config.limits import check_problem_size
from pcdl.arrays.stacks import each
from pcdl.equations.darcy.law import GeneralDarcy
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.grid.boundary import Dirichlet, Flux, at_positions
from pcdl.grid.grid import Grid
from pcdl.grid.schedule import Schedule, parse_value
from pcdl.io.files import read_array, read_mask
from pcdl.io.formats.options import ReadOptions
from pcdl.problems.law import no_energy
from pcdl.problems.steady import Problem
from pcdl.problems.system import System
from pcdl.problems.transient import Transient


def resolve(config: ConfigDict | Mapping[str, Any]) -> ConfigDict:
    """Return a checked copy of `config`.

    What only matters to training is left to `check_training`.
    """
    config = updated(config, {})
    for key, (default, rule) in KEYS.items():
        listed = rule in ONE_OR_SEVERAL and np.ndim(config[key])
        plain = listed or isinstance(config[key], np.generic)
        value = np.asarray(config[key]).tolist() if plain else config[key]
        if not rule.accepts(value):
            raise PcdlError(f"{key} must be {rule.expected}, not {value!r}")
        if isinstance(default, tuple) and rule is not CHECKED_ELSEWHERE:
            value = tuple(np.array(value).tolist())
        assign(config, key, os.fspath(value) if rule is PATH else value)
    if config.physics.aquifer is not None:
        take_aquifer(config)
    check_problem_size(config)
    try:
        config.inputs.read.update(vars(ReadOptions(**config.inputs.read)))
    except PcdlError as error:
        raise PcdlError(str(error).replace("--", "inputs.read.")) from None
    config.inputs.kind = as_one_prior(config.inputs.kind)
    _unpack_darcy(config.physics)
    for key, names in BUILT_IN.items():
        assign(config, key, _function(key, config[key], names))
    physics = config.physics
    try:
        _resolve_problem(config, grid := _resolve_physics(physics, config.grid))
    except PcdlError as error:  # the core knows these by other names
        message = re.sub("^boundaries", "physics.boundary", str(error))
        message = re.sub("^(times|initial|storage|limits|breaks)", r"time.\1", message)
        raise PcdlError(
            re.sub("^(alphas|anisotropy|wells|multi)", r"physics.\1", message)
        ) from None
    resolve_inputs(config.inputs, grid)
    return config


def make_problem(config: ConfigDict, grid: Grid) -> System:
    physics, time = config.physics, config.time
    if physics.aquifer:
        return physics.aquifer.problem
    energy, derived = _make_energy(physics, refinement(config)), _made(physics.derived)
    if physics.derived == "darcy_flux":
        derived = laws.Darcy(_source(physics), physics.alphas).derived
    if callable(physics.term):
        energy += physics.term
    # With any of a saved run's equations missing, none can be evaluated.
    if any(map(is_record, (physics.energy, physics.rate, time.rate, time.storage))):
        energy, rate = None, None
    else:
        rate = _made(time.rate or physics.rate)
    if not np.size(time.times):
        return Problem(grid, energy, derived, rate=rate)
    settings: dict[str, Any] = dict(time) | {"rate": rate, "prepare": _made(time.prepare)}
    settings["storage"] = 1.0 if is_record(time.storage) else time.storage
    settings["limits"] = time.limits or None
    return Transient(grid, energy, derived, **settings)


def refinement(config: ConfigDict) -> int:
    """Return `model.refinement` where it applies, but no finer than the reference solver's."""
    physics = config.physics
    plain = not (physics.wells or any(physics.alphas) or np.size(config.time.times))
    sides = (side for field in physics.boundary.values() for side in field.values())
    robin = any(isinstance(side, Mapping) and "coefficient" in side for side in sides)
    general = physics.term or physics.rate or config.grid.periodic or robin
    if physics.energy != "darcy" or physics.derived or general or not plain or physics.multipliers:
        return 1
    return min(config.model.refinement, config.reference.refinement)


def _made(function: Any) -> Any:
    """Return a user's or a built-in function, or None for a saved one that was not imported."""
    if isinstance(function, str):
        return getattr(equations, function, None)
    return function if callable(function) else None


def _make_energy(physics: ConfigDict, factor: int) -> Any:
    """Build the energy, or return None for a saved run's own that was not imported."""
    if not isinstance(physics.energy, str):
        return physics.energy if callable(physics.energy) else None
    if physics.energy == "none":
        return no_energy
    if factor > 1:
        source = np.array(physics.source)
        return laws.RefinedDarcy(source, anisotropy=physics.anisotropy, factor=factor)
    law = getattr(laws, physics.energy.title().replace("_", ""))
    settings = {f.name: physics[f.name] for f in fields(law) if f.name in physics}
    return law(**settings | {"source": _source(physics)})


def _source(physics: ConfigDict) -> Any:
    return physics.source if isinstance(physics.source, Schedule) else np.array(physics.source)


def _unpack_darcy(physics: ConfigDict) -> None:
    """Put `Darcy(...) + term` into its keys, so that a saved run keeps its wells."""
    if not isinstance(law := physics.energy, GeneralDarcy):
        return
    if len(law.terms) > 1 or physics.term or physics.wells or np.any(physics.source):
        raise PcdlError(
            "physics.energy=Darcy(...) + term takes one term, and leaves physics.term, "
            "physics.wells and physics.source unset"
        )
    own = {
        name: getattr(law, name)
        for name in ("source", "alphas", "anisotropy", "wells", "multipliers")
    }
    physics.update(own, energy="darcy", term=law.terms[0] if law.terms else None)


def check_training(config: ConfigDict) -> None:
    """Refuse values that are each allowed, but not together."""
    _refuse(_input_conflicts(config))
    _refuse(_target_conflicts(config))
    _refuse(_model_conflicts(config))
    _refuse(_training_conflicts(config))


def _refuse(conflicts: Iterator[str]) -> None:
    if message := next(conflicts, ""):
        raise PcdlError(message)


def _function(key: str, value: Any, names: tuple[str | None, ...]) -> Any:
    """Accept a built-in's name, a function, or a saved run's record of a function."""
    if isinstance(value, str) and ":" in value:
        return import_function(value)
    if callable(value) or (isinstance(value, str | None) and value in names) or is_record(value):
        return value
    raise PcdlError(
        f"{key} must be one of {', '.join(map(str, names))}; or your own, itself or as "
        f"file.py:name; not {value!r}"
    )


def _resolve_physics(physics: ConfigDict, sizes: ConfigDict) -> Grid:
    def plain(condition: Any) -> Any:
        parts = each(_listed, vars(condition))
        if isinstance(condition, Dirichlet):
            return parts["value"]
        return {"flux": parts["value"]} if isinstance(condition, Flux) else parts

    if not (isinstance(physics.boundary, dict) and physics.boundary):
        raise PcdlError(
            "physics.boundary must give the conditions of each field, as in "
            f"{{'u': {{'left': 1, 'right': 0}}}}, not {physics.boundary!r}"
        )
    if isinstance(sizes.active, str | os.PathLike):
        shape = tuple(filter(None, (sizes.layers, sizes.rows, sizes.columns)))
        sizes.active = read_mask(os.fspath(sizes.active), shape)
    grid = Grid(**sizes, boundaries=physics.boundary)
    sizes.active = grid.active
    physics.boundary = {name: each(plain, sides) for name, sides in grid.boundaries.items()}
    if isinstance(physics.source, str | os.PathLike):
        physics.source = read_array(os.fspath(physics.source), grid=grid)[0]
    places = [grid.coordinate(axis) for axis in grid.axes]
    physics.source = _listed(
        parse_value(physics.source, lambda x: at_positions("physics.source", x, places))
    )
    law = laws.Darcy(
        alphas=physics.alphas, anisotropy=physics.anisotropy, wells=physics.wells or {}
    )
    physics.anisotropy = law.anisotropy
    physics.multipliers = laws.Darcy(multipliers=physics.multipliers).multipliers
    physics.wells = {
        str(name): {key: x for key, x in vars(well.in_cell(name, grid)).items() if x is not None}
        for name, well in law.wells.items()
    }
    _refuse(_physics_conflicts(physics, grid))
    return grid


def _listed(value: Any) -> Any:
    return value if isinstance(value, Schedule) else np.asarray(value).tolist()


def _resolve_problem(config: ConfigDict, grid: Grid) -> None:
    time, physics = config.time, config.physics
    if np.size(time.times) and physics.rate:
        raise PcdlError("physics.rate is for a steady problem: with time.times, use time.rate")
    if not np.size(time.times) and (
        time.rate or time.prepare or (physics.energy == "none" and not physics.rate)
    ):
        raise PcdlError(
            "time.rate, time.prepare and physics.energy=none need time.times. The rate of a steady "
            "problem is physics.rate"
        )
    with warnings.catch_warnings(action="ignore", category=PcdlWarning):  # building it will warn
        problem = make_problem(config, grid)
    if np.size(time.times):
        storage = time.storage if is_record(time.storage) else problem.storage  # type: ignore[attr-defined]
        time.update(
            {name: getattr(problem, name) for name in ("times", "initial")}, storage=storage
        )
        by_field = storage.values() if isinstance(storage, Mapping) else ()
        if any(callable(x) and not isinstance(x, Schedule) for x in by_field):
            raise PcdlError("storage may be one function of the state that gives a dict of fields")
    if not time.prepare and (time.rate == "tracer" or config.physics.derived == "breakthrough"):
        raise PcdlError("the tracer needs a flow: set time.prepare=darcy_flow")


def _physics_conflicts(physics: ConfigDict, grid: Grid) -> Iterator[str]:
    built_in = physics.energy in ENERGIES
    if physics.derived == "darcy_flux" and "pressure" not in physics.boundary:
        yield "physics.derived=darcy_flux needs a field 'pressure' in physics.boundary"
    if built_in and physics.derived is not None:
        yield f"physics.derived is for your own energy; {physics.energy} makes its own fluxes"
    if not built_in and physics.derived != "darcy_flux" and np.any(physics.source):
        yield "physics.source is not passed to your own energy: write the source term into it"
    if physics.term and physics.energy != "darcy":
        yield "physics.term is added to physics.energy=darcy: write it into any other energy"
    if physics.smoothing and physics.energy != "mixed_residual":
        yield "physics.smoothing is a term of physics.energy=mixed_residual: set it to 0"
    if not built_in and (physics.wells or any(np.any(x != 1) for x in physics.anisotropy)):
        yield "physics.wells and physics.anisotropy are not passed to your own energy"
    if not built_in and physics.multipliers:
        yield "physics.multipliers are not passed to your own energy"
    if physics.energy in SOBEL_LOSSES and not grid.on_nodes:
        yield f"physics.energy={physics.energy} needs grid.centring=node"


def _input_conflicts(config: ConfigDict) -> Iterator[str]:
    inputs, grid = config.inputs, config.grid
    pixels = grid.rows * grid.columns * (grid.layers or 1)
    if inputs.kind == "kle" and not inputs.file and inputs.terms > pixels:
        yield f"inputs.terms={inputs.terms} is more than the grid's {pixels} points"
    if inputs.augment == "square" and grid.rows != grid.columns:
        yield "inputs.augment=square needs grid.rows equal to grid.columns"
    if config.training.weight_decay and config.training.optimiser == "lbfgs":
        yield "training.weight_decay needs the optimiser muon or adam"
    if config.uncertainty.validation_count == 1:
        yield "uncertainty.validation_count must be 0, to skip calibration, or at least 2"


def _target_conflicts(config: ConfigDict) -> Iterator[str]:
    training = config.training
    if config.model.target == "solution":
        if training.simulated_pairs:
            yield "training.simulated_pairs needs model.target=input; see training.label_weight"
        return
    for key in FOR_SURROGATES:
        if config[key] != KEYS[key][0]:
            yield f"{key} is for surrogates, so model.target=input needs its default"
    if config.model.network in ("none", *SINGLE_SOLVERS) or training.optimiser == "lbfgs":
        yield "model.target=input needs a network such as unet, and the optimiser muon or adam"
    if training.wells[0] > training.wells[1] or not training.wells[1]:
        yield "training.wells must be the least and the most wells, with at most one of them 0"
    if training.simulated_pairs and config.time.times:
        yield "training.simulated_pairs observes a steady field: in time, train without pairs"


def _model_conflicts(config: ConfigDict) -> Iterator[str]:
    model, grid = config.model, config.grid
    multiple = 2 ** (len(model.glow.encoder_blocks) - 1)
    if model.network == "none" and not (model.flow and config.physics.energy in SOBEL_LOSSES):
        yield "model.network=none is a Glow alone: it needs model.flow and a Sobel physics.energy"
    if model.network == "none" and (grid.rows % multiple or grid.columns % multiple):
        yield f"model.glow.encoder_blocks needs grid.rows and grid.columns divisible by {multiple}"
    if model.flow and min(grid.rows, grid.columns) - 2 < multiple:
        yield f"model.glow.encoder_blocks needs grid.rows and grid.columns over {multiple + 1}"
    if model.flow and config.time.times:
        yield "model.flow is for steady problems: in time, use uncertainty.std=True"
    if model.network == "densed" and len(model.dense.blocks) % 2 == 0:
        yield "model.dense.blocks must be odd in number, around a middle one, such as (6, 8, 6)"
    if model.network in SINGLE_SOLVERS and (model.flow or config.inputs.count != 1):
        yield f"model.network={model.network} solves one problem: set inputs.count=1, and no flow"
    second_order = config.physics.energy == "primal_residual"
    if model.network == "mlp" and (model.poisson_head or model.patch > 1 or second_order):
        yield (
            "model.network=mlp needs model.poisson_head=False, model.patch=1 and a physics.energy "
            "other than primal_residual"
        )
    if model.modes > 1 and (not model.flow or config.training.log_error):
        yield "model.modes is a mixture of flows: it needs model.flow, and no training.log_error"
    if model.glow.data_init and model.network != "none":
        yield "model.glow.data_init is for a Glow alone, with model.network=none"


def _training_conflicts(config: ConfigDict) -> Iterator[str]:
    training = config.training
    if config.physics.aquifer:
        yield "physics.aquifer is for invert and generate: a run cannot be trained on it"
    for key in BUILT_IN:
        if is_record(config[key]):
            yield f"{key} must be your own code, not a saved run's record of it"
    if not (training.physics_weight or training.label_weight):
        yield "training.physics_weight and training.label_weight cannot both be 0"
    if training.optimiser == "lbfgs" and (training.clip or config.model.flow):
        yield "training.optimiser=lbfgs needs training.clip=0 and model.flow=False"
    if training.optimiser == "lbfgs" and config.time.times:
        yield "training.optimiser=lbfgs needs a true gradient, which the loss in time does not have"
    if training.samples == 0 and config.model.network == "none":
        yield "training.samples=0 trains a flow's mean network, but model.network=none has none"
    if training.optimiser == "lbfgs" and config.physics.energy == "mixed_variational":
        yield "training.optimiser=lbfgs only minimises, but mixed_variational is a saddle point"
