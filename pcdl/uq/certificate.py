"""The guaranteed bounds that go with predictions of linear Darcy flow."""

import functools

import jax
import numpy as np
from jaxtyping import Float

from pcdl import devices
from pcdl.arrays import Stack, Stacks
from pcdl.physics.bounds import darcy_bounds
from pcdl.physics.problem import Problem

POINTS_AT_ONCE = 2**15


class Certifier:
    """`problem` is the five-point form of the equation, whatever loss the model was trained on."""

    def __init__(
        self, problem: Problem, source: float | np.ndarray, with_permeability: bool
    ) -> None:
        self._problem, self._source = problem, source
        limit = max(1, POINTS_AT_ONCE // problem.space.free.size)
        self._bounds = devices.batched(jax.vmap(functools.partial(darcy_bounds, problem)), limit)
        self._with_permeability = with_permeability

    def __call__(self, pressure: Stack, k: Stack) -> dict[str, Float[np.ndarray, " count"]]:
        with jax.enable_x64():
            bounds = self._bounds(pressure.astype(float), k.astype(float))
        results = {
            "error_bound": bounds.error,
            "relative_error_bound": bounds.error / np.maximum(bounds.norm, np.finfo(float).tiny),
        }
        if self._with_permeability:
            results["effective_permeability_lower"] = bounds.permeability_lower
            results["effective_permeability_upper"] = bounds.permeability_upper
        return results

    def solve(self, k: Stack) -> Stacks:
        """The discrete solution, which the bounds measure the distance to."""
        from pcdl.reference.darcy import solve_many  # slow to import, and seldom needed

        return solve_many(k, self._problem.grid, source=self._source).fields
