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
from pcdl.inference.evaluation import failed_samples
from pcdl.inference.problem import Progress
from pcdl.inference.sensors import WELL_OUTPUTS
from pcdl.problems.system import System
from pcdl.solvers.solve import quiet_failures, solve

PERCENTILES = (10, 50, 90)
MAX_VALUES = 2**26  # held of a forecast, or of all derived fields; larger ones take fewer samples
MIN_SAMPLES = 50
GOLDEN = (5**0.5 - 1) / 2


class Forecaster:
    """Computes a problem's outputs, and the user's `forecast(fields, inputs, grid)`.

    Attributes:
        summary: Maps one solution's outputs and its inputs to the outputs that are kept.
        own_names: The names of the user's forecasts, once any have been made.
    """

    def __init__(
        self, problem: System, own: Any, tolerance: float | None, progress: Progress
    ) -> None:
        self.problem, self._own, self._progress = problem, own, progress
        self._solve = jax.jit(lambda inputs: solve(problem, unwrap(inputs), tolerance=tolerance))
        self._evaluate: Callable[..., Any] = jax.jit(self._call_own)
        self.summary: Callable[[Any, Inputs], Any] = lambda outputs, _: outputs
        self.own_names: list[str] = []

    def __call__(self, inputs: Inputs) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], bool]:
        """Return one input's outputs, the user's forecasts, and whether the solve converged."""
        with reporting_errors("solving"):
            solution = self._solve(inputs)
        outputs, own = jax.device_get(solution.fields), {}
        if self._own:
            with reporting_errors("inference.forecast"), quiet_failures(True):
                try:
                    own = self._evaluate(outputs, inputs)
                except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):  # it is in NumPy
                    self._evaluate = self._call_own
                    own = self._evaluate(outputs, inputs)
                own = {name: np.asarray(x, float) for name, x in own.items()}
        self.own_names = list(own)
        return self.summary(outputs, inputs), own, bool(solution.converged)

    def shapes(self, inputs: Inputs) -> dict[str, Any]:
        """Return the shapes of one input's outputs, with no compiling."""
        with reporting_errors("solving"):
            return self._solve.eval_shape(inputs).fields

    def over(self, stack: Inputs, title: str, fields: bool = True) -> Stacks:
        """Forecast for each input, the user's own quantities first. A failed solve gives NaN."""
        kept: dict[str, list[np.ndarray]] = {}
        total, grid, names = count(stack), self.problem.grid, self.problem.space.names

        def step(index: int, _: None) -> None:
            outputs, own, converged = self(take(stack, index))
            minor = [x for x in outputs if x not in names and is_field(x, outputs[x], grid)]
            for name, x in (own | outputs).items():
                size = x.size * len(minor) if name in minor else x.size
                # Evenly spaced samples would all come from one of the interleaved chains.
                room = max(MIN_SAMPLES, MAX_VALUES // max(1, size))
                if (index * GOLDEN) % 1 < room / total and (fields or not is_field(name, x, grid)):
                    kept.setdefault(name, []).append(x if converged else x * np.float32("nan"))

        self._progress.loop(title, step, None, total)
        forecasts = {name: np.stack(values) for name, values in kept.items()}
        if fields and failure_counts(forecasts):
            warnings.warn(describe_failures(forecasts), UntrustedResultWarning, stacklevel=2)
        return forecasts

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


def failure_counts(forecasts: Stacks) -> dict[str, int]:
    """Return the number of samples that failed, for each forecast that has any."""
    counts = {name: int(failed_samples(stack).sum()) for name, stack in forecasts.items()}
    return {name: failed for name, failed in counts.items() if failed}


def describe_failures(forecasts: Stacks) -> str:
    counts = failure_counts(forecasts).items()
    listing = ", ".join(f"{n:,} of {len(forecasts[name]):,} for {name}" for name, n in counts)
    return (
        f"Some samples gave no forecast, since a solve failed or the value is NaN: {listing}. The "
        "percentiles leave them out, and so may miss the worst cases."
    )


def without_failures(stack: Float[np.ndarray, "sample *shape"]) -> Float[np.ndarray, "_ *shape"]:
    return stack[~failed_samples(stack)] if len(stack) else stack


def percentiles(samples: Float[np.ndarray, "sample *shape"]) -> Float[np.ndarray, "3 *shape"]:
    """Return P10, P50 and P90 of the samples that did not fail, or NaN if all did."""
    kept = without_failures(samples)
    return np.percentile(kept if len(kept) else samples, PERCENTILES, 0)


def is_field(name: str, values: np.ndarray, grid: Grid) -> bool:
    return values.shape[-grid.ndim :] == grid.shape and name not in WELL_OUTPUTS
