"""Fit variance weights, conformal scores and the in-distribution range on validation pairs.

Half of the pairs fit the weights' proportions, and the other half give the conformal scores.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from pcdl.arrays.stacks import LONE_K, Inputs, Stacks, per_input
from pcdl.errors import PcdlError
from pcdl.problems.scaling import FEATURE, Scaling
from pcdl.surrogate.error_model import ErrorModel
from pcdl.surrogate.indicators import COMPONENTS, Indicators
from pcdl.surrogate.metrics import COVERAGE, half_width

Maps = Float[np.ndarray, "count component *point"]
Errors = Float[np.ndarray, "count point"]
Statistics = Mapping[str, Float[np.ndarray, " count"]]

# The components that each kind of predictive variance weighs. A third kind, "raw", is not fitted.
FITTED = {"residual": COMPONENTS[1:4], "temperature": COMPONENTS[:1]}
NEAR = COMPONENTS[4:]  # "residual" weighs these too, for a flow's fluxes on a finer grid
STD_KINDS = (*FITTED, "raw")
QUANTILES = 1000
FIT_POINTS = 50_000
MARGIN = 0.25  # of the validated range, so that in-distribution inputs seldom fall outside it
# Residuals have a long tail, and one hard input must not make rougher kinds look familiar. So their
# range ends at a multiple of a quantile.
TAIL_QUANTILE, TAIL_FACTOR = 0.95, 2.0
ROUNDING = 4 * np.finfo(np.float32).eps  # no field is known better than this share of its range
TINY = 1e-30


@dataclass(frozen=True)
class VarianceFit:
    """Holds one field's variance weights, and its errors in predictive standard deviations."""

    weights: dict[str, float]
    quantiles: list[float]  # of the scores at all points, at 1/QUANTILES, 2/QUANTILES, ... 1
    maxima: list[float]  # each field's largest score, in rising order

    @classmethod
    def fit(cls, components: tuple[str, ...], maps: Maps, errors: Errors) -> "VarianceFit":
        half = len(errors) // 2
        weights = _fit_weights(components, maps[:half], errors[:half])
        scores = np.abs(errors) / (weighted_std(weights, maps) + TINY)
        # An overall factor cancels from conformal intervals, so all the pairs may choose it.
        factor = float(np.quantile(scores, COVERAGE) / half_width(COVERAGE)) or 1.0
        weights = {name: weight * factor**2 for name, weight in weights.items()}
        scores = scores[half:] / factor
        quantiles = np.quantile(scores, np.linspace(0, 1, QUANTILES + 1)[1:], method="higher")
        return cls(weights, quantiles.tolist(), np.sort(scores.max(1)).tolist())

    def conformal_width(self, level: float, simultaneous: bool) -> float:
        """Return the half width, in standard deviations, of a split-conformal interval.

        Take a new input that is exchangeable with the validation inputs. In expectation the
        interval covers the reference at a fraction `level` or more of its points or, if
        `simultaneous`, it covers all points with probability `level` or more.
        """
        count = len(self.maxima)
        if not 0 < level < 1:
            raise PcdlError(f"level must lie between 0 and 1, such as 0.9, not {level}")
        if level * (count + 1) > count:
            needed = 2 * math.ceil(level / (1 - level))
            raise PcdlError(
                f"this run can guarantee levels up to {count / (count + 1):.4f}: for {level}, "
                f"train with uncertainty.validation_count={needed} or more; a file of inputs must "
                "also be large enough for uncertainty.validation_share to allow that many"
            )
        ranked = self.maxima if simultaneous else self.quantiles
        return ranked[math.ceil(level * (count + 1) / count * len(ranked) - 1e-9) - 1]


