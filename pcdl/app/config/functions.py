"""Say which keys of a config may hold a user's own code, and turn a config into JSON."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from pcdl.app.config.configs import assign
from pcdl.arrays.stacks import LONE_K, Inputs
from pcdl.errors import PcdlError
from pcdl.grid.schedule import Schedule
from pcdl.priors import combine
from pcdl.surrogate.saving.fingerprints import CodeRecord, record_of
from pcdl.surrogate.saving.own_code import is_record, restore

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


def key_of(name: str, config: ConfigDict) -> str:
    """Return the key that holds the function that `load` takes under this name."""
    return "physics.rate" if name == "rate" and config.physics.rate else FUNCTIONS[name]


def code_records(config: ConfigDict) -> dict[str, CodeRecord]:
    """Return the records of a stored config's own code that has not been imported, by name."""
    values = {name: config[key_of(name, config)] for name in FUNCTIONS}
    return {name: value for name, value in values.items() if is_record(value)}


def with_functions(config: ConfigDict, trust: bool, given: Mapping[str, Any]) -> ConfigDict:
    """Replace a stored config's records with the code `given`. `trust` imports any that is None."""
    for name in given.keys() - FUNCTIONS.keys():
        raise PcdlError(f"a run's own code is any of {', '.join(FUNCTIONS)}, not {name}")
    records, trusted = code_records(config), set(given if trust else ())
    if "prior" in records and records["prior"]["function"].startswith(":"):
        trusted.discard("prior")  # it cannot be imported, and is seldom needed
    for name, code in restore(records, given, trusted).items():
        assign(config, key_of(name, config), combine(code) if isinstance(code, Mapping) else code)
    return config


def as_json(config: ConfigDict) -> dict[str, Any]:
    """Return the settings that a run saves. Those of `invert` are no part of a run."""

    def plain(value: Any) -> Any:
        if isinstance(value, Schedule):
            return vars(value)
        if isinstance(value, InputArrays):
            return value.record()
        if isinstance(value, np.ndarray | np.generic):
            return np.multiply(value, 1).tolist()  # a mask becomes 0 and 1
        return record_of(value)

    settings = {name: part for name, part in config.to_dict().items() if name != "inference"}
    return json.loads(json.dumps(settings, default=plain))
