"""Reference solutions of Darcy flow: on a refined grid, with total flows and a direct fallback."""

import math
from dataclasses import dataclass

import numpy as np
from jax import Array
from jaxtyping import Float

from pcdl.arrays.stacks import Inputs, each
from pcdl.backend.batching import check_memory
from pcdl.equations.darcy.energy import TwoPointFlux
from pcdl.equations.darcy.flows import flows
from pcdl.grid.grid import Grid
from pcdl.grid.refinement import Refinement
from pcdl.grid.space import Values
from pcdl.problems.law import Scheme


@dataclass(frozen=True, eq=False)
class DarcyScheme(Scheme):
    energy: TwoPointFlux
    refinement: Refinement

    single_precision = True

    def refine(self, inputs: Inputs) -> Inputs:
        return each(self.refinement.refine, inputs)

    @property
    def direct_cost(self) -> float:
        points = math.prod(self.grid.shape)
        cost = 3 * points * max(1, points / max(self.grid.shape) / 100) ** 1.5
        return cost if self.energy.traits.quadratic else math.inf

    def solve_directly(self, inputs: Inputs) -> tuple[Float[np.ndarray, "*point field"], float]:
        from pcdl.equations.darcy import direct  # SciPy is slow to import

        pressure, error = direct.solve(self.energy, self.grid, inputs)
        return pressure[..., None], error


def darcy_scheme(law: TwoPointFlux, grid: Grid, factor: int) -> DarcyScheme:
    if law.wells or law.multipliers:  # they belong to the cells that they were given for
        factor = 1
    check_memory(math.prod(grid.shape) * factor**grid.ndim)
    refinement = Refinement(grid, factor)
    fine = law.with_fields(refinement.refine)

    def outputs(values: Values, inputs: Inputs) -> dict[str, Array]:
        return flows(fine, refinement, values[..., 0], inputs)

    return DarcyScheme(refinement.fine if factor > 1 else grid, fine, outputs, refinement)
