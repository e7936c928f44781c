"""Write and read a surrogate that was built from the core's parts, with no config.

Its config.json describes the problem and the model by the names in `KNOWN` and their attributes.
Anything else is the user's own code, which is recorded but never imported unasked.
"""

import functools
import warnings
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from pcdl import equations, models, physics
from pcdl.app import folder as run_folder
from pcdl.app.config.functions import describe, restored
from pcdl.app.integrity import CONFIG, read_json, reporting_damage
from pcdl.app.model_files import check_shapes, read_model, write_model
from pcdl.equations.darcy.law import GeneralDarcy
from pcdl.equations.darcy.wells import Well
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.grid.boundary import Dirichlet, Flux, Robin
from pcdl.grid.grid import Grid
from pcdl.grid.schedule import Schedule
from pcdl.io.storage import write_json
from pcdl.models.features import capped_features
from pcdl.models.generative.glow import widen_only
from pcdl.problems.law import Law, no_energy
from pcdl.problems.steady import Problem
from pcdl.problems.system import System
from pcdl.problems.transient import Transient
from pcdl.surrogate.trained import Surrogate

# Saved folders hold these names, so none may change.
KNOWN: dict[str, Any] = {
    **{
        name: getattr(module, name)
        for module in (equations, models, physics)
        for name in module.__all__
    },
    **{x.__name__: x for x in (Grid, Dirichlet, Flux, Robin, Schedule, Well, GeneralDarcy)},
    **{x.__name__: x for x in (Problem, Transient, no_energy, capped_features, widen_only)},
    "Spline": models.bijectors.Spline,
    **{name: getattr(nn, name) for name in ("relu", "silu", "gelu", "tanh")},
    **{name: getattr(jnp, name) for name in ("float32", "bfloat16")},
}
NOT_SAVED = ("parent", "units", "unscaled", "weight", "original")
EQUATIONS = ("energy", "rate", "storage")  # a model can predict without these


def write(surrogate: Surrogate, options: Mapping[str, Any], path: Any) -> None:
    folder, problem, own = Path(path), surrogate.model.problem, dict[str, Any]()
    description = {
        "problem": _encoded(problem.original or problem, "problem", own, None),
        "dimensionless": bool(problem.original),
        "model": _encoded(surrogate.model, "model", own, problem),
        "options": dict(options),
        "own": {name: describe(code) for name, code in own.items()},
    }
    with run_folder.locked(folder):
        if run_folder.holds_run(folder) and not run_folder.is_saved_surrogate(folder):
            raise PcdlError(f"{folder} holds a training run: save into another folder")
        saved = {"format_version": run_folder.FORMAT_VERSION, run_folder.SURROGATE: description}
        write_json(folder / CONFIG, saved, indent=None)
        write_model(folder, surrogate)


def read(folder: Path, trust: bool, given: Mapping[str, Any], max_bytes: int) -> Surrogate:
    saved, given = read_model(folder, max_bytes), dict(given)
    description, prior = read_json(folder / CONFIG)[run_folder.SURROGATE], given.pop("prior")
    with reporting_damage(folder / CONFIG):
        records = description["own"]
        for name in (name for name, x in given.items() if x is not None and name not in records):
            raise PcdlError(f"this surrogate has no {name} function of its own to replace")
        own = {
            name: restored(name, record, given.get(name))
            for name, record in records.items()
            if trust or given.get(name) is not None
        }
        missing = {name: x["function"] for name, x in records.items() if name not in own}
        problem = _problem(description["problem"], own, missing)
        problem = problem.scaled(saved.scales) if description["dimensionless"] else problem
        model = _decoded(description["model"], own, problem)
        surrogate = Surrogate(model, saved.variables, prior=prior, **description["options"])
    check_shapes(surrogate, folder, bool(own))
    surrogate.calibration = saved.calibration
    return surrogate


def needs_rate(grid: Grid, built_in: bool) -> bool:
    """Return whether a steady model is built differently because its problem has a rate."""
    return built_in or not all(any(grid.conditions(name, Dirichlet)) for name in grid.boundaries)


