"""Reference solutions: for Darcy flow, on a refined grid and with the total flows."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from pcdl.arrays.stacks import Inputs, Stacks, each, take, wrap
from pcdl.backend.batching import check_memory
from pcdl.equations.darcy.energy import Darcy
from pcdl.equations.darcy.totals import IMBALANCE, Totals
from pcdl.errors import PcdlWarning
from pcdl.grid.refinement import Refinement
from pcdl.problems.rescaling import shifted
from pcdl.problems.system import System
from pcdl.solvers.stacks import describe_contrast, solve_stack

MAX_IMBALANCE = 1e-3


def can_refine(problem: System) -> bool:
    """Return whether the problem is steady Darcy flow alone, with nothing tied to its cells."""
    darcy, grid = problem.energy, problem.grid
    if not isinstance(darcy, Darcy) or darcy.multipliers or problem.time_shape:
        return False
    return len(problem.terms) == 1 and not (grid.periodic or grid.has_robin)


def solve_reference(
    problem: System,
    inputs: Any,
    refinement: int = 1,
    tolerance: float | None = None,
    guess: Stacks | None = None,
) -> Stacks:
    """Solve a stack of inputs of any length, and return NumPy arrays in the user's units.

    Where the problem allows it, each interval or cell is split `refinement` times. A `guess` needs
    a refinement of 1.
    """
    problem, inputs = shifted(problem.reference), wrap(inputs)
    darcy, grid = problem.energy, problem.grid
    split = Refinement(grid, refinement if can_refine(problem) else 1)
    check_memory(math.prod(grid.shape) * split.factor**grid.ndim)
    if not isinstance(darcy, Darcy) or problem.derived or problem.time_shape:
        return solve_stack(problem, inputs, tolerance, guess)

    def refined(stack: Inputs) -> Inputs:
        return each(split.refine, stack)

    darcy = darcy.with_fields(split.refine)
    is_alone = not (problem.traits.own or grid.periodic or grid.has_robin)
    fine = replace(problem, grid=split.fine, energy=darcy, derived=Totals(darcy, split, is_alone))
    results = solve_stack(fine, inputs, tolerance, guess, problem.units, refined)
    imbalance = results.pop(IMBALANCE, 0)
    if tolerance is None and np.max(imbalance) > MAX_IMBALANCE:
        worst = int(np.argmax(imbalance))
        message = (
            f"the pressure of input {worst} has converged, but some of its fluxes are lost to "
            f"rounding: {describe_contrast(problem, take(inputs, worst))}"
        )
        warnings.warn(message, PcdlWarning, stacklevel=3)
    return results
