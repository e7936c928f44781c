"""Saying how far to trust a prediction: its deviations, intervals and bounds, and any repair."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pcdl.arrays.checks import as_stack, check_finite
from pcdl.arrays.stacks import Inputs, Stacks, cast, count, fill_inactive
from pcdl.errors import PcdlError
from pcdl.problems.system import System
from pcdl.problems.transient import clipped
from pcdl.surrogate.calibration import STD_KINDS, Calibration
from pcdl.surrogate.results import not_finite, with_companions
from pcdl.surrogate.runner import Runner


class Assessment(NamedTuple):
    """What a call of `predict` asks for."""

    calibration: Calibration | None
    kinds: list[str]  # of standard deviation: one, or none
    shows_std: bool
    widths: dict[str, float]  # of each field's interval, in deviations
    tolerance: float | None
    check: Callable[..., Any]  # which notes the results that are not finite


def assess(run: Runner, asked: Assessment, stack: Inputs) -> Stacks:
    """Return `predict`'s result for one chunk."""
    calibration, kinds, shows_std, widths, tolerance, check = asked
    mean, stds, diagnostics = run.predict(stack, calibration, kinds)
    mean = cast(mean, run.dtype if tolerance is None else float)
    std = cast(stds[kinds[0]], run.dtype) if kinds else {}
    diagnostics = run.bounds(stack, mean) | diagnostics
    if tolerance is not None:
        missed = ~(diagnostics["relative_error_bound"] <= tolerance)
        diagnostics["repaired"] = missed | not_finite(run.problem, mean, std)
        if diagnostics["repaired"].any():
            run.repair(stack, mean, diagnostics["repaired"])
            diagnostics |= run.bounds(stack, mean)
            stds = run.predict(stack, calibration, kinds, solutions=mean).stds
            std = cast(stds[kinds[0]], run.dtype) if kinds else {}
    check(mean, std)
    companions = {
        "std": std if shows_std else {},
        "lower": clipped(run.problem, {n: mean[n] - w * std[n] for n, w in widths.items()}),
        "upper": clipped(run.problem, {n: mean[n] + w * std[n] for n, w in widths.items()}),
    }
    return with_companions(mean, companions, **diagnostics)


def chosen_spread(
    problem: System, calibration: Calibration | None, default: str, asked: str | None
) -> str:
    """Return the kind of standard deviation to give, or refuse one that the model cannot."""
    has_energy = problem.energy is not None
    if asked is None and calibration is None:
        return "raw"
    if asked is None and default == "residual" and not has_energy:
        return "temperature"
    asked = default if asked is None else asked
    if asked not in STD_KINDS:
        raise PcdlError(f"spread must be one of {', '.join(STD_KINDS)}, not {asked!r}")
    if asked != "raw" and calibration is None:
        raise PcdlError(
            "this model was not calibrated: call calibrate, or train with a positive "
            "uncertainty.validation_count"
        )
    if asked == "residual" and not has_energy:
        raise PcdlError("the residual needs the run's own energy: load it with trust=True")
    return asked


def conformal_widths(
    calibration: Calibration | None,
    kind: str,
    names: Iterable[str],
    level: float | None,
    simultaneous: bool,
) -> dict[str, float]:
    if level is None:
        if simultaneous:
            raise PcdlError("simultaneous intervals need a level, such as 0.9")
        return {}
    if calibration is None or kind == "raw":
        raise PcdlError("intervals need a calibrated run, and a spread other than raw")
    spreads = calibration.spreads[kind]
    return {name: spreads[name].conformal_width(level, simultaneous) for name in names}


def checked_solutions(
    problem: System, given: Mapping[str, Any], stack: Inputs, needed: Iterable[str] = ()
) -> Stacks:
    """Check a user's solutions for `stack`, and put NaN in their inactive cells."""
    missing = [name for name in needed if name not in given]
    if missing:
        raise PcdlError(f"this needs the fields {', '.join(missing)}")
    checked, grid = {}, problem.physical_grid
    for name in (name for name in needed or problem.output_shapes if name in given):
        shape = (count(stack), *problem.output_shapes[name])
        solution = as_stack(given[name], name, len(shape) - 1)
        if solution.shape != shape:
            raise PcdlError(f"{name} has shape {solution.shape}, but K has shape {shape}")
        active = grid.active if shape[1:][-grid.ndim :] == grid.shape else None
        check_finite(fill_inactive(solution, active, 0), name)
        checked[name] = fill_inactive(np.asarray(solution, float), active, np.nan)
    if not checked:
        raise PcdlError(f"give solutions by name, for any of {', '.join(problem.output_shapes)}")
    return checked
