"""From a resolved config and trained weights to a surrogate."""

import functools
from typing import Any

from ml_collections import ConfigDict

from pcdl.assembly import problems
from pcdl.assembly.inputs import Inputs
from pcdl.assembly.models import make_model
from pcdl.physics import darcy
from pcdl.physics.problem import Problem
from pcdl.physics.scales import Scales
from pcdl.surrogate import Surrogate
from pcdl.uq.calibration import Calibration
from pcdl.uq.certificate import Certifier
from pcdl.uq.inference import Inference
from pcdl.uq.predictive import Predictive


def make_inference(config: ConfigDict, scales: Scales, variables: Any) -> Inference:
    problem = problems.make_problem(config)
    model = make_model(config, problem, scales)
    return Inference(Predictive(model, problem, config.uncertainty.samples), variables)


def make_surrogate(
    config: ConfigDict, inference: Inference, calibration: Calibration | None
) -> Surrogate:
    spread = config.uncertainty.spread if calibration else "raw"
    if spread == "residual" and inference.problem.function is None:
        spread = "temperature"
    prior = Inputs(config).distribution
    return Surrogate(inference, calibration, spread, _certifier(config), lambda: prior("test"))


def _certifier(config: ConfigDict) -> Certifier | None:
    if not problems.is_linear_darcy(config):
        return None
    source = problems.darcy_law(config)["source"]
    five_point = Problem(problems.make_grid(config), functools.partial(darcy.energy, source=source))
    return Certifier(five_point, source, with_permeability=problems.is_pressure_driven(config))
