"""Check a config before any work is done, make it self-contained, and build its problem.

A resolved config holds only JSON values, arrays and the user's functions: files and functions of
position become numbers, so that a run folder needs nothing else.
"""

import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import fields
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from pcdl import equations, priors
from pcdl import physics as laws
from pcdl.app.config import conflicts
from pcdl.app.config.configs import assign, is_for_unit_square, updated
from pcdl.app.config.keys import BUILT_IN, CHECKED_ELSEWHERE, KEYS, ONE_OR_SEVERAL, PATH
from pcdl.app.config.limits import check_problem_size
from pcdl.arrays.stacks import each
from pcdl.equations.aquifers.aquifer import Aquifer
from pcdl.equations.darcy.energy import Darcy
from pcdl.errors import PcdlError, PcdlWarning, reporting_errors
from pcdl.grid.boundary import Dirichlet, Flux, at_positions
from pcdl.grid.grid import Grid
from pcdl.grid.schedule import Schedule, parse_value
from pcdl.io.files import read_array, read_mask
from pcdl.io.formats.options import ReadOptions
from pcdl.io.modflow.reader import read_modflow
from pcdl.priors.arguments import longest_side, mean_field, numbers
from pcdl.problems.steady import Problem
from pcdl.problems.system import System
from pcdl.problems.terms import no_energy
from pcdl.problems.transient import Transient
from pcdl.surrogate.saving.own_code import import_function, is_record


def resolve(config: ConfigDict | Mapping[str, Any]) -> ConfigDict:
    """Return a checked copy of `config`.

    What only matters to training is left to `conflicts.check_training`.
    """
    config = updated(config, {})
    for key, (default, rule) in KEYS.items():
        value = config[key]
        if rule in ONE_OR_SEVERAL or key == "time.steps" or isinstance(value, np.generic):
            with suppress(ValueError):  # a ragged list, which the rule refuses
                value = np.asarray(value).tolist()
        if not rule.accepts(value):
            raise PcdlError(f"{key} must be {rule.expected}, not {value!r}")
        if isinstance(default, tuple) and rule is not CHECKED_ELSEWHERE:
            value = tuple(np.array(value).tolist())
        assign(config, key, os.fspath(value) if rule is PATH else value)
    if config.physics.aquifer is not None:
        _take_aquifer(config)
    check_problem_size(config)
    with naming("config.inputs.read"):
        config.inputs.read.update(vars(ReadOptions(**config.inputs.read)))
    if isinstance(config.inputs.kind, Mapping) and not is_record(config.inputs.kind):
        config.inputs.kind = priors.combine(config.inputs.kind)
    _unpack_darcy(config.physics)
    for key, names in BUILT_IN.items():
        assign(config, key, _function(key, config[key], names))
    grid = _resolve_grid(config.grid, config.physics)
    _resolve_darcy(config.physics, grid)
    conflicts.check_problem(config, grid)
    _resolve_time(config, grid)
    if is_for_unit_square(config, "inputs.length_scale"):
        config.inputs.length_scale *= longest_side(grid)
    _resolve_inputs(config.inputs, grid)
    return config


@contextmanager
def naming(keys: str) -> Iterator[None]:
    """Say which keys an error of the core is about, since it knows only its own arguments."""
    try:
        yield
    except PcdlError as error:
        raise PcdlError(f"in {keys}: {error}") from None


def make_problem(config: ConfigDict, grid: Grid) -> System:
    """Build the problem that the `physics` and `time` keys of a resolved config describe."""
    physics, time = config.physics, config.time
    if physics.aquifer:
        return physics.aquifer.problem
    energy, derived = _make_energy(physics, refinement(config)), _made(physics.derived)
    if physics.derived == "darcy_flux":
        derived = laws.Darcy(_source(physics), physics.alphas).outputs
    if physics.derived == "stresses":
        derived = laws.Stresses(energy)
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
    if "source" in settings:
        settings["source"] = _source(physics)
    return law(**settings)


def _source(physics: ConfigDict) -> Any:
    return physics.source if isinstance(physics.source, Schedule) else np.array(physics.source)


def _unpack_darcy(physics: ConfigDict) -> None:
    """Put `Darcy(...) + term` into its keys, so that a saved run keeps its wells."""
    law = physics.energy
    if not (isinstance(law, Darcy) and law.added):
        return
    if len(law.added) > 1 or physics.term or physics.wells or np.any(physics.source):
        raise PcdlError(
            "physics.energy=Darcy(...) + term takes one term, and leaves physics.term, "
            "physics.wells and physics.source unset"
        )
    own = {
        name: getattr(law, name)
        for name in ("source", "alphas", "anisotropy", "wells", "multipliers")
    }
    physics.update(own, energy="darcy", term=law.added[0])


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


