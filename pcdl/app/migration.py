"""Open runs of earlier formats, which are today's models with other scales. No weight changes.

Models of version 1 worked in the user's lengths and pressures. Those of version 2 gave all unknowns
one size.
"""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from pcdl.app.experiment import Experiment
from pcdl.arrays.stacks import Inputs, masked
from pcdl.grid.boundary import Dirichlet
from pcdl.problems.rescaling import offsets, scale_exponent
from pcdl.problems.scaling import Scales
from pcdl.problems.system import System
from pcdl.surrogate.saving.model_files import parse_scales

VALIDATION_FRACTION = 1 / 16  # of a file; a resumed run must hold out what it did
STORES_SCALES = 4  # the first format whose run.json holds the scales that the run began with
SIZES = ("coefficient", "amplitude", "stiffness")  # all that version 1 saved


def upgrade(saved: dict[str, Any], experiment: Experiment) -> dict[str, Any]:
    """Convert the contents of a version 1 model.json."""
    problem, calibration = experiment.problem, saved["calibration"]
    scales = _completed(parse_scales(saved["scales"]), problem, experiment.config.physics.rescale)
    if calibration:
        unit = scales.energy(problem.grid.ndim) ** 0.5
        calibration["ranges"]["residual"] = [x / unit for x in calibration["ranges"]["residual"]]
        # A deterministic model's variance has a fixed shape, so its one weight held the units.
        if not experiment.config.model.flow:
            units = problem.scaled(scales).units
            for name, spread in calibration["spreads"]["temperature"].items():
                spread["weights"]["model"] /= units.unit(name).size ** 2
    return {"scales": asdict(scales), "calibration": calibration}


def scales_begun(problem: System, examples: Inputs, rescale: bool, version: int) -> Scales:
    """Measure again the scales that an unfinished run of an earlier format began with."""
    examples = masked(examples, problem.grid.active, 1)
    if version == 3:
        return problem.measure(examples, rescale)
    if version == 2:
        return replace(problem.measure(examples, rescale), sizes={}, weights={})
    measured = problem.measure(examples, _completed(Scales(), problem, rescale).relative)
    sizes = () if problem.traits.penalised else (getattr(measured, name) for name in SIZES)
    return _completed(Scales(*(float(f"{size:.3g}") for size in sizes)), problem, rescale)  # type: ignore[arg-type]


def _completed(scales: Scales, problem: System, rescale: bool) -> Scales:
    grid, exponent = problem.grid, scale_exponent(problem)
    # It knew the symmetry of inflows alone only where the fixed pressures were zero.
    missed = exponent == -1 and any(np.any(x) for _, x in grid.conditions("pressure", Dirichlet))
    scales = replace(scales, relative=rescale and exponent is not None and not missed)
    if problem.traits.penalised:
        return scales
    return replace(scales, length=(grid.width * grid.height) ** 0.5, offsets=offsets(problem, {}))
