"""Solving a stack of inputs of any length, in batches, for NumPy arrays in the user's units.

Darcy flow is tried in float32 first, if the tolerance allows that. All else is solved in float64.
"""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from pcdl.arrays.stacks import LONE_K, Inputs, Stacks, cast, count, take
from pcdl.backend import batching, devices, fusion
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.problems.scaling import Scaling
from pcdl.problems.system import System
from pcdl.solvers import status
from pcdl.solvers.programs import program
from pcdl.solvers.solve import checked_tolerance, solve_batch

EXACT = 1e-6  # the largest error that passes with no tolerance; most are near rounding
SINGLE_PRECISION = 1e-4  # the least tolerance that float32 is tried for
GROUPED_FROM = 500  # inputs: fewer do not repay the longer compilation of a vectorised solver
THREADED_POINTS = 2**19  # a larger solve has no room for another beside it
ERROR, CAUSE = "error:", "cause:"  # no field can have these names


def solve_stack(
    problem: System,
    inputs: Inputs,
    tolerance: float | None = None,
    guess: Stacks | None = None,
    units: Scaling | None = None,
    prepare: Callable[[Inputs], Inputs] = dict,
) -> Stacks:
    """Return the outputs for every input, or raise an error that names one that failed.

    Each batch is converted by `units`, which are the problem's by default, and then goes through
    `prepare`.
    """
    tolerance, scaling = checked_tolerance(problem, tolerance), units or problem.units
    points = math.prod(problem.grid.shape)
    size = batching.group_size(points)
    # On a CPU, a group of time integrations would only wait for its slowest member.
    if jax.default_backend() == "cpu" and (problem.time_shape or count(inputs) < GROUPED_FROM):
        size = 1
    threads = batching.core_count() if points < THREADED_POINTS else 1

    @np.errstate(all="ignore")  # what float32 cannot hold is solved again in float64
    def run(dtype: Any, batch: tuple[Inputs, Stacks | None]) -> Stacks:
        stack, start = batch
        # Several inputs may have offsets, which must come off before any rounding.
        stack = cast(stack, dtype if LONE_K in stack else float)
        stack, k_scale = scaling.nondimensionalise_inputs(stack)
        k_scale, stack = np.asarray(k_scale, float), cast(prepare(stack), dtype)
        start = start and cast(scaling.nondimensionalise(start, k_scale), dtype)
        outputs = program(_compile, problem, stack)(stack, start, tolerance, None)
        return scaling.dimensionalise(cast(outputs, float), k_scale)

    def solve(dtype: Any, chosen: Any) -> Stacks:
        stacks = take(inputs, chosen), guess and take(guess, chosen)
        with jax.enable_x64(dtype is float):
            return batching.map_batches(partial(run, dtype), stacks, size, threads)

    if tolerance and tolerance >= SINGLE_PRECISION and _is_darcy(problem):
        results = solve(np.float32, ...)
        failed = np.flatnonzero(~(results[ERROR] <= tolerance))
        if len(failed):
            for name, values in solve(float, failed).items():
                results[name][failed] = values
    else:
        results = solve(float, ...)
    _report(problem, inputs, results.pop(ERROR), results.pop(CAUSE), tolerance)
    # JAX sorts a dict by name, and users expect the unknowns first.
    names = [*problem.space.names, *sorted(results, key=lambda name: -results[name].ndim)]
    return {name: results[name] for name in names}


def describe_contrast(problem: System, inputs: Inputs) -> str:
    k = np.asarray(problem.traits.coefficient(inputs), float)
    return (
        f"K has a contrast of {np.nanmax(k) / np.nanmin(k[k > 0]):.1e}. Clip it to under about "
        "1e10, or make tight cells inactive"
    )


def _is_darcy(problem: System) -> bool:
    """Return whether only the built-in Darcy terms act, which hold no large offsets."""
    return bool(problem.traits.coefficients) and not problem.traits.own


def _compile(problem: System) -> Any:
    @fusion.barriers_kept()
    def solve(*arguments: Any) -> dict[str, Any]:
        solution: Any = solve_batch(problem, *arguments)
        return solution.fields | {ERROR: solution.error, CAUSE: solution.status.code}

    return jax.jit(solve, compiler_options=devices.compiler_options(library_sums=False))


def _report(problem: System, inputs: Inputs, errors: Any, causes: Any, tolerance: Any) -> None:
    worst = int(np.nan_to_num(errors, nan=np.inf).argmax())
    if not errors[worst] <= max(tolerance or 0, EXACT):
        advice = status.ADVICE[status.NAMES[int(causes[worst])]]
        if _is_darcy(problem):  # which fails only at an extreme contrast
            advice = describe_contrast(problem, take(inputs, worst))
        elif causes[worst] in (status.ITERATION_LIMIT, status.ROUNDING):
            advice = advice.partition(". ")[0] + ". Raise the tolerance"
        raise PcdlError(
            f"the solve of input {worst} did not converge (its error stays at "
            f"{errors[worst]:.2g}): {advice}"
        )
    if tolerance and errors[worst] > tolerance:
        message = f"rounding leaves an error of {errors[worst]:.2g}, above the tolerance"
        warnings.warn(message, PcdlWarning, stacklevel=4)
