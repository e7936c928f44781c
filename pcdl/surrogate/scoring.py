"""Comparing a model with solutions: to calibrate it on some, and to score it on others.

Coverage leaves out the points that a boundary condition prescribes, which any model gets right.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from pcdl.arrays.stacks import Stacks
from pcdl.errors import PcdlError
from pcdl.surrogate import metrics
from pcdl.surrogate.analysis import Analysis
from pcdl.surrogate.calibration import Calibration

Scores = dict[str, Any]  # by metric, then field
Prescribed = Mapping[str, Bool[np.ndarray, "*point"]]

COVERAGE = 0.9
NEGLIGIBLE, ROUNDING = 1e-6, 1e-10  # of a vector's largest component, and of a field's size


def calibrate(analysis: Analysis, solutions: Stacks, prescribed: Prescribed) -> Calibration:
    maps, errors, exact = {}, {}, analysis.units.nondimensionalise(solutions, analysis.k_scale)
    for name, mean in analysis.fields.items():
        counted = _counted(prescribed[name])
        maps[name] = analysis.indicators.components[name][:, :, counted]
        errors[name] = (mean - exact[name])[:, counted]
    with np.errstate(all="ignore"):
        calibration = Calibration.fit(maps, errors, analysis.statistics)
    if not calibration.finite:
        raise PcdlError(
            "the standard deviations cannot be calibrated: a prediction, or a derivative of the "
            "energy or of a derived field there, is not finite"
        )
    return calibration


def score(
    chunks: Iterable[Analysis],
    solutions: Stacks,
    prescribed: Prescribed,
    calibration: Calibration | None,
    kinds: Sequence[str],
) -> tuple[Scores, dict[str, Scores]]:
    """Score the accuracy of the mean, and the coverage of each kind of standard deviation."""
    parts = [
        (part.mean(), {kind: part.std(calibration, kind) for kind in kinds}) for part in chunks
    ]
    mean, stds = jax.tree.map(lambda *stacks: np.concatenate(stacks), *parts)
    spreads = {kind: coverage_scores(mean, stds[kind], solutions, prescribed) for kind in kinds}
    return accuracy(mean, solutions), spreads


def accuracy(mean: Stacks, solutions: Stacks) -> Scores:
    """Return each metric by field. It is None where it would divide by zero, or by rounding."""
    scores: Scores = {"relative_l2": {}, "centred_l2": {}, "r2": {}}
    for name, exact in solutions.items():
        # A vector's component is judged beside the others.
        stem = re.sub("_[xyz]$", "", name)
        size = max(_largest(x) for n, x in solutions.items() if re.sub("_[xyz]$", "", n) == stem)
        zero = _largest(exact) <= NEGLIGIBLE * size
        flat = zero or _ranges(exact).max() <= ROUNDING * size
        fixed = zero or _ranges(exact.reshape(len(exact), -1).T).max() <= ROUNDING * size
        for label, metric, undefined in [
            ("relative_l2", metrics.relative_l2, zero),
            ("centred_l2", metrics.centred_l2, flat),
            ("r2", metrics.r2, fixed),
        ]:
            scores[label][name] = None if undefined else _number(metric(mean[name], exact))
    return scores


def _largest(stack: np.ndarray) -> float:
    return np.nan_to_num(abs(stack)).max()


def _ranges(stack: np.ndarray) -> np.ndarray:
    rows = stack.reshape(len(stack), -1)
    return np.nan_to_num(np.fmax.reduce(rows, 1) - np.fmin.reduce(rows, 1))


def coverage_scores(mean: Stacks, std: Stacks, solutions: Stacks, prescribed: Prescribed) -> Scores:
    scores: Scores = {}
    for name, solution in solutions.items():
        counted = _counted(prescribed[name]) & ~np.isnan(solution[0])
        error, sigma = (mean[name] - solution)[:, counted], std[name][:, counted]
        curve = metrics.reliability(error, sigma)
        for label, value in [
            ("coverage_90", metrics.coverage(error, sigma, COVERAGE)),
            ("width_90", _number(2 * metrics.half_width(COVERAGE) * sigma.mean(dtype=float))),
            ("reliability_gap", metrics.reliability_gap(curve)),
            ("reliability", curve.round(4).tolist()),
        ]:
            scores.setdefault(label, {})[name] = value
    return scores


def _counted(prescribed: Bool[np.ndarray, "*point"]) -> Bool[np.ndarray, "*point"]:
    """Mark the points that are scored: the free ones, or all if a field has none."""
    return ~prescribed | prescribed.all()


def _number(value: float | np.ndarray) -> float | None:
    """Return a float, or None in place of a NaN, which JSON lacks."""
    return float(value) if math.isfinite(value) else None
