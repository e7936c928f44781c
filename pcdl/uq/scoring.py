"""Comparing a model with solutions: to calibrate it on some, and to score it on others.

Coverage leaves out the points that a boundary condition pins, which any model gets right.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from pcdl.arrays.stacks import Stacks
from pcdl.errors import PcdlError
from pcdl.uq import metrics
from pcdl.uq.analysis import Analysis
from pcdl.uq.calibration import Calibration

Scores = dict[str, Any]  # by metric, then field
Pinned = Mapping[str, Bool[np.ndarray, "*point"]]

LEVEL = 0.9


def calibrate(analysis: Analysis, solutions: Stacks, pinned: Pinned) -> Calibration:
    maps, errors, exact = {}, {}, analysis.units.express(solutions, analysis.level)
    for name, mean in analysis.fields.items():
        counted = _counted(pinned[name])
        maps[name] = analysis.maps[name][:, :, counted]
        errors[name] = (mean - exact[name])[:, counted]
    with np.errstate(all="ignore"):
        calibration = Calibration.fit(maps, errors, analysis.statistics)
    if not calibration.finite:
        raise PcdlError(
            "the spreads cannot be calibrated: a prediction, or a derivative of the energy or of "
            "a derived field there, is not finite"
        )
    return calibration


def score(
    chunks: Iterable[Analysis],
    solutions: Stacks,
    pinned: Pinned,
    calibration: Calibration | None,
    kinds: Sequence[str],
) -> tuple[Scores, dict[str, Scores]]:
    """The accuracy of the mean, and the honesty of each kind of spread."""
    parts = [
        (part.mean(), {kind: part.std(calibration, kind) for kind in kinds}) for part in chunks
    ]
    mean, stds = jax.tree.map(lambda *stacks: np.concatenate(stacks), *parts)
    spreads = {kind: honesty(mean, stds[kind], solutions, pinned) for kind in kinds}
    return accuracy(mean, solutions), spreads


def accuracy(mean: Stacks, solutions: Stacks) -> Scores:
    return {
        label: {name: _number(metric(mean[name], solutions[name])) for name in solutions}
        for label, metric in [
            ("relative_l2", metrics.relative_l2),
            ("centred_l2", metrics.centred_l2),
            ("r2", metrics.r2),
        ]
    }


def honesty(mean: Stacks, std: Stacks, solutions: Stacks, pinned: Pinned) -> Scores:
    """How well the stated spreads match the errors."""
    scores: Scores = {}
    for name, solution in solutions.items():
        counted = _counted(pinned[name]) & ~np.isnan(solution[0])
        error, spread = (mean[name] - solution)[:, counted], std[name][:, counted]
        curve = metrics.reliability(error, spread)
        for label, value in [
            ("coverage_90", metrics.coverage(error, spread, LEVEL)),
            ("width_90", _number(2 * metrics.half_width(LEVEL) * spread.mean(dtype=float))),
            ("reliability_gap", metrics.reliability_gap(curve)),
            ("reliability", curve.round(4).tolist()),
        ]:
            scores.setdefault(label, {})[name] = value
    return scores


def _counted(pinned: Bool[np.ndarray, "*point"]) -> Bool[np.ndarray, "*point"]:
    """A field that is pinned everywhere is counted everywhere, so that it has a score."""
    return ~pinned | pinned.all()


def _number(value: float | np.ndarray) -> float | None:
    """JSON has no NaN."""
    return float(value) if math.isfinite(value) else None
