"""Comparing a model with solutions: to calibrate it on some, and to score it on others.

Coverage leaves out the points that a boundary condition pins, which any model gets right.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from pcdl.arrays import Stack, Stacks
from pcdl.uq import metrics
from pcdl.uq.calibration import Calibration
from pcdl.uq.inference import Inference

Scores = dict[str, Any]  # by metric, then field

LEVEL = 0.9


def calibrate(inference: Inference, k: Stack, solutions: Stacks) -> Calibration:
    analysis, pinned = inference.analyse(k), inference.problem.pinned
    maps, errors = {}, {}
    for name, mean in analysis.mean.items():
        counted = ~pinned[name] | pinned[name].all()
        maps[name] = analysis.maps[name][:, :, counted]
        errors[name] = ((mean - solutions[name]) / analysis.units[name])[:, counted]
    return Calibration.fit(maps, errors, analysis.statistics)


def score(
    inference: Inference,
    calibration: Calibration | None,
    kinds: Sequence[str],
    chunks: Iterable[Stack],
    solutions: Stacks,
) -> tuple[Scores, dict[str, Scores]]:
    """The accuracy of the mean, and the honesty of each kind of spread."""
    means, stds = [], []
    for k in chunks:
        if kinds:
            analysis = inference.analyse(k)
            means.append(analysis.mean)
            stds.append({kind: analysis.std(calibration, kind) for kind in kinds})
        else:
            means.append(inference.mean(k))
    mean, pinned = _joined(means), inference.problem.pinned
    spreads = {kind: honesty(mean, _joined(stds)[kind], solutions, pinned) for kind in kinds}
    return accuracy(mean, solutions), spreads


def _joined(parts: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *stacks: np.concatenate(stacks), *parts)


def accuracy(mean: Stacks, solutions: Stacks) -> Scores:
    return {
        label: {name: _number(metric(mean[name], solutions[name])) for name in solutions}
        for label, metric in [("relative_l2", metrics.relative_l2), ("r2", metrics.r2)]
    }


def honesty(
    mean: Stacks, std: Stacks, solutions: Stacks, pinned: Mapping[str, np.ndarray]
) -> Scores:
    """How well the stated spreads match the errors."""
    scores: Scores = {}
    for name, solution in solutions.items():
        counted = ~pinned[name] | pinned[name].all()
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


def _number(value: float | np.ndarray) -> float | None:
    """JSON has no NaN."""
    return float(value) if math.isfinite(value) else None
