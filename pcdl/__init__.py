"""Label-free surrogates of PDEs with random coefficients.

The public interface is `__all__` and the module `pcdl.recipes`. These names are imported on first
use, so that `pcdl --help` need not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pcdl.data.files import read
    from pcdl.errors import PcdlError, PcdlWarning
    from pcdl.experiment import finetune, load, train
    from pcdl.physics.grid import Grid
    from pcdl.report.plot import plot
    from pcdl.settings.configs import get_config
    from pcdl.simulation import simulate
    from pcdl.surrogate import Surrogate

__all__ = [
    "Grid",
    "PcdlError",
    "PcdlWarning",
    "Surrogate",
    "finetune",
    "get_config",
    "load",
    "plot",
    "read",
    "simulate",
    "train",
]

_HOMES = {
    "Grid": "physics.grid",
    "PcdlError": "errors",
    "PcdlWarning": "errors",
    "Surrogate": "surrogate",
    "finetune": "experiment",
    "get_config": "settings.configs",
    "load": "experiment",
    "plot": "report.plot",
    "read": "data.files",
    "simulate": "simulation",
    "train": "experiment",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pcdl' has no attribute {name!r}")
    return getattr(importlib.import_module(f"pcdl.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
