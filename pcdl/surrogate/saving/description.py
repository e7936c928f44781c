"""Describe a surrogate that was built from the core's parts, and build its model again.

Its config.json describes the problem and the model by the names in `KNOWN` and their attributes.
Anything else is the user's own code, which is recorded but never imported unasked.
"""

import functools
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from pcdl.errors import PcdlError
from pcdl.io.storage import write_json
from pcdl.models.model import Model
from pcdl.problems.scaling import Scales
from pcdl.problems.system import System
from pcdl.problems.terms import Term
from pcdl.surrogate.saving import fingerprints, integrity, own_code
from pcdl.surrogate.saving.integrity import CONFIG, MODEL, SURROGATE, WEIGHTS
from pcdl.surrogate.saving.model_files import write_model
from pcdl.surrogate.saving.names import KNOWN, name_of

NOT_SAVED = ("parent", "units", "weight", "original")


def write(surrogate: Any, path: Any) -> None:
    """Write a `Surrogate` to a folder, in place of any that was saved there."""
    folder, problem = Path(path), surrogate.model.problem
    own: dict[str, Any] = {}
    description = {"problem": _encoded(problem.original or problem, "problem", own, None)}
    probe = fingerprints.probe(problem) if own else {}
    description |= {
        "dimensionless": bool(problem.original),
        "model": _encoded(surrogate.model, "model", own, problem),
        "options": dict(surrogate.options),
        "own": {name: fingerprints.record_of(code) for name, code in own.items()},
    }
    with integrity.locked(folder):
        in_use = integrity.is_in_use(folder, (MODEL, WEIGHTS))
        if in_use and not integrity.is_saved_surrogate(folder):
            raise PcdlError(f"{folder} holds a training run: save into another folder")
        saved = {"format_version": integrity.FORMAT_VERSION, SURROGATE: description}
        write_json(folder / CONFIG, saved, indent=None)
        write_model(folder, surrogate, probe)


def build_model(description: Mapping[str, Any], own: Mapping[str, Any], scales: Scales) -> Model:
    """Build the described model. Its problem has no equations if any of them is not in `own`."""
    missing = {name: record for name, record in description["own"].items() if name not in own}
    saved, optional = description["problem"], {*own_code.EQUATIONS, "derived"}
    if "rate" in missing and saved["class"] == "Problem":
        energy = saved["fields"]["energy"]
        built_in = "class" in energy or isinstance(KNOWN.get(energy.get("name")), Term)
        if own_code.needs_rate(_decoded(saved["fields"]["grid"], {}), built_in):
            optional.remove("rate")
    own_code.report_missing(missing, optional)
    parts = {name: x for name, x in saved["fields"].items() if name not in missing}
    if missing.keys() & own_code.EQUATIONS:
        parts |= {"energy": None, "rate": None}
    problem = _decoded(saved | {"fields": parts}, own)
    if description["dimensionless"]:
        problem = problem.scaled(scales)
    return _decoded(description["model"], own, problem)


def _encoded(x: Any, role: str, own: dict[str, Any], problem: System | None) -> Any:
    """Describe `x` in JSON. Its `role` is the attribute that holds it, and names any own code."""

    def inner(value: Any, name: str = role) -> Any:
        return _encoded(value, name, own, problem)

    def recorded(code: Any) -> str:
        name = {"added": "term"}.get(role, role)
        while own.setdefault(name, code) is not code:
            name += "_2"
        return name

    if x is None or isinstance(x, bool | int | float | str):
        return x
    if x is problem or (problem and isinstance(x, System)):
        return {"problem": True}
    name = name_of(getattr(jnp, x.name) if isinstance(x, np.dtype) else x)
    if name:
        return {"name": name}
    if isinstance(x, np.ndarray | np.generic | jax.Array):
        return {"array": x.tolist()}
    if isinstance(x, tuple | list):
        return [inner(item) for item in x]
    if isinstance(x, Mapping):
        return {"dict": [[key, inner(item)] for key, item in x.items()]}
    if isinstance(x, functools.partial) and name_of(x.func):
        return {
            "partial": inner([x.func, x.args]),
            "fields": {n: inner(v, n) for n, v in x.keywords.items()},
        }
    if is_dataclass(x) and (name_of(type(x)) or isinstance(x, nn.Module)):
        kind = {"class": name_of(type(x))} if name_of(type(x)) else {"own": recorded(type(x))}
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
    if x.get("class") == "Grid":  # earlier releases took the extent of an axis that it lacks
        lacking = {"depth": parts.get("layers") is None, "height": parts["rows"] is None}
        parts = {name: value for name, value in parts.items() if not lacking.get(name)}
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