def _problem(saved: Any, own: Mapping[str, Any], missing: Mapping[str, str]) -> System:
    """Build the problem, with no equations if any of them is missing."""

    def listed(names: Any) -> str:
        return " and ".join(f"{name} ({missing[name]})" for name in names)

    optional = {*EQUATIONS, "derived"}
    if "rate" in missing and saved["class"] == "Problem":
        energy = saved["fields"]["energy"]
        built_in = isinstance(KNOWN.get(energy.get("class", energy.get("name"))), Law | type)
        optional -= (
            {"rate"} if needs_rate(_decoded(saved["fields"]["grid"], {}), built_in) else set()
        )
    if needed := [name for name in missing if name not in optional]:
        raise PcdlError(
            f"this surrogate needs its own {listed(needed)}: pass that to load by name, or use "
            "trust=True (--trust)"
        )
    if missing:
        message = (
            f"this surrogate has its own {listed(missing)}, not imported: its standard deviation "
            "ignores the residual and any derived fields are absent. Pass that to load by name, or "
            "use trust=True (--trust)"
        )
        warnings.warn(message, PcdlWarning, stacklevel=4)
    parts = {name: x for name, x in saved["fields"].items() if name not in missing}
    if set(missing) & set(EQUATIONS):
        parts |= {"energy": None, "rate": None}
    return _decoded(saved | {"fields": parts}, own)


def _encoded(x: Any, role: str, own: dict[str, Any], problem: System | None) -> Any:
    """Describe `x` in JSON. Its `role` is the attribute that holds it, and names any own code."""

    def inner(value: Any, name: str = role) -> Any:
        return _encoded(value, name, own, problem)

    def named(value: Any) -> str:
        return next((name for name, known in KNOWN.items() if known is value), "")

    def recorded(code: Any) -> str:
        name = {"terms": "term"}.get(role, role)
        while own.setdefault(name, code) is not code:
            name += "_2"
        return name

    if x is None or isinstance(x, bool | int | float | str):
        return x
    if x is problem or (problem and isinstance(x, System)):
        return {"problem": True}
    if name := named(getattr(jnp, x.name) if isinstance(x, np.dtype) else x):
        return {"name": name}
    if isinstance(x, np.ndarray | np.generic | jax.Array):
        return {"array": x.tolist()}
    if isinstance(x, tuple | list):
        return [inner(item) for item in x]
    if isinstance(x, Mapping):
        return {"dict": [[key, inner(item)] for key, item in x.items()]}
    if isinstance(x, functools.partial) and named(x.func):
        return {
            "partial": inner([x.func, x.args]),
            "fields": {n: inner(v, n) for n, v in x.keywords.items()},
        }
    if is_dataclass(x) and (named(type(x)) or isinstance(x, nn.Module)):
        kind = {"class": named(type(x))} if named(type(x)) else {"own": recorded(type(x))}
        names = (field.name for field in fields(x) if field.name not in NOT_SAVED)
        return kind | {"fields": {name: inner(getattr(x, name), name) for name in names}}
    if not callable(x):
        raise PcdlError(f"cannot save {role}={x!r}: use numbers, arrays, functions or Flax modules")
    return {"own": recorded(x)}


def _decoded(x: Any, own: Mapping[str, Any], problem: System | None = None) -> Any:
    if isinstance(x, list):
        return tuple(_decoded(item, own, problem) for item in x)
    if not isinstance(x, dict):
        return x
    parts = {name: _decoded(item, own, problem) for name, item in x.get("fields", {}).items()}
    if "problem" in x:
        return problem
    if "array" in x:
        return np.array(x["array"])
    if "dict" in x:
        return dict(_decoded(x["dict"], own, problem))
    if "partial" in x:
        function, arguments = _decoded(x["partial"], own, problem)
        return functools.partial(function, *arguments, **parts)
    made = own[x["own"]] if "own" in x else KNOWN[x.get("class") or x["name"]]
    return made(**parts) if "fields" in x else made
