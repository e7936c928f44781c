"""Score predictions against reference solutions.

A reference is NaN in inactive cells, and those are left out. Coverage also leaves out the points
that a boundary condition prescribes, which any model gets right.
"""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool
from scipy.special import ndtri

from pcdl.arrays.checks import as_stack, check_finite
from pcdl.arrays.stacks import Inputs, Stack, Stacks, count, fill_inactive
from pcdl.errors import PcdlError
from pcdl.problems.system import System

Scores = dict[str, Any]  # by metric, then field

NEGLIGIBLE, ROUNDING = 1e-6, 1e-10  # of a vector's largest component, and of a field's size
COVERAGE = 0.9
COVERAGES = np.linspace(0.05, 0.95, 19)  # the nominal coverages of the reliability curve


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


def relative_l2(prediction: Stack, reference: Stack) -> float:
    """Return the mean over inputs of |prediction - reference| / |reference|."""
    reference = np.asarray(reference, float)
    known = ~np.isnan(reference)
    flat = (np.where(known, x, 0).reshape(len(x), -1) for x in (prediction - reference, reference))
    error, size = (np.linalg.norm(x, axis=1) for x in flat)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.mean(error / size))


def centred_l2(prediction: Stack, reference: Stack) -> float:
    """Return the L2 error relative to |reference - its mean|, which no offset can shrink."""
    mean = np.nanmean(reference, tuple(range(1, reference.ndim)), float, keepdims=True)
    return relative_l2(prediction - mean, reference - mean)


def r2(prediction: Stack, reference: Stack) -> float:
    """Return 1 - squared error / variance across inputs, or NaN if that variance is zero."""
    known = ~np.isnan(reference[0])
    prediction, reference = prediction[:, known], np.asarray(reference[:, known], float)
    variance = np.sum((reference - reference.mean(0)) ** 2)
    return float(1 - np.sum((prediction - reference) ** 2) / variance) if variance else np.nan


def half_width(level: float | np.ndarray) -> np.ndarray:
    """Return the half width, in standard deviations, of a normal interval of coverage `level`."""
    return ndtri(0.5 + np.asarray(level) / 2)


def coverage(error: np.ndarray, std: np.ndarray, level: float) -> float:
    """Return the fraction of errors within the central normal interval of coverage `level`."""
    return float(np.mean(np.abs(error) <= half_width(level) * std))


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
        predicted = mean[name]
        scores["relative_l2"][name] = None if zero else _number(relative_l2(predicted, exact))
        scores["centred_l2"][name] = None if flat else _number(centred_l2(predicted, exact))
        scores["r2"][name] = None if fixed else _number(r2(predicted, exact))
    return scores


def coverage_scores(
    mean: Stacks, std: Stacks, solutions: Stacks, prescribed: Mapping[str, np.ndarray]
) -> Scores:
    """Return the coverage and width of the 90% intervals, and the reliability curve, by field."""
    scores: Scores = {"coverage_90": {}, "width_90": {}, "reliability_gap": {}, "reliability": {}}
    for name, solution in solutions.items():
        points = counted(prescribed[name]) & ~np.isnan(solution[0])
        error, sigma = (mean[name] - solution)[:, points], std[name][:, points]
        curve = np.array([coverage(error, sigma, level) for level in COVERAGES])
        scores["coverage_90"][name] = coverage(error, sigma, COVERAGE)
        scores["width_90"][name] = _number(2 * half_width(COVERAGE) * sigma.mean(dtype=float))
        scores["reliability_gap"][name] = float(np.mean(np.abs(curve - COVERAGES)))
        scores["reliability"][name] = curve.round(4).tolist()
    return scores


def counted(prescribed: Bool[np.ndarray, "*point"]) -> Bool[np.ndarray, "*point"]:
    """Mark the points that are scored: the free ones, or all if a field has none."""
    return ~prescribed | prescribed.all()


def _largest(stack: np.ndarray) -> float:
    return np.nan_to_num(abs(stack)).max()


def _ranges(stack: np.ndarray) -> np.ndarray:
    rows = stack.reshape(len(stack), -1)
    return np.nan_to_num(np.fmax.reduce(rows, 1) - np.fmin.reduce(rows, 1))


def _number(value: float | np.ndarray) -> float | None:
    """Return a float, or None in place of a NaN, which JSON lacks."""
    return float(value) if math.isfinite(value) else None
