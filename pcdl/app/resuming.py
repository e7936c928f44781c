"""Decide whether a config asks for the run that a folder holds.

What the user set must match the run. What a shipped config supplied may have been retuned since
the run began, and then the run keeps its own value.
"""

from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from pcdl.app import folder as run_folder
from pcdl.app.config import earlier
from pcdl.app.config.configs import flatten, updated
from pcdl.app.config.functions import as_json
from pcdl.app.config.keys import KEYS
from pcdl.app.config.resolve import resolve
from pcdl.app.experiment import Experiment
from pcdl.app.processes import say
from pcdl.errors import PcdlError
from pcdl.surrogate.saving.fingerprints import matches, probes_agree
from pcdl.surrogate.saving.integrity import MAY_DIFFER, stored_config
from pcdl.surrogate.saving.model_files import parse_scales
from pcdl.surrogate.saving.own_code import is_record

CHANGED = "the code, or a value it uses, differs"


def as_begun(folder: Path, config: ConfigDict, shipped: str, own: set[str]) -> ConfigDict:
    """Return the config with the run's values of any keys that an upgrade changed, or refuse it.

    Args:
        folder: The run's folder.
        config: The resolved config.
        shipped: The name of the shipped config that it was made from.
        own: The keys that the user set.
    """
    begun, record = run_folder.read_config(folder), run_folder.read_record(folder) or {}
    config = earlier.continued(config, begun, stored_config(folder)["format_version"])
    old, new = flatten(as_json(begun)), flatten(as_json(config))
    faults = {key: _difference(old[key], new[key], config[key]) for key in new}
    faults = {key: fault for key, fault in faults.items() if fault and key not in MAY_DIFFER}
    own = own.union(record["own_keys"] if record.get("shipped_config") == shipped else KEYS)
    # If the key held the run's own function, that is gone, so the run cannot keep it.
    refused = {key: x for key, x in faults.items() if key in own or is_record(old[key])}
    if faults and not refused:
        kept = (f"{key}={str(old[key])[:40]} (now {str(new[key])[:40]})" for key in faults)
        say(f"the shipped config has changed, and the run keeps its own {', '.join(kept)}")
        config = resolve(updated(config, {key: begun[key] for key in faults}))
    if record.get("probe") and not refused:
        probe = Experiment(config).probe(parse_scales(record["scales"]))
        if not probes_agree(record["probe"], probe):
            refused = {"the equations": CHANGED}
    if refused:
        raise PcdlError(
            f"{folder} holds a run with another config:\n"
            + "".join(f"  {key}: {fault}\n" for key, fault in refused.items())
            + "Choose a new --workdir, or replace that run with --overwrite. With no --config, "
            f"pcdl --workdir={folder} resumes it as it began"
        )
    return config


def _difference(old: Any, new: Any, value: Any) -> str:
    """Say how a stored setting differs from `value`, whose JSON is `new`, or return ""."""
    if is_record(old) and callable(value):
        return "" if matches(old, value) else CHANGED
    if _same(old, new):
        return ""
    if is_record(old) and is_record(new):
        return "the arrays' values differ"
    return f"{str(old)[:120]} there, {str(new)[:120]} here"


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, dict) and isinstance(new, dict):  # fields may not change their order
        return list(old) == list(new) and all(map(_same, old.values(), new.values()))
    return old == new
