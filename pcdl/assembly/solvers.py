"""From a resolved config to its reference solver."""

from ml_collections import ConfigDict

from pcdl.assembly.problems import darcy_law, is_darcy, make_grid, make_problem
from pcdl.reference.darcy import solve_many
from pcdl.reference.minimise import Solver, make_minimiser


def make_solver(config: ConfigDict) -> Solver:
    """The classical solver for Darcy flow; for any other energy, a minimiser of it."""
    if not is_darcy(config):
        return make_minimiser(make_problem(config))
    grid, refinement = make_grid(config), config.reference.refinement
    return lambda k: solve_many(k, grid, refinement=refinement, **darcy_law(config)).fields
