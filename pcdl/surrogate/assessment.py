"""A full prediction: the fields, their standard deviations, intervals and bounds, and repair."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pcdl.arrays.stacks import Inputs, Stacks, cast, each
from pcdl.surrogate.calibration import Calibration
from pcdl.surrogate.results import FiniteCheck, not_finite, with_companions
from pcdl.surrogate.runner import Runner

MANY_SAMPLES = 512  # they give a flow's standard deviation to a few percent


class Request(NamedTuple):
    kind: str  # of standard deviation
    with_std: bool
    widths: Mapping[str, float]  # of each field's interval, in standard deviations
    tolerance: float | None


def assess(
    run: Runner,
    stack: Inputs,
    calibration: Calibration | None,
    request: Request,
    check: FiniteCheck,
) -> Stacks:
    kind, with_std, widths, tolerance = request
    analysis = run.analyse(stack, [kind])

    def deviations() -> Stacks:
        return cast(analysis.std(calibration, kind), run.dtype) if with_std or widths else {}

    std = deviations()
    mean = cast(analysis.mean(), run.dtype if tolerance is None else float)
    trust = analysis.indicators.diagnostics | run.bounds(stack, mean)
    if calibration:
        trust["outside"] = calibration.outside(analysis.statistics)
    if tolerance is not None:
        missed = ~(trust["relative_error_bound"] <= tolerance)
        trust["repaired"] = missed | not_finite(run.problem, mean, std)
        if trust["repaired"].any():
            run.repair(stack, mean, trust["repaired"])
            trust |= run.bounds(stack, mean)
            analysis = run.analyse(stack, [kind], solutions=mean)
            std = deviations()
    check(mean, std)
    ends = {
        end: run.problem.clip({n: mean[n] + sign * width * std[n] for n, width in widths.items()})
        for end, sign in (("lower", -1), ("upper", 1))
    }
    return with_companions(mean, {"std": std if with_std else {}} | ends, **trust)


def rescaled(
    run: Runner, stack: Inputs, calibration: Calibration | None, kind: str, draws: Stacks
) -> Stacks:
    """Scale the deviations of `draws` from the mean to this `kind` of standard deviation."""
    analysis, (inputs, k_scale) = run.analyse(stack, [kind]), run.nondimensionalise(stack)
    raw = each(np.sqrt, cast(run.moments(inputs, MANY_SAMPLES).variance, float))
    raw = run.units.dimensionalise(raw, k_scale, False)
    wanted, result = cast(analysis.std(calibration, kind), run.dtype), dict(draws)
    for name, mean in analysis.mean().items():
        # A deviation that is not finite must reach the samples, and not pass for zero.
        varies = (raw[name] != 0) & ~run.problem.prescribed[name]
        size = np.where(np.isinf(raw[name]), np.nan, raw[name])
        factor = np.divide(wanted[name], size, np.zeros_like(mean), where=varies)
        result[name] = mean[:, None] + factor[:, None] * (draws[name] - mean[:, None])
    return result
