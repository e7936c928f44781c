"""The reference solver on one field or a stack."""

import numpy as np

from pcdl.arrays.stacks import take
from pcdl.equations.reference import solve_reference
from pcdl.physics import Darcy
from pcdl.problems.steady import Problem


def solve(k, grid, refinement=1, tolerance=None, **law):
    stack = np.reshape(k, (-1, *grid.shape))
    result = solve_reference(Problem(grid, Darcy(**law)), stack, refinement, tolerance)
    return take(result, 0 if np.ndim(k) == grid.ndim else ...)
