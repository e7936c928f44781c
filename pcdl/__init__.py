"""Label-free surrogates of PDEs with random coefficients.

The public interface is `__all__`, and that of each module in it. These names are imported on first
use, so that `pcdl --help` need not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pcdl import equations, models, physics, priors, recipes, training
    from pcdl.app.config.configs import get_config
    from pcdl.app.gauged import read_observations
    from pcdl.app.infer import infer
    from pcdl.app.results import write
    from pcdl.app.runs import finetune, load, train
    from pcdl.app.simulation import simulate
    from pcdl.equations.aquifers.aquifer import Aquifer
    from pcdl.equations.aquifers.gauges import observe_named
    from pcdl.equations.aquifers.periods import StressPeriod
    from pcdl.equations.aquifers.unknowns import aquifer_prior
    from pcdl.errors import PcdlError, PcdlWarning
    from pcdl.estimation.mean import estimate
    from pcdl.estimation.rare_events import probability
    from pcdl.estimation.result import Estimate
    from pcdl.grid.grid import Grid
    from pcdl.grid.schedule import Schedule
    from pcdl.inference.learned.model import InverseModel
    from pcdl.inference.observations import observe, observe_wells
    from pcdl.inference.posterior import Posterior
    from pcdl.io.files import read, read_record
    from pcdl.io.modflow.reader import read_modflow
    from pcdl.io.modflow.writer import write_modflow
    from pcdl.io.simulator.simulator import ModflowSimulator
    from pcdl.problems.steady import Problem
    from pcdl.problems.transient import Transient
    from pcdl.report.plot import plot
    from pcdl.solvers.solve import Solution, solve
    from pcdl.surrogate.trained import Surrogate

__all__ = [
    "Aquifer",
    "Estimate",
    "Grid",
    "InverseModel",
    "ModflowSimulator",
    "PcdlError",
    "PcdlWarning",
    "Posterior",
    "Problem",
    "Schedule",
    "Solution",
    "StressPeriod",
    "Surrogate",
    "Transient",
    "aquifer_prior",
    "equations",
    "estimate",
    "finetune",
    "get_config",
    "infer",
    "load",
    "models",
    "observe",
    "observe_named",
    "observe_wells",
    "physics",
    "plot",
    "priors",
    "probability",
    "read",
    "read_modflow",
    "read_observations",
    "read_record",
    "recipes",
    "simulate",
    "solve",
    "train",
    "training",
    "write",
    "write_modflow",
]

_HOMES = {
    "Aquifer": "equations.aquifers.aquifer",
    "StressPeriod": "equations.aquifers.periods",
    "observe_named": "equations.aquifers.gauges",
    "read_observations": "app.gauged",
    "aquifer_prior": "equations.aquifers.unknowns",
    "read_modflow": "io.modflow.reader",
    "write_modflow": "io.modflow.writer",
    "ModflowSimulator": "io.simulator.simulator",
    "Grid": "grid.grid",
    "InverseModel": "inference.learned.model",
    "PcdlError": "errors",
    "PcdlWarning": "errors",
    "Posterior": "inference.posterior",
    "Problem": "problems.steady",
    "Schedule": "grid.schedule",
    "Surrogate": "surrogate.trained",
    "Transient": "problems.transient",
    "Estimate": "estimation.result",
    "estimate": "estimation.mean",
    "probability": "estimation.rare_events",
    "get_config": "app.config.configs",
    "infer": "app.infer",
    "plot": "report.plot",
    "read": "io.files",
    "read_record": "io.files",
    "write": "app.results",
    **dict.fromkeys(("observe", "observe_wells"), "inference.observations"),
    **dict.fromkeys(("Solution", "solve"), "solvers.solve"),
    **dict.fromkeys(("finetune", "load", "train"), "app.runs"),
    "simulate": "app.simulation",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'pcdl' has no attribute {name!r}")
    module = importlib.import_module(f"pcdl.{_HOMES.get(name, name)}")
    return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return __all__
