"""Saying how far to trust a prediction: its intervals, bounds and scores, and any repair."""

import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from pcdl.arrays.stacks import Stacks, cast, take
from pcdl.equations.reference import solve_reference
from pcdl.errors import PcdlError, PcdlWarning
from pcdl.problems import heads
from pcdl.problems.system import System
from pcdl.problems.transient import clipped
from pcdl.surrogate import prediction
from pcdl.surrogate.calibration import STD_KINDS, Calibration, statistics
from pcdl.surrogate.metrics import Scores, accuracy, coverage_scores
from pcdl.surrogate.results import not_finite, own_name, warn_about, with_companions
from pcdl.surrogate.runner import Predictions


def assess(
    found: Predictions,
    widths: Mapping[str, float],
    tolerance: float | None,
    shows_std: bool,
    check: Callable[..., Any],
) -> Stacks:
    """Return `predict`'s result for one chunk.

    Args:
        found: The chunk's predictions.
        widths: The half width of each field's interval, in standard deviations.
        tolerance: The relative error bound above which an input is solved.
        shows_std: Whether the result includes the standard deviations.
        check: Notes the results that are not finite.
    """
    problem, std = found.problem, found.deviations()
    mean = found.fields() if tolerance is None else found.physical(found.mean)
    diagnostics = _bounds(found, mean) | found.indicators.diagnostics
    if found.calibration:
        features = statistics(found.inputs, found.indicators, found.units)
        diagnostics["outside"] = found.calibration.outside(features)
    if tolerance is not None:
        missed = ~(diagnostics["relative_error_bound"] <= tolerance)
        diagnostics["repaired"] = missed | not_finite(problem, mean, std)
        if diagnostics["repaired"].any():
            _repair(found, mean, diagnostics["repaired"])
            diagnostics |= _bounds(found, mean)
            std = replace(found, solutions=mean).deviations()
    check(mean, std)
    companions = {
        "std": std if shows_std else {},
        "lower": clipped(problem, {n: mean[n] - w * std[n] for n, w in widths.items()}),
        "upper": clipped(problem, {n: mean[n] + w * std[n] for n, w in widths.items()}),
    }
    return with_companions(mean, companions, **diagnostics)


def score(
    chunks: Iterable[Predictions], exact: Stacks, checked: Sequence[str], check: Callable[..., Any]
) -> tuple[Scores, dict[str, Scores]]:
    """Return the mean's accuracy, and the coverage of each of the chunks' kinds of deviation.

    `check` is given the mean, and the deviations of the `checked` kinds.
    """
    parts = []
    for found in chunks:
        stds = {kind: found.deviations(kind) for kind in found.kinds}
        parts.append((check(found.fields(), *(stds[kind] for kind in checked)), stds))
    mean, stds = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
    prescribed = heads.prescribed(found.problem) if stds else {}
    spreads = {kind: coverage_scores(mean, stds[kind], exact, prescribed) for kind in found.kinds}
    return accuracy(mean, exact), spreads


def warn_of_doubts(result: Stacks, fields: Sequence[str], tolerance: float | None) -> None:
    """Warn of the inputs in `predict`'s result that are unfamiliar, or that miss the tolerance."""
    warn_about(
        result.get(own_name("outside", fields), ()),
        "lie outside what this model was validated on",
        "Check their error bounds, repair them with a tolerance, or finetune on such inputs",
    )
    if tolerance is not None:
        warn_about(
            ~(result["relative_error_bound"] <= tolerance),
            f"miss the tolerance of {tolerance:g} even when solved",
            "Rounding allows no more: see their relative_error_bound",
        )


def without_guarantees(result: Stacks, fields: Sequence[str]) -> Stacks:
    """Drop the bounds and intervals, which say nothing of a K that was resampled, and warn."""
    message = (
        "K was resampled, so the bounds and intervals are withheld: they would hold for the "
        "interpolated field, not the one given. Standard deviations and any tolerance leave out "
        "that difference too. `simulate` solves the field on its own grid"
    )
    warnings.warn(message, PcdlWarning, stacklevel=3)
    claims = re.compile(r"error_bound|_lower|_upper")
    return {name: x for name, x in result.items() if name in fields or not claims.search(name)}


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


def _bounds(found: Predictions, mean: Stacks) -> Stacks:
    """Return any guaranteed bounds, for the very numbers in `mean`."""
    if not found.problem.traits.quadratic:
        return {}
    unknowns = {name: mean[name] for name in found.problem.reference.space.names}
    batched = [found.dimensionless(cast(unknowns, float)), found.inputs]
    return found.physical(found.runner.map(prediction.error_bounds, batched, x64=True))


def _repair(found: Predictions, mean: Stacks, failed: np.ndarray) -> None:
    """Solve on from `mean` to rounding, in place, for the inputs that `failed`."""
    problem = found.problem
    guess = {name: mean[name][failed] for name in problem.reference.space.names}
    usable = not not_finite(problem, guess).any()
    solved = solve_reference(problem, take(found.stack, failed), guess=guess if usable else None)
    for name in mean:
        mean[name][failed] = solved[name]
