"""Flow in an unconfined aquifer."""

from typing import Any

import jax.numpy as jnp

from pcdl.arrays.stacks import wrap
from pcdl.equations.darcy.flow import isotropic_k
from pcdl.grid.boundary import Dirichlet
from pcdl.grid.grid import Field, Grid
from pcdl.problems.terms import Fields


def aquifer(fields: Fields, inputs: Any, grid: Grid) -> Field:
    """Return Boussinesq's rate `div(K grad(head^2 / 2))`, plus any input `source`."""
    k, source = isotropic_k(wrap(inputs)), wrap(inputs).get("source", 0.0)
    squared = grid.with_values(lambda _, __, c: c.value**2 / 2 if isinstance(c, Dirichlet) else 0.0)
    return source + squared.laplacian(fields["head"] ** 2 / 2, "head", k * jnp.ones(grid.shape))
