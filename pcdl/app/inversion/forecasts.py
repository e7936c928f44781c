"""Solve a problem for each sample of its inputs, and take percentiles of what follows."""

import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from pcdl.app.inversion.kinds import WELL_OUTPUTS
from pcdl.app.progress import QUIET_SECONDS
from pcdl.arrays.stacks import Inputs, Stacks, count, masked, take, unwrap
from pcdl.errors import PcdlError, UntrustedResultWarning, reporting_errors
from pcdl.grid.grid import Grid
from pcdl.problems.system import System
from pcdl.solvers.solve import solve

PERCENTILES = (10, 50, 90)
MAX_VALUES = 2**26  # that are held of one forecast; a larger one takes fewer samples
MIN_SAMPLES = 50
GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Forecast:
    """Holds the values of one quantity, for each sample whose solve converged."""

    samples: Float[np.ndarray, "sample *shape"]
    percentiles: Float[np.ndarray, "3 *shape"]


class Forecaster:
    """Computes a problem's outputs, and the user's `forecast(fields, inputs, grid)`."""

    def __init__(
        self, problem: System, own: Callable[..., Any] | None, tolerance: float | None
    ) -> None:
        self.problem, self._own = problem, own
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

    def over(self, stack: Inputs, title: str, fields: bool = True) -> dict[str, Forecast]:
        """Forecast for a stack of inputs, the user's own quantities first."""
        kept: dict[str, list[np.ndarray]] = {}
        total, done, grid = count(stack), 0, self.problem.grid
        style = {"delay": QUIET_SECONDS, "mininterval": 0.2 if sys.stderr.isatty() else 10.0}
        for index in tqdm(range(total), title, leave=False, **style):
            outputs, own, converged = self(take(stack, index))
            for name, x in (own | outputs).items() if converged else ():
                # Evenly spaced samples would all come from one of the interleaved chains.
                room = max(MIN_SAMPLES, MAX_VALUES // max(1, x.size))
                if (done * GOLDEN) % 1 < room / total and (fields or not is_field(name, x, grid)):
                    kept.setdefault(name, []).append(x)
            done += converged
        if fields and done < total:
            message = f"{total - done} of {total} solves failed, and are left out of the forecasts"
            warnings.warn(message, UntrustedResultWarning, stacklevel=2)
        stacks: Stacks = {name: np.stack(values) for name, values in kept.items()}
        return {name: Forecast(x, np.percentile(x, PERCENTILES, 0)) for name, x in stacks.items()}

    def _call_own(self, outputs: Mapping[str, Any], inputs: Inputs) -> dict[str, Any]:
        grid = self.problem.grid
        inputs = masked(inputs, grid.active, 1)
        own = self._own(dict(outputs), unwrap(inputs), grid.bind(inputs))  # type: ignore[misc]
        if not (isinstance(own, Mapping) and all(isinstance(name, str) for name in own)):
            raise PcdlError("inference.forecast must return a dict of numbers or arrays, by name")
        if shared := set(own) & set(outputs):
            raise PcdlError(
                f"inference.forecast returns {min(shared)}, as the problem does: rename it"
            )
        return dict(own)


def is_field(name: str, values: np.ndarray, grid: Grid) -> bool:
    return values.shape[-grid.ndim :] == grid.shape and name not in WELL_OUTPUTS
