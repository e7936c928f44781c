"""Import a stored model's own code on request, and refuse it if it is missing or has changed."""

import importlib
import runpy
import warnings
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from pcdl.errors import PcdlError, PcdlWarning, UntrustedResultWarning, reporting_errors
from pcdl.grid.boundary import Dirichlet
from pcdl.grid.grid import Grid
from pcdl.surrogate.saving.fingerprints import CodeRecord, Probe, matches, probe, probes_agree
from pcdl.surrogate.saving.names import KNOWN

EQUATIONS = ("energy", "rate", "storage")  # a model can predict without these


def is_record(value: Any) -> bool:
    """Return whether `value` stands for code that has not been imported."""
    return isinstance(value, dict) and isinstance(value.get("function"), str)


def restore(
    records: Mapping[str, CodeRecord], given: Mapping[str, Any], trusted: Collection[str]
) -> dict[str, Any]:
    """Return the recorded code that is `given`, and import any other of the `trusted` names."""
    own = {name: code for name, code in given.items() if code is not None}
    for name in own.keys() - records.keys():
        raise PcdlError(f"this model has no {name} function of its own to replace")
    imported = [name for name in records if name in trusted and name not in own]
    return own | {name: import_function(records[name]["function"]) for name in imported}


def report_missing(missing: Mapping[str, CodeRecord], optional: Collection[str]) -> None:
    """Refuse to go on without a model's own code, or warn if all that is missing is optional."""
    needed = [name for name in missing if name not in optional]
    listed = " and ".join(f"{name} ({missing[name]['function']})" for name in needed or missing)
    advice = "Pass that by name or, if you trust it, import it with trust=True (--trust)"
    if needed:
        raise PcdlError(f"this model needs its own {listed}. {advice}")
    if missing:
        message = (
            f"this model has its own {listed}, not imported: its standard deviation ignores the "
            f"residual and any derived fields are absent. {advice}"
        )
        warnings.warn(message, PcdlWarning, stacklevel=4)


def needs_rate(grid: Grid, built_in: bool) -> bool:
    """Return whether a steady model is built differently because its problem has a rate."""
    return built_in or not all(any(grid.conditions(name, Dirichlet)) for name in grid.boundaries)


def check_unchanged(
    trained: Any,
    records: Mapping[str, CodeRecord],
    own: Mapping[str, Any],
    stored: Probe,
    simplify: bool,
) -> None:
    """Refuse a loaded model whose own code has changed, or take its calibration and scores."""
    changed = [name for name, code in own.items() if not matches(records[name], code)]
    if "prior" in changed:  # it is used only to draw inputs
        changed.remove("prior")
        warnings.warn("the prior has changed since the run began", PcdlWarning, stacklevel=4)
    if not changed and stored and not probes_agree(stored, probe(trained.model.problem)):
        changed = ["equation"]
    if not changed:
        return
    found = (
        f"this model's {' and '.join(changed)}, or a value used there, has changed since it was "
        "trained, and it predicts for the old one"
    )
    if not simplify:
        raise PcdlError(
            f"{found}: restore the code, or finetune or train again. To open it without its "
            "calibration, give --simplify (in Python, simplify=True)"
        )
    trained.calibration = trained.metrics = None
    message = f"{found}. Its calibration is dropped, so it gives no intervals"
    warnings.warn(message, UntrustedResultWarning, stacklevel=4)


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
    module: Any
    if origin.endswith(".py"):
        module = import_file(Path(origin))
    elif origin.startswith("pcdl.") and name in KNOWN:  # its module may have moved since
        return KNOWN[name]
    else:
        with reporting_errors(f"importing {origin}"):
            module = importlib.import_module(origin)
    if not callable(getattr(module, name, None)):
        raise PcdlError(f"{origin} has no function {name} at its top level")
    return getattr(module, name)