def _resolve_grid(sizes: ConfigDict, physics: ConfigDict) -> Grid:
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
    with naming("config.grid or config.physics.boundary"):
        grid = Grid(**sizes, boundaries=physics.boundary)
    sizes.active = grid.active
    physics.boundary = {name: each(plain, sides) for name, sides in grid.boundaries.items()}
    return grid


def _resolve_darcy(physics: ConfigDict, grid: Grid) -> None:
    if isinstance(physics.source, str | os.PathLike):
        physics.source = read_array(os.fspath(physics.source), grid=grid)[0]
    places = [grid.coordinate(axis) for axis in grid.axes]
    physics.source = _listed(
        parse_value(physics.source, lambda x: at_positions("physics.source", x, places))
    )
    with naming("config.physics"):
        law = laws.Darcy(
            alphas=physics.alphas,
            anisotropy=physics.anisotropy,
            wells=physics.wells or {},
            multipliers=physics.multipliers,
        )
        wells = {str(name): vars(well.in_cell(name, grid)) for name, well in law.wells.items()}
    physics.anisotropy, physics.multipliers = law.anisotropy, law.multipliers
    physics.wells = {
        name: {key: x for key, x in well.items() if x is not None} for name, well in wells.items()
    }


def _listed(value: Any) -> Any:
    return value if isinstance(value, Schedule) else np.asarray(value).tolist()


def _resolve_time(config: ConfigDict, grid: Grid) -> None:
    """Build the problem, which checks it, and keep the time settings as it has parsed them."""
    time = config.time
    quiet = warnings.catch_warnings(action="ignore", category=PcdlWarning)  # `Experiment` will warn
    with quiet, naming("config.physics or config.time"):
        problem = make_problem(config, grid)
    if not (np.size(time.times) and isinstance(problem, Transient)):
        return
    time.times, time.initial = problem.times, problem.initial
    if not is_record(time.storage):
        time.storage = problem.storage
    by_field = time.storage.values() if isinstance(time.storage, Mapping) else ()
    if any(callable(x) and not isinstance(x, Schedule) for x in by_field):
        raise PcdlError("time.storage may be one function of the state that gives a dict of fields")


def _resolve_inputs(inputs: ConfigDict, grid: Grid) -> None:
    if isinstance(inputs.mean, str | os.PathLike):
        inputs.mean = read_array(os.fspath(inputs.mean), grid=grid)[0]
    elif callable(inputs.mean):
        with reporting_errors("inputs.mean"):
            inputs.mean = inputs.mean(*map(grid.coordinate, grid.axes))
    with naming("config.inputs"):
        inputs.mean = mean_field(grid, inputs.mean).tolist()
        for name in ("length_scale", "angle", "points", "values", "noise"):
            if name == "length_scale" and inputs[name] is None:
                continue
            value = numbers(name, inputs[name]).tolist()
            inputs[name] = tuple(value) if isinstance(value, list) else value
    conflicts.check_prior(inputs)


def _take_aquifer(config: ConfigDict) -> None:
    """Let a groundwater model, or its file, take the place of the config's grid and physics."""
    aquifer = config.physics.aquifer
    if isinstance(aquifer, str | os.PathLike):
        aquifer = read_modflow(os.fspath(aquifer))
    if not isinstance(aquifer, Aquifer):
        raise PcdlError(f"physics.aquifer must be an Aquifer or an mfsim.nam, not {aquifer!r}")
    own = {key: getattr(aquifer.grid, key[5:]) for key in KEYS if key.startswith("grid.")}
    own |= {"physics.aquifer": aquifer, "physics.boundary": {"head": {}}}
    for key, (default, _) in KEYS.items():
        ignored = key.startswith(("physics.", "time.")) and key not in own
        if ignored and not np.array_equal(config[key], default):
            raise PcdlError(f"physics.aquifer is the whole problem, so leave {key} unset")
    for key, value in own.items():
        assign(config, key, value)
    kind = config.inputs.kind
    is_log_normal = isinstance(kind, str) and kind.startswith(("gaussian", "kle"))
    if config.inference.unknowns is not None:
        for key in (x for x in KEYS if x.startswith("inputs.") and "read." not in x):
            if not np.array_equal(config[key], KEYS[key][0]):
                raise PcdlError(f"inference.unknowns is the whole prior, so leave {key} unset")
    elif is_log_normal and np.array_equal(config.inputs.mean, 0):
        config.inputs.mean = np.log(aquifer.k)
