"""Record the user's functions in a saved config, and import them again on request."""

import functools
import hashlib
import importlib
import inspect
import json
import marshal
import runpy
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from pcdl.app.config.fingerprints import fingerprint
from pcdl.arrays.stacks import LONE_K, Inputs
from pcdl.errors import PcdlError, PcdlWarning, reporting_errors
from pcdl.grid.schedule import Schedule
from pcdl.priors import combine

# The keys that may hold a user's code, by the argument of `load` that gives it back.
FUNCTIONS = {
    "energy": "physics.energy",
    "derived": "physics.derived",
    "rate": "time.rate",
    "prepare": "time.prepare",
    "network": "model.network",
    "prior": "inputs.kind",
    "term": "physics.term",
    "storage": "time.storage",
    "model": "model.build",
    "objective": "training.objective",
}


@dataclass(frozen=True, eq=False)
class InputArrays:
    """Holds a user's input arrays in place of a prior. A run records only their digest."""

    inputs: Inputs

    @classmethod
    def is_record(cls, value: Any) -> bool:
        return isinstance(value, cls) or (is_record(value) and value["function"] == ":array")

    def record(self) -> dict[str, str]:
        digest = hashlib.sha256()
        for name, array in sorted(self.inputs.items()):
            digest.update(f"{name.removeprefix(LONE_K)}{array.shape}".encode())
            digest.update(np.ascontiguousarray(array).data)
        return {"function": ":array", "digest": digest.hexdigest()[:16]}


def is_record(value: Any) -> bool:
    """Return whether `value` stands for a function that a saved run has not imported."""
    return isinstance(value, dict) and isinstance(value.get("function"), str)


def with_functions(config: ConfigDict, trust: bool, given: Mapping[str, Any]) -> ConfigDict:
    """Replace a saved config's function records with those `given`, or import them if `trust`."""
    for name, function in given.items():
        section, key = key_of(name, config).split(".")
        saved = config[section][key]
        function = combine(function) if isinstance(function, Mapping) else function
        if function is not None and not is_record(saved):
            raise PcdlError(f"this run has no {name} function of its own to replace")
        # A prior is seldom needed, so one that cannot be imported is no fault yet.
        wanted = is_record(saved) and not (name == "prior" and saved["function"].startswith(":"))
        if function is not None or (trust and wanted):
            config[section][key] = restored(name, saved, function)
    return config


def key_of(name: str, config: ConfigDict) -> str:
    """Return the key that holds the function that `load` takes under this name."""
    if name not in FUNCTIONS:
        raise PcdlError(f"a run's own code is any of {', '.join(FUNCTIONS)}, not {name}")
    return "physics.rate" if name == "rate" and config.physics.rate else FUNCTIONS[name]


def restored(name: str, saved: Mapping[str, str], given: Any) -> Any:
    """Return the function that was given, or else import it. Warn if it is not what was saved."""
    function = import_function(saved["function"]) if given is None else given
    if saved.get("fingerprint") not in (None, fingerprint(function)):
        message = f"this {name}, or a value that it uses, has changed since the run began"
        warnings.warn(message, PcdlWarning, stacklevel=4)
    return function


def import_file(path: Path) -> SimpleNamespace:
    with reporting_errors(str(path)):
        return SimpleNamespace(**runpy.run_path(str(path.resolve())))


def import_function(reference: str) -> Callable[..., Any]:
    """Import the function named by "file.py:name" or "package.module:name"."""
    origin, _, name = reference.rpartition(":")
    if not origin or origin == "__main__":
        raise PcdlError(
            f"the function {name} was not defined in an importable file: pass the function itself, "
            "as in pcdl.load(folder, energy=..., network=...)"
        )
    if origin.endswith(".py"):
        module: Any = import_file(Path(origin))
    else:
        with reporting_errors(f"importing {origin}"):
            module = importlib.import_module(origin)
    if not callable(getattr(module, name, None)):
        raise PcdlError(f"{origin} has no function {name} at its top level")
    return getattr(module, name)


def as_json(config: ConfigDict) -> dict[str, Any]:
    """Return the settings that a run saves. Those of `invert` are no part of a run."""

    def plain(value: Any) -> Any:
        if isinstance(value, Schedule):
            return vars(value)
        return (value * 1).tolist() if isinstance(value, np.ndarray) else describe(value)

    settings = {name: part for name, part in config.to_dict().items() if name != "inference"}
    return json.loads(json.dumps(settings, default=plain))


def describe(function: Any) -> dict[str, str]:
    """Return the record of a function, class or callable object that a run saves."""
    if isinstance(function, InputArrays):
        return function.record()
    return _path_and_digest(function) | {"fingerprint": fingerprint(function)}


def _path_and_digest(function: Any) -> dict[str, str]:
    """Return the import path, and a digest of the function's own lines.

    Runs of formats 1 and 2 have no fingerprint and are compared by this digest: never change it.
    """
    bound = ""
    if isinstance(function, functools.partial):
        bound, function = repr((function.args, function.keywords)), function.func
    function = inspect.unwrap(function)
    members = [function]
    if inspect.isclass(function):  # its methods and its fields' defaults
        members = [x for n, x in vars(function).items() if n == "__call__" or n[:2] != "__"]
    own = [f for f in map(inspect.unwrap, members) if inspect.isfunction(f)]
    own = [
        f for f in own if f is function or f.__code__.co_qualname.startswith(function.__qualname__)
    ]
    if not own:
        name = getattr(function, "__qualname__", type(function).__name__)
        return {"function": f":{name}", "digest": _digest(bound.encode())}
    file = own[0].__globals__.get("__file__")
    # Importing a script would run it again, and would lose a partial function's arguments.
    importable = file and function.__module__ != "__main__" and not bound
    origin = function.__module__ if own[0].__globals__.get("__package__") else file
    defaults = [value for value in members if isinstance(value, int | float | tuple)]
    return {
        "function": f"{origin if importable else ''}:{function.__qualname__}",
        "digest": _digest(
            b"".join(map(_code, own)) + (bound + "".join(map(repr, defaults))).encode()
        ),
    }


def _code(function: Any) -> bytes:
    try:
        return inspect.getsource(function).encode()
    except OSError:
        return marshal.dumps((function.__code__.co_code, function.__code__.co_names))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