@dataclass(frozen=True)
class Calibration:
    """Holds all that is fitted to the validation pairs."""

    spreads: dict[str, dict[str, VarianceFit]]  # by kind, then field
    ranges: dict[str, list[float]]  # of each statistic of the inputs
    errors: ErrorModel | None = field(default=None, compare=False)  # for a flow about a mean

    @classmethod
    def fit(
        cls,
        maps: Mapping[str, Maps],
        errors: Mapping[str, Errors],
        statistics: Statistics,
        near: Collection[str] = (),
    ) -> "Calibration":
        spreads: dict[str, dict[str, VarianceFit]] = {kind: {} for kind in FITTED}
        for kind, components in FITTED.items():
            for name in errors:
                more = NEAR if kind == "residual" and name in near else ()
                spreads[kind][name] = VarianceFit.fit(components + more, maps[name], errors[name])
        ranges = {name: [float(x.min()), float(x.max())] for name, x in statistics.items()}
        limit = TAIL_FACTOR * float(np.quantile(statistics["residual"], TAIL_QUANTILE))
        ranges["residual"][1] = min(ranges["residual"][1], limit)
        return cls(spreads, ranges)

    @classmethod
    def from_json(cls, saved: Mapping[str, dict]) -> "Calibration":
        spreads = {
            kind: {name: VarianceFit(**spread) for name, spread in fields.items()}
            for kind, fields in saved["spreads"].items()
        }
        return cls(spreads, saved["ranges"])

    @property
    def finite(self) -> bool:
        fits = [vars(fit) for fields in self.spreads.values() for fit in fields.values()]
        return bool(np.isfinite(jax.tree.leaves([fits, self.ranges])).all())

    def outside(self, statistics: Statistics) -> Bool[np.ndarray, " count"]:
        """Flag the inputs that lie beyond the validated range of any statistic."""
        inside = []
        for name, values in statistics.items():
            low, high = self.ranges[name]
            low = low if name.startswith("level") else 0.0  # no residual or contrast is too small
            margin = MARGIN * (high - low) + 1e-6 * abs(high)
            inside.append((low - margin <= values) & (values <= high + margin))
        return ~np.all(inside, 0)


def statistics(inputs: Inputs, indicators: Indicators, units: Scaling) -> Statistics:
    """Return what marks an input as unfamiliar: its residual, its deviation and its mean."""
    features = {f" of {name}": inputs[FEATURE + name] for name in units.scales.entries}
    features = features or {"": np.log(inputs[LONE_K]) + np.log(units.scales.coefficient)}
    found: dict[str, Any] = {"residual": indicators.residual}
    for label, feature in features.items():
        flat = feature.reshape(len(feature), -1)
        found |= {f"contrast{label}": flat.std(1), f"level{label}": flat.mean(1)}
    if units.scales.relative:
        del found["level"]
    return found


def predictive_std(
    calibration: Calibration | None, kind: str, means: Mapping[str, Any], indicators: Indicators
) -> Stacks:
    """Return each field's dimensionless standard deviation of this kind, in NumPy or JAX."""
    stds = {}
    for name, mean in means.items():
        maps = indicators.components[name]
        if kind == "raw" or calibration is None:
            stds[name] = weighted_std({"model": 1.0}, maps)
        else:
            floor = ROUNDING * per_input(abs(mean).max(tuple(range(1, mean.ndim))), mean)
            stds[name] = weighted_std(calibration.spreads[kind][name].weights, maps) + floor
    return stds


def weighted_std(weights: Mapping[str, float], maps: Maps) -> Float[np.ndarray, "count *point"]:
    """Return the square root of the weighted sum of variance components, in NumPy or JAX."""
    return sum(weight * maps[:, COMPONENTS.index(name)] for name, weight in weights.items()) ** 0.5


def _fit_weights(names: tuple[str, ...], maps: Maps, errors: Errors) -> dict[str, float]:
    """Return the variance weights that maximise the Gaussian likelihood of the errors."""
    chosen = np.random.default_rng(0).permutation(errors.size)[:FIT_POINTS]
    design = np.stack([maps[:, COMPONENTS.index(n)].ravel()[chosen] for n in names], 1, dtype=float)
    squares = errors.ravel()[chosen].astype(float) ** 2
    weights = squares.mean() / (design.mean(0) + TINY) / len(names)
    for _ in range(100):  # multiplicative updates, which keep the weights positive
        precision = 1 / (design @ weights + TINY)
        weights *= np.sqrt((squares * precision**2) @ design / (precision @ design + TINY))
    return dict(zip(names, weights.tolist(), strict=True))
