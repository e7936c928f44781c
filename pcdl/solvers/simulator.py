"""Reference solutions for a stack of inputs of any length, on the host and in the user's units.

Each input goes through these methods until it has converged: the system's solver in float32, if the
tolerance allows it; the same in float64; and LU factorisation. A job that LU would finish
before the solver had compiled starts with LU.
"""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from pcdl.arrays.stacks import LONE_K, Inputs, Stacks, cast, count, take, wrap
from pcdl.backend import batching, devices, fusion
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.problems.system import System
from pcdl.solvers import status
from pcdl.solvers.newton import MAX_ITERATIONS
from pcdl.solvers.solve import check_tolerance, solve_batch

Method = Callable[[Inputs, Stacks | None], Stacks]

EXACT = 1e-6  # the largest error that passes with no tolerance; most are near rounding
SINGLE_PRECISION = 1e-4  # the least tolerance that float32 is tried for
MAX_IMBALANCE = 1e-3
SMALL_JOB, MAX_DIRECT = 3e6, 2e8  # in microseconds of LU
ERROR, CAUSE, IMBALANCE = "error:", "cause:", "imbalance:"  # no field can have these names


class Simulator:
    """The reference solver of one system, which keeps its compiled programs.

    Darcy flow without wells is solved with each interval or cell split `refinement` times. Other
    equations are solved on their own grid.
    """

    def __init__(self, system: System, refinement: int = 1) -> None:
        self.system = fine = system = system.solver_system
        self.scheme = scheme = system.scheme(refinement)
        self._points = math.prod(scheme.grid.shape)
        batching.check_memory(self._points)
        if scheme.grid is not system.grid:
            fine = replace(system, grid=scheme.grid, energy=scheme.energy)
        together = system.vectorises or jax.default_backend() != "cpu"
        self._group = batching.group_size(self._points) if together else 1

        @fusion.barriers_kept()
        def solve(inputs: Inputs, guess: Any, tolerance: Any, limit: int) -> dict[str, Any]:
            outputs, error, _, cause = solve_batch(
                fine, scheme.outputs, inputs, guess, tolerance, limit
            )
            if tolerance is not None:  # the fluxes are then only as balanced as that asks
                outputs.pop(IMBALANCE, None)
            return outputs | {ERROR: error, CAUSE: cause}

        self._solve = jax.jit(solve, compiler_options=devices.compiler_options(library_sums=False))
        options = devices.compiler_options(optimise=False)
        self._outputs = jax.jit(scheme.outputs, compiler_options=options)

    def __call__(
        self, inputs: Any, tolerance: float | None = None, guess: Stacks | None = None
    ) -> Stacks:
        """Return the outputs of the scheme. A `guess` needs a refinement of 1."""
        check_tolerance(tolerance)
        inputs, tolerance = wrap(inputs), tolerance or self.system.default_tolerance
        first, *others = self._methods(count(inputs), tolerance)
        results = first(inputs, guess)
        for method in others:
            if not len(failed := np.flatnonzero(~(results[ERROR] <= (tolerance or EXACT)))):
                break
            again = method(take(inputs, failed), guess and take(guess, failed))
            better = np.isnan(before := results[ERROR][failed]) | (again[ERROR] < before)
            for name, values in results.items():
                values[failed[better]] = again[name][better]
        errors, causes, imbalance = (results.pop(name, 0) for name in (ERROR, CAUSE, IMBALANCE))
        self._report(inputs, errors, causes, tolerance, imbalance)
        # JAX sorts a dict by name, and users expect the unknowns first.
        names = [*self.system.space.names, *sorted(results, key=lambda n: -results[n].ndim)]
        return {name: results[name] for name in names}

    def tolerance_for(self, total: int) -> float | None:
        """Return the quickest tolerance for `total` inputs that a refined grid's error dwarfs."""
        refined = self.scheme.grid is not self.system.grid
        return SINGLE_PRECISION if refined and not self._is_small(total) else None

    def _is_small(self, total: int) -> bool:
        return total * self.scheme.direct_cost <= SMALL_JOB

    def _methods(self, total: int, tolerance: float | None) -> list[Method]:
        loose = self.scheme.single_precision and (tolerance or 0) >= SINGLE_PRECISION
        dtypes = [np.float32, float] if loose else [float]
        iterative: list[Method] = [functools.partial(self._iterate, x, tolerance) for x in dtypes]
        if tolerance is None and self._is_small(total):
            return [self._factorise, *iterative]
        return iterative + [self._factorise] * (self.scheme.direct_cost <= MAX_DIRECT)

    def _iterate(self, dtype: Any, tolerance: Any, stack: Inputs, guess: Stacks | None) -> Stacks:
        def solve(inputs: Inputs, guess: Stacks | None) -> Stacks:
            arguments = jax.tree.map(lambda x: np.asarray(x, dtype), (inputs, guess))
            return self._solve(*arguments, tolerance, MAX_ITERATIONS)

        return self._map(solve, stack, guess, dtype, self._group, parallel=self._points < 2**19)

    def _factorise(self, stack: Inputs, _: Stacks | None) -> Stacks:
        def solve(inputs: Inputs, _: None) -> Stacks:
            values, error = self.scheme.solve_directly(one := take(inputs, 0))
            cause = status.NOT_FINITE if math.isnan(error) else status.ROUNDING
            outputs = self._outputs(values, one) | {ERROR: error, CAUSE: cause}
            return take(cast(outputs, float), None)

        return self._map(solve, stack, None, float, 1, parallel=self._is_small(count(stack)))

    def _map(
        self, solve: Any, stack: Inputs, guess: Stacks | None, dtype: Any, size: int, parallel: bool
    ) -> Stacks:
        """Run a solver of dimensionless batches on a stack in the user's units."""
        units = self.system.units

        @np.errstate(all="ignore")  # what float32 cannot hold is solved again in float64
        def run(batch: tuple[Inputs, Stacks | None]) -> Stacks:
            inputs, guess = batch
            # Several inputs may have offsets, which must come off before any rounding.
            inputs, k_scale = units.nondimensionalise_inputs(
                cast(inputs, dtype if LONE_K in inputs else float)
            )
            k_scale = np.asarray(k_scale, float)
            guess = guess and units.nondimensionalise(guess, k_scale)
            outputs = solve(self.scheme.refine(inputs), guess)
            return units.dimensionalise(cast(outputs, float), k_scale)

        with jax.enable_x64(dtype is float):
            threads = batching.core_count() if parallel else 1
            return batching.map_batches(run, (stack, guess), size, threads)

    def _report(
        self, inputs: Inputs, errors: Any, causes: Any, tolerance: Any, imbalance: Any
    ) -> None:
        worst = int(np.nan_to_num(errors, nan=np.inf).argmax())
        if not errors[worst] <= max(tolerance or 0, EXACT):
            advice = status.ADVICE[status.NAMES[int(causes[worst])]]
            if self.scheme.single_precision:  # Darcy flow fails only at an extreme contrast
                advice = self._contrast(inputs, worst)
            elif causes[worst] in (status.ITERATION_LIMIT, status.ROUNDING):
                advice = advice.partition(". ")[0] + ". Raise the tolerance"
            raise PcdlError(
                f"the solve of input {worst} did not converge (its error stays at "
                f"{errors[worst]:.2g}): {advice}"
            )
        if tolerance and errors[worst] > tolerance:
            message = f"rounding leaves an error of {errors[worst]:.2g}, above the tolerance"
            warnings.warn(message, PcdlWarning, stacklevel=4)
        if np.max(imbalance) > MAX_IMBALANCE:
            message = (
                f"the pressure of input {np.argmax(imbalance)} has converged, but some of its "
                f"fluxes are lost to rounding: {self._contrast(inputs, int(np.argmax(imbalance)))}"
            )
            warnings.warn(message, PcdlWarning, stacklevel=4)

    def _contrast(self, inputs: Inputs, index: int) -> str:
        k = self.system.coefficient(take(inputs, index))[self.system.grid.active_mask].astype(float)
        return (
            f"K has a contrast of {k.max() / k.min():.1e}. Clip it to under about 1e10, or make "
            "tight cells inactive"
        )
