"""The posterior of K given readings of one field, with a surrogate to steer the solver's chains."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from pcdl.arrays.stacks import wrap
from pcdl.errors import PcdlError
from pcdl.grid.interpolation import Interpolation
from pcdl.inference.likelihood import Gaussian
from pcdl.inference.pipeline import sample_posterior
from pcdl.inference.posterior import inverted
from pcdl.inference.problem import InverseProblem
from pcdl.problems.system import System
from pcdl.solvers.solve import solve


def invert(
    problem: System,
    predict: Callable[[Any], Any],
    prior: Callable[[], Any],
    points: Any,
    readings: Any,
    noise: Any,
    key: Any,
    samples: int,
    solver: bool,
) -> dict[str, np.ndarray]:
    if problem.traits.coefficient(problem.input_shapes) is None:
        raise PcdlError("invert gives log K, and no input is known to be K: use pcdl.infer")
    if problem.time_shape:
        raise PcdlError("invert reads a steady field, and this problem is transient")
    if problem.energy is None:
        raise PcdlError("invert needs the run's own energy, to solve: load it with trust=True")
    where = Interpolation.of(problem.physical_grid, points)
    name = problem.space.names[0]
    solved = InverseProblem(
        prior(), lambda k: where(solve(problem.reference, k)[name]), Gaussian.of(readings, noise)
    )
    steered = dataclasses.replace(solved, approximate=lambda k: where(predict(k)[name]))
    with solved.precision():
        smooth = not solved.model.why_no_gradient()
    inverse = steered if smooth and not solver else solved
    posterior = sample_posterior(inverse, "hmc" if smooth else "ensemble", samples, key)
    log_k = np.log(problem.traits.coefficient(wrap(posterior.samples)))
    return inverted(log_k, posterior.simulated) | {"exact": np.array(posterior.exact)}
