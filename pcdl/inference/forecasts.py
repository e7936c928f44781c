"""Solve a problem for each sample of its inputs, and take percentiles of what follows."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from pcdl.arrays.stacks import Inputs, Stacks, count, masked, take, unwrap
from pcdl.errors import PcdlError, UntrustedResultWarning, reporting_errors
from pcdl.grid.grid import Grid
from pcdl.inference.problem import Progress
from pcdl.inference.sensors import WELL_OUTPUTS
from pcdl.problems.system import System
from pcdl.solvers.solve import solve

PERCENTILES = (10, 50, 90)
MAX_VALUES = 2**26  # that are held of one forecast; a larger one takes fewer samples
MIN_SAMPLES = 50
GOLDEN = (5**0.5 - 1) / 2


class Forecaster:
    """Computes a problem's outputs, and the user's `forecast(fields, inputs, grid)`."""

    def __init__(
        self, problem: System, own: Any, tolerance: float | None, progress: Progress
    ) -> None:
        self.problem, self._own, self._progress = problem, own, progress
        self._solve = jax.jit(lambda inputs: solve(problem, unwrap(inputs), tolerance=tolerance))
        self._evaluate: Callable[..., Any] = jax.jit(self._call_own)

    def __call__(self, inputs: Inputs) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], bool]:
        """Return one input's outputs, the user's forecasts, and whether the solve converged."""
        with reporting_errors("solving"):
            solution = self._solve(inputs)
        outputs, own = jax.device_get(solution.fields), {}
        if self._own:
            with reporting_errors("inference.forecast"):
                try:
                    own = self._evaluate(outputs, inputs)
                except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):  # it is in NumPy
                    self._evaluate = self._call_own
                    own = self._evaluate(outputs, inputs)
                own = {name: np.asarray(x, float) for name, x in own.items()}
        return outputs, own, bool(solution.converged)

    def over(self, stack: Inputs, title: str, fields: bool = True) -> Stacks:
        """Forecast for each input whose solve converges, the user's own quantities first."""
        kept: dict[str, list[np.ndarray]] = {}
        total, grid = count(stack), self.problem.grid

        def step(index: int, done: int) -> int:
            outputs, own, converged = self(take(stack, index))
            if not converged:
                return done
            for name, x in (own | outputs).items():
                # Evenly spaced samples would all come from one of the interleaved chains.
                room = max(MIN_SAMPLES, MAX_VALUES // max(1, x.size))
                if (done * GOLDEN) % 1 < room / total and (fields or not is_field(name, x, grid)):
                    kept.setdefault(name, []).append(x)
            return done + 1

        failed = total - self._progress.loop(title, step, 0, total)
        if fields and failed:
            message = f"{failed} of {total} solves failed, and are left out of the forecasts"
            warnings.warn(message, UntrustedResultWarning, stacklevel=2)
        return {name: np.stack(values) for name, values in kept.items()}

    def _call_own(self, outputs: Mapping[str, Any], inputs: Inputs) -> dict[str, Any]:
        grid = self.problem.grid
        inputs = masked(inputs, grid.active, 1)
        own = self._own(dict(outputs), unwrap(inputs), grid.bind(inputs))
        if not (isinstance(own, Mapping) and all(isinstance(name, str) for name in own)):
            raise PcdlError("inference.forecast must return a dict of numbers or arrays, by name")
        shared = set(own) & set(outputs)
        if shared:
            raise PcdlError(
                f"inference.forecast returns {min(shared)}, as the problem does: rename it"
            )
        return dict(own)


def percentiles(samples: Float[np.ndarray, "sample *shape"]) -> Float[np.ndarray, "3 *shape"]:
    return np.percentile(samples, PERCENTILES, 0)


def is_field(name: str, values: np.ndarray, grid: Grid) -> bool:
    return values.shape[-grid.ndim :] == grid.shape and name not in WELL_OUTPUTS
